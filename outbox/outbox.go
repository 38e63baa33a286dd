// Package outbox keeps events, their deliveries and attempts, webhooks and the
// last known state of items on disk, in Badger.
//
// Commit stores events and makes a delivery for each route that the router
// gives. A sender takes due deliveries with Claim and reports with Settle. Each
// method that changes something returns only when the change is synced, and
// calls that come together share a sync. All are safe for concurrent use.
//
// Package cluster has the same methods for many nodes on NATS JetStream.
package outbox

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// An Outbox is one store. Only one process at a time can have it open.
type Outbox struct {
	config  Config
	opts    Options
	guard   *guard
	metrics *metrics

	life       context.Context // ends with Close
	stop       context.CancelFunc
	busy       sync.WaitGroup // the writer, the janitor and all readers
	close      func() error
	wakeWriter chan struct{}

	router         atomic.Pointer[func(*Event) []Route]
	leases         sync.Map // name -> *lease
	webhookChanges shared.Signal

	mu       sync.Mutex
	db       *database      // nil while the disk is too full to open it
	version  uint64         // the latest that is on disk
	readers  map[uint64]int // by version
	requests []request
	queues   map[string]*queue
	claims   map[ref]*claim
	tails    map[chan Event]bool

	writing     sync.Mutex // held by the writer, or to keep it out
	lastVersion uint64

	recovery    sync.Mutex
	leftOver    [][]byte // ids of the intents found on opening
	recoveryDue atomic.Bool

	searching sync.Mutex // for findOldest
}

// Open opens the store in dir, creating it if need be. A full disk is no error:
// the Outbox then answers ErrUnavailable and ErrFull, and opens the store by
// itself once there is room.
func Open(dir string, config Config, opts Options) (*Outbox, error) {
	return open(dir, config, opts, freeSpace)
}

func open(dir string, config Config, opts Options, free func(string) (int64, error)) (*Outbox, error) {
	o, err := newOutbox(dir, config, opts, free)
	if err == nil {
		o.busy.Go(o.runJanitor)
	}
	return o, err
}

// newOutbox starts all but the janitor.
func newOutbox(dir string, config Config, opts Options, free func(string) (int64, error)) (*Outbox, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	o := &Outbox{
		config: config.withDefaults(), opts: opts, wakeWriter: make(chan struct{}, 1),
		readers: map[uint64]int{}, queues: map[string]*queue{}, claims: map[ref]*claim{}, tails: map[chan Event]bool{},
	}
	o.guard = &guard{dir: dir, config: o.config, log: opts.Logger, free: free, cramped: make(chan struct{}, 1)}
	o.guard.latest.Store(&reading{})
	if o.guard.roomToOpen() {
		if err := o.attach(false); err != nil {
			return nil, err
		}
	}
	o.guard.check()
	o.metrics = newMetrics(opts.Metrics, o.guard)
	o.life, o.stop = context.WithCancel(context.Background())
	o.close = sync.OnceValue(o.shutDown)
	o.busy.Go(o.runWriter)
	return o, nil
}

// attach opens Badger. If that is late, nothing new is stored just yet.
func (o *Outbox) attach(late bool) error {
	db, err := openDatabase(o.guard.dir, o.opts)
	if err != nil {
		return fmt.Errorf("open the store in %s: %w", o.guard.dir, err)
	}
	version := db.MaxVersion()
	tx := db.NewTransactionAt(version, false)
	defer tx.Discard()
	db.SetDiscardTs(version)

	o.recovery.Lock()
	defer o.recovery.Unlock()
	o.leftOver = reader{tx}.intents()
	o.mu.Lock()
	o.db, o.version, o.lastVersion = db, version, version
	o.mu.Unlock()
	o.guard.update(func() { o.guard.db, o.guard.starting = db, late })
	return nil
}

// Close finishes the writes that were handed in and releases the store. Calls
// that wait, and later ones, return ErrClosed.
func (o *Outbox) Close() error { return o.close() }

func (o *Outbox) shutDown() error {
	o.mu.Lock()
	o.stop()
	o.mu.Unlock()
	o.busy.Wait()
	o.metrics.unregister()
	if o.db == nil {
		return nil
	}
	if !o.guard.roomToOpen() {
		// Closing writes a table, which could kill us. The log has it all.
		o.opts.Logger.Warn("the disk is too full to close the store; the next start will recover it")
		return nil
	}
	o.guard.mu.Lock()
	defer o.guard.mu.Unlock()
	return o.db.Close()
}

// Writable returns nil if new events can be stored, or else ErrFull with the
// cause. It is cheap enough to call for each request.
func (o *Outbox) Writable() error {
	if o.life.Err() != nil {
		return ErrClosed
	}
	return o.guard.check().refusals[forStoring]
}

// Usage says how much room the store takes and has, in bytes.
type Usage struct {
	Size int64 `json:"size"`
	// MaxSize is 0 if there is no cap.
	MaxSize int64 `json:"max_size,omitempty"`
	// Free is the free space of the disk.
	Free int64 `json:"free"`
	// Relaying counts the events that have yet to reach the cluster.
	// It is 0 on a single machine.
	Relaying int64 `json:"relaying,omitempty"`
}

// Usage measures the store.
func (o *Outbox) Usage(context.Context) (Usage, error) {
	if o.life.Err() != nil {
		return Usage{}, ErrClosed
	}
	r := o.guard.check()
	return Usage{Size: r.size, MaxSize: int64(o.config.MaxSize), Free: r.free}, nil
}
