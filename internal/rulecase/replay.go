// Package rulecase runs rules offline, on case files and on HAR recordings.
package rulecase

import (
	"context"
	"encoding/json"
	"errors"
	"strings"

	"github.com/sidehook/sidehook/internal/har"
	"github.com/sidehook/sidehook/rules"
)

// A Report is what the rules made of one exchange.
type Report struct {
	Name   string `json:"name,omitempty"`
	Line   int    `json:"line,omitempty"`
	Method string `json:"method"`
	Path   string `json:"path"` // without the query, which may hold secrets
	Status int    `json:"status"`

	Steps   []rules.Step    `json:"steps"`
	Events  []rules.Event   `json:"events"`
	Unknown []rules.Unknown `json:"unknown,omitempty"`
	// Failures says how the result differs from what a case expects.
	Failures []string `json:"failures,omitempty"`
}

// offline is the world of one file: state lasts from one exchange to the next.
type offline struct {
	state  map[string]json.RawMessage
	answer func(l rules.Lookup, after bool) (rules.Response, error)
	after  bool
}

func (o *offline) Lookup(_ context.Context, l rules.Lookup) (rules.Response, error) {
	return o.answer(l, o.after)
}

func (o *offline) State(_ context.Context, key string) (json.RawMessage, error) {
	return o.state[key], nil
}

func (o *offline) play(ctx context.Context, set *rules.Set, e har.Entry) Report {
	report := Report{Method: e.Method, Path: pathOf(e.Target), Status: e.Status, Steps: []rules.Step{}, Events: []rules.Event{}}
	x := set.Match(rules.Request{Method: e.Method, Target: e.Target, Host: e.Host, Header: e.Header})
	if x == nil {
		return report
	}
	o.after = false
	x.Before(ctx, e.Body, o)
	o.after = true
	// Even if the plan is not to watch, After says why.
	result := x.After(ctx, e.Body, response(e), o)
	for key, value := range result.State {
		o.state[key] = value
	}
	report.Steps = append(report.Steps, result.Trace...)
	report.Events = append(report.Events, result.Events...)
	report.Unknown = result.Unknown
	return report
}

func pathOf(target string) string {
	path, _, _ := strings.Cut(target, "?")
	return path
}

func response(e har.Entry) rules.Response {
	return rules.Response{Status: e.Status, Header: e.ResponseHeader, Body: e.ResponseBody}
}

// Replay runs set on a recording. A look-up gets the answer of the nearest
// recorded request for the same URL, and fails if there is none.
func Replay(ctx context.Context, set *rules.Set, entries []har.Entry) []Report {
	world := &offline{state: map[string]json.RawMessage{}}
	reports := make([]Report, len(entries))
	for now, entry := range entries {
		world.answer = func(l rules.Lookup, after bool) (rules.Response, error) {
			step := map[bool]int{false: -1, true: 1}[after]
			for i := now + step; i >= 0 && i < len(entries); i += step {
				if e := entries[i]; e.Method == l.Method && e.Host == l.Host && e.Target == l.Target && l.Body == nil {
					return response(e), nil
				}
			}
			return rules.Response{}, errors.New("the recording has no answer for " + pathOf(l.Target))
		}
		reports[now] = world.play(ctx, set, entry)
	}
	return reports
}
