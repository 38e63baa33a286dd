package outbox

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/sidehook/sidehook/internal/units"
)

const (
	// pruneChunk is how many events one transaction removes. Commits wait behind it.
	pruneChunk = 200
	// leastGarbage is not worth rewriting even the smallest store for.
	leastGarbage = int64(256 * units.KiB)
)

// runJanitor opens a store that had no room, and prunes history.
func (o *Outbox) runJanitor() {
	every := min(max(o.config.Retention.Std()/10, time.Second), time.Hour)
	if failed := o.config.FailedRetention.Std(); failed > 0 {
		every = min(every, max(failed/10, time.Second))
	}
	var nextPrune time.Time
	for o.life.Err() == nil {
		err := o.catchUp()
		r := o.guard.check()
		rest, cramped := min(every, time.Minute), o.guard.cramped
		if r.refusals[forDraining] == nil && (r.excess > 0 || !time.Now().Before(nextPrune)) {
			started := time.Now()
			var freed bool
			freed, err = o.tidy(o.life, r)
			nextPrune = time.Now().Add(every)
			if r.excess > 0 && !freed { // all is undelivered, so do not search without pause
				rest, cramped = max(time.Second, 10*time.Since(started)), nil
			}
		} else if r.refusals[forStoring] != nil {
			rest, cramped = time.Second, nil
		}
		if err != nil && o.life.Err() == nil && !errors.Is(err, ErrFull) {
			o.opts.Logger.Error("storage upkeep failed", "error", err)
		}
		select {
		case <-time.After(rest):
		case <-cramped:
		case <-o.life.Done():
		}
	}
}

// catchUp does what a full disk put off at the start.
func (o *Outbox) catchUp() error {
	if o.db == nil { // only this goroutine sets it
		if !o.guard.roomToOpen() {
			return nil
		}
		if err := o.attach(true); err != nil {
			return err
		}
		o.webhookChanges.NotifyAndWait(o.life)
		o.guard.update(func() { o.guard.starting = false })
	}
	if !o.recoveryDue.Load() {
		return nil
	}
	_, err := o.Recover(o.life)
	return err
}

// tidy removes what has expired and, if space is short, the oldest of what is
// delivered. It reports whether it gave space back.
func (o *Outbox) tidy(ctx context.Context, r *reading) (freed bool, err error) {
	now := time.Now()
	rule := pruning{reason: "age", before: now.Add(-o.config.Retention.Std()), goal: 1 << 62}
	if keep := o.config.FailedRetention.Std(); keep > 0 {
		rule.failedBefore = now.Add(-keep)
	}
	garbage, err := o.prune(ctx, rule)
	if err != nil {
		return false, err
	}
	// Reclaiming rewrites the store, so it waits until that pays.
	worthwhile := max(r.size/4, leastGarbage)
	if r.excess > 0 {
		worthwhile = max(r.size/20, leastGarbage)
		rule.reason, rule.before, rule.goal = "space", now.Add(time.Millisecond), r.excess+r.size/10+leastGarbage
		if garbage, err = o.prune(ctx, rule); err != nil {
			return false, err
		}
	}
	if garbage < worthwhile {
		return false, nil
	}
	return true, o.reclaim(ctx)
}

// A pruning says which events may go.
type pruning struct {
	reason string
	// An event may go if it and its deliveries were last touched before this.
	before time.Time
	// A failed delivery keeps its event, unless it failed before this.
	failedBefore time.Time
	// goal is the garbage, in bytes, at which to stop.
	goal int64
}

func (p pruning) allows(deliveries []*delivery) bool {
	delivered := map[string]bool{}
	for _, d := range deliveries {
		if !d.Status.Finished() {
			return false
		}
		delivered[d.Webhook] = delivered[d.Webhook] || d.Status == Success
	}
	for _, d := range deliveries {
		limit := p.before
		if d.Status == Failed && !delivered[d.Webhook] {
			limit = p.failedBefore
		}
		if !d.Updated.Before(limit) {
			return false
		}
	}
	return true
}

// prune removes events, oldest first, and returns the garbage that has built up.
func (o *Outbox) prune(ctx context.Context, p pruning) (int64, error) {
	var garbage counter
	for s := (span{hi: firstID(p.before)}); ; {
		var ids [][]byte
		var expired []ulid.ULID
		err := o.view(ctx, func(r reader) error {
			if _, err := r.get(keyGarbage, &garbage); err != nil || int64(garbage) >= p.goal {
				return err
			}
			ids = r.eventIDs(s, pruneChunk)
			for _, id := range ids {
				deliveries, err := r.deliveriesOf(ulid.ULID(id))
				if err != nil {
					return err
				}
				if p.allows(deliveries) {
					expired = append(expired, ulid.ULID(id))
				}
			}
			return nil
		})
		if err != nil || len(ids) == 0 {
			return int64(garbage), err
		}
		if err := o.remove(ctx, p, expired); err != nil {
			return 0, err
		}
		s = s.after(ids[len(ids)-1])
	}
}

func (o *Outbox) remove(ctx context.Context, p pruning, ids []ulid.ULID) error {
	removed := make([]bool, len(ids))
	err := o.writeSteps(ctx, forDraining, len(ids), func(t *txn, i int) (err error) {
		removed[i], err = t.remove(p, ids[i])
		return err
	})
	if err == nil {
		o.metrics.pruned.WithLabelValues(p.reason).Add(float64(countTrue(removed)))
	}
	return err
}

// remove deletes an event and all that belongs to it, if that is still allowed.
func (t *txn) remove(p pruning, id ulid.ULID) (bool, error) {
	var garbage counter
	if _, err := t.get(keyGarbage, &garbage); err != nil || int64(garbage) >= p.goal {
		return false, err
	}
	deliveries, err := t.deliveriesOf(id)
	if err != nil || !p.allows(deliveries) {
		return false, err
	}
	e, err := t.event(id)
	if err != nil {
		return false, err
	}
	defer t.put(keyGarbage, &garbage)
	drop := func(k []byte) {
		if item, err := t.tx.Get(k); err == nil {
			garbage += counter(item.EstimatedSize())
		}
		t.delete(k)
	}
	// From the last, so that the numbers have no gap if the rest must wait.
	before := t.weight
	for _, d := range slices.Backward(deliveries) {
		if t.weight-before > partWeight/2 {
			return false, nil
		}
		l, err := t.ledger(d.Webhook)
		if err != nil {
			return false, err
		}
		l.stored--
		for n, last := d.attemptNumbers(); n <= last; n++ {
			drop(attemptKey(d.ref, n))
		}
		drop(deliveryKey(d.ref))
		t.delete(d.statusKey())
	}
	for _, k := range indexKeys(id, &e) {
		t.delete(k)
	}
	drop(eventKey(id))
	return true, nil
}

// reclaim gives the space of deleted keys back. Badger frees it only when a
// compaction brings a deletion and its key together, and a quiet store never
// compacts.
func (o *Outbox) reclaim(ctx context.Context) error {
	err := o.write(ctx, forDraining, func(t *txn) error {
		t.delete(keyGarbage)
		t.set(keyFlush, nil, 0)
		return nil
	})
	if err != nil {
		return err
	}
	// Dropping a prefix is the only way to have Badger write out its memory.
	o.writing.Lock()
	err = errors.Join(o.db.DropPrefix(keyFlush), o.db.findLog())
	o.writing.Unlock()
	if err == nil {
		err = o.db.Flatten(1)
	}
	o.guard.update(func() {})
	return err
}

func countTrue(all []bool) (n int) {
	for _, b := range all {
		if b {
			n++
		}
	}
	return n
}
