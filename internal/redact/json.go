package redact

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
)

// The report of dropped fields is stored with the event, so it is bounded.
const (
	maxReported  = 100
	maxPathBytes = 200
)

// JSON returns data in compact form without its secret fields, and the paths
// of the first 100 that it dropped, such as users.0.password. Key order and
// the digits of numbers are kept.
func (r *Redactor) JSON(data []byte) (clean []byte, dropped []string, err error) {
	if r == nil {
		r = defaults
	}
	compact := bytes.NewBuffer(make([]byte, 0, len(data)))
	if err := json.Compact(compact, data); err != nil {
		return nil, nil, fmt.Errorf("data is not valid JSON: %w", err)
	}
	f := filter{Redactor: r, text: compact.Bytes(), path: make([]step, 0, 8)}
	f.value()
	return f.text[:f.written], f.dropped, nil
}

// A filter removes members from valid, compact JSON in place. Validation has
// bounded the depth of its recursion.
type filter struct {
	*Redactor
	text          []byte
	read, written int
	path          []step
	dropped       []string
}

// A step is an object's key, or a position in a list when index is not -1.
type step struct {
	key   string
	index int
}

func (f *filter) value() {
	switch f.text[f.read] {
	case '{':
		f.object()
	case '[':
		f.list()
	default:
		f.keepTo(f.valueEnd(f.read))
	}
}

func (f *filter) object() {
	f.keepTo(f.read + 1)
	empty := f.written
	for f.text[f.read] != '}' {
		if f.text[f.read] == ',' {
			f.read++
		}
		colon := f.stringEnd(f.read)
		key := unquote(f.text[f.read:colon])
		f.path = append(f.path, step{key, -1})
		if f.Secret(key) && !f.keptByPath() {
			f.report()
			f.read = f.valueEnd(colon + 1)
		} else {
			if f.written > empty {
				f.text[f.written] = ','
				f.written++
			}
			f.keepTo(colon + 1)
			f.value()
		}
		f.path = f.path[:len(f.path)-1]
	}
	f.keepTo(f.read + 1)
}

func (f *filter) list() {
	f.keepTo(f.read + 1)
	for i := 0; f.text[f.read] != ']'; i++ {
		if i > 0 {
			f.keepTo(f.read + 1)
		}
		f.path = append(f.path, step{index: i})
		f.value()
		f.path = f.path[:len(f.path)-1]
	}
	f.keepTo(f.read + 1)
}

func (f *filter) keepTo(end int) {
	f.written += copy(f.text[f.written:], f.text[f.read:end])
	f.read = end
}

// valueEnd returns the offset just past the value that starts at i.
func (f *filter) valueEnd(i int) int {
	for depth := 0; i < len(f.text); i++ {
		switch c := f.text[i]; {
		case c == '"':
			i = f.stringEnd(i) - 1
		case c == '{' || c == '[':
			depth++
		case depth == 0 && (c == ',' || c == '}' || c == ']'):
			return i
		case c == '}' || c == ']':
			depth--
		}
	}
	return i
}

// stringEnd returns the offset just past the string that starts at i.
func (f *filter) stringEnd(i int) int {
	for i++; f.text[i] != '"'; i++ {
		if f.text[i] == '\\' {
			i++
		}
	}
	return i + 1
}

func (f *filter) keptByPath() bool {
	if len(f.keep) == 0 {
		return false
	}
	path, whole := f.where(false)
	return whole && f.keep[fold(path)]
}

func (f *filter) report() {
	if len(f.dropped) == maxReported {
		return
	}
	path, whole := f.where(true)
	if !whole {
		path = strings.ToValidUTF8(path, "") + "…"
	}
	f.dropped = append(f.dropped, path)
}

// where spells the current path, cut at maxPathBytes.
func (f *filter) where(positions bool) (path string, whole bool) {
	var b []byte
	for _, s := range f.path {
		switch {
		case s.index < 0:
			b = append(append(b, '.'), s.key[:min(len(s.key), maxPathBytes+1)]...)
		case positions:
			b = strconv.AppendInt(append(b, '.'), int64(s.index), 10)
		}
		if len(b) > maxPathBytes+1 {
			return string(b[1 : maxPathBytes+1]), false
		}
	}
	return string(b[1:]), true
}

func unquote(quoted []byte) string {
	if bytes.IndexByte(quoted, '\\') < 0 {
		return string(quoted[1 : len(quoted)-1])
	}
	var key string
	_ = json.Unmarshal(quoted, &key) // validated already
	return key
}
