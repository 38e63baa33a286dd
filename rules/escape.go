package rules

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
)

// omitted marks a query field to remove. Escaping keeps it out of values.
const omitted = "\x00"

// renderURL escapes each value for its place.
func (t *template) renderURL(f *frame) (string, error) {
	target, err := t.render(f, func(out []byte, p part, value any) ([]byte, error) {
		if request, ok := f.request.(*message); ok && len(out) == 0 && value == unescape(request.path) {
			return request.escapedPath()
		}
		return writeURL(out, p, value)
	})
	if err != nil {
		return "", err
	}
	path, query, _ := strings.Cut(target, "?")
	var fields []string
	for field := range strings.SplitSeq(query, "&") {
		if field != "" && !strings.Contains(field, omitted) {
			fields = append(fields, field)
		}
	}
	if fields != nil {
		path += "?" + strings.Join(fields, "&")
	}
	return escapeLiterals(path), nil
}

func writeURL(out []byte, p part, value any) ([]byte, error) {
	inQuery := strings.Contains(string(out), "?")
	words := []string{text(value)}
	if items, ok := asList(value); ok {
		words = make([]string, len(items))
		for i, item := range items {
			words[i] = text(item)
		}
	}
	joined := strings.Join(words, ",")
	switch {
	case value == nil && inQuery && p.code.has(needCursor):
		return append(out, omitted...), nil
	case value == nil:
		return nil, errNil
	case inQuery:
		return append(out, strings.ReplaceAll(url.QueryEscape(joined), "+", "%20")...), nil
	case joined == "" || hasDotSegment(joined):
		return nil, errRoute
	case len(out) > 0:
		return append(out, url.PathEscape(joined)...), nil
	case !strings.HasPrefix(joined, "/") || strings.HasPrefix(joined, "//"):
		return nil, errors.New("a value that begins the URL must be a path")
	}
	return []byte(escapePath(joined)), nil
}

// escapedPath is request.path as the same route: an escaped slash stays one,
// and so does a final slash.
func (m *message) escapedPath() (out []byte, _ error) {
	if hasDotSegment(unescape(m.path)) {
		return nil, errRoute
	}
	for segment := range strings.SplitSeq(m.path[1:], "/") {
		out = append(append(out, '/'), url.PathEscape(unescape(segment))...)
	}
	if raw, _, _ := strings.Cut(m.target, "?"); strings.HasSuffix(raw, "/") && m.path != "/" {
		out = append(out, '/')
	}
	return out, nil
}

var errRoute = errors.New("the value would change the route")

// hasDotSegment looks past slashes, since many servers decode %2F first.
func hasDotSegment(value string) bool {
	for segment := range strings.FieldsFuncSeq(value, func(r rune) bool { return r == '/' || r == '\\' }) {
		if segment, _, _ = strings.Cut(segment, ";"); segment == "." || segment == ".." {
			return true
		}
	}
	return false
}

func escapePath(path string) string { return (&url.URL{Path: path}).EscapedPath() }

// escapeLiterals escapes what a rule's own text has that cannot go on the wire.
func escapeLiterals(target string) string {
	var out strings.Builder
	for _, c := range []byte(target) {
		if c <= ' ' || c >= 0x7f || c == '#' {
			fmt.Fprintf(&out, "%%%02X", c)
		} else {
			out.WriteByte(c)
		}
	}
	return out.String()
}
