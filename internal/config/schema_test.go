package config

import (
	"bytes"
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/yamlfile"
)

// againstSchema validates YAML as an editor would.
func againstSchema(t *testing.T) func(text []byte) error {
	compiled, err := jsonschema.NewCompiler().Compile(filepath.Join(top, "docs", "config.schema.json"))
	if err != nil {
		t.Fatal(err)
	}
	return func(text []byte) error {
		var doc map[string]any
		if err := yaml.Unmarshal(text, &doc); err != nil {
			return err
		}
		encoded, err := json.Marshal(doc)
		if err != nil {
			return err
		}
		instance, err := jsonschema.UnmarshalJSON(bytes.NewReader(encoded))
		if err != nil {
			return err
		}
		return compiled.Validate(instance)
	}
}

// isConfig reports whether a YAML text starts with a key of the config file.
func isConfig(text []byte) bool {
	first := regexp.MustCompile(`(?m)^\s*([^#\s][^:\n]*)`).FindSubmatch(text)
	return first != nil && slices.ContainsFunc(yamlfile.Keys(reflect.TypeFor[Config]()), func(k yamlfile.Key) bool { return k.Name == string(first[1]) })
}

func TestSchemaAcceptsEveryConfigInTheProject(t *testing.T) {
	validate, checked := againstSchema(t), 0
	check := func(path string, text []byte) {
		if !isConfig(text) {
			return
		}
		checked++
		if err := validate(text); err != nil {
			t.Errorf("%s: %v\n%s", path, err, text)
		}
	}
	blocks := regexp.MustCompile("(?s)\n```yaml\n(.*?)```")
	err := filepath.WalkDir(top, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && slices.Contains([]string{".git", "testdata"}, entry.Name()) {
			return fs.SkipDir
		}
		if ext := filepath.Ext(path); ext != ".md" && ext != ".yaml" {
			return nil
		}
		text, err := os.ReadFile(path)
		if strings.HasSuffix(path, ".yaml") {
			check(path, text)
			return err
		}
		for _, block := range blocks.FindAllSubmatch(text, -1) {
			check(path, block[1])
		}
		return err
	})
	if err != nil || checked < 10 {
		t.Errorf("checked %d configs: %v", checked, err)
	}
}

func TestSchemaRefusesSlips(t *testing.T) {
	validate := againstSchema(t)
	for _, text := range []string{
		"upstram: x", "storage: {retention: soon}", "delivery: {allow_http: maybe}",
		"webhooks: [{name: a, evnts: x}]", "rules: [{name: a, match: {mehtod: GET}}]",
	} {
		if validate([]byte(text)) == nil {
			t.Errorf("the schema accepts %q", text)
		}
	}
}
