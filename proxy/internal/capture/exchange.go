package capture

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"runtime/debug"
	"strings"
	"time"

	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/rules"
)

// A Refusal is the response that a front sends in place of the CMS's.
type Refusal struct {
	Status int
	Text   string
}

// Header returns the headers that go with Text.
func (r *Refusal) Header() http.Header {
	h := http.Header{"Content-Type": {"text/plain; charset=utf-8"}, "Cache-Control": {"no-store"}}
	if r.Status == http.StatusServiceUnavailable {
		h.Set("Retry-After", "30")
	}
	return h
}

var (
	notSent = &Refusal{http.StatusServiceUnavailable,
		"Your change was not saved: the site cannot record changes at the moment. Please try again later.\n"}
	// This is no 503, which invites clients and load balancers to send the write again.
	notRecorded = &Refusal{http.StatusInternalServerError,
		"Your change was probably saved, but the site could not record it yet. Please check before you try again.\n"}
)

// An Exchange is a request that a rule may match. One goroutine takes it through
// Admit, then Respond and Finish or else Fail or Unsent, and always Close.
type Exchange struct {
	// Request is to be given the request body. It is nil if no rule reads that.
	Request *Copy

	flow     *Flow
	settings *Settings
	request  rules.Request
	match    *rules.Exchange // nil after a panic
	plan     rules.Plan
	intent   string
	untrack  func() // set while the exchange is watched
	response rules.Response
	body     *Copy         // of the response
	spent    time.Duration // in Admit
	missed   bool          // no rule applies, and none ignores it
}

// Begin returns nil if no rule can match. The body's length is -1 if unknown.
func (f *Flow) Begin(req rules.Request, length int64) *Exchange {
	settings := f.settings.Load()
	var match *rules.Exchange
	if settings.Rules != nil && !f.safely(func() { match = settings.Rules.Match(req) }) {
		return &Exchange{flow: f, settings: settings, request: req}
	}
	if match == nil {
		f.metrics.unmatched.Inc()
		return nil
	}
	x := &Exchange{flow: f, settings: settings, request: req, match: match}
	if match.ReadsRequestBody() {
		x.Request = newCopy(f, settings, req.Header, length, requestShare)
	}
	return x
}

// safely reports whether step, which runs rules, returned without a panic.
func (f *Flow) safely(step func()) (ok bool) {
	defer func() {
		if cause := recover(); !ok {
			f.metrics.gaps.WithLabelValues(gapPanic).Inc()
			// The panic's own text could quote the exchange.
			f.log.Error("the rules panicked; please report this", "kind", fmt.Sprintf("%T", cause), "stack", string(debug.Stack()))
		}
	}()
	step()
	return true
}

// Admit runs the look-ups that must precede the request and stores its intent.
// Unless it refuses, the front then forwards the request.
func (x *Exchange) Admit() *Refusal { return x.admit(env{x, nil}) }

// AdmitLate is Admit for a request that the CMS may have seen already. It is too
// late to refuse that, or to ask the CMS how things stood before.
func (x *Exchange) AdmitLate() {
	settings := *x.settings
	settings.PassWhenFull = true
	x.settings = &settings
	_ = x.admit(env{x, errors.New("the request had already reached the CMS")})
}

func (x *Exchange) admit(e env) *Refusal {
	f, start := x.flow, time.Now()
	defer func() { x.spent = time.Since(start) }()
	if x.match == nil || !f.safely(func() { x.plan = x.match.Before(f.ctx, x.Request.body(), e) }) {
		x.match, x.plan = nil, rules.Plan{Watch: true, Intent: !isRead(x.request.Method)}
	}
	if !x.plan.Watch {
		f.metrics.ignored.Inc()
		x.missed = !x.plan.Ignored
		return nil
	}
	if x.untrack = f.track(); x.untrack == nil {
		return notSent
	}
	if !x.plan.Intent {
		return nil // such as a login, which must work on a full disk too
	}
	err := f.box.Writable()
	if err == nil {
		x.intent, err = f.box.Intend(context.Background(), x.notice(x.plan.Rule, x.plan.Key, "sidehook stopped before the outcome was stored"))
	}
	if err != nil {
		return x.cannotStore(err)
	}
	return nil
}

func (x *Exchange) cannotStore(err error) *Refusal {
	f := x.flow
	x.unwatch()()
	if x.settings.PassWhenFull {
		f.metrics.count(outcomeUncaptured)
		f.log.Error("a write passed without an event, as nothing can be stored", "rule", x.plan.Rule, "error", err)
		return nil
	}
	f.metrics.count(outcomeRejected)
	f.log.Error("a write was refused with 503, as nothing can be stored", "rule", x.plan.Rule, "error", err)
	return notSent
}

