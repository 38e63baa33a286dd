package deliver

import (
	"fmt"
	"maps"
	"net/http"
	"strings"

	"github.com/tidwall/gjson"
)

// renderBody turns an event into the bytes that the receiver expects.
func (h *hook) renderBody(sc *scope) ([]byte, error) {
	f := h.format
	if h.data != nil {
		data, err := h.data.render(nil, sc)
		if err != nil {
			return nil, fmt.Errorf("data: %w", err)
		}
		sc.setData(data)
	}
	if f.Changes == "new" {
		sc.setData(newValuesOnly(sc.data))
	}
	if f.dataDefaults != nil {
		if err := addDefaults(sc, f.dataDefaults); err != nil {
			return nil, fmt.Errorf("data_defaults: %w", err)
		}
	}
	body, err := h.body.render(make([]byte, 0, len(sc.data)+256), sc)
	if err != nil {
		return nil, fmt.Errorf("body: %w", err)
	}
	if f.OmitNull && h.Body.IsZero() {
		body = mapObject(gjson.ParseBytes(body), func(_ string, value gjson.Result) string {
			if value.Type == gjson.Null {
				return ""
			}
			return value.Raw
		})
	}
	if f.Encoding == "javascript" {
		return asJavaScript(body)
	}
	return body, nil
}

// mapObject rewrites the values of an object, and drops those for which change
// returns "". Anything but an object stays as it is.
func mapObject(object gjson.Result, change func(key string, value gjson.Result) string) []byte {
	if !object.IsObject() {
		return []byte(object.Raw)
	}
	out := append(make([]byte, 0, len(object.Raw)), '{')
	for key, value := range object.ForEach {
		if raw := change(key.Str, value); raw != "" {
			out = append(appendKey(out, key.Str), raw...)
		}
	}
	return append(out, '}')
}

// newValuesOnly turns changes of the form {field: {old, new}} into {field: new}.
func newValuesOnly(data []byte) []byte {
	root := gjson.ParseBytes(data)
	newValue := func(field string, change gjson.Result) string {
		switch {
		case change.Get("new").Exists():
			return change.Get("new").Raw
		case change.Get("changed").Type == gjson.True: // long text, whose new value is beside the changes or nowhere
			return root.Get(gjson.Escape(field)).Raw
		case change.Get("old").Exists():
			return "null"
		}
		return change.Raw
	}
	return mapObject(root, func(key string, value gjson.Result) string {
		if key == "changes" {
			return string(mapObject(value, newValue))
		}
		return value.Raw
	})
}

// addDefaults adds the keys that the data lacks. Data that is no object
// becomes {"value": data} first.
func addDefaults(sc *scope, defaults shape) error {
	if !gjson.ParseBytes(sc.data).IsObject() {
		sc.setData(fmt.Appendf(nil, `{"value":%s}`, sc.data))
	}
	rendered, err := defaults.render(nil, sc)
	if err != nil {
		return err
	}
	data := gjson.ParseBytes(sc.data)
	out := []byte{'{'}
	for key, value := range gjson.ParseBytes(rendered).ForEach {
		if !data.Get(gjson.Escape(key.Str)).Exists() {
			out = append(appendKey(out, key.Str), value.Raw...)
		}
	}
	for key, value := range data.ForEach {
		out = append(appendKey(out, key.Str), value.Raw...)
	}
	sc.setData(append(out, '}'))
	return nil
}

// renderHeaders adds the format's headers, then the webhook's own.
func (h *hook) renderHeaders(header http.Header, sc *scope) error {
	for name, template := range h.format.headers {
		value, err := template.string(sc)
		if err != nil {
			return fmt.Errorf("header %s: %w", name, err)
		}
		if value != "" {
			setHeader(header, name, headerValue(value))
		}
	}
	for name, values := range h.header {
		setHeader(header, name, values[0])
	}
	return nil
}

// setHeader replaces a header whatever its case, and keeps the case of name.
func setHeader(header http.Header, name, value string) {
	maps.DeleteFunc(header, func(other string, _ []string) bool { return strings.EqualFold(other, name) })
	if containsFold([]string{"User-Agent", "Host", "Idempotency-Key"}, name) {
		name = http.CanonicalHeaderKey(name) // net/http looks for these
	}
	header[name] = []string{value}
}

// headerValue keeps an event's text from breaking out of a header.
func headerValue(s string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r == 0x7f {
			return ' '
		}
		return r
	}, s[:min(len(s), maxTextSize)])
}
