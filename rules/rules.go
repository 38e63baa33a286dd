// Package rules turns exchanges with a CMS into events. It does no I/O of its
// own: look-ups and last known state come through an Env.
//
// A front loads a Set once. For each request it calls Set.Match with the
// headers, Exchange.Before before forwarding, and Exchange.After before
// releasing the response. The language is described in docs/rules.md.
package rules

import (
	"context"
	"encoding/json"
	"net/http"

	"github.com/sidehook/sidehook/internal/payload"
)

// A Body is a captured request or response body. Reading one that was cut off
// is an error.
type Body = payload.Body

// NewBody returns the complete body data, still encoded as header says. It may
// decode to at most limit bytes.
func NewBody(header http.Header, data []byte, limit int64) *Body {
	return payload.NewBody(header, data, limit)
}

// A Request is what is known of a request once its headers are in.
type Request struct {
	Method string
	Target string // raw path and query
	Host   string
	Header http.Header
}

// A Response is the CMS's answer to a request or a look-up.
type Response struct {
	Status int
	Header http.Header
	Body   *Body
}

// A Lookup is a request that a rule makes of the upstream.
type Lookup struct {
	Method string
	Target string // escaped path and query
	Host   string // the exchange's; empty in a poll
	Header http.Header
	Body   []byte
}

// An Env does the rules' I/O. Its methods are called concurrently.
type Env interface {
	// Lookup sends a request with the configured credentials, and follows no
	// redirect. Its error is logged, so it should leave out the query.
	Lookup(ctx context.Context, l Lookup) (Response, error)
	// State returns what an earlier Result.State held for key, or nil.
	State(ctx context.Context, key string) (json.RawMessage, error)
}

// A Plan says what to do with a request that is about to be forwarded.
type Plan struct {
	// Watch is false if no rule applies. After need not be called then.
	Watch bool
	// Ignored is true if Watch is false because of an ignore rule.
	Ignored bool
	// Intent is true if a lost response must be reported as an unknown outcome.
	Intent bool
	// Rule and Key describe that outcome. Key is empty if it is not yet known.
	Rule, Key string
	// ReadsResponseBody is false if After needs only the status and headers.
	ReadsResponseBody bool
}

// A Result is what came of an exchange. Secret fields are already dropped.
type Result struct {
	Events []Event
	// State is to be stored with Events. Its values are opaque, and nil forgets
	// a key.
	State   map[string]json.RawMessage
	Unknown []Unknown
	// Trace has a step for each rule that was considered.
	Trace []Step
}

// An Event is one that a rule gave, before it has an id and a time.
type Event struct {
	Type string          `json:"type"`
	Key  string          `json:"key,omitempty"`
	Rule string          `json:"rule"`
	Data json.RawMessage `json:"data"` // an object
	// Dropped lists the paths of the fields that were dropped as secret.
	Dropped []string `json:"dropped,omitempty"`
	// Incomplete is true if something the rule needed could not be read.
	Incomplete bool `json:"incomplete,omitempty"`
}

// An Unknown is a write that the CMS may or may not have accepted.
type Unknown struct {
	Rule   string `json:"rule"`
	Key    string `json:"key,omitempty"`
	Reason string `json:"reason"` // holds no values from the exchange
}

// An Outcome is how a rule ended.
type Outcome string

// The outcomes of a rule.
const (
	Fired     Outcome = "fired"     // it gave events
	Unmatched Outcome = "unmatched" // its route fits, but another part of match does not
	Ignored   Outcome = "ignored"   // an ignore rule hid the exchange
	Refused   Outcome = "refused"   // `when` was false
	Quiet     Outcome = "quiet"     // `when` was true, but no entry gave an event
	Capped    Outcome = "capped"    // it was over its rate cap
	Undecided Outcome = "unknown"   // it could not tell
)

// A Step says what one rule made of an exchange. Only Values holds anything
// from the exchange, so the rest is safe to log and show.
type Step struct {
	Rule    string  `json:"rule"`
	Outcome Outcome `json:"outcome"`
	// Reason says why there was no event, such as the condition that was false.
	Reason string `json:"reason,omitempty"`
	// Values has what that condition saw, with secrets masked. It is set only
	// with Options.Explain.
	Values string `json:"values,omitempty"`
	// Error is the first fault the rule met. A rule that fired can have one.
	Error string `json:"error,omitempty"`
}

// Info describes a rule.
type Info struct {
	Name        string `json:"name"`
	Description string `json:"description,omitempty"`
	Preset      string `json:"preset,omitempty"`
	File        string `json:"file"`
	Line        int    `json:"line"`
	Route       string `json:"route"` // methods and paths, for people
	Poll        bool   `json:"poll,omitempty"`
	// Types lists the events it can give.
	Types []EventType `json:"types"`
}

// An EventType is a kind of event that a rule can give.
type EventType struct {
	// Type has * in place of each name that depends on the exchange.
	Type        string `json:"type"`
	Description string `json:"description,omitempty"`
}
