package yamlfile

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

var pastedSpace = regexp.MustCompile(`(?m)^(?:[ \x{a0}]*\x{a0}[ \x{a0}]*(?:- |[\w-]+:)| *(?:- +)?(?:-|[a-z_]+:)\x{a0})`)

// checkSpaces refuses no-break spaces, which come with text copied from a web
// page. YAML would take them as part of a key.
func checkSpaces(file string, text []byte) error {
	at := pastedSpace.FindIndex(text)
	if at == nil {
		return nil
	}
	line := 1 + bytes.Count(text[:at[0]], []byte("\n"))
	return &Error{File: file, Line: line, Err: errors.New("this line has no-break spaces (U+00A0): retype them as plain spaces")}
}

var (
	syntaxLine    = regexp.MustCompile(`(?s)^yaml: (?:line (\d+): )?(.*)`)
	unknownAnchor = regexp.MustCompile(`^unknown anchor '(.*)' referenced`)
	// Likely causes of a syntax error, by what the text near it holds.
	syntaxHints = []struct {
		line *regexp.Regexp
		hint string
	}{
		{regexp.MustCompile(`^ *\t\s*\S`), "this line is indented with a tab: YAML allows only spaces"},
		{regexp.MustCompile("^```"), "remove this line, which is Markdown"},
		{regexp.MustCompile(`(: |- |\[|, )\*`), `a value that starts with * needs quotes, as in "*.deleted"`},
		{regexp.MustCompile(`(: |- )\{\{`), `a value that starts with {{ needs quotes, as in "{{ path.id }}"`},
		{regexp.MustCompile(`[\[{][^"']*\$\{`), `inside [ ] or { }, a variable needs quotes, as in "${NAME}"`},
		{regexp.MustCompile(`: "[A-Za-z]:\\`), `put a Windows path in single quotes: in double quotes a backslash starts an escape`},
		{regexp.MustCompile("^[^#\"']*: [!&@%`]"), "a value that starts with !, &, @, % or ` needs quotes"},
	}
)

var lineBreaks = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u0085", "\n", "\u2028", "\n", "\u2029", "\n")

// splitLines counts lines as the parser does.
func splitLines(text []byte) []string { return strings.Split(lineBreaks.Replace(string(text)), "\n") }

func syntaxError(file string, lines []string, err error) error {
	m := syntaxLine.FindStringSubmatch(err.Error())
	if m == nil {
		return &Error{File: file, Err: err}
	}
	if anchor := unknownAnchor.FindStringSubmatch(m[2]); anchor != nil { // its name may be a password
		i := slices.IndexFunc(lines, func(line string) bool { return strings.Contains(line, "*"+anchor[1]) })
		return &Error{File: file, Line: i + 1, Err: errors.New("a value that starts with * needs quotes, unless it names an &anchor above")}
	}
	line, _ := strconv.Atoi(m[1]) // 0 where the parser gives none
	// The parser reports where the enclosing construct began, so look onwards.
	for i := max(line-1, 0); i < min(line+2, len(lines)); i++ {
		for _, h := range syntaxHints {
			if h.line.MatchString(lines[i]) {
				return &Error{File: file, Line: i + 1, Err: fmt.Errorf("%s (%s)", h.hint, m[2])}
			}
		}
	}
	return &Error{File: file, Line: line, Err: fmt.Errorf("not valid YAML: %s", m[2])}
}

type position struct{ line, column int }

// loneBangs finds each "! ". At the start of a value that is a tag, which the
// parser drops without trace, so `if: ! done` would mean its opposite.
func loneBangs(lines []string) map[position]bool {
	found := map[position]bool{}
	for i, line := range lines {
		if !strings.Contains(line, "! ") {
			continue
		}
		column := 0
		for at := range line {
			if column++; strings.HasPrefix(line[at:], "! ") {
				found[position{i + 1, column}] = true
			}
		}
	}
	return found
}

// swallowed reports a value whose start YAML took for its own syntax. It does
// not quote the value, which may be a password.
func swallowed(n *yaml.Node, bangs map[position]bool) error {
	switch {
	case n.Style&yaml.TaggedStyle != 0 && !slices.Contains(standardTags, n.ShortTag()), bangs[position{n.Line, n.Column}]:
		return errors.New("YAML takes a leading ! for a tag: put the value in quotes")
	case n.Anchor != "" && n.Value == "" && isNull(n):
		return errors.New("YAML takes a leading & for an anchor: put the value in quotes")
	}
	return nil
}

var standardTags = []string{"!!str", "!!int", "!!float", "!!bool", "!!null", "!!map", "!!seq", "!!merge"}
