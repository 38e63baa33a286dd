// Package learn drafts rules from traffic, with no knowledge of any one CMS.
//
// What it prints comes from the application (routes, field names, action
// words), never from what users typed.
package learn

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/sidehook/sidehook/internal/har"
)

const (
	maxGroups = 200
	// maxSamples is per group and status, so that a late refusal still counts.
	maxSamples = 20
)

// A Learner collects the exchanges of one site. The zero value is ready, and
// it is safe for concurrent use.
type Learner struct {
	mu        sync.Mutex
	site      site
	groups    []*group
	exchanges int
	overflow  int // writes that found no room for their group
}

// A group is the samples of one route and action.
type group struct {
	*sample // the first
	verb    verb
	samples []*sample
	count   int
}

func (g *group) isLogin() bool { return g.verb == login }

// Add learns from x. If that may be a write, it returns a short description.
func (l *Learner) Add(x har.Entry) (write string) {
	// These two only have the client send the same request elsewhere.
	resent := x.Status == http.StatusTemporaryRedirect || x.Status == http.StatusPermanentRedirect
	if x.Status == 0 || resent || x.Method == http.MethodOptions || x.Method == http.MethodHead {
		return ""
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.exchanges++
	s := newSample(x)
	v := s.verb(&l.site)
	// Links that write are common, but only for a few verbs.
	if s.method == http.MethodGet && slices.Contains([]verb{"", noise, login, uploaded, created, updated, saved}, v) {
		l.view(x)
		return ""
	}
	s.reply = readReply(x, &l.site)
	g := l.groupFor(s, v)
	if g == nil {
		l.overflow++
		return ""
	}
	if g.count++; len(where(g.samples, func(o *sample) bool { return o.status == s.status })) < maxSamples {
		g.samples = append(g.samples, s)
	}
	if v == noise {
		return ""
	}
	return g.String()
}

func (l *Learner) view(x har.Entry) {
	if !isHTML(x) {
		x.ResponseBody = nil // scripts, styles and images say nothing
	}
	r := readReply(x, &l.site)
	// After a login, pages may renew its cookie.
	if slices.ContainsFunc(l.groups, (*group).isLogin) {
		r.cookies = nil
	}
	l.site.noteView(r)
}

func (l *Learner) groupFor(s *sample, v verb) *group {
	for _, g := range l.groups {
		if g.verb == v && g.sameRoute(s) && slices.Equal(g.selectors, s.selectors) {
			return g
		}
	}
	if len(l.groups) == maxGroups {
		return nil
	}
	l.groups = append(l.groups, &group{sample: s, verb: v})
	return l.groups[len(l.groups)-1]
}

func (s *sample) sameRoute(o *sample) bool {
	return s.method == o.method && s.route.pattern == o.route.pattern
}

func where[T any](items []T, keep func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(items), func(item T) bool { return !keep(item) })
}

func all[T any](items []T, holds func(T) bool) bool {
	return !slices.ContainsFunc(items, func(item T) bool { return !holds(item) })
}

// String describes the group's requests, as in POST /edit.php (save).
func (g *group) String() string {
	text := methodName(g.method) + " " + g.route.pattern
	var words []string
	for _, sel := range g.selectors {
		words = append(words, sel.word)
	}
	if len(words) > 0 {
		text += " (" + strings.Join(words, ", ") + ")"
	}
	return text
}

func methodName(method string) string {
	if !isWord(method) {
		return "OTHER"
	}
	return method
}

// verb tells what the request does, or is empty if nothing in it says so.
func (s *sample) verb(site *site) verb {
	v := cmp.Or(verbIn(s.actionWords()), s.routeVerb())
	_, _, hasCredentials := s.credentials(site)
	atSession := hasAny(s.route.words(0), sessionWords...)
	switch {
	case s.method == http.MethodDelete && (atSession || v == login):
		return logout
	case s.method == http.MethodDelete:
		return deleted
	case hasCredentials && (v == login || atSession || v == "" && s.noun() == "" && !s.route.endsInItem()):
		return login
	case v == login && s.method != http.MethodGet:
		return "" // a forgotten password, say
	case (v == "" || v == created) && (s.rawUpload || s.file.expr != "" && families[s.noun()] != "content"):
		return uploaded
	case v == "" && (s.method == http.MethodPut || s.method == http.MethodPatch):
		return updated
	}
	return v
}

