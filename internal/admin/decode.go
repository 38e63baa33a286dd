package admin

import (
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"
	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

// Bodies and query strings are decoded as the config file is, so a field takes
// the same spellings and gives the same errors wherever it is written.

func decodeBody(r *http.Request, into any) error {
	n, err := readObject(r)
	if err != nil {
		return err
	}
	return decode(n, into)
}

// readObject returns the body's JSON object. A blank body is an empty one.
func readObject(r *http.Request) (*yaml.Node, error) {
	body, err := readJSON(r)
	if err != nil || body == nil {
		return &yaml.Node{Kind: yaml.MappingNode}, err
	}
	value := gjson.ParseBytes(body)
	if !value.IsObject() {
		return nil, badRequest("the body must be a JSON object")
	}
	return toNode(value)
}

func toNode(value gjson.Result) (n *yaml.Node, err error) {
	switch {
	case value.IsObject():
		n = &yaml.Node{Kind: yaml.MappingNode}
	case value.IsArray():
		n = &yaml.Node{Kind: yaml.SequenceNode}
	case value.Type == gjson.String:
		return textNode(value.Str), nil
	case value.Type == gjson.Number:
		return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!float", Value: value.Raw}, nil
	case value.Type == gjson.Null:
		return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!null", Value: "null"}, nil
	default:
		return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!bool", Value: value.Raw}, nil
	}
	seen := map[string]bool{}
	for key, member := range value.ForEach {
		if n.Kind == yaml.MappingNode {
			if seen[key.Str] {
				return nil, badRequest("%.60q is given twice", key.Str)
			}
			seen[key.Str] = true
			n.Content = append(n.Content, textNode(key.Str))
		}
		child, err := toNode(member)
		if err != nil {
			return nil, err
		}
		n.Content = append(n.Content, child)
	}
	return n, nil
}

func textNode(text string) *yaml.Node {
	return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: text}
}

// decodeQuery refuses an unknown parameter: ignoring a misspelt filter would
// give a wrong answer that looks right. A parameter without a value is unset.
func decodeQuery(r *http.Request, into any) error {
	values, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return badRequest("the query string: %v", err)
	}
	n := &yaml.Node{Kind: yaml.MappingNode}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if len(values[name]) > 1 {
			return badRequest("the parameter %.60q is given twice", name)
		}
		if value := values.Get(name); value != "" {
			n.Content = append(n.Content, textNode(name), textNode(value))
		}
	}
	return decode(n, into)
}

func decode(n *yaml.Node, into any) error {
	if err := yamlfile.Decode("", n, into); err != nil {
		return badRequest("%.1000s", err)
	}
	return nil
}

// A moment is a time written in RFC 3339, as a date in UTC, or as how long ago it was.
type moment struct{ time time.Time }

func (m *moment) UnmarshalText(text []byte) error {
	if ago, err := units.ParseDuration(string(text)); err == nil {
		m.time = time.Now().Add(-ago)
		return nil
	}
	// The + of an offset arrives as a space unless it was escaped.
	spelling := strings.ToUpper(strings.ReplaceAll(string(text), " ", "+"))
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, spelling); err == nil {
			m.time = t
			return nil
		}
	}
	return fmt.Errorf("%.60q is not a time: write 2026-03-01T09:30:00Z, a date in UTC such as 2026-03-01, or an age such as 2h or 7d", text)
}

const maxPageSize = 1000

// A pageSize is the limit parameter of a list.
type pageSize int

func (n pageSize) Validate() error {
	if n < 1 || n > maxPageSize {
		return fmt.Errorf("want 1 to %d, got %d", maxPageSize, n)
	}
	return nil
}

func oneOf[T ~string](value T, choices []T) error {
	if !slices.Contains(choices, value) {
		return fmt.Errorf("want one of %v, got %.60q", choices, value)
	}
	return nil
}

func checkRange(since, until moment) error {
	if !until.time.IsZero() && !since.time.Before(until.time) {
		return badRequest("since must be earlier than until")
	}
	return nil
}
