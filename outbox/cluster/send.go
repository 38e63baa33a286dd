package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// settleTimeout lets an outcome outlast the election of a stream's leader.
const settleTimeout = 10 * time.Second

// Claim is for the node that holds the webhook's name, under Lead. It sees the
// webhook's oldest 20,000 unfinished deliveries.
func (o *Outbox) Claim(ctx context.Context, webhook string, limit int) ([]outbox.Work, error) {
	if limit < 1 {
		return nil, fmt.Errorf("claim of %d deliveries: %w", limit, outbox.ErrInvalid)
	}
	for {
		q, err := o.queueFor(ctx, webhook)
		var work []outbox.Work
		if err == nil {
			work, err = q.claim(ctx, limit)
		}
		if len(work) > 0 || err != nil && !errors.Is(err, outbox.ErrUnavailable) {
			return work, err
		}
		if err != nil && !sleep(ctx, 100*time.Millisecond) {
			return nil, ctx.Err()
		}
	}
}

// queueFor returns the webhook's queue, and starts it for the length of the
// caller's tenure if need be.
func (o *Outbox) queueFor(ctx context.Context, webhook string) (*queue, error) {
	l, err := o.link(ctx)
	if err != nil {
		return nil, err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	life, running := l.life, &o.busy
	if t, ok := ctx.Value(tenureKey{}).(*tenure); ok {
		life, running = t.life, &t.running
	}
	if q := o.queues[webhook]; q != nil && q.life.Err() == nil {
		return q, nil
	} else if life.Err() != nil {
		return nil, errQueueEnded
	}
	q := o.newQueue(life, l, webhook)
	stopListening, err := q.listen()
	if err != nil {
		return nil, err
	}
	o.queues[webhook] = q
	running.Go(func() {
		q.run()
		stopListening()
		o.forget(q)
	})
	return q, nil
}

func (o *Outbox) forget(q *queue) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.queues[q.webhook] == q {
		delete(o.queues, q.webhook)
	}
	for id, it := range o.claims {
		if it.queue == q {
			delete(o.claims, id)
		}
	}
}

func (q *queue) claim(ctx context.Context, limit int) ([]outbox.Work, error) {
	var due []*item
	err := q.until(ctx, func() (ok bool, next time.Time) {
		// Until the backlog is in view, one might be sent that a later one replaces.
		if q.caughtUp && q.skipping == 0 {
			due, next = q.takeDue(time.Now(), limit)
		}
		return len(due) > 0, next
	})
	if err == nil {
		err = each(due, func(it *item) error { return q.readEvent(ctx, it) })
	}
	var work []outbox.Work
	q.update(func() {
		q.o.mu.Lock()
		defer q.o.mu.Unlock()
		for _, it := range due {
			switch {
			case err != nil:
				q.release(it)
			case it.Event == nil: // someone else has finished it
				q.drop(it)
			default:
				work, q.o.claims[it.ID] = append(work, outbox.Work{Delivery: it.Delivery, Event: *it.Event}), it
			}
		}
	})
	return work, err
}

func (q *queue) readEvent(ctx context.Context, it *item) error {
	if it.Event != nil {
		return nil
	}
	m, err := q.l.get(ctx, q.l.deliveries(), selector{Seq: it.seq})
	if m.Seq == 0 {
		return err
	}
	r, err := unpackRecord(m.Data)
	it.Event = r.Event
	return err
}

// Settle records outcomes, trying for ten seconds if the cluster is slow to take
// them. It ignores those whose claims have lapsed.
func (o *Outbox) Settle(ctx context.Context, outcomes ...outbox.Outcome) error {
	if o.life.Err() != nil {
		return outbox.ErrClosed
	}
	var invalid error
	var changes []*change
	for _, outcome := range outcomes {
		if s := outcome.Status; s == outbox.Merged || s != "" && !slices.Contains(statuses, s) {
			invalid, outcome = fmt.Errorf("outcome %q: %w", s, outbox.ErrInvalid), outbox.Outcome{Delivery: outcome.Delivery}
		}
		o.mu.Lock()
		it := o.claims[outcome.Delivery]
		delete(o.claims, outcome.Delivery)
		o.mu.Unlock()
		if it != nil {
			changes = append(changes, it.queue.changeFor(it, outcome))
		}
	}
	ctx, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	return errors.Join(invalid, storeAll(ctx, changes))
}

// A change is the next state of a taken item.
type change struct {
	item *item
	to   record
	try  *try // to add to its attempts
	same bool // nothing needs storing

	seq    uint64 // of the record, once stored
	stored bool
}

func newTry(a outbox.Attempt, data []byte) try {
	t := try{Attempt: a, Body: shared.Elide(a.RequestBody, data)}
	t.RequestBody, t.Error, t.ResponseBody = "", shared.Clip(a.Error, shared.MaxError), shared.Clip(a.ResponseBody, shared.MaxResponseBody)
	return t
}

