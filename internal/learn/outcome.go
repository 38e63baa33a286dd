package learn

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// sort splits a group's samples into those that the CMS seems to have accepted
// and the rest.
func (d *drafter) sort(g *group) (accepted, refused []*sample) {
	accepted = where(g.samples, func(s *sample) bool {
		return !s.complains(d.site) && (g.verb == logout || !s.toLogin()) &&
			(s.method != http.MethodGet || s.redirects() || s.isJSON) // else a page that asks to confirm
	})
	narrow := func(better func(*sample) bool) {
		if some := where(accepted, better); len(some) > 0 {
			accepted = some
		}
	}
	// Where a form redirects on success, a page is the form shown again.
	narrow(func(s *sample) bool { return !s.isPage })
	if g.verb == login {
		narrow(func(s *sample) bool { return len(d.newCookies(s)) > 0 })
		accepted = where(accepted, func(s *sample) bool { return !s.isPage || len(d.newCookies(s)) > 0 })
	}
	return accepted, where(g.samples, func(s *sample) bool { return !slices.Contains(accepted, s) })
}

// A condition is a conjunction that holds for every accepted sample.
type condition struct {
	tests    []string
	accepted []*sample
	refused  []*sample // those that pass all tests so far
}

// require adds a test, unless it would lose an accepted sample.
func (c *condition) require(test string, holds func(*sample) bool) bool {
	if !all(c.accepted, holds) {
		return false
	}
	if !slices.Contains(c.tests, test) {
		c.tests = append(c.tests, test)
	}
	c.refused = where(c.refused, holds)
	return true
}

// requireSign asks that a sign be there, or be absent.
func (c *condition) requireSign(expr string, present bool) bool {
	test := expr + " == nil"
	if present {
		test = expr + " != nil"
	}
	return c.require(test, func(s *sample) bool { _, ok := find(s.signs(), expr); return ok == present })
}

// requireValue asks that a sign be as in v, which must be fit to print.
func (c *condition) requireValue(v value) bool {
	literal := strconv.Quote(v.text)
	if v.json && (v.text == "true" || v.text == "false") {
		literal = v.text
	} else if v.json && digits.MatchString(v.text) {
		v.expr = "string(" + v.expr + ")" // it may be a number or text
	}
	return c.require(v.expr+" == "+literal, func(s *sample) bool {
		return slices.ContainsFunc(s.signs(), func(o value) bool { return o.name == v.name && o.text == v.text })
	})
}

// success works out when the CMS has accepted a write of the rule's group.
func (d *drafter) success(r *rule, g *group, accepted, refused []*sample) {
	c := &condition{accepted: accepted, refused: refused}
	c.requireStatus()
	proven := true
	switch first := accepted[0]; {
	case g.verb == login && d.requireLoginCookie(c, r):
	case g.verb == logout:
		d.requireLogout(c)
	case all(accepted, (*sample).redirects):
		d.requireRedirect(c, g)
		if g.verb == login {
			r.doubt("no cookie of its own marked the login. A HAR export may have left cookies out")
		}
	case first.isXMLRPC:
		c.require("response.xmlrpc().fault == nil", func(s *sample) bool { return !s.failed })
	case first.isJSON:
		c.requireJSON(g)
	case first.status == http.StatusOK:
		proven = c.requireMark()
	}
	c.tellApart()
	switch {
	case len(c.refused) > 0:
		r.doubt("%s would pass this condition too", count(len(c.refused), "likely refusal"))
	case len(refused) == 0 && !proven:
		r.doubt("only the status shows success, and many sites refuse with 200 too. Record a refused attempt")
	case len(refused) == 0:
		r.doubt("no refusal was seen, so the condition rests on successes alone")
	}
	r.when = c.tests
}

func (c *condition) requireStatus() {
	var seen []string
	for _, s := range c.accepted {
		seen = append(seen, strconv.Itoa(s.status))
	}
	slices.Sort(seen)
	seen = slices.Compact(seen)
	test := "response.status == " + seen[0]
	if len(seen) > 1 {
		test = "response.status in [" + strings.Join(seen, ", ") + "]"
	}
	c.require(test, func(s *sample) bool { return slices.Contains(seen, strconv.Itoa(s.status)) })
}

// requireRedirect asks where the redirect leads, since an expired session
// redirects too: to the login page.
func (d *drafter) requireRedirect(c *condition, g *group) {
	first := c.accepted[0]
	for _, q := range first.location.query {
		if successWord.MatchString(q.name) && c.requireSign(q.expr, true) || successWord.MatchString(q.text) && c.requireValue(q) {
			return
		}
	}
	// A link, like a login, returns to whichever page the user was on.
	returns := first.method == http.MethodGet || g.verb == login && first.location.path != first.path
	fixed := !returns && routeOf(first.location.path).isScript() &&
		c.require(fmt.Sprintf("response.location.path == %q", first.location.path),
			func(s *sample) bool { return s.location != nil && s.location.path == first.location.path })
	if !fixed {
		c.require(fmt.Sprintf("not (response.location.path matches %q)", loginPath),
			func(s *sample) bool { return s.location != nil && !loginPath.MatchString(s.location.path) })
	}
	// The login page may be an action of the same script.
	for _, form := range where(d.groups, (*group).isLogin) {
		for _, sel := range where(form.selectors, func(sel selector) bool { return sel.key == "field" && sel.value != anyValue }) {
			expr := fmt.Sprintf("response.location.query(%q)", sel.name)
			c.require(fmt.Sprintf("%s != %q", expr, sel.value), func(s *sample) bool {
				q, _ := find(s.signs(), expr)
				return q.text != sel.value
			})
		}
	}
}

