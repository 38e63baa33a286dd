package rules

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

const maxItems = 1000

// A run is one rule applied to one exchange.
type run struct {
	hit
	path map[string]any
	prepared
}

// prepared is what a rule worked out before the request was forwarded.
type prepared struct {
	cells     map[string]*cell
	items     []any // nil unless there are itemCells
	itemCells []map[string]*cell
}

// applies asks match.if. If that cannot be read, the rule applies in doubt.
func (r *run) applies(p *phase) (_ Step, applies bool) {
	f := newFrame(p, r.path)
	failed, err := r.cond.test(f, 0)
	if failed != nil {
		return Step{Rule: r.rule.Name, Outcome: Unmatched, Reason: "match.if is false: " + failed.source, Values: failed.values(f)}, false
	}
	r.doubt = cmp.Or(r.doubt, err)
	return Step{}, true
}

var errNotPrepared = gapError{errors.New("the request was not yet readable when the before values were due")}

// bind adds the rule's named values to f: those that depend on the item, or
// the others. Values under before come from done, if that is not nil.
func (r *rule) bind(f *frame, perItem bool, done map[string]*cell) (*frame, map[string]*cell) {
	if r.named == nil {
		return f, nil
	}
	cells := map[string]*cell{}
	var fresh []*cell
	for _, d := range r.named {
		if d.code.has(needItem) != perItem {
			continue
		}
		c := &cell{code: d.code}
		if d.before && f.response != nil {
			c = cmp.Or(done[d.name], &cell{err: errNotPrepared})
		} else {
			fresh = append(fresh, c)
		}
		cells[d.name], f = c, f.bind(d.name, c)
	}
	for _, c := range fresh {
		c.frame = f
	}
	return f, cells
}

// prepare works out the before values, and returns the key if it is known.
func (r *run) prepare(p *phase) (key string) {
	f, cells := r.rule.bind(newFrame(p, r.path), false, nil)
	r.cells = r.rule.force(f, cells)
	if r.rule.preparesItems() {
		// After tries again, and reports the error.
		if items, err := r.rule.items(f); err == nil {
			r.items, r.itemCells = items, make([]map[string]*cell, len(items))
			forEach(len(items), r.rule.has(needLookup), func(i int) {
				r.itemCells[i] = r.rule.force(r.rule.bind(itemFrame(f, items, i), true, nil))
			})
		}
	}
	return r.rule.subjectKey(f, needResponse|needItem)
}

func (r *rule) force(f *frame, cells map[string]*cell) map[string]*cell {
	for _, d := range r.named {
		if c := cells[d.name]; c != nil && d.before {
			_, _ = c.get(f.fork()) // the cell keeps its error for those who read it
		}
	}
	return cells
}

func itemFrame(f *frame, items []any, i int) *frame {
	return f.fork().with("item", items[i]).with("index", i)
}

func (r *rule) items(f *frame) ([]any, error) {
	value, err := r.each.whole(f)
	items, ok := asList(value)
	switch {
	case err != nil:
		return nil, err
	case !ok && value != nil:
		return nil, fmt.Errorf("each is %s: wrap it in list()", kindOf(value))
	case len(items) > maxItems:
		return nil, fmt.Errorf("each has over %d items", maxItems)
	}
	return items, nil
}

// A verdict is what came of a rule, or of one of its items.
type verdict struct {
	Step
	output
	key string // of an unknown outcome
}

// finish adds the rule's outcome to result.
func (r *run) finish(p *phase, status int, result *Result) {
	f, _ := r.rule.bind(newFrame(p, r.path), false, r.cells)
	verdicts := r.verdicts(f, status)
	step := Step{Outcome: Quiet, Reason: "each gave no items"}
	var unknown []verdict
	var fault string
	for i, v := range verdicts {
		if i == 0 || rank(v.Outcome) > rank(step.Outcome) {
			step = v.Step
		}
		if v.Outcome == Undecided {
			unknown = append(unknown, v)
		}
		fault = cmp.Or(fault, v.Error)
		result.add(r.rule.Name, v.output)
	}
	step.Rule, step.Error = r.rule.Name, fault
	result.Trace = append(result.Trace, step)
	if len(unknown) > 0 && !r.rule.certain {
		notice := Unknown{Rule: r.rule.Name, Key: unknown[0].key, Reason: unknown[0].Reason}
		if len(unknown) > 1 {
			notice.Key, notice.Reason = "", fmt.Sprintf("for %d items: %s", len(unknown), notice.Reason)
		}
		// Several rules may be in doubt about the same write.
		if !slices.ContainsFunc(result.Unknown, func(u Unknown) bool { return u.Key == notice.Key }) {
			result.Unknown = append(result.Unknown, notice)
		}
	}
}

// rank says which outcome stands for a rule whose items differ.
func rank(o Outcome) int {
	return slices.Index([]Outcome{Refused, Quiet, Capped, Undecided, Fired}, o)
}

func (result *Result) add(rule string, out output) {
	for _, event := range out.events {
		event.Rule = rule
		result.Events = append(result.Events, event)
	}
	for key, value := range out.state {
		result.setState(key, record{Value: value})
	}
}

