package learn

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

func isIDName(name string) bool {
	words := wordsOf(name)
	return len(words) > 0 && hasAny(words[len(words)-1:], "id", "ids", "uuid", "slug", "pk", "nid")
}

// subjectWords are those that may name what a request acts on.
func (s *sample) subjectWords() []string {
	words := slices.Concat(s.actionWords(), s.route.words(0), s.route.words(1))
	for i, word := range words {
		words[i] = singular(word)
	}
	return words
}

// idScore rates a value as the id of the request's own item, and not that of
// its author or parent. Zero rules it out.
func (s *sample) idScore(v value) int {
	words := wordsOf(v.leaf())
	own := len(words) > 0 && slices.Contains(s.subjectWords(), singular(words[0]))
	switch {
	case v.text == "" || v.text == "0" || len(words) == 0 || len(words) > 2 || isSecret(v.name):
		return 0
	case !isIDName(v.leaf()):
		if own && len(words) == 1 && digits.MatchString(v.text) { // post=7
			return 3
		}
		return 0
	case len(words) == 1 && words[0] == "slug":
		return 2
	case len(words) == 1 || own:
		return 4
	}
	return 0
}

// best returns the first value with the highest score above zero.
func best(values []value, score func(value) int) (found value, ok bool) {
	top := 0
	for _, v := range values {
		if n := score(v); n > top {
			found, top = v, n
		}
	}
	return found, top > 0
}

// requestID finds the id that the client named.
func (s *sample) requestID(site *site) (value, bool) {
	if n := len(s.route.params); n > 0 && s.route.params[n-1].text != "" && !s.underItem() {
		if last := s.route.params[n-1]; !strings.HasSuffix(s.route.pattern, "...}") {
			return last, true
		}
	}
	return best(s.fields, func(f value) int {
		score := s.idScore(f)
		if site.isSecret(f) || score == 2 { // a slug is as likely to be new
			return 0
		}
		if slices.Contains(s.inQuery, f.name) && s.leadsTo(f.text) {
			return 1
		}
		// An id that the redirect repeats is the item's, whatever its name.
		if s.location != nil && isIDName(f.leaf()) && slices.ContainsFunc(s.location.query, func(q value) bool {
			return q.text == f.text && s.idScore(q) > 0
		}) {
			score++
		}
		return score
	})
}

// leadsTo reports whether the response redirects to the page of that name.
func (s *sample) leadsTo(name string) bool {
	if !s.redirects() {
		return false
	}
	return strings.HasSuffix(routeOf(s.location.path, name).pattern, "...}") ||
		slices.ContainsFunc(s.location.query, func(q value) bool { return q.name == "title" && q.text == name })
}

// underItem reports whether the path's id is a parent's, as in /posts/7/comments.
func (s *sample) underItem() bool {
	words := s.route.words(0)
	return !s.route.endsInItem() && len(words) == 1 && singular(words[0]) != words[0]
}

var anchor = regexp.MustCompile(`^([a-z]+[-_]?)(\d+)$`)

// responseID finds the id that the CMS answered with.
func (s *sample) responseID() (value, bool) {
	if v, ok := best(s.values, func(v value) int {
		if hasAny(wordsOf(strings.TrimSuffix(v.name, v.leaf())), "author", "parent", "owner", "meta") {
			return 0
		}
		return s.idScore(v)
	}); ok || s.location == nil {
		return v, ok
	}
	if m := anchor.FindStringSubmatch(s.location.fragment); m != nil && slices.Contains(s.subjectWords(), strings.Trim(m[1], "-_")) {
		return value{expr: fmt.Sprintf("capture(response.location.fragment, %q)", "^"+m[1]+"([0-9]+)$"), text: m[2]}, true
	}
	if v, ok := best(s.location.query, s.idScore); ok {
		return v, true
	}
	to := routeOf(s.location.path)
	if s.status/100 == 2 && !to.endsInItem() && len(to.literals) > 0 {
		to = to.withSlug()
	}
	if len(to.params) == 0 {
		return value{}, false
	}
	// From the end, so that the site may move to a sub-path.
	segments := strings.Split(strings.Trim(s.location.path, "/"), "/")
	id := to.params[len(to.params)-1].text
	if at := slices.Index(segments, id); at >= 0 {
		return value{expr: fmt.Sprintf(`split(trim(response.location.path, "/"), "/")[%d]`, at-len(segments)), text: id}, true
	}
	return value{}, false
}

// title finds what people call the item, preferring the CMS's own word for it.
func (s *sample) title(site *site, names ...string) (value, bool) {
	score := func(v value) int {
		name := v.leaf()
		if name == "raw" { // title.raw
			name = value{name: strings.TrimSuffix(v.name, ".raw")}.leaf()
		}
		words := wordsOf(name)
		if len(words) == 0 || len(words) > 2 || v.text == "" || site.isSecret(v) || hasAny(wordsOf(v.name), "author", "parent", "owner", "first", "last") {
			return 0
		}
		if at := slices.Index(names, words[len(words)-1]); at >= 0 {
			return 2*(len(names)-at) - len(words) + 1
		}
		return 0
	}
	return best(slices.Concat(s.values, s.fields), score)
}

// agreed returns what most samples find, and how many of them do.
func agreed(samples []*sample, pick func(*sample) (value, bool)) (found value, votes int) {
	tally := map[string]int{}
	for _, s := range samples {
		if v, ok := pick(s); ok {
			if tally[v.expr]++; tally[v.expr] > votes {
				found, votes = v, tally[v.expr]
			}
		}
	}
	return found, votes
}

// novelty finds a hidden field that tells an item's first save from later ones,
// for forms that have an id from the start. It returns a test for the first.
func (d *drafter) novelty(samples []*sample, id value) string {
	var later []*sample
	seen := map[string]bool{}
	for _, s := range samples {
		v, _ := find(s.fields, id.expr)
		if seen[v.text] {
			later = append(later, s)
		}
		seen[v.text] = true
	}
	if len(later) == 0 {
		return ""
	}
	for _, s := range samples {
		for _, f := range s.fields {
			filled := func(s *sample) bool { v, _ := find(s.fields, f.expr); return v.text != "" && v.text != "0" }
			switch words := wordsOf(f.name); {
			case !d.site.hidden[f.name]:
			case !filled(s) && all(later, filled) && hasAny(words, "date", "time", "timestamp", "rev", "revision", "version", "modified"):
				return "(" + f.expr + ` ?? "") in ["", "0"]`
			case (f.text == "1" || f.text == "true") && !slices.ContainsFunc(later, filled) && hasAny(words, "new", "draft", "create"):
				return fmt.Sprintf("%s == %q", f.expr, f.text)
			}
		}
	}
	return ""
}
