package traceparent

import (
	"net/http"
	"strings"
	"testing"
)

func TestFrom(t *testing.T) {
	const trace, parent = "0123456789abcdef0123456789abcdef", "fedcba9876543210"
	const valid = "00-" + trace + "-" + parent + "-00"
	if got := From(http.Header{"Traceparent": {valid}}); got != valid {
		t.Errorf("a valid header gave %q", got)
	}
	for _, values := range [][]string{
		nil, {valid, valid}, {valid + "-more"}, {strings.ToUpper(valid)}, {"ff" + valid[2:]},
		{strings.Replace(valid, trace, strings.Repeat("0", 32), 1)},
		{strings.Replace(valid, parent, "0123<script>cdef", 1)},
	} {
		if got := From(http.Header{"Traceparent": values}); got != "" {
			t.Errorf("%q gave %q", values, got)
		}
	}
}
