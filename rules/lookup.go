package rules

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"go.yaml.in/yaml/v3"
	"golang.org/x/net/http/httpguts"

	"github.com/sidehook/sidehook/internal/yamlfile"
)

type lookupSpec struct {
	Get         yaml.Node `yaml:"get"`
	Post        yaml.Node `yaml:"post"`
	Body        yaml.Node `yaml:"body"`
	Headers     yaml.Node `yaml:"headers"`
	If          yaml.Node `yaml:"if"`
	Credentials bool      `yaml:"credentials"`
	Missing     yaml.Node `yaml:"missing"`
	Found       yaml.Node `yaml:"found"`
	Items       yaml.Node `yaml:"items"`
	Next        yaml.Node `yaml:"next"`
}

type lookup struct {
	uses
	method         string
	targets        []*template
	body           *code
	headers        map[string]*template
	credentials    bool
	cond           *condition
	missing, found *condition
	items, next    *code
}

func isLookup(n *yaml.Node) bool {
	return yamlfile.Get(n, "get") != nil || yamlfile.Get(n, "post") != nil
}

func (s *scope) lookup(n *yaml.Node) (*code, error) {
	var spec lookupSpec
	if err := yamlfile.Decode(s.set.file, n, &spec); err != nil {
		return nil, err
	}
	l, err := s.newLookup(n, &spec)
	if err != nil {
		return nil, err
	}
	l.needs &^= needCursor
	return &code{l.uses, l.eval}, nil
}

func (s *scope) newLookup(n *yaml.Node, spec *lookupSpec) (*lookup, error) {
	l := &lookup{method: http.MethodGet, credentials: spec.Credentials, headers: map[string]*template{}}
	targets := yamlfile.Items(&spec.Get)
	switch {
	case isNull(&spec.Get) == isNull(&spec.Post):
		return nil, s.errorf(n, "a look-up needs either get or post")
	case isNull(&spec.Post) && !spec.Body.IsZero():
		return nil, s.errorf(&spec.Body, "only a look-up with post has a body")
	case spec.Items.IsZero() && !spec.Next.IsZero():
		return nil, s.errorf(&spec.Next, "next needs items, to say where a page has its list")
	case targets == nil:
		l.method, targets = http.MethodPost, yamlfile.Items(&spec.Post)
	}
	if len(targets) == 0 {
		return nil, s.errorf(n, "the look-up has no URL")
	}
	b := &builder{uses: uses{needs: needLookup}}
	asking := s
	if !spec.Items.IsZero() {
		asking = s.with(0, "page").with(needCursor, "cursor")
	}
	reading := asking.with(0, "reply")
	for _, target := range targets {
		t := b.template(asking, target)
		if !strings.HasPrefix(target.Value, "/") && !strings.HasPrefix(target.Value, "{{") && b.err == nil {
			return nil, s.errorf(target, "a look-up goes to the upstream only: write a path that starts with /")
		}
		l.targets = append(l.targets, t)
	}
	for name, value := range yamlfile.Pairs(&spec.Headers) {
		if !httpguts.ValidHeaderFieldName(name.Value) || isNull(value) {
			return nil, s.errorf(name, "%q needs to be a header's name, with a value", name.Value)
		}
		l.headers[name.Value] = b.template(asking, value)
	}
	l.body = b.code(asking.value, &spec.Body)
	l.cond = b.condition(s, &spec.If)
	l.missing = b.condition(reading, &spec.Missing)
	l.found = b.condition(reading, &spec.Found)
	l.items = b.code(reading.expression, &spec.Items)
	l.next = b.code(reading.expression, &spec.Next)
	l.uses = b.uses
	l.needs &^= needSecret // what it sends says nothing about what comes back
	return l, b.err
}