// Watched reports whether the exchange still awaits its outcome. The front must
// then send the request once only, and follow it even if the client leaves.
func (x *Exchange) Watched() bool { return x != nil && x.untrack != nil }

// unwatch hands the duty to untrack over to the caller.
func (x *Exchange) unwatch() (untrack func()) {
	untrack, x.untrack = x.untrack, nil
	return untrack
}

// Respond takes the response's headers. Unless it returns nil, the front is to
// give that Copy the body, for at most HoldLimit, before it calls Finish.
func (x *Exchange) Respond(status int, header http.Header, length int64) *Copy {
	x.response = rules.Response{Status: status, Header: header}
	if x.request.Method == http.MethodHead || status == http.StatusNoContent || status == http.StatusNotModified {
		length = 0
	}
	if !x.Watched() || !x.plan.ReadsResponseBody || IsEndless(status, header) {
		return nil
	}
	x.body = newCopy(x.flow, x.settings, header, length, responseShare)
	if length == 0 {
		return nil
	}
	return x.body
}

// HoldLimit is how long a front may wait for the end of the response's body.
func (x *Exchange) HoldLimit() time.Duration { return x.settings.Hold }

// IsEndless reports whether a response goes on until one side hangs up.
func IsEndless(status int, header http.Header) bool {
	const eventStream = "text/event-stream"
	kind := header.Get("Content-Type")
	return status == http.StatusSwitchingProtocols || len(kind) >= len(eventStream) && strings.EqualFold(kind[:len(eventStream)], eventStream)
}

// Finish runs the rules and commits. Unless it refuses, the front then releases the response.
func (x *Exchange) Finish() *Refusal {
	f, start := x.flow, time.Now()
	if !x.Watched() {
		if x.missed {
			x.reportMiss(nil)
		}
		return nil
	}
	defer func() { f.metrics.delay.Observe((x.spent + time.Since(start)).Seconds()) }()
	var result rules.Result
	x.response.Body = x.body.body()
	if x.match == nil || !f.safely(func() { result = x.match.After(f.ctx, x.Request.body(), x.response, env{x, nil}) }) {
		x.Fail("the rules failed with an internal error")
		return nil
	}
	x.account(result)
	stored := x.settle(x.commitOf(result))
	if !stored && len(result.Events) > 0 && x.plan.Intent && !x.settings.PassWhenFull {
		return notRecorded
	}
	return nil
}

// Fail settles an exchange whose response never came. The reason must hold no values.
func (x *Exchange) Fail(reason string) {
	if !x.Watched() {
		return
	}
	var c outbox.Commit
	if x.plan.Intent {
		c.Events = append(c.Events, x.notice(x.plan.Rule, x.plan.Key, reason))
	}
	x.flow.metrics.count(outcomeUnknown)
	x.flow.log.Warn("the outcome of a request is unknown", "rule", x.plan.Rule, "method", x.request.Method, "path", x.path(), "reason", reason)
	x.settle(c)
}

// Unsent settles an exchange of which the CMS saw nothing.
func (x *Exchange) Unsent() {
	if x.Watched() {
		x.flow.metrics.count(outcomeUnsent)
		x.settle(outbox.Commit{})
	}
}

// Close frees the copies, and settles an exchange that a front could not.
func (x *Exchange) Close() {
	x.Fail("the exchange was interrupted")
	x.Request.close()
	x.body.close()
}

func (x *Exchange) path() string { return pathOf(x.request) }

// pathOf leaves out the query, where nonces travel.
func pathOf(req rules.Request) string {
	path, _, _ := strings.Cut(req.Target, "?")
	return clip(path, 512)
}

func clip(text string, limit int) string {
	return strings.ToValidUTF8(text[:min(len(text), limit)], "")
}

func isRead(method string) bool {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace:
		return true
	}
	return false
}

// env is the rules.Env of one exchange.
type env struct {
	x       *Exchange
	refusal error // if set, what every look-up fails with
}

func (e env) State(ctx context.Context, key string) (json.RawMessage, error) {
	return e.x.flow.State(ctx, key)
}

func (e env) Lookup(ctx context.Context, l rules.Lookup) (rules.Response, error) {
	if e.refusal != nil {
		return rules.Response{}, e.refusal
	}
	if l.Host == "" {
		l.Host = e.x.request.Host
	}
	// The CMS must think of a look-up as it does of the visitor's request, or it redirects.
	if l.Header = l.Header.Clone(); l.Header == nil {
		l.Header = http.Header{}
	}
	for _, name := range [...]string{"X-Forwarded-Proto", "X-Forwarded-Ssl"} {
		if values := e.x.request.Header[name]; values != nil {
			l.Header[name] = values
		}
	}
	res, err := e.x.settings.Lookup(ctx, l)
	e.x.flow.metrics.lookedUp(res.Status, err)
	return res, err
}
