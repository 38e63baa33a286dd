package payload

import (
	"bytes"
	"encoding/hex"
)

// ParseQuery parses a raw query string as PHP does: only & separates, and a
// bad escape stays as written. The Form is never nil.
func ParseQuery(raw string) (*Form, error) {
	s := urlScanner{collector: collector{limit: int64(len(raw))}}
	s.write([]byte(raw))
	s.end()
	return newForm(s.fields, Charset{}, false), s.err
}

// A urlScanner reads application/x-www-form-urlencoded.
type urlScanner struct {
	collector
	name    []byte
	inValue bool
}

func (s *urlScanner) write(p []byte) {
	for more := true; more && s.err == nil; {
		var pair []byte
		pair, p, more = bytes.Cut(p, []byte("&"))
		if !s.inValue {
			var name []byte
			name, pair, s.inValue = bytes.Cut(pair, []byte("="))
			if len(s.name)+len(name) > maxNameBytes {
				s.err = tooLarge("a field's name", "the limit is %d bytes", maxNameBytes)
				return
			}
			s.name = append(s.name, name...)
		}
		if s.addToValue(pair); more {
			s.end()
		}
	}
}

func (s *urlScanner) end() {
	if s.err == nil && (len(s.name) > 0 || s.inValue) {
		s.endField(unescapeForm(s.name), unescapeForm)
	}
	s.name, s.inValue = s.name[:0], false
}

// unescapeForm is PHP's urldecode. It overwrites p.
func unescapeForm(p []byte) string { return unescape(p, ' ') }

// unescape decodes the valid percent escapes of p in place, and each + as plus.
func unescape(p []byte, plus byte) string {
	out := p[:0]
	for i := 0; i < len(p); i++ {
		c := [1]byte{p[i]}
		if c[0] == '+' {
			c[0] = plus
		} else if c[0] == '%' && i+2 < len(p) {
			if n, _ := hex.Decode(c[:], p[i+1:i+3]); n == 1 {
				i += 2
			}
		}
		out = append(out, c[0])
	}
	return string(out)
}
