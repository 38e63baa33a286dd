package cluster

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// A change is the next state of a taken item.
type change struct {
	item *item
	to   record
	try  *try // to add to its attempts
	same bool // the stream stays as it is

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
		p, err := q.recordOf(ctx, c)
		if err != nil {
			return err
		}
		// A failed delivery's record holds its event, so it cannot be done without.
		if err = q.l.publish(p); noRoom(err) && c.to.Status != outbox.Failed {
			q.o.crowded.note(err)
			return q.storeWithoutRoom(ctx, c, p)
		} else if err != nil {
			return err
		}
		c.seq = p.seq
	}
	if err := q.removeObsolete(ctx, c); err != nil {
		return err
	}
	if c.stored = true; c.to.Replay && c.to.Status == outbox.Success {
		q.excuseFailures(ctx, &c.to)
	}
	return nil
}

// storeWithoutRoom lets a full stream drain, or its deliveries would be sent
// again and again. A finished one makes room for its record, unless a relay is
// quicker, and the next attempt of another is known to this sender alone.
func (q *queue) storeWithoutRoom(ctx context.Context, c *change, record *post) error {
	if !c.to.Status.Finished() {
		c.to.Status, c.same, c.stored = c.item.Status, true, true
		return nil
	}
	if err := q.removeObsolete(ctx, c); err != nil {
		return err
	}
	_ = q.l.publish(record) // the log has said that history may have gaps
	c.stored = true
	return nil
}

// recordOf joins a change and the attempts so far.
func (q *queue) recordOf(ctx context.Context, c *change) (*post, error) {
	r := c.to
	if c.item.tried {
		before, _, err := q.l.latest(ctx, r.ID)
		if err != nil && !errors.Is(err, outbox.ErrNotFound) {
			return nil, err
		}
		r.Tries = before.Tries
	}
	if c.try != nil {
		// The attempt is there already if only the answer to our last write was lost.
		r.Tries = append(slices.DeleteFunc(r.Tries, func(t try) bool { return !t.Time.IsZero() && t.Time.Equal(c.try.Time) }), *c.try)
		r.Tries = r.Tries[max(len(r.Tries)-shared.KeptAttempts, 0):]
	}
	return q.o.recordPost(q.l, r), nil
}

func (q *queue) removeObsolete(ctx context.Context, c *change) error {
	for _, seq := range c.obsolete() {
		if err := q.l.remove(ctx, seq); err != nil {
			return err
		}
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
	case c.stored && c.same:
		it.record = c.to
	case c.stored:
		it.record, it.records, it.tried = c.to, []uint64{c.seq}, it.tried || c.try != nil
	case c.seq != 0:
		it.records = append(it.records, c.seq)
	}
	if it.cached == 0 {
		it.Event = nil
	}
	q.release(it)
}
