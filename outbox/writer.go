package outbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/dgraph-io/badger/v4"

	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// Badger refuses a transaction past 1.2 MiB or about 13,000 keys. Counting each
// key as keyWeight bytes covers both. A request of many steps takes no further
// one past partWeight.
const (
	keyWeight  = 100
	partWeight = 1 << 20
)

var errOverflow = fmt.Errorf("an event and its deliveries are %w for one transaction of 1.2 MiB", ErrTooLarge)

// A request is a change for the writer, which puts all that are waiting into
// one transaction, since Badger would sync each transaction by itself.
type request struct {
	purpose purpose
	// apply may run again if its transaction is given up. It must set its
	// results afresh each time.
	apply  func(*txn) error
	budget int // the weight at which it should stop
	done   chan error
}

// write returns once apply's changes are on disk, or none of them is. A
// request that has been handed in is seen through even if ctx ends.
func (o *Outbox) write(ctx context.Context, p purpose, apply func(*txn) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	r := request{purpose: p, apply: apply, budget: partWeight, done: make(chan error, 1)}
	o.mu.Lock()
	if o.life.Err() != nil {
		o.mu.Unlock()
		return ErrClosed
	}
	o.requests = append(o.requests, r)
	o.mu.Unlock()
	shared.Nudge(o.wakeWriter)
	return <-r.done
}

// writeSteps applies n steps in order, in as few transactions as hold them.
func (o *Outbox) writeSteps(ctx context.Context, p purpose, n int, step func(t *txn, i int) error) error {
	for done, next := 0, 0; done < n; done = next {
		err := o.write(ctx, p, func(t *txn) error {
			for next = done; next < n && t.hasRoom(); next++ {
				if err := step(t, next); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (o *Outbox) runWriter() {
	for open := true; open; {
		select {
		case <-o.wakeWriter:
		case <-o.life.Done():
		}
		runtime.Gosched() // lets callers that are ready to run share this sync
		o.mu.Lock()
		batch, db := o.requests, o.db
		o.requests, open = nil, o.life.Err() == nil
		o.mu.Unlock()
		o.writeBatch(db, batch)
	}
}

func (o *Outbox) writeBatch(db *database, batch []request) {
	o.writing.Lock()
	defer o.writing.Unlock()
	for len(batch) > 0 {
		batch = batch[o.writeGroup(db, batch):]
	}
}

// writeGroup answers as many requests as suit one transaction, and says how many.
func (o *Outbox) writeGroup(db *database, batch []request) int {
	if db == nil {
		batch[0].done <- o.guard.unopened()
		return 1
	}
	o.guard.checkForWrite()
	t := o.begin(db)
	var results []error
	var spoiled error
	for i := 0; i < len(batch) && t.weight < partWeight && spoiled == nil; i++ {
		t.start, t.budget = t.weight, batch[i].budget
		err := o.guard.refusal(batch[i].purpose)
		if err == nil {
			err = cmp.Or(batch[i].apply(t), t.err)
		}
		if results = append(results, err); t.weight != t.start {
			spoiled = err
		}
	}
	if spoiled == nil {
		spoiled = cmp.Or(t.saveStats(), t.err)
	}
	if spoiled != nil { // Badger cannot undo part of a transaction
		t.abandon()
		return o.writeLess(db, batch[:len(results)], spoiled)
	}
	failure := t.commit()
	for i, err := range results {
		batch[i].done <- cmp.Or(err, failure)
	}
	return len(results)
}

// writeLess starts over after a group failed: without its last request, or else
// with fewer steps of its only one.
func (o *Outbox) writeLess(db *database, group []request, cause error) int {
	if len(group) > 1 {
		return o.writeGroup(db, group[:len(group)-1])
	}
	if r := &group[0]; errors.Is(cause, errOverflow) && r.budget > 1 {
		r.budget /= 4
		return o.writeGroup(db, group)
	}
	group[0].done <- cause
	return 1
}

// A txn is the writer's transaction. Its effects on memory are held back until
// it is on disk.
type txn struct {
	reader
	o   *Outbox
	db  *database
	now time.Time

	weight int   // of all changes so far
	start  int   // the weight when the present request began
	budget int   // of the present request
	err    error // the first failure to set or delete a key

	ledgers  map[string]*ledger
	held     []ref // claims that end with the transaction
	settled  []ref // claims that end only if it commits
	events   []*Event
	activity Bucket
}

func (o *Outbox) begin(db *database) *txn {
	// Only the writer changes o.version, so it may read it without the lock.
	return &txn{reader: reader{db.NewTransactionAt(o.version, true)}, o: o, db: db, now: time.Now().UTC(), ledgers: map[string]*ledger{}}
}

func (t *txn) hasRoom() bool { return t.weight-t.start < t.budget }

func (t *txn) put(k []byte, value record) { t.set(k, encode(value, 96), 0) }

// set stores a value, for good if ttl is 0.
func (t *txn) set(k, value []byte, ttl time.Duration) {
	entry := badger.NewEntry(k, value)
	if ttl > 0 {
		entry = entry.WithTTL(ttl)
	}
	t.changed(len(k)+len(value), t.tx.SetEntry(entry))
}

func (t *txn) delete(k []byte) { t.changed(len(k), t.tx.Delete(k)) }

func (t *txn) changed(size int, err error) {
	t.weight += size + keyWeight
	if errors.Is(err, badger.ErrTxnTooBig) {
		err = errOverflow
	}
	if t.err == nil {
		t.err = err
	}
}

func (t *txn) abandon() {
	t.tx.Discard()
	t.o.lapse(t.held)
}

func (t *txn) commit() error {
	o := t.o
	if t.weight == 0 {
		t.abandon()
		return nil
	}
	started := time.Now()
	o.lastVersion++ // even if this fails, since some of it may have been written
	if err := t.db.commit(t.tx, o.lastVersion); err != nil {
		err = fmt.Errorf("write to %s: %w", t.db.dir, err)
		o.guard.fail(err)
		t.abandon()
		return err
	}
	o.metrics.committed(t.events, time.Since(started))
	o.guard.wrote(t.weight, t.db.logPath(t.db.log))

	o.mu.Lock()
	defer o.mu.Unlock()
	o.version = o.lastVersion
	t.db.SetDiscardTs(o.oldestVersion())
	for _, id := range append(t.held, t.settled...) {
		delete(o.claims, id)
	}
	for webhook, l := range t.ledgers {
		o.queue(webhook).note(l)
	}
	o.feedTails(t.events)
	return nil
}

// oldestVersion returns the oldest version that is being read. It needs o.mu.
func (o *Outbox) oldestVersion() uint64 {
	oldest := o.version
	for version := range o.readers {
		oldest = min(oldest, version)
	}
	return oldest
}
