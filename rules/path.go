package rules

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// cleanPath returns a raw path as it is matched: decoded, without empty or dot
// segments or a final slash. Only a / or % inside a segment stays escaped.
func cleanPath(raw string) string {
	if strings.HasPrefix(raw, "/") && !strings.Contains(raw, "%") && !strings.Contains(raw, "//") && !strings.Contains(raw, "/.") {
		return raw[:max(1, len(strings.TrimSuffix(raw, "/")))]
	}
	var segments []string
	for segment := range strings.SplitSeq(raw, "/") {
		switch segment = unescape(segment); segment {
		case "", ".":
		case "..":
			segments = segments[:max(0, len(segments)-1)]
		default:
			segments = append(segments, segmentEscaper.Replace(segment))
		}
	}
	return "/" + strings.Join(segments, "/")
}

var segmentEscaper = strings.NewReplacer("%", "%25", "/", "%2F")

// nextSegment splits a clean path after its first segment, which is empty only
// at the end.
func nextSegment(path string) (segment, rest string) {
	path = strings.TrimPrefix(path, "/")
	if i := strings.IndexByte(path, '/'); i >= 0 {
		return path[:i], path[i:]
	}
	return path, ""
}

// A pathPattern is a path with parameters.
type pathPattern struct {
	segments []segment
	open     bool   // it ends in {...}
	rest     string // the name of that, if it has one
	fold     bool
	names    []string
}

// A segment is a literal, a whole parameter, or a regexp with named groups.
type segment struct {
	literal string
	name    string
	re      *regexp.Regexp
	suffix  string // the text that re ends in
}

func parsePattern(source string, fold bool) (*pathPattern, error) {
	pieces, err := splitPattern(source)
	if err != nil {
		return nil, err
	}
	p := &pathPattern{fold: fold}
	for _, piece := range pieces {
		if p.open {
			return nil, errors.New("{...} must come last in a path")
		}
		if err := p.add(piece); err != nil {
			return nil, err
		}
	}
	return p, nil
}

// splitPattern returns each segment as its runs of text and {parameters}.
func splitPattern(source string) (segments [][]string, err error) {
	if !strings.HasPrefix(source, "/") {
		return nil, fmt.Errorf("the path %q must start with /", source)
	}
	var current []string
	start, depth := 0, 0
	cut := func(end, next int) {
		if end > start {
			current = append(current, source[start:end])
		}
		start = next
	}
	for i, c := range []byte(source + "/") {
		switch {
		case c == '{':
			if depth++; depth == 1 {
				cut(i, i)
			}
		case c == '}':
			if depth--; depth == 0 {
				cut(i+1, i+1)
			}
		case depth != 0:
		case c == '?':
			return nil, fmt.Errorf("the path %q has a query: move that to match.query", source)
		case c == '*', c == ':' && source[i-1] == '/':
			return nil, fmt.Errorf("in the path %q, write {name} for one segment or {...} for the rest", source)
		case c == '/':
			if cut(i, i+1); current != nil {
				segments, current = append(segments, current), nil
			}
		}
	}
	if depth != 0 {
		return nil, fmt.Errorf("the braces of the path %q do not pair up", source)
	}
	return segments, nil
}

func (p *pathPattern) add(pieces []string) error {
	first := pieces[0]
	inner, isParameter := parameter(first)
	name, isRest := strings.CutSuffix(inner, "...")
	switch {
	case len(pieces) > 1 || isParameter && strings.Contains(inner, ":"):
		return p.addRegexp(pieces)
	case !isParameter:
		p.segments = append(p.segments, segment{literal: segmentEscaper.Replace(unescape(first))})
		return nil
	case isRest:
		if p.open, p.rest = true, name; name == "" {
			return nil
		}
	default:
		p.segments = append(p.segments, segment{name: name})
	}
	return p.declare(name)
}

func parameter(piece string) (inner string, ok bool) {
	inner, ok = strings.CutPrefix(piece, "{")
	return strings.TrimSuffix(inner, "}"), ok
}

func (p *pathPattern) declare(name string) error {
	if !identifier.MatchString(name) || slices.Contains(p.names, name) {
		return fmt.Errorf("{%s} needs a name of its own, made of letters, digits and _", name)
	}
	p.names = append(p.names, name)
	return nil
}

func (p *pathPattern) addRegexp(pieces []string) error {
	source := "(?s)^"
	if p.fold {
		source = "(?is)^"
	}
	for _, piece := range pieces {
		inner, ok := parameter(piece)
		if !ok {
			source += regexp.QuoteMeta(unescape(piece))
			continue
		}
		name, constraint, constrained := strings.Cut(inner, ":")
		if !constrained {
			constraint = ".+"
		}
		if err := p.declare(name); err != nil {
			return err
		}
		source += "(?P<" + name + ">" + constraint + ")"
	}
	re, err := regexp.Compile(source + "$")
	s := segment{re: re}
	if last := pieces[len(pieces)-1]; last[0] != '{' {
		s.suffix = unescape(last)
	}
	p.segments = append(p.segments, s)
	return err
}

// match reports whether the clean path fits p. It puts the parameters in
// params, unless that is nil.
func (p *pathPattern) match(path string, params map[string]any) bool {
	for _, want := range p.segments {
		var got string
		if got, path = nextSegment(path); got == "" || !want.match(got, p.fold, params) {
			return false
		}
	}
	path = strings.TrimPrefix(path, "/")
	if p.rest != "" && params != nil {
		params[p.rest] = unescape(path)
	}
	return p.open || path == ""
}

func (s segment) match(got string, fold bool, params map[string]any) bool {
	switch {
	case s.literal != "":
		return got == s.literal || fold && strings.EqualFold(got, s.literal)
	case s.re == nil:
		if params != nil {
			params[s.name] = unescape(got)
		}
		return true
	case params == nil:
		// Most segments fail here, which spares unmatched traffic the regexp.
		got = unescape(got)
		tail := got[max(0, len(got)-len(s.suffix)):]
		return strings.EqualFold(tail, s.suffix) && s.re.MatchString(got)
	}
	groups := s.re.FindStringSubmatch(unescape(got))
	for i, value := range groups {
		if name := s.re.SubexpNames()[i]; name != "" {
			params[name] = value
		}
	}
	return groups != nil
}

func anyMatch(patterns []*pathPattern, path string) bool {
	return slices.ContainsFunc(patterns, func(p *pathPattern) bool { return p.match(path, nil) })
}

// glob reports whether s fits a pattern in which * stands for any text.
func glob(pattern, s string) bool {
	head, pattern, starred := strings.Cut(pattern, "*")
	s, ok := strings.CutPrefix(s, head)
	for ok && starred {
		if head, pattern, starred = strings.Cut(pattern, "*"); !starred {
			return strings.HasSuffix(s, head)
		}
		_, s, ok = strings.Cut(s, head)
	}
	return ok && s == ""
}
