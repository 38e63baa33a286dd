package capture

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/proxy/internal/proxytest"
	"github.com/sidehook/sidehook/rules"
)

func newFlow(t *testing.T) (*Flow, *proxytest.Outbox, *proxytest.Log) {
	box, log := new(proxytest.Outbox), new(proxytest.Log)
	f := New(box, Options{Logger: log.Logger()})
	f.Configure(Settings{Rules: proxytest.Compile(t, proxytest.Rules), MaxBody: 1 << 20, MaxMemory: 1 << 20})
	t.Cleanup(f.Close)
	return f, box, log
}

var touch = rules.Request{Method: http.MethodPut, Target: "/touch/1", Header: http.Header{}}

func TestPanicInTheRulesGivesANoticeAndNoRefusal(t *testing.T) {
	for _, step := range []string{"before", "after"} {
		t.Run(step, func(t *testing.T) {
			f, box, log := newFlow(t)
			x := f.Begin(touch, 0)
			defer x.Close()
			breakRules := func(now string) {
				// No rule is known to panic, so this does what a panic leads to.
				if now == step && !f.safely(func() { panic("s3cret") }) {
					x.match = nil
				}
			}
			breakRules("before")
			refusedRequest := x.Admit()
			breakRules("after")
			x.Respond(http.StatusOK, http.Header{}, 0)
			if refusedResponse := x.Finish(); refusedRequest != nil || refusedResponse != nil {
				t.Error("the exchange was refused")
			}
			if e := box.Events(); len(e) != 1 || e[0].Type != noticeType || !strings.Contains(log.String(), "the rules panicked") || strings.Contains(log.String(), "s3cret") {
				t.Errorf("events: %+v\nlog: %s", e, log)
			}
		})
	}
}

func TestOutcomesKeptInMemoryAreBounded(t *testing.T) {
	f, box, _ := newFlow(t)
	box.OnCommit(func(outbox.Commit) error { return outbox.ErrFull })
	for range maxLateCommits + 5 {
		x := f.Begin(touch, 0)
		x.Admit()
		x.Respond(http.StatusOK, http.Header{}, 0)
		x.Finish()
		x.Close()
	}
	box.OnCommit(nil)
	proxytest.Check(t, f.Settled(t.Context()))
	if open, _ := box.Intents(); len(box.Events()) != maxLateCommits || len(open) != 5 {
		t.Errorf("%d events, and %d intents left to become notices", len(box.Events()), len(open))
	}
}

func TestClosedFlowRefusesWrites(t *testing.T) {
	f, _, _ := newFlow(t)
	f.Close()
	if x := f.Begin(touch, 0); x.Admit() != notSent || x.Watched() {
		t.Error("a write was admitted that could not be stored")
	}
}

func TestThrottleCountsWhatItLeavesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log proxytest.Log
		throttle := NewThrottle(log.Logger())
		for range 100 {
			throttle.Warn("flood")
		}
		throttle.Error("other")
		time.Sleep(time.Second)
		throttle.Warn("flood")
		if text := log.String(); strings.Count(text, "\n") != 22 || !strings.HasSuffix(text, "lines_left_out=80\n") {
			t.Error(text)
		}
	})
}

// halting stores the first event of each commit, and fails if there are more.
type halting struct{ proxytest.Outbox }

func (o *halting) Commit(ctx context.Context, c outbox.Commit) (outbox.Receipt, error) {
	if len(c.Events) < 2 {
		return o.Outbox.Commit(ctx, c)
	}
	_, err := o.Outbox.Commit(ctx, outbox.Commit{Events: c.Events[:1]})
	return outbox.Receipt{IDs: []string{"first"}}, errors.Join(err, outbox.ErrFull)
}

func TestACommitThatFailsPartWayDoublesNoEvent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		box := new(halting)
		f := New(box, Options{Logger: new(proxytest.Log).Logger()})
		defer f.Close()
		x := &Exchange{flow: f, untrack: f.track()}
		x.settle(outbox.Commit{Events: []outbox.Event{{Type: "a"}, {Type: "b"}, {Type: "c"}}})
		time.Sleep(5 * lateInterval)
		box.Expect(t, "a ", "b ", "c ")
	})
}
