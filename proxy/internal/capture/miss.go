package capture

import (
	"cmp"
	"errors"
	"io"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/sidehook/sidehook/internal/payload"
	"github.com/sidehook/sidehook/rules"
)

const (
	missRate, missBurst = 10, 50
	maxMissFields       = 40
	// glanceSize bounds the copy from which an unmatched write's field names are read.
	glanceSize = 16 << 10
	noRule     = "no rule matches"
)

// A Miss is a write that gave no event. It holds names, never values.
type Miss struct {
	Time   time.Time `json:"time"`
	Method string    `json:"method"`
	// Path has no query.
	Path string `json:"path"`
	// Query and Fields name the parameters of the query and the fields of the
	// body, 40 of each at most.
	Query  []string `json:"query,omitempty"`
	Fields []string `json:"fields,omitempty"`
	// Body is "form", "json", or empty if it had no fields that could be read.
	Body string `json:"body,omitempty"`
	// Status is what the CMS answered, or 0 if that was not seen.
	Status int `json:"status"`
	// Rule is the rule that came closest, if any.
	Rule   string `json:"rule,omitempty"`
	Reason string `json:"reason"`
}

// A Glance notes the field names of a write that no rule matches as its body
// streams by. Nothing is held back.
type Glance struct {
	flow     *Flow
	request  rules.Request
	recorder *payload.Recorder
}

// Glance returns nil unless a request for which Begin returned nil is to be reported.
func (f *Flow) Glance(req rules.Request) *Glance {
	if f.Missed == nil || isRead(req.Method) || !f.misses.Allow() {
		return nil
	}
	return &Glance{f, req, payload.NewRecorder(req.Header, glanceSize)}
}

// Add takes the result of one read of the request body.
func (g *Glance) Add(p []byte, err error) {
	_, _ = g.recorder.Write(p) // never fails
	if errors.Is(err, io.EOF) {
		g.recorder.End(nil)
	}
}

// Report calls the Missed hook.
func (g *Glance) Report(status int) {
	g.flow.Missed(newMiss(g.request, g.recorder.Body(), status))
}

func (x *Exchange) reportMiss(trace []rules.Step) {
	f := x.flow
	if f.Missed == nil || isRead(x.request.Method) && !x.plan.Intent || !f.misses.Allow() {
		return
	}
	miss := newMiss(x.request, x.Request.body(), x.response.Status)
	for _, step := range trace {
		miss.Rule, miss.Reason = step.Rule, cmp.Or(step.Reason, step.Error, string(step.Outcome))
		if step.Outcome != rules.Unmatched {
			break
		}
	}
	f.Missed(miss)
}

func newMiss(req rules.Request, body *payload.Body, status int) Miss {
	miss := Miss{Time: time.Now().UTC(), Method: clip(req.Method, 32), Path: pathOf(req), Status: status, Reason: noRule}
	_, rawQuery, _ := strings.Cut(req.Target, "?")
	query, _ := payload.ParseQuery(rawQuery) // what could be read will do
	miss.Query = formNames(query)
	form, _ := body.Form()
	if miss.Fields = formNames(form); miss.Fields != nil {
		miss.Body = "form"
	} else if data, err := body.JSON(); err == nil { // `curl -d` labels JSON as a form
		for key := range gjson.ParseBytes(data).ForEach {
			miss.Fields = addName(miss.Fields, key.Str)
		}
		miss.Body = "json"
	}
	return miss
}

// formNames leaves out names without a value: a bare token parses as one.
func formNames(form *payload.Form) (names []string) {
	for _, name := range form.Names() {
		if value, _ := form.Get(name); value != "" {
			names = addName(names, name)
		}
	}
	return names
}

// likeName keeps out keys that are really data, such as addresses and tokens.
var likeName = regexp.MustCompile(`^[A-Za-z_][\w\[\]-]{0,39}$`)

func addName(names []string, name string) []string {
	if len(names) < maxMissFields && likeName.MatchString(name) && !slices.Contains(names, name) {
		return append(names, strings.Clone(name))
	}
	return names
}