// routeVerb reads the end of the path, as in /posts/7/delete or /delete/7.
func (s *sample) routeVerb() verb {
	v := verbIn(s.route.words(0))
	if v == noise && s.route.endsInItem() {
		return "" // a noun after all, as in /list/7
	}
	if words := s.actionWords(); len(words) > 0 && v != uploaded && v != login {
		return "" // the script's name says less than an action that we do not know
	}
	return v
}

// noun returns the known word for what the request acts on, if it has one.
func (s *sample) noun() string {
	for _, word := range slices.Concat(s.actionWords(), s.route.words(0), s.route.words(1)) {
		if word = singular(word); families[word] != "" {
			return word
		}
	}
	return ""
}

// credentials returns the fields of a login form.
func (s *sample) credentials(site *site) (user, password value, ok bool) {
	at := slices.IndexFunc(s.fields, site.isPassword)
	if at < 0 {
		return user, password, false
	}
	for i, f := range s.fields {
		named := hasAny(wordsOf(f.leaf()), userNames...)
		if !site.isSecret(f) && !site.hidden[f.name] && (named || i == at-1 && user.expr == "") {
			if user = f; named {
				break
			}
		}
	}
	return user, s.fields[at], user.expr != ""
}

// A Draft is a rules document and what went into it.
type Draft struct {
	YAML  string `json:"yaml"`
	Rules int    `json:"rules"`
	// LeftOut describes the writes that have no rule, each with the reason.
	LeftOut []string `json:"left_out"`
	// Host is the one that FromHAR chose, and OtherHosts had rules too.
	Host       string   `json:"host,omitempty"`
	OtherHosts []string `json:"other_hosts,omitempty"`
}

// Draft returns rules for what has been added so far.
func (l *Learner) Draft() Draft {
	l.mu.Lock()
	defer l.mu.Unlock()
	d := drafter{site: &l.site, groups: l.groups}
	rules, leftOut := d.rules()
	if l.overflow > 0 {
		leftOut = append(leftOut, fmt.Sprintf("%s: past the limit of %d kinds", count(l.overflow, "more write"), maxGroups))
	}
	head := []string{
		fmt.Sprintf("Learned from %s. Read each rule, above all where it says \"Unsure\".", count(l.exchanges, "exchange")),
		"Save this as a file and name it under rule_files in the config.",
	}
	return Draft{YAML: document(head, rules, leftOut), Rules: len(rules), LeftOut: leftOut}
}

// FromHAR drafts rules for one host of a recording: the one named, or else the
// one that gives the most rules.
func FromHAR(entries []har.Entry, host string) (Draft, error) {
	learners := map[string]*Learner{}
	for _, x := range entries {
		name := strings.ToLower(x.Host)
		if learners[name] == nil {
			learners[name] = new(Learner)
		}
		learners[name].Add(x)
	}
	hosts := slices.Sorted(maps.Keys(learners))
	if len(hosts) == 0 {
		return Draft{}, errors.New("the recording has no exchanges")
	}
	if host = strings.ToLower(host); host != "" {
		if learners[host] == nil {
			return Draft{}, fmt.Errorf("the recording has no request to %s, only to %s", host, strings.Join(hosts, ", "))
		}
		return learners[host].Draft(), nil
	}
	drafts := map[string]Draft{}
	for _, name := range hosts {
		drafts[name] = learners[name].Draft()
	}
	chosen := slices.MaxFunc(hosts, func(a, b string) int {
		return cmp.Or(drafts[a].Rules-drafts[b].Rules, learners[a].exchanges-learners[b].exchanges)
	})
	draft := drafts[chosen]
	draft.Host = chosen
	draft.OtherHosts = where(hosts, func(name string) bool { return name != chosen && drafts[name].Rules > 0 })
	return draft, nil
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
