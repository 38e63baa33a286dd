package deliver

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/tidwall/gjson"
	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/braces"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

// A Template is a JSON value whose strings may hold {{ expressions }}. A string
// that is a single expression takes the type of its value. Values are always
// encoded, so no event can change the structure around it.
type Template struct{ json string }

// IsZero reports whether t is unset.
func (t Template) IsZero() bool { return t.json == "" }

// MarshalJSON implements json.Marshaler.
func (t Template) MarshalJSON() ([]byte, error) {
	if t.IsZero() {
		return []byte("null"), nil
	}
	return []byte(t.json), nil
}

// UnmarshalJSON implements json.Unmarshaler.
func (t *Template) UnmarshalJSON(data []byte) error {
	var compact bytes.Buffer
	if err := json.Compact(&compact, data); err != nil {
		return err
	}
	if t.json = compact.String(); t.json == "null" {
		t.json = ""
	}
	return nil
}

// UnmarshalYAML implements yaml.Unmarshaler. Keys keep their order.
func (t *Template) UnmarshalYAML(n *yaml.Node) error {
	data, err := appendYAML(nil, n)
	if err != nil {
		return err
	}
	return t.UnmarshalJSON(data)
}

func appendYAML(out []byte, n *yaml.Node) (_ []byte, err error) {
	switch n.Kind {
	case yaml.AliasNode:
		return appendYAML(out, n.Alias)
	case yaml.MappingNode:
		out = append(out, '{')
		for key, value := range yamlfile.Pairs(n) {
			if key.Kind != yaml.ScalarNode {
				return nil, yamlfile.Errorf("", key, `put quotes around a value that starts with {{`)
			}
			if out, err = appendYAML(appendKey(out, key.Value), value); err != nil {
				return nil, err
			}
		}
		return append(out, '}'), nil
	case yaml.SequenceNode:
		out = append(out, '[')
		for _, item := range n.Content {
			if out, err = appendYAML(appendComma(out), item); err != nil {
				return nil, err
			}
		}
		return append(out, ']'), nil
	}
	switch tag := n.ShortTag(); {
	case tag == "!!null":
		return append(out, "null"...), nil
	case tag == "!!bool":
		return append(out, strings.ToLower(n.Value)...), nil
	case (tag == "!!int" || tag == "!!float") && json.Valid([]byte(n.Value)):
		return append(out, n.Value...), nil
	}
	return appendString(out, n.Value), nil
}

// A shape is a compiled Template: fixed JSON with strings to fill in between.
type shape []piece

type piece struct {
	fixed []byte
	then  text // nil in the last piece
}

// compile returns nil for an unset Template.
func (t Template) compile(params map[string]string) (shape, error) {
	if t.IsZero() {
		return nil, nil
	}
	if len(t.json) > maxTemplateSize {
		return nil, fmt.Errorf("is larger than %d bytes", maxTemplateSize)
	}
	// In compact JSON every quote outside a string starts one, and a key is followed by a colon.
	var s shape
	var fixed []byte
	for rest := t.json; ; {
		start := strings.IndexByte(rest, '"')
		if start < 0 {
			return append(s, piece{fixed: append(fixed, rest...)}), nil
		}
		str := gjson.Parse(rest[start:])
		fixed, rest = append(fixed, rest[:start]...), rest[start+len(str.Raw):]
		if !strings.Contains(str.Str, "{{") {
			fixed = appendString(fixed, str.Str)
			continue
		}
		if strings.HasPrefix(rest, ":") {
			return nil, fmt.Errorf("the key %q cannot hold an expression", str.Str)
		}
		then, err := compileText(str.Str, params)
		if err != nil {
			return nil, err
		}
		s, fixed = append(s, piece{fixed, then}), nil
	}
}

func (s shape) render(out []byte, sc *scope) (_ []byte, err error) {
	for _, p := range s {
		out = append(out, p.fixed...)
		if p.then == nil {
			break
		}
		if out, err = p.then.appendJSON(out, sc); err != nil {
			return nil, err
		}
		if len(out) > maxBodySize {
			return nil, fmt.Errorf("the body is larger than %d bytes", maxBodySize)
		}
	}
	return out, nil
}

// A text is a compiled string with {{ expressions }} in it.
type text []span

type span struct {
	literal string
	expr    *expression // nil for a literal
}

func compileText(source string, params map[string]string) (t text, _ error) {
	parts, err := braces.Split(source)
	if err != nil {
		return nil, fmt.Errorf("in %.80q: %w", source, err)
	}
	for _, part := range parts {
		s := span{literal: part.Text}
		if part.Expression {
			if s.expr, err = compileExpression(part.Text, params); err != nil {
				return nil, err
			}
		}
		t = append(t, s)
	}
	return t, nil
}

func (t text) appendJSON(out []byte, sc *scope) ([]byte, error) {
	if len(t) == 1 && t[0].expr != nil {
		return t[0].expr.appendJSON(out, sc)
	}
	s, err := t.string(sc)
	return appendString(out, s), err
}

func (t text) string(sc *scope) (string, error) {
	var all string
	for _, part := range t {
		s := part.literal
		if part.expr != nil {
			var err error
			if s, err = part.expr.string(sc); err != nil {
				return "", err
			}
		}
		all += s
	}
	return all, nil
}
