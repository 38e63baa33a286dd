package rules

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"
)

// Values are nil, bool, int, float64, string, []any and map[string]any, as expr
// expects. A whole number too large for int is a json.Number.

func fromJSON(r gjson.Result) any {
	switch {
	case r.Type == gjson.Number:
		return number(r.Raw)
	case r.IsArray():
		items := []any{}
		r.ForEach(func(_, item gjson.Result) bool {
			items = append(items, fromJSON(item))
			return true
		})
		return items
	case r.IsObject():
		fields := map[string]any{}
		r.ForEach(func(key, value gjson.Result) bool {
			fields[key.Str] = fromJSON(value)
			return true
		})
		return fields
	}
	return r.Value()
}

func number(digits string) any {
	if n, err := strconv.Atoi(digits); err == nil {
		return n
	}
	if f, err := strconv.ParseFloat(digits, 64); err == nil && strings.ContainsAny(digits, ".eE") {
		return f
	}
	return json.Number(digits)
}

// ordered is an object whose fields are written in the rule's order.
type ordered struct {
	names  []string
	values map[string]any
}

func appendJSON(out []byte, value any) (_ []byte, err error) {
	switch v := value.(type) {
	case int:
		return strconv.AppendInt(out, int64(v), 10), nil
	case json.RawMessage: // the redactor checks and compacts it
		return append(out, v...), nil
	case string:
		if !strings.ContainsFunc(v, func(r rune) bool { return r < ' ' || r > '~' || r == '"' || r == '\\' }) {
			return append(append(append(out, '"'), v...), '"'), nil
		}
	case map[string]any:
		return appendJSON(out, ordered{slices.Sorted(maps.Keys(v)), v})
	case ordered:
		return v.appendJSON(out)
	case []any:
		out = append(out, '[')
		for i, item := range v {
			if i > 0 {
				out = append(out, ',')
			}
			if out, err = appendJSON(out, item); err != nil {
				return nil, err
			}
		}
		return append(out, ']'), nil
	case fielded:
		return nil, fmt.Errorf("%s cannot be copied whole: name the part you want, as in .json(\"id\")", kindOf(v))
	}
	buffer := bytes.NewBuffer(out)
	encoder := json.NewEncoder(buffer)
	encoder.SetEscapeHTML(false)
	if encoder.Encode(value) != nil {
		return nil, fmt.Errorf("%s has no JSON form", kindOf(value))
	}
	return bytes.TrimSuffix(buffer.Bytes(), []byte("\n")), nil
}

func (o ordered) appendJSON(out []byte) (_ []byte, err error) {
	out = append(out, '{')
	start := len(out)
	for _, name := range o.names {
		value, ok := o.values[name]
		if !ok {
			continue
		}
		if len(out) > start {
			out = append(out, ',')
		}
		out, _ = appendJSON(out, name)
		if out, err = appendJSON(append(out, ':'), value); err != nil {
			return nil, err
		}
	}
	return append(out, '}'), nil
}

// text is how a value reads inside a template.
func text(value any) string {
	switch v := value.(type) {
	case nil:
		return ""
	case string:
		return v
	case float64:
		return strconv.FormatFloat(v, 'f', -1, 64)
	}
	out, _ := appendJSON(nil, value)
	return string(out)
}

func kindOf(value any) string {
	switch v := value.(type) {
	case nil:
		return "nil"
	case bool:
		return "true or false"
	case int, float64, json.Number:
		return "a number"
	case string:
		return fmt.Sprintf("text of %d bytes", len(v))
	case *location:
		return "a URL"
	case *message:
		return "a request or response"
	}
	if items, ok := asList(value); ok {
		return fmt.Sprintf("a list of %d", len(items))
	}
	return "an object"
}

// asList also takes the typed slices that some of expr's functions return.
func asList(value any) ([]any, bool) {
	if items, ok := value.([]any); ok {
		return items, true
	}
	v := reflect.ValueOf(value)
	if v.Kind() != reflect.Slice {
		return nil, false
	}
	items := make([]any, v.Len())
	for i := range items {
		items[i] = v.Index(i).Interface()
	}
	return items, true
}

// asObject also takes the maps that some of expr's functions return.
func asObject(value any) (map[string]any, bool) {
	if fields, ok := value.(map[string]any); ok {
		return fields, true
	}
	v := reflect.ValueOf(value)
	if v.Kind() != reflect.Map {
		return nil, false
	}
	fields := make(map[string]any, v.Len())
	for key, field := range v.Seq2() {
		fields[text(key.Interface())] = field.Interface()
	}
	return fields, true
}

// fielded is a value of ours whose fields are computed.
type fielded interface {
	field(name string) (any, error)
}

// member is owner[key]. What is absent is nil.
func member(owner, key any) (any, error) {
	if v, ok := owner.(fielded); ok {
		return v.field(text(key))
	}
	if fields, ok := asObject(owner); ok {
		return fields[text(key)], nil
	}
	items, _ := asList(owner)
	i, ok := key.(int)
	if i < 0 {
		i += len(items)
	}
	if !ok || i < 0 || i >= len(items) {
		return nil, nil
	}
	return items[i], nil
}
