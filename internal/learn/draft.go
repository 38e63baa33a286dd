package learn

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
)

// A drafter turns groups into rules.
type drafter struct {
	site        *site
	groups      []*group
	loginCookie string
	names       map[string]int
}

func (d *drafter) rules() (rules []*rule, leftOut []string) {
	leftOut = []string{}
	// Logins first: the logout rule needs their cookie.
	for _, g := range append(where(d.groups, (*group).isLogin), where(d.groups, func(g *group) bool { return !g.isLogin() })...) {
		accepted, refused := d.sort(g)
		if reason := d.reasonToSkip(g, accepted); reason != "" {
			leftOut = append(leftOut, fmt.Sprintf("%s, %s: %s", g, count(g.count, "time"), reason))
			continue
		}
		r := d.rule(g, accepted)
		r.summary = fmt.Sprintf("%s: %d accepted, %d refused.", g, len(accepted), len(refused))
		d.success(r, g, accepted, refused)
		rules = append(rules, r)
	}
	return rules, leftOut
}

func (d *drafter) reasonToSkip(g *group, accepted []*sample) string {
	switch {
	case g.verb == noise:
		return "it looks like a read or a background call"
	case len(accepted) == 0:
		return "it was never seen to succeed"
	case g.verb != "":
		return ""
	}
	s := accepted[0]
	_, answered := s.responseID()
	_, named := s.requestID(d.site)
	_, titled := s.title(d.site, titleNames...)
	if s.status == http.StatusCreated || len(s.selectors) == 0 && (answered || named) || s.redirects() && (answered || named || titled) {
		return ""
	}
	return "nothing says what it does"
}

// rule drafts all but the condition of success.
func (d *drafter) rule(g *group, samples []*sample) *rule {
	r := &rule{method: methodName(g.method), path: g.route.pattern, selectors: slices.Clone(g.selectors)}
	d.excludeSiblings(r, g)
	switch g.verb {
	case login:
		user, password, _ := samples[0].credentials(d.site)
		for _, f := range where([]value{user, password}, func(f value) bool { return !f.json }) {
			r.selectors = append(r.selectors, selector{key: "field", name: f.name, value: anyValue})
		}
		r.name, r.harmless = "login", true
		r.events = []event{{kind: "auth.login", data: []datum{{"username", user.expr}}}}
	case logout:
		r.name, r.harmless = "logout", true
		r.events = []event{{kind: "auth.logout"}}
		if verbIn(g.actionWords()) == logout && g.method == http.MethodGet && !g.route.isScript() {
			r.path = "" // the link is on every page, and may lead back to it
		}
		r.doubt("the request does not say who logged out, so the event has no username")
	default:
		d.describeItem(r, g, samples)
	}
	if d.names == nil {
		d.names = map[string]int{}
	}
	if d.names[r.name]++; d.names[r.name] > 1 {
		r.name += fmt.Sprint("-", d.names[r.name])
	}
	return r
}

// excludeSiblings keeps a rule from matching a more specific use of its route,
// such as the same form sent with its Preview button.
func (d *drafter) excludeSiblings(r *rule, g *group) {
	for _, other := range d.groups {
		extra := where(other.selectors, func(sel selector) bool { return !slices.Contains(g.selectors, sel) })
		if !g.sameRoute(other.sample) || len(extra) == 0 || len(other.selectors)-len(extra) < len(g.selectors) || extra[0].test == "" {
			continue
		}
		if not := (selector{test: negate(extra[0].test)}); !slices.Contains(r.selectors, not) {
			r.selectors = append(r.selectors, not)
		}
	}
}

// negate turns round a test that is one comparison, as all drafted ones are.
func negate(test string) string {
	return strings.NewReplacer(" == ", " != ", " != ", " == ", " in [", " not in [").Replace(test)
}