var loginPath = regexp.MustCompile(`(?i)(log|sign)[-_]?[io]n([.][a-z]+|/)?$`)

func (c *condition) requireJSON(g *group) {
	if g.graphQL != "" {
		c.requireSign(`response.json("errors")`, false)
		return
	}
	for _, v := range c.accepted[0].values {
		flag := successWord.MatchString(v.name) && v.text == "true"
		word := (v.name == "status" || v.name == "result") && (strings.EqualFold(v.text, "ok") || strings.EqualFold(v.text, "success"))
		if (flag || word) && c.requireValue(v) {
			return
		}
		if g.verb == login && hasAny(wordsOf(v.leaf()), "token", "jwt") && c.requireSign(v.expr, true) {
			return
		}
	}
	// An API that has one URL for everything seldom has more than one status.
	if len(g.selectors) > 0 || g.route.isScript() {
		c.requireSign(`response.json("error")`, false)
	}
}

// requireMark looks for a success message, or a body such as 1 or OK.
func (c *condition) requireMark() bool {
	return slices.ContainsFunc(c.accepted[0].marks, func(m value) bool {
		return m.name == "success" && c.requireSign(m.expr, true) ||
			(m.text == "1" || m.text == "true" || successWord.MatchString(m.text)) && c.requireValue(m)
	})
}

// tellApart adds tests for the refusals that still pass: first what only they
// have, then what they lack.
func (c *condition) tellApart() {
	for _, s := range c.refused {
		passes := func() bool { return slices.Contains(c.refused, s) }
		for _, v := range s.signs() {
			if passes() && (failureWord.MatchString(v.leaf()) || failureWord.MatchString(v.text)) {
				c.requireSign(v.expr, false)
			}
		}
		for _, v := range c.accepted[0].signs() {
			switch theirs, ok := find(s.signs(), v.expr); {
			case !passes():
			case !ok:
				c.requireSign(v.expr, true)
			case theirs.text != v.text && (successWord.MatchString(v.text) || slices.Contains([]string{"true", "false", "0", "1"}, v.text) && !isIDName(v.leaf())):
				c.requireValue(v)
			}
		}
	}
}

// newCookies returns the names of those that s sets and page views do not.
func (d *drafter) newCookies(s *sample) (names []string) {
	for _, c := range s.cookies {
		if !c.Cleared && !d.site.cookies[c.Name] {
			names = append(names, c.Name)
		}
	}
	return names
}

// requireLoginCookie picks the cookie that most surely means "logged in".
func (d *drafter) requireLoginCookie(c *condition, r *rule) bool {
	first := c.accepted[0]
	user, _, _ := first.credentials(d.site)
	best, bestScore := "", 0
	for _, cookie := range first.cookies {
		score := 1
		if strings.Contains(cookie.Value, user.text) || strings.Contains(cookie.Value, base64.StdEncoding.EncodeToString([]byte(user.text))) {
			score += 2
		}
		if hasAny(wordsOf(cookie.Name), "logged", "login", "auth", "session", "token", "sid") {
			score += 3
		}
		sets := func(s *sample) bool { return slices.Contains(d.newCookies(s), cookie.Name) }
		if score > bestScore && all(c.accepted, sets) && d.cookiePattern(cookie.Name) != "" {
			best, bestScore = cookie.Name, score
		}
	}
	if best == "" {
		return false
	}
	if bestScore == 1 {
		r.doubt("the cookie in the condition may not be the one that marks a login")
	}
	d.loginCookie = best
	return c.require(fmt.Sprintf("response.cookie(%q) != nil", d.cookiePattern(best)),
		func(s *sample) bool { return slices.Contains(d.newCookies(s), best) })
}

var siteHash = regexp.MustCompile(`[0-9a-f]{16,}$`)

// cookiePattern leaves out a hash of the site's address, so that the rule also
// works at another. It is empty for a name that is unfit to print.
func (d *drafter) cookiePattern(name string) string {
	stem := siteHash.ReplaceAllString(name, "")
	if !isWord(strings.TrimPrefix(stem, ".")) {
		return ""
	}
	for other := range d.site.cookies {
		if strings.HasPrefix(other, stem) {
			return name
		}
	}
	if stem != name {
		return stem + "*"
	}
	return name
}

// requireLogout asks that someone was logged in and is no longer.
func (d *drafter) requireLogout(c *condition) {
	if d.loginCookie == "" {
		return
	}
	test := fmt.Sprintf("request.cookie(%q) != nil && response.clears(%[1]q)", d.cookiePattern(d.loginCookie))
	c.require(test, func(s *sample) bool {
		for _, cookie := range s.cookies {
			if cookie.Name == d.loginCookie {
				return cookie.Cleared
			}
		}
		return false
	})
}
