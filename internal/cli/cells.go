package cli

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/sidehook/sidehook/internal/units"
)

// The functions here spell values for people. --json has them exactly.

func clock(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	return t.Local().Format(time.DateTime)
}

// roughly keeps two units of a duration at most.
func roughly(d time.Duration) string {
	switch {
	case d >= 48*time.Hour:
		d = d.Round(24 * time.Hour)
	case d >= time.Hour:
		d = d.Round(time.Minute)
	case d >= 10*time.Second:
		d = d.Round(time.Second)
	case d >= 10*time.Millisecond:
		d = d.Round(time.Millisecond)
	default:
		d = d.Round(100 * time.Microsecond)
	}
	return units.Duration(d).String()
}

func dash(text string) string { return cmp.Or(text, "-") }

func shorten(text string, most int) string {
	if short := fmt.Sprintf("%.*s", most-1, text); len(short) < len(text) {
		return short + "…"
	}
	return text
}

func counted[N int | int64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}

func deliveryCount[N int | int64](n N) string { return counted(n, "delivery", "deliveries") }

// reply says how an attempt ended.
func reply(status int, failure string) string {
	if status == 0 || strings.Contains(failure, fmt.Sprint(status)) {
		return dash(failure)
	}
	return strings.TrimSpace(fmt.Sprint(status, " ", failure))
}

// details prints labels and values, and leaves out those without a value.
func details(w io.Writer, pairs ...string) error {
	t := newTable(w)
	for i := 0; i < len(pairs); i += 2 {
		if value := pairs[i+1]; value != "" && value != "-" {
			t.row(pairs[i], value)
		}
	}
	return t.flush()
}

// block prints untrusted text under a heading, indented so that it cannot pass for our own.
func block(w io.Writer, heading, text string) {
	if text == "" {
		return
	}
	var indented bytes.Buffer
	if json.Indent(&indented, []byte(text), "", "  ") == nil {
		text = indented.String()
	}
	text = strings.TrimSpace(strings.ReplaceAll(text, "\r\n", "\n"))
	fmt.Fprintf(w, "\n%s\n  %s\n", heading, strings.ReplaceAll(plainLines(text), "\n", "\n  "))
}
