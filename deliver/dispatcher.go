package deliver

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sidehook/sidehook/internal/ctxtime"
	"github.com/sidehook/sidehook/outbox"
)

// Outbox is what a Dispatcher needs of a store. The local and the clustered
// outbox both provide it, and document these methods.
type Outbox interface {
	Lead(ctx context.Context, name string, work func(context.Context))
	Claim(ctx context.Context, webhook string, most int) ([]outbox.Work, error)
	Settle(ctx context.Context, outcomes ...outbox.Outcome) error
	Commit(ctx context.Context, c outbox.Commit) (outbox.Receipt, error)

	Webhooks(ctx context.Context) ([]outbox.Webhook, error)
	UpdateWebhook(ctx context.Context, id string, change func(*outbox.Webhook) error) error
	DeleteWebhook(ctx context.Context, id string) error
	WebhookChanges(ctx context.Context) <-chan struct{}

	Event(ctx context.Context, id string) (outbox.Event, error)
	Events(ctx context.Context, q outbox.EventQuery) (outbox.Page[outbox.Event], error)
	Deliveries(ctx context.Context, q outbox.DeliveryQuery) (outbox.Page[outbox.Delivery], error)
	Enqueue(ctx context.Context, replays ...outbox.Replay) ([]outbox.Delivery, error)
	Skip(ctx context.Context, webhook string) (int, error)
	Stats(ctx context.Context) (map[string]outbox.Stats, error)
}

// Options are the settings that come from the program, not from the operator.
type Options struct {
	// Site names this node's site.
	Site string
	// Shared says that other nodes use the outbox too. A config then removes
	// only webhooks that its own site declared, and none if Config.Webhooks is
	// nil, unless this Dispatcher declared them itself.
	Shared bool
	// Version goes into the default User-Agent.
	Version string
	// Logger and Metrics may be nil.
	Logger  *slog.Logger
	Metrics prometheus.Registerer

	dial dialFunc
}

const (
	storeTimeout = 5 * time.Second // for a write that can be made up for later
	storeRetry   = 2 * time.Second
	stopGrace    = 5 * time.Second // for open requests to finish
)

// A Dispatcher sends an outbox's deliveries and manages its webhooks. Its
// methods are safe for concurrent use.
type Dispatcher struct {
	outbox  Outbox
	options Options
	log     *slog.Logger
	metrics *metrics

	view    atomic.Pointer[view]
	senders sync.Map          // by id, the *sender of each webhook that this node leads
	notices chan outbox.Event // those that could not be stored yet
	behind  chan struct{}     // a refresh has failed

	savingFile lock

	loading lock // guards the fields below
	file    *file
	unsaved bool // the store lacks some of file
	stored  map[string]storedRecord
}

// New returns a Dispatcher with no webhooks. Call Configure, make Route the
// outbox's router, then call Run.
func New(store Outbox, options Options) *Dispatcher {
	d := &Dispatcher{
		outbox: store, options: options, log: options.Logger,
		notices: make(chan outbox.Event, maxWaitingNotices), behind: make(chan struct{}, 1),
		savingFile: newLock(), loading: newLock(),
	}
	if d.log == nil {
		d.log = slog.New(slog.DiscardHandler)
	}
	p, _ := Policy{}.compile() // the zero policy is valid
	d.file = &file{policy: p}
	d.view.Store(&view{file: d.file, stale: make(chan struct{})})
	d.metrics = newMetrics(options.Metrics, d)
	return d
}

// Run sends deliveries until ctx ends. Requests that are open then get five
// seconds to finish, and Run returns once their outcomes are stored.
func (d *Dispatcher) Run(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	running.Go(func() { d.followStore(ctx) })
	running.Go(func() { d.keepFileSaved(ctx) })
	running.Go(func() { d.retryNotices(ctx) })

	stops := map[string]context.CancelFunc{}
	for ctx.Err() == nil {
		v := d.view.Load()
		for id, stop := range stops {
			if v.byID[id] == nil {
				stop()
				delete(stops, id)
			}
		}
		for id := range v.byID {
			if stops[id] == nil {
				var wanted context.Context
				wanted, stops[id] = context.WithCancel(ctx)
				running.Go(func() { d.lead(wanted, id) })
			}
		}
		wait(ctx, v.stale)
	}
}

// lead runs the webhook's sender whenever this node holds its name. When ctx
// ends, the name is kept until the open requests are settled.
func (d *Dispatcher) lead(ctx context.Context, id string) {
	lease, release := context.WithCancel(context.WithoutCancel(ctx))
	defer release()
	var working atomic.Bool
	var releasing sync.WaitGroup
	releasing.Go(func() {
		if <-ctx.Done(); working.Load() {
			ctxtime.Sleep(lease, stopGrace)
		}
		release()
	})
	for ctx.Err() == nil {
		d.outbox.Lead(lease, "webhook/"+id, func(held context.Context) {
			working.Store(true)
			defer working.Store(false)
			d.runSender(ctx, held, id)
		})
		ctxtime.Sleep(ctx, storeRetry)
	}
	release()
	releasing.Wait()
	if d.view.Load().byID[id] == nil {
		d.metrics.forget(id)
	}
}

// A lock is a mutex that a caller can stop waiting for.
type lock chan struct{}

func newLock() lock { return make(lock, 1) }

func (l lock) acquire(ctx context.Context) error {
	select {
	case l <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (l lock) release() { <-l }

// wait reports whether c was ready before ctx ended.
func wait[T any](ctx context.Context, c <-chan T) bool {
	select {
	case <-c:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}

// signal wakes the reader of c, which has room for one.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// detach is for a write that must be tried even while stopping.
func detach(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
}
