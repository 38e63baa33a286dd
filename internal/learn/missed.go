package learn

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/sidehook/sidehook/proxy"
)

const maxEntries = 100

// An Entry is one kind of write that gave no event. It holds names, never values.
type Entry struct {
	Method string `json:"method"`
	// Path has parameters in place of ids and tokens, as in /api/posts/{id}.
	Path string `json:"path"`
	// Query and Fields name the parameters of the query and the fields of the body.
	Query  []string `json:"query"`
	Fields []string `json:"fields"`
	// Status is what the CMS answered, or 0 if that was not seen.
	Status int `json:"status"`
	// Rule is the rule that came closest, if any.
	Rule   string    `json:"rule,omitempty"`
	Reason string    `json:"reason"`
	Count  int       `json:"count"`
	Last   time.Time `json:"last"`
	// Suggestion is a rules document to start from, in YAML.
	Suggestion string `json:"suggestion"`
}

// Missed is the 100 most recent kinds of write that gave no event. The zero
// value is ready, and it is safe for concurrent use.
type Missed struct {
	mu      sync.Mutex
	entries []missedEntry // newest first
}

type missedEntry struct {
	Entry
	route  route
	isJSON bool
}

// Record adds a write, or counts it if its kind is there.
func (m *Missed) Record(miss proxy.Miss) {
	path, err := url.PathUnescape(miss.Path)
	if err != nil {
		path = miss.Path
	}
	r := routeOf(path)
	for i := range r.params {
		r.params[i].text = anyValue
	}
	e := missedEntry{route: r, isJSON: miss.Body == "json", Entry: Entry{
		Method: methodName(miss.Method), Path: r.pattern, Query: names(miss.Query), Fields: names(miss.Fields),
		Status: miss.Status, Rule: miss.Rule, Reason: miss.Reason, Count: 1, Last: miss.Time,
	}}
	m.mu.Lock()
	defer m.mu.Unlock()
	if i := slices.IndexFunc(m.entries, e.sameKind); i >= 0 {
		e.Count += m.entries[i].Count
		m.entries = slices.Delete(m.entries, i, i+1)
	}
	m.entries = slices.Insert(m.entries[:min(len(m.entries), maxEntries-1)], 0, e)
}

// names leaves out what may be data, and is never nil.
func names(sent []string) []string { return append([]string{}, where(sent, isName)...) }

// sameKind compares fields too, as one script often serves many forms.
func (e missedEntry) sameKind(o missedEntry) bool {
	return e.Method == o.Method && e.Path == o.Path && e.Status == o.Status && e.Rule == o.Rule && e.Reason == o.Reason &&
		slices.Equal(e.Query, o.Query) && slices.Equal(e.Fields, o.Fields)
}

// List returns the entries, newest first.
func (m *Missed) List() []Entry {
	m.mu.Lock()
	entries := slices.Clone(m.entries)
	m.mu.Unlock()
	list := make([]Entry, len(entries))
	for i, e := range entries {
		list[i] = e.Entry
		list[i].Suggestion = e.suggest()
	}
	return list
}

// suggest drafts a rule from names alone.
func (e missedEntry) suggest() string {
	s := &sample{method: e.Method, route: e.route, reply: reply{status: e.Status}}
	for i, name := range slices.Concat(e.Fields, e.Query) {
		f := value{name: name, expr: fmt.Sprintf("request.field(%q)", name), text: anyValue}
		if f.json = e.isJSON && i < len(e.Fields); f.json {
			f.expr = fmt.Sprintf("request.json(%q)", name)
		}
		if _, twice := find(s.fields, f.expr); !twice {
			s.fields = append(s.fields, f)
		}
	}
	s.findSelectors()
	d := drafter{site: new(site)}
	g := &group{sample: s, verb: s.verb(d.site)}
	isNoise := g.verb == noise
	if isNoise {
		g.verb = updated
	}
	r := d.rule(g, []*sample{s})
	r.summary, r.doubts = "Drafted from field names alone: `sidehook learn` sees more.", nil
	if isNoise {
		r.doubt("this looks like a read or a background call, which needs no rule")
	}
	for _, sel := range s.selectors {
		if sel.word == anyValue {
			r.doubt("any value of %s matches. Name the one that you mean", sel.name)
		}
	}
	if e.Rule != "" {
		r.doubt("an existing rule came close, and may have been right to stay quiet")
	}
	if e.Status >= http.StatusOK && e.Status < http.StatusBadRequest {
		r.when = []string{fmt.Sprint("response.status == ", e.Status)}
		r.doubt("a refusal may have this status too")
	} else {
		r.doubt("this request did not succeed. Without a `when`, any 2xx status counts")
	}
	return document(nil, []*rule{r}, nil)
}
