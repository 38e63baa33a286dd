package rules

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/sidehook/sidehook/internal/payload"
)

// An index finds the routes that may fit a request, in time that does not grow
// with their number: by path segment, then by the value of one field.
type index struct {
	literal map[string]*index
	wild    *index
	exact   bucket // routes that end here
	open    bucket // routes that take whatever follows
}

type bucket struct {
	plain []*route
	keyed []keyedRoutes
}

type keyedRoutes struct {
	field   fieldName
	all     []*route
	byValue map[string][]*route
}

func (ix *index) add(r *route) {
	for _, s := range r.pattern.segments {
		ix = ix.child(s.literal, r.pattern.fold)
	}
	if r.pattern.open {
		ix.open.add(r)
	} else {
		ix.exact.add(r)
	}
}

func (ix *index) child(literal string, fold bool) *index {
	if literal == "" {
		ix.wild = cmp.Or(ix.wild, new(index))
		return ix.wild
	}
	if fold {
		literal = strings.ToLower(literal)
	}
	if ix.literal == nil {
		ix.literal = map[string]*index{}
	}
	ix.literal[literal] = cmp.Or(ix.literal[literal], new(index))
	return ix.literal[literal]
}

func (b *bucket) add(r *route) {
	i := slices.IndexFunc(r.fields, func(t fieldTest) bool { return !strings.Contains(strings.Join(t.values, ""), "*") })
	if i < 0 {
		b.plain = append(b.plain, r)
		return
	}
	test := r.fields[i]
	at := slices.IndexFunc(b.keyed, func(k keyedRoutes) bool { return k.field == test.fieldName })
	if at < 0 {
		at = len(b.keyed)
		b.keyed = append(b.keyed, keyedRoutes{field: test.fieldName, byValue: map[string][]*route{}})
	}
	k := &b.keyed[at]
	k.all = append(k.all, r)
	for _, value := range test.values {
		k.byValue[value] = append(k.byValue[value], r)
	}
}

// A hit is a route that fits, or may once the form is known.
type hit struct {
	*route
	spelling
	doubt error
}

// find appends the hits under ix, where rest is what is left of the path.
func (ix *index) find(hits []hit, rest string, in *incoming, sp spelling) []hit {
	hits = ix.open.find(hits, in, sp)
	segment, rest := nextSegment(rest)
	if segment == "" {
		return ix.exact.find(hits, in, sp)
	}
	if child := ix.literal[segment]; child != nil {
		hits = child.find(hits, rest, in, sp)
	}
	if ix.wild != nil {
		hits = ix.wild.find(hits, rest, in, sp)
	}
	return hits
}

func (b *bucket) find(hits []hit, in *incoming, sp spelling) []hit {
	hits = appendHits(hits, b.plain, in, sp)
	for i := range b.keyed {
		k := &b.keyed[i]
		value, sure := in.value(k.field)
		if s, isText := value.(string); !sure {
			hits = appendHits(hits, k.all, in, sp)
		} else if isText {
			hits = appendHits(hits, k.byValue[s], in, sp)
		}
	}
	return hits
}

func appendHits(hits []hit, routes []*route, in *incoming, sp spelling) []hit {
	for _, r := range routes {
		if r.fits(in, sp) {
			hits = append(hits, hit{r, sp, r.doubt(in)})
		}
	}
	return hits
}

// An incoming is a request being routed. It parses only what is asked for.
type incoming struct {
	Request
	path, rawQuery string
	set            *ruleSet

	body    *Body
	hasBody bool // false while only the headers are in

	query    *payload.Form
	queryErr error

	// fault says why a field that mattered could not be read. Routing must then
	// be done again with more of the body.
	fault error
}

var errNoBodyYet = errors.New("the body is still to come")

// route returns the request's hits in the order of the rules.
func (s *Set) route(in *incoming) []hit {
	var hits []hit
	in.path, in.rawQuery, _ = strings.Cut(in.Target, "?")
	in.path = cleanPath(in.path)
	for _, rs := range s.routed {
		in.set = rs
		if sp, ok := rs.normalize.apply(in); ok {
			path := sp.path
			if rs.normalize.fold {
				path = strings.ToLower(path)
			}
			hits = rs.index.find(hits, path, in, sp)
		}
	}
	if len(hits) > 1 {
		slices.SortFunc(hits, func(a, b hit) int { return a.order - b.order })
	}
	return hits
}

// value returns a field, and whether that is certain.
func (in *incoming) value(f fieldName) (value any, sure bool) {
	if f.source == "header" {
		return headerValue(in.Header, f.name), true
	}
	var formErr, queryErr error
	// As in message.fields, only a real POST's form counts for a field.
	if (f.source == "form" || f.source == "field" && in.Method == http.MethodPost) && hasForm(in.Header) {
		value, formErr = in.formValue(f.name)
	}
	if f.source != "form" && value == nil && in.rawQuery != "" {
		if in.query == nil {
			in.query, in.queryErr = payload.ParseQuery(in.rawQuery)
		}
		value, queryErr = in.set.decodeForm(in.query).Get(f.name)
		queryErr = cmp.Or(queryErr, in.queryErr)
	}
	err := cmp.Or(formErr, queryErr)
	in.fault = cmp.Or(in.fault, err)
	// A field that came before the form broke off is taken at its word.
	return value, err == nil || in.hasBody && value != nil
}

func (in *incoming) formValue(name string) (any, error) {
	if !in.hasBody {
		return nil, errNoBodyYet
	}
	form, formErr := in.set.decode(in.body).Form()
	value, err := form.Get(name)
	return value, cmp.Or(formErr, err)
}

func (in *incoming) text(f fieldName) string {
	value, _ := in.value(f)
	s, _ := value.(string)
	return s
}
