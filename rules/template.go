package rules

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/expr-lang/expr/ast"
	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/braces"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

// A template is text with expressions in it.
type template struct {
	uses
	parts []part
}

type part struct {
	braces.Part
	code *code // of an expression
}

var errUnquoted = errors.New(`put quotes around a value that starts with {{, as in "{{ path.id }}"`)

// template compiles n. It gives nil if n is absent.
func (s *scope) template(n *yaml.Node) (*template, error) {
	switch {
	case isNull(n):
		return nil, nil
	case isUnquotedTemplate(n):
		return nil, s.locate(n, errUnquoted)
	case n.Kind != yaml.ScalarNode:
		return nil, s.errorf(n, "want text")
	}
	text := n.Value
	if n.Style&(yaml.FoldedStyle|yaml.LiteralStyle) != 0 {
		text = strings.TrimSuffix(text, "\n")
	}
	parts, err := braces.Split(text)
	if err != nil {
		return nil, s.locate(n, err)
	}
	t := &template{textOf(text), make([]part, len(parts))}
	for i, p := range parts {
		t.parts[i].Part = p
		if !p.Expression {
			continue
		}
		root, err := s.parse(n, p.Text)
		if err != nil {
			return nil, err
		}
		if t.parts[i].code, err = s.compile(n, root); err != nil {
			return nil, err
		}
		t.add(t.parts[i].code.uses)
	}
	return t, nil
}

func isNull(n *yaml.Node) bool {
	return n == nil || n.IsZero() || n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null"
}

func isUnquotedTemplate(n *yaml.Node) bool {
	return n.Kind == yaml.MappingNode && len(n.Content) > 0 && n.Content[0].Kind == yaml.MappingNode
}

func (t *template) single() bool { return len(t.parts) == 1 && t.parts[0].Expression }

// prefix returns the literal text that t starts with.
func (t *template) prefix() string {
	if len(t.parts) == 0 || t.parts[0].Expression {
		return ""
	}
	return t.parts[0].Text
}

// render joins the parts. It has write add each expression's value.
func (t *template) render(f *frame, write func(out []byte, p part, value any) ([]byte, error)) (string, error) {
	var out []byte
	for _, p := range t.parts {
		if !p.Expression {
			out = append(out, p.Text...)
			continue
		}
		value, err := p.code.eval(f)
		if err != nil {
			return "", err
		}
		if out, err = write(out, p, value); err != nil {
			return "", &placedError{"`" + f.brief(p.Text) + "`", err}
		}
	}
	return string(out), nil
}

func writeText(out []byte, _ part, value any) ([]byte, error) {
	return append(out, text(value)...), nil
}

// writeClean drops an object's secret fields while it still has fields: inside
// text, nothing would find them later.
func (s *Set) writeClean(out []byte, p part, value any) ([]byte, error) {
	_, isObject := asObject(value)
	if _, isList := asList(value); !isObject && !isList {
		return writeText(out, p, value)
	}
	data, err := s.clean(value)
	return append(out, data...), err
}

var errNil = errors.New("the value is nil")

// writeRequired is for text that names something, and is wrong with a hole in it.
func writeRequired(out []byte, p part, value any) ([]byte, error) {
	if value == nil {
		return nil, errNil
	}
	return writeText(out, p, value)
}

// value compiles YAML whose strings are templates. A field that cannot be read
// is left out, and noted in the frame.
func (s *scope) value(n *yaml.Node) (*code, error) { return s.tree(n, false) }

// data is value for what goes straight into JSON: fields that are nil are left
// out, and JSON that is merely copied stays as it was sent.
func (s *scope) data(n *yaml.Node) (*code, error) { return s.tree(n, true) }

func (s *scope) tree(n *yaml.Node, final bool) (*code, error) {
	switch {
	case isUnquotedTemplate(n):
		return nil, s.locate(n, errUnquoted)
	case n.Kind == yaml.MappingNode:
		return s.object(n, final)
	case n.Kind == yaml.SequenceNode:
		return s.list(n, final)
	case isNull(n) || n.ShortTag() != "!!str" && n.ShortTag() != "!!timestamp":
		value := literal(n)
		return &code{textOf(n.Value), func(*frame) (any, error) { return value, nil }}, nil
	}
	t, err := s.template(n)
	switch {
	case err != nil:
		return nil, err
	case !t.single():
		return &code{t.uses, func(f *frame) (any, error) { return t.render(f, f.set.writeClean) }}, nil
	case final:
		return s.copied(n, t.parts[0])
	}
	return t.parts[0].code, nil
}

// copied compiles x.json(path) to skip decoding, and anything else as it is.
func (s *scope) copied(at *yaml.Node, p part) (*code, error) {
	root, err := s.parse(at, p.Text)
	if call, ok := root.(*ast.CallNode); ok {
		if callee, ok := call.Callee.(*ast.MemberNode); ok && callee.Property.String() == `"json"` {
			callee.Property = &ast.StringNode{Value: rawJSONMethod}
			return (&unit{scope: s, at: at, source: p.Text}).compile(root)
		}
	}
	return p.code, err
}

func (s *scope) object(n *yaml.Node, final bool) (*code, error) {
	var all uses
	var names []string
	var fields []*code
	for key, value := range yamlfile.Pairs(n) {
		field, err := s.tree(value, final)
		if err != nil {
			return nil, err
		}
		all.add(textOf(key.Value))
		all.add(field.uses)
		names, fields = append(names, key.Value), append(fields, field)
	}
	return &code{all, func(f *frame) (any, error) {
		values := make(map[string]any, len(fields))
		for i, field := range fields {
			if value, err := field.eval(f); err != nil {
				err = fmt.Errorf("field %s: %w", names[i], err)
				f.notes.absorb(&notes{err: err, dropped: err})
			} else if value != nil || !final {
				values[names[i]] = value
			}
		}
		if final {
			return ordered{names, values}, nil
		}
		return values, nil
	}}, nil
}

func (s *scope) list(n *yaml.Node, final bool) (*code, error) {
	var all uses
	items := make([]*code, len(n.Content))
	for i, node := range n.Content {
		var err error
		if items[i], err = s.tree(node, final); err != nil {
			return nil, err
		}
		all.add(items[i].uses)
	}
	return &code{all, func(f *frame) (_ any, err error) {
		values := make([]any, len(items))
		for i, item := range items {
			if values[i], err = item.eval(f); err != nil {
				return nil, err
			}
		}
		return values, nil
	}}, nil
}

// literal returns the value of YAML that has no templates.
func literal(n *yaml.Node) any {
	switch {
	case isNull(n):
		return nil
	case n.Kind == yaml.SequenceNode:
		items := make([]any, len(n.Content))
		for i, item := range n.Content {
			items[i] = literal(item)
		}
		return items
	case n.Kind == yaml.MappingNode:
		fields := map[string]any{}
		for key, value := range yamlfile.Pairs(n) {
			fields[key.Value] = literal(value)
		}
		return fields
	case n.ShortTag() == "!!bool":
		return strings.EqualFold(n.Value, "true")
	case (n.ShortTag() == "!!int" || n.ShortTag() == "!!float") && json.Valid([]byte(n.Value)):
		return number(n.Value)
	}
	return n.Value // 0123 and 0x1F stay as typed
}