// describeItem drafts the events of a write to content, media and the like.
func (d *drafter) describeItem(r *rule, g *group, samples []*sample) {
	noun, family := g.subject()
	v, id, isNew := d.classify(r, g, samples)
	if strings.HasSuffix(id.name, "[]") {
		r.each, id.expr = "list("+id.expr+")", "item"
		r.doubt("the CMS may skip some of the items named")
	}
	data := d.itemData(r, samples, id, family)
	if id.expr != "" {
		r.key = noun + "/{{ " + id.expr + " }}"
	}
	if v == updated && samples[0].redirects() {
		r.doubt("a save that changes nothing may redirect in the same way")
	}
	r.name = noun + "-" + string(v)
	r.events = []event{{kind: eventType(family, v), data: data}}
	if isNew != "" {
		r.name = noun + "-saved"
		r.events = []event{{isNew, eventType(family, created), data}, {negate(isNew), eventType(family, updated), data}}
	}
}

// classify settles the verb and where the id is. For a form that both creates
// and updates, isNew is the test that tells which.
func (d *drafter) classify(r *rule, g *group, samples []*sample) (v verb, id value, isNew string) {
	named, namedIn := agreed(samples, func(s *sample) (value, bool) { return s.requestID(d.site) })
	answered, answeredIn := agreed(samples, (*sample).responseID)
	v, id = g.verb, named
	switch {
	case v == created || v == uploaded:
		id = cmp.Or(answered, named)
	case v != "" && v != saved:
		id = cmp.Or(named, answered)
	case all(samples, func(s *sample) bool { return s.status == http.StatusCreated }):
		v, id = created, cmp.Or(answered, named)
	case namedIn == len(samples):
		if v, isNew = updated, d.novelty(samples, named); isNew != "" {
			r.doubt("the field in the first event's condition is taken to mark a new item")
		} else if len(g.route.params) == 0 {
			r.doubt("every save named an id, so new items may count as updated. Record one new item saved twice")
		}
	case namedIn > 0:
		v, isNew = updated, "("+named.expr+` ?? "") in ["", "0", 0]`
		if answeredIn > 0 {
			id.expr = answered.expr + " ?? " + named.expr
		}
	default:
		v, id = created, answered
		r.doubt("no request named an id, so each is taken to create an item")
	}
	return v, id, isNew
}

// subject returns a word for the group's items, and their family of events.
func (g *group) subject() (noun, family string) {
	noun = g.noun()
	if g.verb == uploaded {
		return "media", "media"
	}
	// /users/7/notes is about notes.
	if last := g.route.words(0); len(last) == 1 && len(g.selectors) == 0 && singular(last[0]) != last[0] {
		noun = singular(last[0])
	}
	return cmp.Or(noun, "item"), cmp.Or(families[noun], "content")
}

// eventType keeps to the presets' vocabulary where a family lacks the verb.
func eventType(family string, v verb) string {
	switch {
	case family != "content" && v == trashed:
		v = deleted
	case family == "media" && v == created:
		v = uploaded
	}
	return family + "." + string(v)
}

func (d *drafter) itemData(r *rule, samples []*sample, id value, family string) (data []datum) {
	expr := id.expr
	switch {
	case expr == "":
		r.doubt("no id was found in the request, the response or its Location")
	case !id.json && digits.MatchString(id.text):
		data = append(data, datum{"id", "numeric(" + expr + ")"})
	default:
		data = append(data, datum{"id", expr})
	}
	label, names := "title", titleNames
	if family == "user" {
		label, names = "username", []string{"username", "login", "user", "name"}
	}
	title, _ := agreed(samples, func(s *sample) (value, bool) { return s.title(d.site, names...) })
	if family == "media" {
		title = cmp.Or(title, samples[0].file)
	}
	if title.expr == "" && expr != "" && !digits.MatchString(id.text) && !looksRandom(id.text) && id.text != anyValue {
		title.expr = expr // a page's name is its id
	}
	if title.expr != "" {
		data = append(data, datum{label, title.expr})
	}
	for _, f := range samples[0].fields {
		isSelector := slices.ContainsFunc(r.selectors, func(sel selector) bool { return sel.name == f.name })
		if f.name != id.name && f.leaf() != title.leaf() && f.text != "" && !isSelector && !d.site.isSecret(f) && !d.site.hidden[f.name] {
			r.unused = append(r.unused, f.name)
		}
	}
	return data
}
