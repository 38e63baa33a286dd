package outbox

import (
	"context"
	"encoding/json"
	"fmt"
	"time"
)

const (
	// claimScan bounds the queue entries that Claim looks at under the lock.
	claimScan = 4096
	// lookAhead bounds the deleted entries passed in search of the next due time.
	lookAhead = 64
	// claimBytes ends a claim early, so that large events come a few at a time.
	claimBytes = 8 << 20
)

// A queue is what memory holds about a webhook's backlog, whatever its size.
type queue struct {
	// Every entry before cursor is claimed or deleted.
	cursor position
	// No pending, or retrying, delivery is older than these.
	oldest [2]position
	// wake is closed when there may be new work. It is nil if nobody waits.
	wake chan struct{}
}

// A claim keeps a delivery from being handed out or changed under its holder.
type claim struct {
	queue *queue
	due   position
	lease *lease          // nil outside Lead
	txn   *txn            // set if it is the writer that holds it
	data  json.RawMessage // the event's, to elide from the attempt
}

// queue needs o.mu, as do the methods of what it returns.
func (o *Outbox) queue(webhook string) *queue {
	q := o.queues[webhook]
	if q == nil {
		q = &queue{}
		o.queues[webhook] = q
	}
	return q
}

func (q *queue) note(l *ledger) {
	for i := range q.oldest {
		q.oldest[i].lower(l.oldest[i])
	}
	if l.due != lastPosition {
		q.rewind(l.due)
	}
}

// rewind makes Claim look again, from p on.
func (q *queue) rewind(p position) {
	q.cursor.lower(p)
	if q.wake != nil {
		close(q.wake)
		q.wake = nil
	}
}

// Claim waits until some of a webhook's deliveries are due and returns up to
// limit of them, the longest due first. Nobody else gets them until they are
// settled, the Lead that ctx comes from returns, or the process ends. If Claim
// fails it has claimed nothing. It also waits while the disk is too full to
// record an outcome.
func (o *Outbox) Claim(ctx context.Context, webhook string, limit int) ([]Work, error) {
	if limit < 1 {
		return nil, fmt.Errorf("claim of %d deliveries: %w", limit, ErrInvalid)
	}
	holder, _ := ctx.Value(leaseKey{}).(*lease)
	for {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		found, err := o.take(webhook, limit, holder)
		if err != nil {
			return nil, err
		}
		if len(found.claimed) > 0 {
			return o.load(ctx, found.claimed)
		}
		var due <-chan time.Time
		if !found.next.IsZero() {
			// Timers stand still while the machine sleeps, and the clock may be set.
			due = time.After(min(time.Until(found.next), time.Minute))
		}
		select {
		case <-found.wake:
		case <-due:
		case <-ctx.Done():
		case <-o.life.Done():
		}
	}
}

// A haul is the result of one look at a queue.
type haul struct {
	claimed []ref
	next    time.Time // when to look again; zero if only wake will tell
	wake    <-chan struct{}
}

func (o *Outbox) take(webhook string, limit int, holder *lease) (haul, error) {
	var found haul
	o.mu.Lock()
	q := o.queue(webhook)
	if q.wake == nil {
		q.wake = make(chan struct{})
	}
	found.wake = q.wake
	if o.life.Err() == nil && o.guard.refusal(forDraining) != nil {
		o.mu.Unlock()
		found.next = time.Now().Add(time.Second)
		return found, nil
	}
	r, err := o.openReader()
	if err != nil {
		o.mu.Unlock()
		return found, err
	}
	defer o.closeReader(r)
	defer o.mu.Unlock()

	now, from, seen, ahead := time.Now(), q.cursor, 0, 0
	r.walk(span{prefix: namedKey(spaceQueue, webhook, nil), lo: from[:]}, func(rest []byte, live bool) bool {
		p := position(rest)
		if seen++; seen > claimScan || p.time().After(now) {
			if ahead++; live || ahead > lookAhead {
				found.next = p.time()
			}
			return found.next.IsZero()
		}
		q.cursor = p
		if live && o.claims[p.ref()] == nil {
			o.claims[p.ref()] = &claim{queue: q, due: p, lease: holder}
			found.claimed = append(found.claimed, p.ref())
		}
		return len(found.claimed) < limit
	})
	return found, nil
}

// load reads claimed deliveries, and gives back those that it does not return.
func (o *Outbox) load(ctx context.Context, claimed []ref) ([]Work, error) {
	work := make([]Work, 0, len(claimed))
	err := o.view(ctx, func(r reader) error {
		for size := 0; len(work) < len(claimed) && size < claimBytes; {
			d, err := r.delivery(claimed[len(work)])
			if err != nil {
				return err
			}
			e, err := r.event(d.ref.event())
			if err != nil {
				return err
			}
			work = append(work, Work{Delivery: d.export(), Event: e})
			size += len(e.Data)
		}
		return nil
	})
	if err != nil {
		work = nil
	}
	o.lapse(claimed[len(work):])
	o.mu.Lock()
	defer o.mu.Unlock()
	for i, w := range work {
		if c := o.claims[claimed[i]]; c != nil {
			c.data = w.Event.Data
		}
	}
	return work, err
}

// hold claims d for the length of the transaction, unless it is being sent.
func (t *txn) hold(d *delivery) bool {
	o := t.o
	o.mu.Lock()
	defer o.mu.Unlock()
	if c := o.claims[d.ref]; c != nil {
		return c.txn == t
	}
	o.claims[d.ref] = &claim{queue: o.queue(d.Webhook), due: d.due(), txn: t}
	t.held = append(t.held, d.ref)
	return true
}

// lapse ends claims whose deliveries have not changed.
func (o *Outbox) lapse(ids []ref) {
	if len(ids) == 0 {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, id := range ids {
		if c := o.claims[id]; c != nil {
			delete(o.claims, id)
			c.queue.rewind(c.due)
		}
	}
}

// A lease is one run of Lead's work.
type lease struct{ ended chan struct{} }

type leaseKey struct{}

// Lead runs work once no other call holds name, and returns when work does, or
// when ctx ends first. What work claimed and did not settle is then due again.
// A cluster gives the name to one node at a time; on a single machine work
// normally starts at once.
func (o *Outbox) Lead(ctx context.Context, name string, work func(context.Context)) {
	mine := &lease{ended: make(chan struct{})}
	for {
		other, taken := o.leases.LoadOrStore(name, mine)
		if !taken {
			break
		}
		select {
		case <-other.(*lease).ended:
		case <-ctx.Done():
			return
		}
	}
	defer func() {
		var left []ref
		o.mu.Lock()
		for id, c := range o.claims {
			if c.lease == mine {
				left = append(left, id)
			}
		}
		o.mu.Unlock()
		o.lapse(left)
		o.leases.Delete(name)
		close(mine.ended)
	}()
	work(context.WithValue(ctx, leaseKey{}, mine))
}
