package admin

import (
	_ "embed"
	"net/http"

	"go.yaml.in/yaml/v3"
)

//go:embed openapi.yaml
var openAPIText []byte

func openAPI(*http.Request) (document map[string]any, err error) {
	err = yaml.Unmarshal(openAPIText, &document)
	return document, err
}
