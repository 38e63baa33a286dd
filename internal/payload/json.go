package payload

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
)

// JSON returns the body as valid UTF-8 JSON, whatever its label, without a BOM
// or PHP's diagnostics around it. Of duplicate keys only the last remains, as
// in PHP and JavaScript, and depth is bounded, so gjson can be trusted with it.
func (b *Body) JSON() ([]byte, error) {
	b = b.orEmpty()
	return view(b, &b.json, func(b *Body, data []byte) ([]byte, error) { return cleanJSON(b.toUTF8(data)) })
}

func cleanJSON(data []byte) ([]byte, error) {
	if !json.Valid(data) {
		var err error
		if data, err = jsonAmongNotices(data); err != nil {
			return nil, err
		}
	}
	overridden, err := scanJSON(data)
	if err != nil {
		return nil, err
	}
	return bytes.TrimSpace(without(data, overridden)), nil
}

func jsonAmongNotices(data []byte) ([]byte, error) {
	data = skipNotices(data)
	var value json.RawMessage
	err := json.NewDecoder(bytes.NewReader(data)).Decode(&value)
	var syntax *json.SyntaxError
	switch {
	case errors.Is(err, io.EOF):
		return nil, invalid("JSON", "it is empty")
	case errors.Is(err, io.ErrUnexpectedEOF):
		return nil, fmt.Errorf("the body's JSON was %w before its end", ErrCutOff)
	case err != nil && data[0] == '<':
		return nil, invalid("JSON", "it looks like HTML or XML")
	case errors.As(err, &syntax):
		if _, err := scanJSON(data[:syntax.Offset]); err != nil {
			return nil, err
		}
		return nil, invalid("JSON", "unexpected character at byte %d", syntax.Offset)
	case err != nil || len(skipNotices(data[len(value):])) > 0:
		return nil, invalid("JSON", "more follows the value that ends at byte %d", len(value))
	}
	return value, nil
}

type span struct{ start, end int }

// A member is an object's key and where it starts.
type member struct {
	key   []byte
	start int
}

// scanJSON checks the depth of valid JSON, or of a prefix of it, and finds the
// members that a later one of the same name overrides.
func scanJSON(data []byte) (overridden []span, err error) {
	members := make([]member, 0, 32) // of all open objects
	open := make([]int, 0, 16)       // for each open value, where its members begin
	var text span                    // the latest string
	for i := 0; i < len(data); i++ {
		switch data[i] {
		case '"':
			text = span{i, stringEnd(data, i)}
			i = text.end - 1
		case ':':
			if text.end > 0 {
				members = append(members, member{unquote(data[text.start:text.end]), text.start})
			}
		case '{', '[':
			if open = append(open, len(members)); len(open) > maxDepth {
				return nil, tooLarge("the body's JSON", "it nests deeper than %d levels", maxDepth)
			}
		case '}', ']':
			if last := len(open) - 1; last >= 0 {
				overridden = appendOverridden(overridden, members[open[last]:])
				members, open = members[:open[last]], open[:last]
			}
		}
	}
	return overridden, nil
}

// stringEnd returns the offset just past the string that starts at i.
func stringEnd(data []byte, i int) int {
	for {
		next := bytes.IndexByte(data[i+1:], '"')
		if next < 0 {
			return len(data)
		}
		i += 1 + next
		backslashes := 0
		for data[i-1-backslashes] == '\\' {
			backslashes++
		}
		if backslashes%2 == 0 {
			return i + 1
		}
	}
}

func unquote(quoted []byte) []byte {
	if bytes.IndexByte(quoted, '\\') < 0 {
		return quoted[1 : len(quoted)-1]
	}
	var key string
	_ = json.Unmarshal(quoted, &key) // validated already
	return []byte(key)
}

// appendOverridden adds the span, comma included, of each of one object's
// members whose key comes again.
func appendOverridden(spans []span, members []member) []span {
	var last map[string]int
	if len(members) > 32 { // below that, comparing all pairs is cheaper
		last = make(map[string]int, len(members))
		for i, m := range members {
			last[string(m.key)] = i
		}
	}
	for i, m := range members {
		again := last[string(m.key)] > i
		for j := i + 1; last == nil && !again && j < len(members); j++ {
			again = bytes.Equal(m.key, members[j].key)
		}
		if again {
			spans = append(spans, span{m.start, members[i+1].start})
		}
	}
	return spans
}

// without returns data less the spans, which may lie inside one another.
func without(data []byte, spans []span) []byte {
	if len(spans) == 0 {
		return data
	}
	slices.SortFunc(spans, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	out, from := make([]byte, 0, len(data)), 0
	for _, s := range spans {
		if s.start >= from {
			out, from = append(out, data[from:s.start]...), s.end
		}
	}
	return append(out, data[from:]...)
}
