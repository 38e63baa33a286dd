package rules

import (
	"context"
	"slices"
	"sync"
)

// An Exchange is one request that some rule may match. Call Before and then,
// if its Plan says so, After.
type Exchange struct {
	set     *Set
	request Request
	hits    []hit
	// unsettled is true while the hits depend on a part of the body not yet seen.
	unsettled bool
	budget    budget
	runs      []*run
	trace     []Step // of the rules that do not apply
}

// A phase is what the frames of one rule set share before or after forwarding.
type phase struct {
	*ruleSet
	fetcher           *fetcher
	request, response any // *message, or nil
}

// Match returns nil if no rule can apply to r, which is the case to keep fast.
func (s *Set) Match(r Request) *Exchange {
	in := incoming{Request: r}
	hits := s.route(&in)
	if len(hits) == 0 && in.fault == nil {
		return nil
	}
	return &Exchange{set: s, request: r, hits: hits, unsettled: in.fault != nil, budget: budget{allowance: &s.allowance}}
}

// ReadsRequestBody reports whether Before and After need the request's body.
func (x *Exchange) ReadsRequestBody() bool {
	return x.unsettled || slices.ContainsFunc(x.hits, func(h hit) bool { return h.rule.has(needRequestBody) })
}

// Before makes the look-ups that must precede the request. For a long upload,
// body may be the part that has arrived.
func (x *Exchange) Before(ctx context.Context, body *Body, env Env) Plan {
	phases := x.phases(newFetcher(ctx, env, x.request.Host, &x.budget), body, nil)
	x.choose(body, phases)
	plan := Plan{Watch: len(x.runs) > 0 || x.unsettled, ReadsResponseBody: x.unsettled}
	plan.Ignored = !plan.Watch && slices.ContainsFunc(x.trace, func(s Step) bool { return s.Outcome == Ignored })
	for _, r := range x.runs {
		key := r.prepare(phases(r.hit))
		plan.ReadsResponseBody = plan.ReadsResponseBody || r.rule.has(needResponseBody)
		if plan.Rule == "" || !plan.Intent && !r.rule.certain {
			plan.Rule, plan.Key, plan.Intent = r.rule.Name, key, !r.rule.certain
		}
	}
	return plan
}

// After runs the rules on the whole request body and the response.
func (x *Exchange) After(ctx context.Context, body *Body, response Response, env Env) Result {
	ft := newFetcher(ctx, env, x.request.Host, &x.budget)
	phases := x.phases(ft, body, &response)
	if x.unsettled || slices.ContainsFunc(x.runs, func(r *run) bool { return r.doubt != nil }) {
		x.choose(body, phases)
	}
	result := Result{Trace: x.trace}
	for _, r := range x.runs {
		r.finish(phases(r.hit), response.Status, &result)
	}
	if len(result.Events) > 0 {
		x.budget.refund()
		x.set.noteReported(ft, &result)
	}
	return result
}

// phases returns a function that gives the phase for a hit's rule set.
func (x *Exchange) phases(ft *fetcher, body *Body, response *Response) func(hit) *phase {
	var made []*phase
	return func(h hit) *phase {
		rs := h.rule.set
		if i := slices.IndexFunc(made, func(p *phase) bool { return p.ruleSet == rs }); i >= 0 {
			return made[i]
		}
		p := &phase{ruleSet: rs, fetcher: ft}
		p.request = &message{
			kind: aRequest, set: rs, header: x.request.Header, body: rs.decode(body), target: x.request.Target,
			values: new(sync.Map), spelling: h.spelling, verb: x.request.Method, host: x.request.Host, early: response == nil,
		}
		if response != nil {
			p.response = rs.newResponse(aResponse, x.request.Target, *response, new(sync.Map))
		}
		made = append(made, p)
		return p
	}
}

// choose sets the rules that apply, keeping what any of them has prepared.
func (x *Exchange) choose(body *Body, phases func(hit) *phase) {
	if x.unsettled {
		in := incoming{Request: x.request, body: body, hasBody: true}
		x.hits = x.set.route(&in)
		x.unsettled = in.fault != nil
	}
	earlier := x.runs
	x.runs, x.trace = nil, nil
	var ignores []*rule
	for _, h := range x.hits {
		same := func(r *run) bool { return r.rule == h.rule }
		if slices.ContainsFunc(x.runs, same) {
			continue
		}
		r := &run{hit: h, path: map[string]any{}}
		h.pattern.match(h.path, r.path)
		if i := slices.IndexFunc(earlier, same); i >= 0 {
			r.prepared = earlier[i].prepared
		}
		switch step, applies := r.applies(phases(h)); {
		case !applies && !h.rule.ignore:
			x.trace = append(x.trace, step)
		case !applies:
		case !h.rule.ignore:
			x.runs = append(x.runs, r)
		case r.doubt == nil:
			ignores = append(ignores, h.rule)
		}
	}
	x.trace = slices.DeleteFunc(x.trace, func(s Step) bool {
		return slices.ContainsFunc(x.runs, func(r *run) bool { return r.rule.Name == s.Rule })
	})
	for _, ignore := range ignores {
		x.trace = append(x.trace, Step{Rule: ignore.Name, Outcome: Ignored})
		x.runs = slices.DeleteFunc(x.runs, func(r *run) bool {
			return ignore.set.preset == "" || r.rule.set.prefix == ignore.set.prefix
		})
	}
}

// subjectKey returns the key of an unknown outcome, if it can be had for free.
func (r *rule) subjectKey(f *frame, unavailable need) string {
	t := r.subject()
	if t == nil || t.has(unavailable) {
		return ""
	}
	key, _ := t.keyIn(f.fork(), nil)()
	return key
}
