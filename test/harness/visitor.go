package harness

import (
	"bytes"
	"mime/multipart"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/PuerkitoBio/goquery"
)

// A Visitor uses a site as a browser without JavaScript does. It keeps cookies
// and follows no redirects.
type Visitor struct {
	Client *http.Client
	Site   string // scheme and host
}

// NewVisitor returns a visitor with no cookies.
func NewVisitor(site string) *Visitor { return &Visitor{NewSession(), site} }

// Send sends a request to a path or a URL of the site.
func (v *Visitor) Send(t testing.TB, method, target, body string, headers ...string) Response {
	t.Helper()
	return Do(t, v.Client, NewRequest(t, method, v.Site+strings.TrimPrefix(target, v.Site), body, headers...))
}

// Get fetches a page.
func (v *Visitor) Get(t testing.TB, target string) Response {
	t.Helper()
	return v.Send(t, http.MethodGet, target, "")
}

// Find returns the elements of a page that fit a CSS selector, and fails the
// test if there are none.
func (v *Visitor) Find(t testing.TB, target, selector string) *goquery.Selection {
	t.Helper()
	reply := v.Get(t, target)
	page, err := goquery.NewDocumentFromReader(strings.NewReader(reply.Body))
	if err != nil || page.Find(selector).Length() == 0 {
		t.Fatalf("%s (status %d) has no %s: %.2000s", target, reply.Status, selector, reply.Body)
	}
	return page.Find(selector)
}

// A Form is a POST form that is ready to send.
type Form struct {
	Action    string
	Multipart bool

	visitor *Visitor
	fields  []formField
}

type formField struct{ name, value, filename string }

// NewForm returns an empty form, as a script would make one.
func (v *Visitor) NewForm(action string) *Form { return &Form{Action: action, visitor: v} }

// Form returns a page's form as it is filled in, with no button pressed.
func (v *Visitor) Form(t testing.TB, target, selector string) *Form {
	t.Helper()
	form := v.Find(t, target, selector).First()
	page, _ := url.Parse(v.Site + strings.TrimPrefix(target, v.Site)) // it has been fetched
	action, err := page.Parse(form.AttrOr("action", ""))
	if err != nil {
		t.Fatal(err)
	}
	f := &Form{Action: action.RequestURI(), Multipart: form.AttrOr("enctype", "") == "multipart/form-data", visitor: v}
	const unsent = "[disabled], [type=submit], [type=button], [type=file], [type=checkbox]:not([checked]), [type=radio]:not([checked])"
	for _, input := range form.Find("input[name], textarea[name], select[name]").Not(unsent).EachIter() {
		value := input.AttrOr("value", "")
		switch goquery.NodeName(input) {
		case "textarea":
			value = strings.ReplaceAll(input.Text(), "\n", "\r\n")
		case "select":
			value = input.Find("option[selected]").AttrOr("value", input.Find("option").AttrOr("value", ""))
		}
		f.fields = append(f.fields, formField{name: input.AttrOr("name", ""), value: value})
	}
	return f
}

// Value returns a field's value.
func (f *Form) Value(name string) string {
	if i := slices.IndexFunc(f.fields, func(field formField) bool { return field.name == name }); i >= 0 {
		return f.fields[i].value
	}
	return ""
}

// Set returns a copy of the form with fields, written name=value, replaced or added.
func (f *Form) Set(pairs ...string) *Form {
	filled := *f
	filled.fields = slices.Clone(f.fields)
	for _, pair := range pairs {
		name, value, _ := strings.Cut(pair, "=")
		if i := slices.IndexFunc(filled.fields, func(field formField) bool { return field.name == name }); i >= 0 {
			filled.fields[i].value = value
		} else {
			filled.fields = append(filled.fields, formField{name: name, value: value})
		}
	}
	return &filled
}

// File returns a copy of the form with an upload ahead of its other fields.
func (f *Form) File(field, filename, content string) *Form {
	filled := *f
	filled.Multipart, filled.fields = true, append([]formField{{field, content, filename}}, f.fields...)
	return &filled
}

// Submit sends the form.
func (f *Form) Submit(t testing.TB, headers ...string) Response {
	t.Helper()
	contentType, body := f.encode()
	return f.visitor.Send(t, http.MethodPost, f.Action, body, append(headers, "Content-Type: "+contentType)...)
}

func (f *Form) encode() (contentType, body string) {
	var pairs []string
	var buf bytes.Buffer
	parts := multipart.NewWriter(&buf)
	for _, field := range f.fields { // writing to memory cannot fail
		switch {
		case !f.Multipart:
			pairs = append(pairs, url.QueryEscape(field.name)+"="+url.QueryEscape(field.value))
		case field.filename == "":
			_ = parts.WriteField(field.name, field.value)
		default:
			w, _ := parts.CreateFormFile(field.name, field.filename)
			_, _ = w.Write([]byte(field.value))
		}
	}
	if !f.Multipart {
		return "application/x-www-form-urlencoded", strings.Join(pairs, "&")
	}
	parts.Close()
	return parts.FormDataContentType(), buf.String()
}
