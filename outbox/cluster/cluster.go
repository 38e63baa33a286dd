// Package cluster is an outbox that many nodes share through NATS JetStream.
//
// A commit goes to the node's own Badger outbox, and a relay moves it on, so
// nothing that an edit needs depends on the cluster. The relay routes each
// event and appends it, with a message for each delivery, to two streams. The
// node that holds a webhook's lease reads that webhook's messages through a
// consumer, and removes each when it is finished.
//
// The methods mean what those of [outbox.Outbox] mean; their comments give only
// the differences. While NATS is out of reach, those that need it fail with
// [outbox.ErrUnavailable].
package cluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sidehook/sidehook/internal/ctxtime"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// drainTimeout bounds how long Close goes on relaying.
const drainTimeout = 10 * time.Second

// An Outbox is one node's way into the cluster.
type Outbox struct {
	config  Config
	storage outbox.Config
	site    string
	log     *slog.Logger
	local   *outbox.Outbox

	windowSize int

	life  context.Context // ends with Close
	stop  context.CancelFunc
	busy  sync.WaitGroup
	close func() error

	current    atomic.Pointer[link]
	firstTry   context.Context // ends when there is no more point in waiting for the first link
	slow       atomic.Bool     // edits do not ask the cluster until a probe has had a quick answer
	storing    sync.RWMutex    // held for reading by each commit that sets state
	router     atomic.Pointer[func(*outbox.Event) []outbox.Route]
	changes    shared.Signal
	routerLags atomic.Bool // the latest call of Webhooks failed
	counts     counts
	crowded    troubleLog

	mu     sync.Mutex
	queues map[string]*queue // by webhook
	claims map[string]*item  // by delivery id
}

// Open opens the node's own store in dir, as [outbox.Open] does, and connects
// in the background. A store that was used without a cluster is carried over.
func Open(dir string, config Config, storage outbox.Config, opts outbox.Options) (*Outbox, error) {
	return open(dir, config, storage, opts, checkEvery)
}

func open(dir string, config Config, storage outbox.Config, opts outbox.Options, every time.Duration) (*Outbox, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	natsOptions, err := config.options()
	if err != nil {
		return nil, err
	}
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	local, err := outbox.Open(dir, storage, opts)
	if err != nil {
		return nil, err
	}
	toRelay := []outbox.Route{{Webhook: relayQueue}}
	local.SetRouter(func(*outbox.Event) []outbox.Route { return toRelay })
	o := &Outbox{
		config: config.withDefaults(), storage: storage, site: opts.Site, log: opts.Logger, local: local,
		windowSize: windowSize, queues: map[string]*queue{}, claims: map[string]*item{},
		crowded: troubleLog{log: opts.Logger, bad: "JetStream is full: sending goes on, but the history may lack outcomes and attempts"},
	}
	o.life, o.stop = context.WithCancel(context.Background())
	unregister := o.register(opts.Metrics)
	o.close = sync.OnceValue(func() error {
		defer unregister()
		return o.shutDown()
	})
	var tried context.CancelFunc
	o.firstTry, tried = context.WithTimeout(o.life, firstTryWait)
	o.busy.Go(func() { o.stayConnected(natsOptions, every, tried) })
	o.busy.Go(o.runRelay)
	o.busy.Go(o.runCounts)
	o.busy.Go(o.runProbe)
	return o, nil
}

func (o *Outbox) register(registry prometheus.Registerer) (unregister func()) {
	if registry == nil {
		return func() {}
	}
	connected := prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "sidehook_cluster_connected", Help: "1 while this node is connected to NATS.",
	}, func() float64 {
		if _, err := o.linkNow(); err != nil {
			return 0
		}
		return 1
	})
	waiting := prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "sidehook_cluster_relay_backlog", Help: "Events that are only on this node's disk so far.",
	}, func() float64 { return float64(o.relaying(o.life)) })
	registry.MustRegister(connected, waiting)
	return func() {
		registry.Unregister(connected)
		registry.Unregister(waiting)
	}
}

// Close relays what is left, for ten seconds at most and only while NATS is
// there. The rest stays on disk for the next start.
func (o *Outbox) Close() error { return o.close() }

func (o *Outbox) shutDown() error {
	ctx, cancel := context.WithTimeout(o.life, drainTimeout)
	defer cancel()
	for o.relaying(ctx) > 0 && o.router.Load() != nil && !o.routerLags.Load() {
		if _, err := o.link(ctx); err != nil || !ctxtime.Sleep(ctx, 10*time.Millisecond) {
			break
		}
	}
	if left := o.relaying(o.life); left > 0 {
		o.log.Warn("events have not reached the cluster, and wait in data_dir for the next start", "events", left)
	}
	_ = o.flushCounts(ctx) // totals are not worth holding up a stop
	o.mu.Lock()
	o.stop()
	o.mu.Unlock()
	o.busy.Wait()
	return o.local.Close()
}

// SetRouter names the function that says where each event goes. It runs when
// the event is relayed, with the cluster's webhooks as they are then. Nothing
// is relayed until it is set.
func (o *Outbox) SetRouter(route func(*outbox.Event) []outbox.Route) { o.router.Store(&route) }

// Writable speaks of the node's own disk.
func (o *Outbox) Writable() error { return o.local.Writable() }

// Usage speaks of the node's own disk.
func (o *Outbox) Usage(ctx context.Context) (outbox.Usage, error) {
	usage, err := o.local.Usage(ctx)
	usage.Relaying = o.relaying(ctx)
	return usage, err
}

func (o *Outbox) relaying(ctx context.Context) int64 {
	stats, _ := o.local.Stats(ctx) // a store that cannot be read has nothing to relay
	return stats[relayQueue].Backlog()
}

// Intend stores the intent on the node's own disk.
func (o *Outbox) Intend(ctx context.Context, notice outbox.Event) (string, error) {
	return o.local.Intend(ctx, notice)
}

// Recover commits the intents that this node left unsettled.
func (o *Outbox) Recover(ctx context.Context) (int, error) { return o.local.Recover(ctx) }

// Backup fails with [outbox.ErrConflict], since a node holds only its own events.
func (o *Outbox) Backup(context.Context, io.Writer) error {
	return fmt.Errorf("%w: a cluster's history and webhooks are in JetStream, so back up that, with `nats account backup`", outbox.ErrConflict)
}

// persist repeats try for as long as the cluster is what fails it.
func persist(ctx context.Context, try func() error) error {
	for wait := 20 * time.Millisecond; ; wait = min(2*wait, time.Second) {
		if err := try(); !errors.Is(err, outbox.ErrUnavailable) || !ctxtime.Sleep(ctx, wait) {
			return err
		}
	}
}

// both returns a context that ends when either does, with the values of a.
func both(a, b context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(a)
	stop := context.AfterFunc(b, cancel)
	return ctx, func() { stop(); cancel() }
}
