package learn

import (
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const maxSegments = 12

// A route is a path with parameters in place of whatever names one item.
type route struct {
	pattern  string
	literals []string // the segments that stayed
	params   []value
}

var (
	numbered   = regexp.MustCompile(`^([A-Za-z]+[-_])?(\d+)(\.[a-z]{2,5})?$`)
	script     = regexp.MustCompile(`\.(php\d?|aspx?|jsp|cgi|cfm|pl|do)$`)
	notAlnum   = regexp.MustCompile(`[^\pL\pN]+`)
	tokenLeads = strings.Fields("token reset activate confirm verify invite invitation unsubscribe secret key")
)

// routeOf generalises a decoded path. A tail of it that spells one of ids is
// an item's name, as in a wiki's short URLs.
func routeOf(urlPath string, ids ...string) route {
	var r route
	segments := strings.FieldsFunc(path.Clean("/"+urlPath), func(c rune) bool { return c == '/' })
	for i, segment := range segments {
		afterLead := i > 0 && hasAny(wordsOf(segments[i-1]), tokenLeads...) && verbIn(wordsOf(segment)) == ""
		switch m := numbered.FindStringSubmatch(segment); {
		case m != nil && !afterLead:
			r.param(m[1], "id", ":[0-9]+", m[3], m[2])
		case i == maxSegments || spells(segments[i:], ids):
			r.param("", "id", "...", "", strings.Join(segments[i:], "/"))
			return r
		case afterLead:
			r.param("", "token", "", "", "")
		case !isWord(segment):
			r.param("", "id", "", "", segment)
		default:
			r.pattern += "/" + segment
			r.literals = append(r.literals, segment)
		}
	}
	if r.pattern == "" {
		r.pattern = "/"
	}
	return r
}

func (r *route) param(prefix, name, kind, suffix, text string) {
	if n := len(r.params); n > 0 {
		name += strconv.Itoa(n + 1)
	}
	r.pattern += "/" + prefix + "{" + name + kind + "}" + suffix
	r.params = append(r.params, value{name: name, expr: "path." + name, text: text})
}

func spells(segments, ids []string) bool {
	squash := func(s string) string { return notAlnum.ReplaceAllString(strings.ToLower(s), "") }
	tail := squash(strings.Join(segments, ""))
	return tail != "" && slices.ContainsFunc(ids, func(id string) bool { return squash(id) == tail })
}

// endsInItem reports whether the last segment is a parameter.
func (r route) endsInItem() bool { return strings.Contains(path.Base(r.pattern), "{") }

// isScript reports whether the route is one fixed file, such as /admin/edit.php.
func (r route) isScript() bool { return len(r.params) == 0 && script.MatchString(r.pattern) }

// withSlug makes the last segment a parameter although it looks like a word.
func (r route) withSlug() route {
	last := len(r.literals) - 1
	slug := route{strings.TrimSuffix(path.Dir(r.pattern), "/"), r.literals[:last], slices.Clone(r.params)}
	slug.param("", "id", "", "", r.literals[last])
	return slug
}

// words returns those of the last literal segment, then of the one before.
func (r route) words(back int) []string {
	if i := len(r.literals) - 1 - back; i >= 0 {
		return wordsOf(script.ReplaceAllString(r.literals[i], ""))
	}
	return nil
}
