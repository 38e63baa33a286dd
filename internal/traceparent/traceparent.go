// Package traceparent reads the W3C trace context of a request.
package traceparent

import (
	"net/http"
	"strings"
)

// From returns the traceparent header, or "" if it is malformed or repeated. The
// value goes on to webhooks, so a visitor must not be able to put other text there.
func From(h http.Header) string {
	values := h["Traceparent"]
	if len(values) != 1 {
		return ""
	}
	parts := strings.Split(values[0], "-")
	if len(parts) != 4 || parts[0] == "ff" {
		return ""
	}
	for i, size := range []int{2, 32, 16, 2} { // version, trace id, parent id, flags
		zeroID := size > 2 && strings.Trim(parts[i], "0") == ""
		if len(parts[i]) != size || strings.Trim(parts[i], "0123456789abcdef") != "" || zeroID {
			return ""
		}
	}
	return values[0]
}
