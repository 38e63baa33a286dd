package deliver

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// appendString escapes no more than JSON requires, as JavaScript does.
func appendString(out []byte, s string) []byte {
	out = append(out, '"')
	for _, r := range s {
		if r >= ' ' && r != '"' && r != '\\' {
			out = utf8.AppendRune(out, r)
		} else if i := strings.IndexRune("\"\\\b\f\n\r\t", r); i >= 0 {
			out = append(out, '\\', `"\bfnrt`[i])
		} else {
			out = fmt.Appendf(out, `\u%04x`, r)
		}
	}
	return append(out, '"')
}

// appendComma separates the next item from the last, if there is one.
func appendComma(out []byte) []byte {
	if last := out[len(out)-1]; last == '{' || last == '[' {
		return out
	}
	return append(out, ',')
}

func appendKey(out []byte, key string) []byte {
	return append(appendString(appendComma(out), key), ':')
}

func appendValue(out []byte, value any) ([]byte, error) {
	if s, ok := value.(string); ok {
		return appendString(out, s), nil
	}
	buffer := bytes.NewBuffer(out)
	encoder := json.NewEncoder(buffer)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(value)
	return bytes.TrimSuffix(buffer.Bytes(), []byte("\n")), err
}

func newDecoder(data []byte) *json.Decoder {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	return decoder
}

// decodeJSON gives values that expressions can compare, with integers exact.
func decodeJSON(data []byte) (any, error) {
	var value any
	if err := newDecoder(data).Decode(&value); err != nil {
		return nil, fmt.Errorf("read the event's data: %w", err)
	}
	return convertNumbers(value), nil
}

func convertNumbers(value any) any {
	switch v := value.(type) {
	case map[string]any:
		for key, item := range v {
			v[key] = convertNumbers(item)
		}
	case []any:
		for i, item := range v {
			v[i] = convertNumbers(item)
		}
	case json.Number:
		if i, err := strconv.Atoi(v.String()); err == nil {
			return i
		}
		if f, err := v.Float64(); err == nil && !isInteger(v) {
			return f
		}
	}
	return value
}

func isInteger(n json.Number) bool { return !strings.ContainsAny(n.String(), ".eE") }

// asJavaScript rewrites data so that JSON.stringify(JSON.parse(x)) gives x back.
func asJavaScript(data []byte) ([]byte, error) { return appendJavaScript(nil, newDecoder(data)) }

func appendJavaScript(out []byte, decoder *json.Decoder) ([]byte, error) {
	token, err := decoder.Token()
	if err != nil {
		return nil, err
	}
	if number, ok := token.(json.Number); ok {
		return appendJavaScriptNumber(out, number)
	}
	switch token {
	case json.Delim('{'):
		return appendJavaScriptObject(out, decoder)
	case json.Delim('['):
		for out = append(out, '['); decoder.More(); {
			if out, err = appendJavaScript(appendComma(out), decoder); err != nil {
				return nil, err
			}
		}
		_, err = decoder.Token()
		return append(out, ']'), err
	}
	return appendValue(out, token)
}

func appendJavaScriptObject(out []byte, decoder *json.Decoder) ([]byte, error) {
	var keys []string
	values := map[string][]byte{}
	for decoder.More() {
		token, err := decoder.Token()
		if err != nil {
			return nil, err
		}
		key, _ := token.(string)
		if values[key] == nil { // a repeated key keeps its first place and its last value
			keys = append(keys, key)
		}
		if values[key], err = appendJavaScript(nil, decoder); err != nil {
			return nil, err
		}
	}
	slices.SortStableFunc(keys, func(a, b string) int { return cmp.Compare(arrayIndex(a), arrayIndex(b)) })
	out = append(out, '{')
	for _, key := range keys {
		out = append(appendKey(out, key), values[key]...)
	}
	_, err := decoder.Token()
	return append(out, '}'), err
}

// arrayIndex ranks a key as JavaScript does: array indexes first, the rest level.
func arrayIndex(key string) uint64 {
	if i, err := strconv.ParseUint(key, 10, 32); err == nil && strconv.FormatUint(i, 10) == key {
		return i
	}
	return math.MaxUint32
}

func appendJavaScriptNumber(out []byte, number json.Number) ([]byte, error) {
	f, _ := number.Float64() // out of range gives an infinity
	switch {
	case f == 0:
		return append(out, '0'), nil // -0 too
	case math.IsInf(f, 0):
		return appendString(out, number.String()), nil
	}
	printed, err := json.Marshal(f) // encoding/json prints floats as ECMAScript does
	if isInteger(number) && string(printed) != number.String() {
		return appendString(out, number.String()), nil
	}
	return append(out, printed...), err
}
