package config

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

var update = flag.Bool("update", false, "rewrite the generated files in docs/")

const (
	module = "github.com/sidehook/sidehook/"
	top    = "../.."
)

// TestReference holds the JSON Schema and the list of settings against the Go
// types and their comments, from which both are made.
func TestReference(t *testing.T) {
	g := &generator{t: t, comments: map[string]string{}}
	g.page.WriteString("# Settings\n\nEvery key of the config file. [Configuration](configuration.md) explains how the file is read.\n" +
		"This page and [the JSON Schema](config.schema.json) are generated: `go test ./internal/config -update`.\n\n" +
		"| Key | Type | Meaning |\n|---|---|---|\n")
	root := g.describe(reflect.TypeFor[Config](), "")
	root.Schema, root.Title = "https://json-schema.org/draft/2020-12/schema", "sidehook config"
	language, err := os.ReadFile("testdata/rules.schema.yaml")
	if err != nil {
		t.Fatal(err)
	}
	if err := yaml.Unmarshal(language, &root.Defs); err != nil {
		t.Fatal(err)
	}
	text, err := json.MarshalIndent(root, "", " ")
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string][]byte{"config.schema.json": append(text, '\n'), "settings.md": g.page.Bytes()} {
		path := filepath.Join(top, "docs", name)
		if *update {
			if err := os.WriteFile(path, want, 0o644); err != nil {
				t.Fatal(err)
			}
		} else if got, _ := os.ReadFile(path); !bytes.Equal(got, want) {
			t.Errorf("docs/%s is out of date: go test ./internal/config -update", name)
		}
	}
}

type schema struct {
	Schema      string                    `json:"$schema,omitempty"`
	Title       string                    `json:"title,omitempty"`
	Description string                    `json:"description,omitempty"`
	Ref         string                    `json:"$ref,omitempty"`
	Type        []string                  `json:"type,omitempty"`
	Pattern     string                    `json:"pattern,omitempty"`
	AnyOf       []*schema                 `json:"anyOf,omitempty"`
	Items       *schema                   `json:"items,omitempty"`
	Properties  map[string]*schema        `json:"properties,omitempty"`
	Additional  json.RawMessage           `json:"additionalProperties,omitempty"`
	Defs        map[string]map[string]any `json:"$defs,omitempty"`
}

type generator struct {
	t        *testing.T
	page     bytes.Buffer
	comments map[string]string // by package, type and field
}

// kind names a type for people.
func kind(t reflect.Type) string {
	switch t = pointee(t); {
	case t == reflect.TypeFor[units.Duration]():
		return "duration"
	case t == reflect.TypeFor[units.Size]():
		return "size"
	case t == reflect.TypeFor[yaml.Node]():
		return "[rules](rules.md)"
	case reflect.PointerTo(t).Implements(reflect.TypeFor[yaml.Unmarshaler]()):
		return "template"
	case isText(t), t.Kind() == reflect.String:
		return "text"
	case t.Kind() == reflect.Bool:
		return "boolean"
	case t.Kind() == reflect.Slice:
		return "list"
	case t.Kind() == reflect.Map:
		return "mapping"
	case t.Kind() == reflect.Struct:
		return "section"
	}
	return "number"
}

// describe returns the schema of the setting at path, and lists its keys on the page.
func (g *generator) describe(t reflect.Type, path string) *schema {
	const variable = `\$\{` // which may stand for any single value
	switch t = pointee(t); kind(t) {
	case "duration":
		return &schema{Type: []string{"string", "integer"}, Pattern: `^(0|([\d.]+ ?(ns|us|ms|s|m|h|d) ?)+)$|` + variable}
	case "size":
		return &schema{Type: []string{"string", "integer"}, Pattern: `^[\d.]+ *([kKmMgGtT]i?)?[bB]?$|` + variable}
	case "text":
		return &schema{Type: []string{"string", "number"}}
	case "boolean":
		return &schema{Type: []string{"boolean", "string"}, Pattern: `^(yes|no|on|off)$|` + variable}
	case "number":
		return &schema{Type: []string{"number", "string"}, Pattern: variable}
	case "template":
		return &schema{}
	case "list":
		item := g.describe(t.Elem(), path+"[]")
		if kind(t.Elem()) == "section" {
			return &schema{Type: []string{"array", "null"}, Items: item}
		}
		return &schema{AnyOf: []*schema{{Type: []string{"array"}, Items: item}, item}}
	case "mapping":
		values, err := json.Marshal(g.describe(t.Elem(), path+".*"))
		if err != nil {
			g.t.Fatal(err)
		}
		return &schema{Type: []string{"object"}, Additional: values}
	case "section":
		return g.section(t, path)
	}
	return &schema{Ref: "#/$defs/" + path}
}

func (g *generator) section(t reflect.Type, path string) *schema {
	s := &schema{Type: []string{"object", "null"}, Properties: map[string]*schema{}, Additional: json.RawMessage("false")}
	for _, key := range yamlfile.Keys(t) {
		path := strings.TrimPrefix(path+"."+key.Name, ".")
		comment := g.comment(key)
		if comment == "" {
			g.t.Errorf("%s has no comment on %s.%s", path, key.Owner, key.Field.Name)
		}
		fmt.Fprintf(&g.page, "| `%s` | %s | %s |\n", path, kind(key.Field.Type), markdownEscaper.Replace(comment))
		s.Properties[key.Name] = g.describe(key.Field.Type, path)
		s.Properties[key.Name].Description = comment
	}
	return s
}

var markdownEscaper = strings.NewReplacer("|", `\|`, "*", `\*`, "<", "&lt;")

// comment returns a field's comment, without the Go name at its start.
func (g *generator) comment(key yamlfile.Key) string {
	pkg := key.Owner.PkgPath()
	if _, read := g.comments[pkg]; !read {
		g.comments[pkg] = ""
		g.readComments(pkg)
	}
	text := strings.Join(strings.Fields(g.comments[pkg+"."+key.Owner.Name()+"."+key.Field.Name]), " ")
	m := regexp.MustCompile(`^` + key.Field.Name + ` (?:(?:is|are) (\w)(.*)|(\w)(\w+s\b.*|lso .*))`).FindStringSubmatch(text)
	if m == nil {
		return text
	}
	if choices := regexp.MustCompile(`^\w+(,| or | \()`); choices.MatchString(m[1] + m[2]) {
		return m[1] + m[2] // it starts with a value, whose case matters
	}
	return strings.ToUpper(m[1]+m[3]) + m[2] + m[4]
}

func (g *generator) readComments(pkg string) {
	files, _ := filepath.Glob(filepath.Join(top, strings.TrimPrefix(pkg, module), "*.go")) // the pattern is valid
	for _, name := range files {
		file, err := parser.ParseFile(token.NewFileSet(), name, nil, parser.ParseComments)
		if err != nil {
			g.t.Fatal(err)
		}
		for node := range ast.Preorder(file) {
			if spec, ok := node.(*ast.TypeSpec); ok {
				if fields, ok := spec.Type.(*ast.StructType); ok {
					g.noteFields(pkg+"."+spec.Name.Name, fields)
				}
			}
		}
	}
}

func (g *generator) noteFields(owner string, fields *ast.StructType) {
	for _, field := range fields.Fields.List {
		for _, name := range field.Names {
			g.comments[owner+"."+name.Name] = field.Doc.Text()
		}
	}
}