func (q *queue) changeFor(it *item, outcome outbox.Outcome) *change {
	q.mu.Lock()
	defer q.mu.Unlock()
	c := &change{item: it, to: it.record}
	if a := outcome.Attempt; a != nil {
		c.try = new(newTry(*a, it.Event.Data))
		c.to.Updated, c.to.LastStatus, c.to.LastError = time.Now().UTC(), a.Status, c.try.Error
		if outcome.Status != "" {
			c.to.Attempts++
		}
	}
	switch {
	case outcome.Status != "" && outcome.Status.Finished():
		c.finish(outcome.Status)
		return c
	case it.successor != nil:
		c.giveWay(it.successor)
		return c
	case outcome.Status != "":
		c.to.Status = outcome.Status
	}
	if !outcome.NextAttempt.IsZero() {
		c.to.NextAttempt = outcome.NextAttempt.UTC()
	}
	c.same = c.try == nil && c.to.Status == it.Status && outcome.NextAttempt.IsZero()
	return c
}

func (c *change) finish(status outbox.Status) {
	c.to.Status, c.to.Updated, c.to.NextAttempt, c.to.Group = status, time.Now().UTC(), time.Time{}, ""
}

func (c *change) giveWay(successor *item) {
	c.finish(outbox.Merged)
	c.to.ReplacedBy = successor.ID
}

// storeAll stores changes, and gives their items back to their windows, changed
// or not, in one step for those of one queue.
func storeAll(ctx context.Context, changes []*change) error {
	err := each(changes, func(c *change) error {
		q := c.item.queue
		ctx, cancel := both(ctx, q.life)
		defer cancel()
		return persist(ctx, func() error { return q.store(ctx, c) })
	})
	for len(changes) > 0 {
		q := changes[0].item.queue
		q.update(func() {
			for ; len(changes) > 0 && changes[0].item.queue == q; changes = changes[1:] {
				q.apply(changes[0])
			}
		})
	}
	return err
}

// store writes the new record before it removes anything, and the queued message
// goes last, so that a crash can at worst have the delivery sent again.
func (q *queue) store(ctx context.Context, c *change) error {
	if !c.same && c.seq == 0 {
		r := c.to
		if c.item.tried {
			before, _, err := q.l.latest(ctx, r.ID)
			if err != nil && !errors.Is(err, outbox.ErrNotFound) {
				return err
			}
			r.Tries = before.Tries
		}
		if c.try != nil {
			// The attempt is there already if only the answer to our last write was lost.
			r.Tries = append(slices.DeleteFunc(r.Tries, func(t try) bool { return !t.Time.IsZero() && t.Time.Equal(c.try.Time) }), *c.try)
			r.Tries = r.Tries[max(len(r.Tries)-shared.KeptAttempts, 0):]
		}
		p := q.o.recordPost(q.l, r)
		if err := q.l.publish(p); err != nil {
			return err
		}
		c.seq = p.seq
	}
	for _, seq := range c.obsolete() {
		if err := q.l.remove(ctx, seq); err != nil {
			return err
		}
	}
	if c.stored = true; c.to.Replay && c.to.Status == outbox.Success {
		q.excuseFailures(ctx, &c.to)
	}
	return nil
}

// obsolete lists the messages to remove. A record with the same status has been
// replaced by the stream itself.
func (c *change) obsolete() []uint64 {
	switch it := c.item; {
	case c.to.Status.Finished():
		return append(slices.Clone(it.records), it.seq)
	case c.same || len(it.records) == 1 && it.Status == c.to.Status:
		return nil
	default:
		return it.records
	}
}

// excuseFailures lets retention take the failures that a replay has made up for.
// If it cannot, they only stay longer.
func (q *queue) excuseFailures(ctx context.Context, replay *record) {
	failures := address{status: outbox.Failed, webhook: q.webhook, event: replay.EventID}
	var posts []*post
	_ = q.l.scan(ctx, stretch{stream: q.l.deliveries(), filter: q.l.deliverySubject(failures)}, func(m message) error {
		posts = append(posts, &post{subject: m.Subject, body: m.Data, ttl: q.o.retention()})
		return nil
	})
	_ = q.l.publish(posts...)
}

// apply needs q.mu.
func (q *queue) apply(c *change) {
	it := c.item
	if c.stored && c.try != nil {
		q.o.counts.addAttempt(q.webhook, c.try.Duration, c.to.Status == outbox.Success)
	}
	switch {
	case c.stored && c.to.Status.Finished():
		q.o.counts.addStats(q.webhook, finished(c.to.Status, 1))
		q.drop(it)
		return
	case c.stored && !c.same:
		it.record, it.records, it.tried = c.to, []uint64{c.seq}, it.tried || c.try != nil
	case c.seq != 0:
		it.records = append(it.records, c.seq)
	}
	if it.cached == 0 {
		it.Event = nil
	}
	q.release(it)
}
