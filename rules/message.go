package rules

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"

	"github.com/sidehook/sidehook/internal/payload"
)

// A message is a request, a response or a look-up's reply, as rules read it.
type message struct {
	kind   string // a key of messageFields
	set    *ruleSet
	header http.Header
	body   *Body
	target string    // of the request, or of the one answered
	values *sync.Map // views of it that were worked out

	// Of a request. With early set, the rest of the body may be still to come.
	spelling
	verb  string // the method as sent
	host  string
	early bool

	status  int
	missing bool
	items   []any
}

const (
	aRequest  = "request"
	aResponse = "response"
	aReply    = "a look-up"
)

var messageFields = map[string][]string{
	aRequest:  {"method", "path", "host", "type"},
	aResponse: {"status", "location", "type"},
	aReply:    {"status", "location", "type", "found", "missing", "items"},
}

func (rs *ruleSet) newResponse(kind, target string, r Response, values *sync.Map) *message {
	return &message{kind: kind, set: rs, target: target, status: r.Status, header: r.Header, body: rs.decode(r.Body), values: values}
}

// decode makes body read unlabelled text in the set's charset.
func (rs *ruleSet) decode(body *Body) *Body {
	if rs.charset == nil || body == nil {
		return body
	}
	return body.In(*rs.charset)
}

func (rs *ruleSet) decodeForm(form *payload.Form) *payload.Form {
	if rs.charset == nil {
		return form
	}
	return form.In(*rs.charset)
}

func (rs *ruleSet) parseQuery(raw string) (*payload.Form, error) {
	form, err := payload.ParseQuery(raw)
	return rs.decodeForm(form), err
}

func (m *message) field(name string) (any, error) {
	switch {
	case name == "type":
		return mediaType(m.header), nil
	case m.kind == aRequest && name == "method":
		return m.method, nil
	case m.kind == aRequest && name == "path":
		return unescape(m.path), nil
	case m.kind == aRequest && name == "host":
		return m.host, nil
	case m.kind != aRequest && name == "status":
		return m.status, nil
	case m.kind != aRequest && name == "location":
		if to := m.header.Get("Location"); to != "" {
			return m.set.parseLocation(to, m.target), nil
		}
		return nil, nil
	case m.kind == aReply && name == "found":
		return !m.missing, nil
	case m.kind == aReply && name == "missing":
		return m.missing, nil
	case m.kind == aReply && name == "items":
		return toList(m.items), nil
	}
	return nil, fmt.Errorf("%s has only %s: read its body with .json(path) or the like", m.kind, strings.Join(messageFields[m.kind], ", "))
}

// mediaType ends the type where PHP does.
func mediaType(h http.Header) string {
	label := strings.TrimSpace(h.Get("Content-Type"))
	if i := strings.IndexAny(label, ";, "); i >= 0 {
		label = label[:i]
	}
	return strings.ToLower(label)
}

func hasForm(h http.Header) bool {
	label := mediaType(h)
	return label == "application/x-www-form-urlencoded" || label == "multipart/form-data"
}

// remember works out a view of m once: a rule with each may read it per item.
func remember[T any](m *message, key string, work func() (T, error)) (T, error) {
	once, ok := m.values.Load(key)
	if !ok {
		once, _ = m.values.LoadOrStore(key, sync.OnceValues(work))
	}
	return once.(func() (T, error))()
}

// unreadable describes a fault in m's body.
func (m *message) unreadable(err error) error {
	if _, ours := errors.AsType[gapError](err); ours || err == nil {
		return err
	}
	err = fmt.Errorf("reading %s: %w", m.kind, err)
	if errors.Is(err, payload.ErrCutOff) || errors.Is(err, payload.ErrTooLarge) {
		return gapError{err}
	}
	return err
}

func (m *message) query() (*payload.Form, error) {
	return remember(m, "query", func() (*payload.Form, error) {
		_, raw, _ := strings.Cut(m.target, "?")
		return m.set.parseQuery(raw)
	})
}

// form has the body's fields. Beside an error it has those seen so far.
func (m *message) form() (*payload.Form, error) {
	if !hasForm(m.header) {
		return nil, nil
	}
	return m.body.Form()
}

// fields is PHP's $_REQUEST, which has the form only of a real POST. Reading
// any other would let a visitor show the rules one thing and the CMS another.
func (m *message) fields() (*payload.Form, error) {
	if m.verb != http.MethodPost {
		return m.query()
	}
	return remember(m, "fields", func() (*payload.Form, error) {
		query, queryErr := m.query()
		form, formErr := m.form()
		return payload.Merge(query, form), cmp.Or(queryErr, formErr)
	})
}

// read returns one field from a source such as m.form, or all if name is empty.
func (m *message) read(source func() (*payload.Form, error), name string) (any, error) {
	form, err := source()
	// Look-ups before a long upload can use the fields that came ahead of it.
	if err != nil && (!m.early || name == "" || !m.sent(name)) {
		return nil, err
	}
	if name != "" {
		return form.Get(name)
	}
	all := form.Map()
	return all, firstError(all)
}

func (m *message) sent(name string) bool {
	form, _ := m.form()
	return form.Has(name)
}

// firstError finds a field that was too large to keep.
func firstError(value any) error {
	switch v := value.(type) {
	case error:
		return v
	case []any, map[string]any:
		for _, item := range toList(v) {
			if err := firstError(item); err != nil {
				return err
			}
		}
	}
	return nil
}

// A location is a parsed URL.
type location struct {
	set *ruleSet
	url *url.URL
}

// parseLocation resolves to against the target from. It gives nil for what is
// no URL.
func (rs *ruleSet) parseLocation(to, from string) any {
	u, err := url.Parse(escapeStrays(to))
	if err != nil {
		return nil
	}
	if base, err := url.ParseRequestURI(escapeStrays(from)); err == nil {
		u = base.ResolveReference(u)
	}
	return &location{rs, u}
}

// escapeStrays escapes each % that starts no escape, which browsers let pass.
func escapeStrays(raw string) string {
	pieces := strings.Split(raw, "%")
	for i, piece := range pieces[1:] {
		if len(piece) < 2 || !escapes.MatchString("%"+piece[:2]) {
			pieces[i+1] = "25" + piece
		}
	}
	return strings.Join(pieces, "%")
}

func (l *location) field(name string) (any, error) {
	switch name {
	case "path":
		if path, ok := l.set.normalize.underBase(l.url.Path); ok {
			return path, nil
		}
		return l.url.Path, nil
	case "host":
		return l.url.Host, nil
	case "fragment":
		return l.url.Fragment, nil
	}
	return nil, errors.New("a URL has only path, host, fragment and query(name)")
}

func (l *location) query(name string) (any, error) {
	form, err := l.set.parseQuery(l.url.RawQuery)
	switch {
	case err != nil:
		return nil, err
	case name == "":
		return form.Map(), nil
	}
	return form.Get(name)
}
