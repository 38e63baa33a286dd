package learn

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// A rule is one drafted rule with its comments.
type rule struct {
	name, method, path string
	selectors          []selector
	when               []string // all must hold
	harmless           bool     // an unknown outcome needs no notice
	each, key          string
	events             []event

	summary string
	doubts  []string
	unused  []string // fields that could go into the data
}

type event struct {
	condition, kind string
	data            []datum
}

type datum struct{ name, expr string }

func (r *rule) doubt(format string, args ...any) {
	r.doubts = append(r.doubts, "Unsure: "+fmt.Sprintf(format, args...)+".")
}

const (
	lineWidth = 100
	maxUnused = 12
)

// A writer lays out YAML by hand, to put each comment where it helps. All text
// that reaches it has passed isWord or isName.
type writer struct{ strings.Builder }

func document(head []string, rules []*rule, leftOut []string) string {
	var w writer
	for _, line := range head {
		w.comment("", line)
	}
	if len(rules) == 0 {
		w.WriteString("rules: []\n")
	} else {
		w.WriteString("rules:\n")
	}
	for i, r := range rules {
		if i > 0 {
			w.WriteString("\n")
		}
		w.rule(r)
	}
	if len(leftOut) > 0 {
		w.WriteString("\n# Left out:\n")
	}
	for _, line := range leftOut {
		w.WriteString("#   " + line + "\n")
	}
	return w.String()
}

func (w *writer) rule(r *rule) {
	for _, line := range slices.Concat([]string{r.summary}, r.doubts) {
		w.comment("  ", line)
	}
	w.pair("  - ", "name", r.name)
	w.match(r)
	if when := strings.Join(r.when, " && "); len(when) > lineWidth {
		w.WriteString("    when: >-\n      " + strings.Join(r.when, " &&\n      ") + "\n")
	} else {
		w.pair("    ", "when", when)
	}
	if r.harmless {
		w.WriteString("    unknown: false\n")
	}
	w.pair("    ", "each", r.each)
	w.pair("    ", "key", r.key)
	w.WriteString("    emit:\n")
	for _, e := range r.events {
		w.pair("      - ", "type", e.kind)
		w.pair("        ", "if", e.condition)
		if len(e.data) > 0 {
			w.WriteString("        data:\n")
		}
		for _, d := range e.data {
			w.pair("          ", d.name, "{{ "+d.expr+" }}")
		}
	}
	if len(r.unused) > 0 {
		w.comment("    ", "Also sent: "+strings.Join(r.unused[:min(len(r.unused), maxUnused)], ", "))
	}
}

func (w *writer) match(r *rule) {
	w.WriteString("    match:\n")
	w.pair("      ", "method", r.method)
	w.pair("      ", "path", r.path)
	pairs := map[string][]string{}
	for _, sel := range r.selectors {
		if sel.key == "" {
			pairs["if"] = append(pairs["if"], sel.test)
		} else {
			pairs[sel.key] = append(pairs[sel.key], scalar(sel.name, plainInFlow)+": "+scalar(sel.value, plainInFlow))
		}
	}
	for _, key := range []string{"field", "header"} {
		if len(pairs[key]) > 0 {
			fmt.Fprintf(w, "      %s: {%s}\n", key, strings.Join(pairs[key], ", "))
		}
	}
	w.pair("      ", "if", strings.Join(pairs["if"], " && "))
}

// pair leaves out a key without a value.
func (w *writer) pair(indent, key, value string) {
	if value != "" {
		w.WriteString(indent + key + ": " + scalar(value, plainInBlock) + "\n")
	}
}

var (
	plainInFlow  = regexp.MustCompile(`^[A-Za-z_][\w.-]*$`)
	plainInBlock = regexp.MustCompile(`^[A-Za-z/][^:#{]*$`)
	notText      = regexp.MustCompile(`(?i)^(true|false|null)$`)
)

func scalar(text string, plain *regexp.Regexp) string {
	if plain.MatchString(text) && !notText.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", "''") + "'"
}

func (w *writer) comment(indent, text string) {
	line := indent + "#"
	for word := range strings.FieldsSeq(text) {
		if len(line)+len(word) >= lineWidth && len(line) > len(indent)+1 {
			w.WriteString(line + "\n")
			line = indent + "#"
		}
		line += " " + word
	}
	w.WriteString(line + "\n")
}
