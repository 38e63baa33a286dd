package learn

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/PuerkitoBio/goquery"
	"github.com/tidwall/gjson"

	"github.com/sidehook/sidehook/internal/har"
	"github.com/sidehook/sidehook/internal/payload"
)

// A reply is what matters of a response.
type reply struct {
	status   int
	cookies  []payload.SetCookie
	location *location // of a redirect or a 201
	values   []value   // of a JSON body, or an XML-RPC result
	marks    []value   // message boxes in a page, or a body of one word
	isJSON   bool
	isPage   bool
	isXMLRPC bool
	failed   bool // the body says so
}

type location struct {
	path     string
	query    []value
	fragment string
}

func (r *reply) redirects() bool { return r.status/100 == 3 && r.location != nil }

var (
	failureWord = regexp.MustCompile(`(?i)^(err|errors?|fail|failed|failure|denied|invalid|forbidden|unauthori[sz]ed|fault)$`)
	successWord = regexp.MustCompile(`(?i)^(ok|success|successful|succeeded|saved|updated|deleted|trashed|untrashed|restored|created|added)$`)
	emptyWord   = regexp.MustCompile(`^(|0|false|null|\[\]|\{\})$`)
)

func readReply(x har.Entry, site *site) reply {
	r := reply{status: x.Status, cookies: payload.SetCookies(x.ResponseHeader), location: readLocation(x)}
	if r.redirects() {
		return r
	}
	if data, err := x.ResponseBody.JSON(); err == nil && gjson.ParseBytes(data).IsObject() {
		r.readJSON(gjson.ParseBytes(data))
	} else if rpc, err := x.ResponseBody.XMLRPC(); err == nil {
		r.isXMLRPC, r.failed = true, rpc.Fault != nil
	} else if text, err := x.ResponseBody.Text(); err == nil && len(text) <= 20 && text != "" {
		text = strings.TrimSpace(text)
		r.marks = []value{{name: "body", expr: "trim(response.text())", text: text}}
		r.failed = text == "0" || text == "-1" || text == "false" || failureWord.MatchString(text)
	} else if page := pageOf(x); page != nil {
		r.isPage, r.marks = true, messageBoxes(page)
		site.noteForms(page)
	} else {
		// A browser's export lacks the pages that the user has since left.
		r.isPage = isHTML(x)
	}
	return r
}

func readLocation(x har.Entry) *location {
	header := x.ResponseHeader.Get("Location")
	to, err := url.Parse(header)
	if header == "" || err != nil {
		return nil
	}
	from, _, _ := strings.Cut(x.Target, "?")
	to = (&url.URL{Path: from}).ResolveReference(to)
	query, _ := payload.ParseQuery(to.RawQuery) // what could be read will do
	return &location{clip(to.Path), formValues(query, "response.location.query"), clip(to.Fragment)}
}

func (r *reply) readJSON(root gjson.Result) {
	r.isJSON, r.values = true, jsonValues(root, "response.json")
	for key, item := range root.ForEach {
		switch {
		case failureWord.MatchString(key.Str):
			r.failed = r.failed || !emptyWord.MatchString(item.String())
			if item.Type == gjson.JSON {
				r.values = append(r.values, value{key.Str, fmt.Sprintf("response.json(%q)", key.Str), anyValue, true})
			}
		case successWord.MatchString(key.Str):
			r.failed = r.failed || item.Type == gjson.False
		case key.Str == "status" || key.Str == "result":
			r.failed = r.failed || failureWord.MatchString(item.String())
		}
	}
}

func isHTML(x har.Entry) bool { return strings.Contains(x.ResponseBody.MediaType(), "html") }

func pageOf(x har.Entry) *goquery.Document {
	if !isHTML(x) {
		return nil
	}
	page, _ := x.ResponseBody.HTML() // nil if it cannot be read
	return page
}

// messageBoxes finds the classes with which a page shows success or failure.
func messageBoxes(page *goquery.Document) (marks []value) {
	const boxes = `[class*=error], [class*=success], [class*=danger], [class*=fail]`
	for _, box := range page.Find(boxes).Not(`[hidden], .hidden, [class*=hide], [style*=none]`).EachIter() {
		for class := range strings.FieldsSeq(box.AttrOr("class", "")) {
			word := ""
			if words := wordsOf(class); slices.Contains(words, "success") {
				word = "success"
			} else if slices.ContainsFunc(words, failureWord.MatchString) || slices.Contains(words, "danger") {
				word = "error"
			}
			mark := value{name: word, expr: fmt.Sprintf("response.html(%q)", "."+class), text: anyValue}
			if word != "" && isWord(class) && !strings.Contains(class, ".") && len(marks) < maxValues &&
				!slices.Contains(marks, mark) && strings.TrimSpace(box.Text()) != "" {
				marks = append(marks, mark)
			}
		}
	}
	return marks
}

// maxNoted bounds each of a site's sets.
const maxNoted = 5000

// A site is what ordinary page views have shown of the application.
type site struct {
	passwords, hidden set // names of inputs
	cookies           set // that are set without logging in
	marks             set // message boxes that are always there
}

type set map[string]bool

func (s *set) add(item string) {
	if *s == nil {
		*s = set{}
	}
	if len(*s) < maxNoted {
		(*s)[clip(item)] = true
	}
}

func (s *site) noteForms(page *goquery.Document) {
	for _, input := range page.Find("input[name]").EachIter() {
		switch name := input.AttrOr("name", ""); strings.ToLower(input.AttrOr("type", "")) {
		case "password":
			s.passwords.add(name)
		case "hidden":
			s.hidden.add(name)
		}
	}
}

func (s *site) noteView(r reply) {
	for _, c := range r.cookies {
		if !c.Cleared {
			s.cookies.add(c.Name)
		}
	}
	for _, mark := range r.marks {
		if r.status == http.StatusOK && mark.name == "error" {
			s.marks.add(mark.expr)
		}
	}
}

func (s *site) isPassword(f value) bool {
	return s.passwords[f.name] || passwordName.MatchString(f.leaf())
}

func (s *site) isSecret(f value) bool { return s.isPassword(f) || isSecret(f.name) }

// toLogin reports whether the reply sends the client to a login page.
func (r *reply) toLogin() bool {
	if !r.redirects() {
		return false
	}
	words := routeOf(r.location.path).words(0)
	for _, q := range r.location.query {
		if slices.Contains(actionNames, q.name) {
			words = append(words, wordsOf(q.text)...)
		}
	}
	return verbIn(words) == login
}

// complains reports whether the reply is a refusal on the face of it.
func (r *reply) complains(site *site) bool {
	if r.status >= http.StatusBadRequest || r.failed {
		return true
	}
	if r.location != nil && slices.ContainsFunc(r.location.query, func(q value) bool {
		return failureWord.MatchString(q.text) || failureWord.MatchString(q.name) && cmp.Or(q.text, "1") != "0"
	}) {
		return true
	}
	praised := slices.ContainsFunc(r.marks, func(m value) bool { return m.name == "success" })
	return !praised && slices.ContainsFunc(r.marks, func(m value) bool { return m.name == "error" && !site.marks[m.expr] })
}

// signs returns all that a condition could ask of the reply, besides its status.
func (r *reply) signs() []value {
	signs := slices.Concat(r.marks, r.values)
	if r.location != nil {
		signs = append(signs, r.location.query...)
	}
	return signs
}