// eval gives the look-up's reply, or nil if its condition is false.
func (l *lookup) eval(f *frame) (any, error) {
	if wanted, err := l.cond.holds(f); !wanted {
		return nil, err
	}
	var reply *message
	for _, target := range l.targets {
		var err error
		if reply, err = l.readAll(f, target); err != nil {
			return nil, lookupFailed(err)
		}
		if !reply.missing {
			break
		}
	}
	return reply, nil
}

func lookupFailed(err error) error {
	return gapError{fmt.Errorf("look-up failed: %w", err)}
}

// readAll returns the first page, with the items of all.
func (l *lookup) readAll(f *frame, target *template) (*message, error) {
	first, cursor, err := l.readPage(f, target, 1, nil)
	for number := 2; err == nil && cursor != nil; number++ {
		if number > maxLookups {
			return nil, fmt.Errorf("it has over %d pages", maxLookups)
		}
		var page *message
		if page, cursor, err = l.readPage(f, target, number, cursor); err == nil {
			first.items = append(first.items[:len(first.items):len(first.items)], page.items...)
		}
	}
	return first, err
}

// readPage returns a reply, and the next page's cursor if there is one.
func (l *lookup) readPage(f *frame, target *template, number int, cursor any) (reply *message, next any, err error) {
	if l.items != nil {
		f = f.with("page", number).with("cursor", cursor)
	}
	request, err := l.request(f, target)
	if err != nil {
		return nil, nil, err
	}
	response, err := f.fetcher.fetch(request)
	if err != nil {
		return nil, nil, err
	}
	reply = f.newResponse(aReply, request.Target, response.Response, &response.values)
	f = f.with("reply", reply)
	if err := l.classify(f, reply); err != nil || reply.missing || l.items == nil {
		return reply, nil, err
	}
	items, err := l.items.whole(f)
	if err != nil {
		return nil, nil, err
	}
	_, isObject := asObject(items)
	if _, isList := asList(items); !isList && !isObject {
		return nil, nil, fmt.Errorf("items is %s, not a list", kindOf(items))
	}
	reply.items = toList(items)
	if l.next != nil {
		next, err = l.next.eval(f)
	}
	if next == false || next == "" {
		next = nil
	}
	return reply, next, err
}

func (l *lookup) classify(f *frame, reply *message) (err error) {
	missing := reply.status == http.StatusNotFound || reply.status == http.StatusGone
	if l.missing != nil {
		missing, err = l.missing.holds(f)
	}
	found := succeeded(reply.status)
	if l.found != nil && !missing && err == nil {
		found, err = l.found.holds(f)
	}
	switch {
	case missing:
		reply.missing = true
	case !succeeded(reply.status) && (!found || err != nil):
		return fmt.Errorf("the upstream answered %d", reply.status)
	case !found && err == nil:
		return errors.New("the reply is neither found nor missing")
	}
	return err
}

func succeeded(status int) bool { return status >= 200 && status <= 299 }

var errNoCredentials = errors.New("it needs credentials, and the config has no `lookup` section")

func (l *lookup) request(f *frame, target *template) (request Lookup, err error) {
	if l.credentials && !f.credentials {
		return request, errNoCredentials
	}
	request = Lookup{Method: l.method, Header: http.Header{}}
	if request.Target, err = target.renderURL(f); err != nil {
		return request, err
	}
	request.Target = escapePath(unescape(f.normalize.base)) + request.Target
	if l.body != nil {
		body, err := l.body.whole(f)
		if err != nil {
			return request, err
		}
		if request.Body, err = appendJSON(nil, body); err != nil {
			return request, err
		}
		request.Header.Set("Content-Type", "application/json")
	}
	for name, t := range l.headers {
		value, err := t.render(f, writeText)
		if err != nil {
			return request, err
		}
		if !httpguts.ValidHeaderFieldValue(value) {
			return request, fmt.Errorf("the value of its %s header is not valid", name)
		}
		if value != "" {
			request.Header.Set(name, value)
		}
	}
	return request, nil
}
