// Package capture is the one flow behind every front: match, look before, store
// an intent, let the front forward, look after, commit, let the front release.
package capture

import (
	"context"
	"encoding/json"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/rules"
)

// Outbox is proxy.Outbox.
type Outbox interface {
	Writable() error
	Intend(ctx context.Context, notice outbox.Event) (id string, err error)
	Commit(ctx context.Context, c outbox.Commit) (outbox.Receipt, error)
	State(ctx context.Context, key string) (outbox.State, error)
}

// Options is proxy.Options, with a Logger that is not nil.
type Options struct {
	Logger  *slog.Logger
	Metrics prometheus.Registerer
	Unknown func()
	Missed  func(Miss)
}

// Settings is what a reload changes.
type Settings struct {
	Rules              *rules.Set // nil matches nothing
	Lookup             func(context.Context, rules.Lookup) (rules.Response, error)
	MaxBody, MaxMemory int64
	Hold               time.Duration
	PassWhenFull       bool
}

// A Flow is shared by all exchanges of all fronts.
type Flow struct {
	Options
	box      Outbox
	settings atomic.Pointer[Settings]
	memory   budget
	metrics  *metrics
	stats    ruleStats
	log      *Throttle
	misses   *rate.Limiter
	late     lateCommits

	// ctx is what exchanges run under, since a client that leaves must not stop one.
	ctx  context.Context
	stop context.CancelFunc

	mu        sync.Mutex
	unsettled map[chan struct{}]struct{} // one for each watched exchange, closed once its outcome is stored
}

// New returns a Flow that needs Configure before use.
func New(box Outbox, opts Options) *Flow {
	f := &Flow{
		Options: opts, box: box, log: NewThrottle(opts.Logger),
		misses: rate.NewLimiter(missRate, missBurst), unsettled: map[chan struct{}]struct{}{},
	}
	if f.Unknown == nil {
		f.Unknown = func() {}
	}
	f.ctx, f.stop = context.WithCancel(context.Background())
	f.metrics = newMetrics(opts.Metrics, &f.memory)
	return f
}

// A Holder lets FlowOf reach the Flow of a public type that embeds it and exports neither.
type Holder struct{ flow *Flow }

// Holder returns one for f.
func (f *Flow) Holder() Holder { return Holder{f} }

func (h Holder) held() *Flow { return h.flow }

// FlowOf returns the Flow of what embeds a Holder.
func FlowOf(owner interface{ held() *Flow }) *Flow { return owner.held() }

// Configure sets the settings of the exchanges that begin from now on.
func (f *Flow) Configure(s Settings) { f.settings.Store(&s) }

// Context ends when Close is called, which is when a front stops following requests.
func (f *Flow) Context() context.Context { return f.ctx }

// State returns the last known state of key, or nil.
func (f *Flow) State(ctx context.Context, key string) (json.RawMessage, error) {
	state, err := f.box.State(ctx, key)
	return state.Value, err
}

// Settled waits for the outcomes of the exchanges that are watched at this moment.
func (f *Flow) Settled(ctx context.Context) error {
	f.mu.Lock()
	waiting := make([]chan struct{}, 0, len(f.unsettled))
	for stored := range f.unsettled {
		waiting = append(waiting, stored)
	}
	f.mu.Unlock()
	for _, stored := range waiting {
		select {
		case <-stored:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

// Close refuses further writes, cuts look-ups short, and waits until every
// watched exchange has stored what it can.
func (f *Flow) Close() {
	f.stop()
	_ = f.Settled(context.Background()) // fails only with its context
}

// track adds an exchange to those that Settled waits for. It returns nil after Close.
func (f *Flow) track() (untrack func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.ctx.Err() != nil {
		return nil
	}
	stored := make(chan struct{})
	f.unsettled[stored] = struct{}{}
	return func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.unsettled, stored)
		close(stored)
	}
}