func (r *run) verdicts(f *frame, status int) []verdict {
	if r.rule.each == nil {
		return []verdict{r.judge(f, status)}
	}
	// A refusal of the whole request must cost no look-ups for its items.
	if v, settled := r.settle(f.fork(), status, needItem); settled && (v.Outcome != Undecided || v.Error == "") && !r.rule.unknown.needs().has(needItem) {
		return []verdict{v}
	}
	items := r.items
	if r.itemCells == nil {
		var err error
		if items, err = r.rule.items(f); err != nil {
			return []verdict{r.unreadable(f, status, err, needItem)}
		}
	}
	verdicts := make([]verdict, len(items))
	forEach(len(items), r.rule.has(needLookup), func(i int) {
		var done map[string]*cell
		if r.itemCells != nil {
			done = r.itemCells[i]
		}
		item, _ := r.rule.bind(itemFrame(f, items, i), true, done)
		item.notes.absorb(f.notes)
		verdicts[i] = r.judge(item, status)
	})
	return verdicts
}

// judge runs when and then emit.
func (r *run) judge(f *frame, status int) (v verdict) {
	var panicked error
	defer func() {
		if panicked != nil {
			v = verdict{Step: Step{Outcome: Undecided, Reason: panicked.Error(), Error: panicked.Error()}}
		}
	}()
	defer contain(&panicked)
	if v, settled := r.settle(f, status, 0); settled {
		return v
	}
	if r.overCap() {
		return capped
	}
	v.output = r.rule.give(f, r.rule.key.keyIn(f, noKey))
	// Having no credentials is a choice, and was warned of at start.
	if f.notes.err != nil && !errors.Is(f.notes.err, errNoCredentials) {
		v.Error = f.notes.err.Error()
	}
	switch {
	case len(v.events) > 0:
		v.Outcome = Fired
	case v.undecided != nil:
		v.Outcome, v.Reason, v.key = Undecided, v.undecided.Error(), r.rule.subjectKey(f, 0)
		v.state = nil // so that a poll still finds the change
	default:
		v.Outcome = Quiet
		v.Reason, v.Values = explainSkipped(v.skipped)
	}
	return v
}

// give runs emit.
func (r *rule) give(f *frame, key keyFunc) (out output) {
	r.emit.run(f, key, &out)
	for i := range out.events {
		if f.notes.err != nil {
			out.events[i].markIncomplete()
		}
	}
	return out
}

// markIncomplete says so in the data too, which is all that a receiver sees.
func (e *Event) markIncomplete() {
	e.Incomplete = true
	if !gjson.GetBytes(e.Data, "incomplete").Exists() {
		if e.Data = e.Data[:len(e.Data)-1]; len(e.Data) > 1 {
			e.Data = append(e.Data, ',')
		}
		e.Data = append(e.Data, `"incomplete":true}`...)
	}
}

var capped = verdict{Step: Step{Outcome: Capped, Reason: "it is over its limit"}}

func (r *run) overCap() bool { return r.rule.limiter != nil && !r.rule.limiter.Allow() }

// settle returns a verdict unless the CMS accepted the write. It passes over
// the terms of when that need anything in skip.
func (r *run) settle(f *frame, status int, skip need) (v verdict, settled bool) {
	failed, err := r.rule.when.test(f, skip)
	switch {
	case r.rule.when == nil && !succeeded(status):
		v.Reason = fmt.Sprintf("the status is %d, not 2xx", status)
	case failed != nil:
		v.Reason, v.Values = "when is false: "+failed.source, failed.values(f)
	case err != nil || r.doubt != nil:
		return r.unreadable(f, status, cmp.Or(r.doubt, err), skip), true
	default:
		return v, false
	}
	unknown := status == http.StatusInternalServerError || status == http.StatusBadGateway || status == http.StatusGatewayTimeout
	if r.rule.unknown != nil {
		if unknown, err = r.rule.unknown.holds(f); err != nil {
			return r.unreadable(f, status, err, skip), true
		}
	}
	if unknown {
		return r.undecided(f, fmt.Sprintf("the CMS answered %d, which shows neither success nor refusal", status), skip), true
	}
	v.Outcome = Refused
	return v, true
}

// unreadable is the verdict when the rule cannot read what would settle it.
func (r *run) unreadable(f *frame, status int, err error, skip need) verdict {
	if status >= 400 && status <= 499 {
		return verdict{Step: Step{Outcome: Refused, Reason: fmt.Sprintf("the status is %d, and %v", status, err)}}
	}
	v := r.undecided(f, err.Error(), skip)
	v.Error = err.Error()
	return v
}

func (r *run) undecided(f *frame, reason string, skip need) verdict {
	if r.overCap() {
		return capped
	}
	return verdict{Step: Step{Outcome: Undecided, Reason: reason}, key: r.rule.subjectKey(f, skip)}
}

func explainSkipped(skipped []skippedEntry) (reason, values string) {
	const most = 4
	var sources, seen []string
	for _, s := range skipped {
		if !slices.Contains(sources, s.term.source) && len(sources) < most {
			sources = append(sources, s.term.source)
			if v := s.term.values(s.frame); v != "" && !slices.Contains(seen, v) {
				seen = append(seen, v)
			}
		}
	}
	if sources == nil {
		return "it only remembers", ""
	}
	return "no entry's if is true: " + strings.Join(sources, "; "), strings.Join(seen, "; ")
}
