// Package terminal keeps untrusted text from steering a terminal.
package terminal

import (
	"fmt"
	"strings"
	"unicode"
)

// Line escapes line breaks, control characters and the marks that reorder
// text. Compact JSON stays valid JSON with the same meaning.
func Line(text string) string { return escape(text, "") }

// Lines is like Line, but keeps newlines and tabs.
func Lines(text string) string { return escape(text, "\n\t") }

func escape(text, keep string) string {
	var out strings.Builder
	for _, r := range text { // invalid bytes arrive as U+FFFD
		switch {
		case !unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp), strings.ContainsRune(keep, r):
			out.WriteRune(r)
		case r == '\n':
			out.WriteString(`\n`)
		case r == '\t':
			out.WriteString(`\t`)
		default:
			fmt.Fprintf(&out, `\u%04x`, r)
		}
	}
	return out.String()
}
