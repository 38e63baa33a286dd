// Package braces finds the {{ expressions }} in a template.
package braces

import (
	"errors"
	"strings"
)

// A Part is literal text, or the source of an expression without its braces.
type Part struct {
	Text       string
	Expression bool
}

// Split returns the parts of text in order.
func Split(text string) ([]Part, error) {
	var parts []Part
	for text != "" {
		literal, rest, found := strings.Cut(text, "{{")
		if literal != "" {
			parts = append(parts, Part{Text: literal})
		}
		if !found {
			break
		}
		end := closing(rest)
		if end < 0 {
			return nil, errors.New("a {{ has no matching }}, or a quote inside it is not closed")
		}
		parts = append(parts, Part{Text: rest[:end], Expression: true})
		text = rest[end+2:]
	}
	return parts, nil
}

// closing finds the }} that is outside any string or object.
func closing(text string) int {
	var quote byte
	depth := 0
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case quote != 0:
			if c == quote {
				quote = 0
			} else if c == '\\' && quote != '`' {
				i++
			}
		case c == '"' || c == '\'' || c == '`':
			quote = c
		case c == '{':
			depth++
		case c == '}' && depth > 0:
			depth--
		case strings.HasPrefix(text[i:], "}}"):
			return i
		}
	}
	return -1
}
