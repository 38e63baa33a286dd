package capture

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/sidehook/sidehook/internal/traceparent"
	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/rules"
)

const noticeType = "sidehook.outcome_unknown"

// notice builds the event that owns up to an unknown outcome. It is not
// redacted, so nothing of the query or the bodies may go into it.
func (x *Exchange) notice(rule, key, reason string) outbox.Event {
	key = clip(key, outbox.MaxKeySize)
	trail := x.trail(rule)
	data, _ := json.Marshal(struct { // strings cannot fail
		Rule   string `json:"rule"`
		Method string `json:"method"`
		Path   string `json:"path"`
		Key    string `json:"key,omitempty"`
		Reason string `json:"reason"`
	}{rule, trail.Method, trail.Path, key, reason})
	return outbox.Event{Type: noticeType, Key: key, Data: data, Origin: outbox.OriginNotice, Traceparent: x.traceparent(), Trail: trail}
}

func (x *Exchange) trail(rule string) outbox.Trail {
	return outbox.Trail{Rule: rule, Method: clip(x.request.Method, 32), Path: x.path(), Status: x.response.Status}
}

func (x *Exchange) traceparent() string { return traceparent.From(x.request.Header) }

// commitOf turns a result into what is stored. An event that the outbox would
// refuse becomes a notice, so that it does not take the others with it.
func (x *Exchange) commitOf(result rules.Result) outbox.Commit {
	c := outbox.Commit{State: result.State}
	for _, e := range result.Events {
		if len(e.Data) > outbox.MaxEventSize || len(e.Key) > outbox.MaxKeySize {
			reason := fmt.Sprintf("a %s event was left out: its data may be %v at most, and its key %d bytes",
				e.Type, units.Size(outbox.MaxEventSize), outbox.MaxKeySize)
			c.Events = append(c.Events, x.tooLarge(e.Rule, e.Key, reason))
			continue
		}
		trail := x.trail(e.Rule)
		trail.Dropped, trail.Incomplete = e.Dropped, e.Incomplete
		c.Events = append(c.Events, outbox.Event{
			Type: e.Type, Key: e.Key, Data: e.Data, Origin: outbox.OriginRule, Traceparent: x.traceparent(), Trail: trail,
		})
	}
	for _, u := range result.Unknown {
		c.Events = append(c.Events, x.notice(u.Rule, u.Key, u.Reason))
	}
	for key, value := range c.State {
		if len(key) > outbox.MaxKeySize {
			delete(c.State, key)
		} else if len(value) > outbox.MaxEventSize {
			c.State[key] = nil // better unknown than stale
		}
	}
	return c
}

func (x *Exchange) tooLarge(rule, key, reason string) outbox.Event {
	x.flow.metrics.gaps.WithLabelValues(gapEventSize).Inc()
	x.flow.log.Error("an event could not be stored, so a notice stands in for it", "rule", rule, "path", x.path(), "reason", reason)
	return x.notice(rule, key, reason)
}

// settle stores c together with the end of the intent, and reports whether it
// is on disk. If not, it is tried again in the background.
func (x *Exchange) settle(c outbox.Commit) (stored bool) {
	f, untrack := x.flow, x.unwatch()
	c.Settles = x.intent
	err := f.commit(&c)
	if errors.Is(err, outbox.ErrTooLarge) || errors.Is(err, outbox.ErrInvalid) {
		notice := x.tooLarge(x.plan.Rule, x.plan.Key, "the outbox refused its events: "+err.Error())
		c = outbox.Commit{Events: []outbox.Event{notice}, Settles: x.intent}
		err = f.commit(&c)
	}
	if err != nil {
		f.metrics.gaps.WithLabelValues(gapCommit).Inc()
		f.log.Error("an outcome could not be stored and is kept in memory", "rule", x.plan.Rule, "path", x.path(), "error", err)
		f.postpone(lateCommit{c, untrack})
		return false
	}
	untrack()
	return true
}

// commit takes out of c the events that are stored, which can be some of a large
// one even if it fails, so that another try does not double them.
func (f *Flow) commit(c *outbox.Commit) error {
	if len(c.Events) == 0 && len(c.State) == 0 && c.Settles == "" {
		return nil
	}
	// No deadline: a commit that was given up on might still land.
	receipt, err := f.box.Commit(context.Background(), *c)
	stored := len(c.Events)
	if err != nil {
		stored = len(receipt.IDs)
	}
	if slices.ContainsFunc(c.Events[:stored], func(e outbox.Event) bool { return e.Type == noticeType }) {
		f.Unknown()
	}
	c.Events = c.Events[stored:]
	return err
}

const (
	maxLateCommits = 1000
	maxLateBytes   = 16 << 20
	lateInterval   = 500 * time.Millisecond
)

// lateCommits holds the outcomes that the outbox could not take, oldest first.
// Losing one costs its events, but its intent still becomes a notice.
type lateCommits struct {
	mu    sync.Mutex
	queue []lateCommit
	bytes int
}

type lateCommit struct {
	outbox.Commit
	untrack func()
}

func (c lateCommit) size() (n int) {
	for _, e := range c.Events {
		n += len(e.Data)
	}
	for _, value := range c.State {
		n += len(value)
	}
	return n
}

func (f *Flow) postpone(c lateCommit) {
	l := &f.late
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.queue) >= maxLateCommits || l.bytes+c.size() > maxLateBytes {
		f.giveUp(c, errors.New("too many are waiting"))
		return
	}
	l.queue, l.bytes = append(l.queue, c), l.bytes+c.size()
	if len(l.queue) == 1 {
		go f.retry(c) // Close waits for it through untrack
	}
}

func (f *Flow) retry(c lateCommit) {
	for more := true; more; {
		err := f.commit(&c.Commit)
		switch {
		case err == nil:
			c.untrack()
		case f.ctx.Err() != nil, errors.Is(err, outbox.ErrTooLarge), errors.Is(err, outbox.ErrInvalid):
			f.giveUp(c, err)
		default:
			select {
			case <-time.After(lateInterval):
			case <-f.ctx.Done():
			}
			continue
		}
		c, more = f.late.advance()
	}
}

func (l *lateCommits) advance() (next lateCommit, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.bytes -= l.queue[0].size()
	if l.queue = slices.Delete(l.queue, 0, 1); len(l.queue) == 0 {
		return lateCommit{}, false
	}
	return l.queue[0], true
}

func (f *Flow) giveUp(c lateCommit, err error) {
	f.metrics.gaps.WithLabelValues(gapDropped).Inc()
	f.log.Error("an outcome kept in memory was dropped; if it was a write, the next start gives a notice", "events", len(c.Events), "error", err)
	c.untrack()
}
