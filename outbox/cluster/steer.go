package cluster

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sidehook/sidehook/outbox"
)

// orderTimeout bounds an order, such as to skip a very long backlog.
const orderTimeout = 10 * time.Minute

// Enqueue makes new deliveries of stored events, in order.
func (o *Outbox) Enqueue(ctx context.Context, replays ...outbox.Replay) ([]outbox.Delivery, error) {
	l, err := o.link(ctx)
	if err != nil {
		return nil, err
	}
	var made []outbox.Delivery
	for chunk := range slices.Chunk(replays, parallel) {
		var records []record
		webhooks, now := map[string]bool{}, time.Now().UTC()
		for _, replay := range chunk {
			e, err := o.Event(ctx, replay.Event)
			if err != nil {
				return nil, err
			}
			for _, route := range replay.Routes {
				r := newRecord(&e, strings.ToLower(rand.Text()[:suffixSize]), route, now)
				r.Replay, webhooks[route.Webhook] = true, true
				records, made = append(records, r), append(made, r.Delivery)
			}
		}
		if webhooks[""] {
			return nil, fmt.Errorf("a route without a webhook is %w", outbox.ErrInvalid)
		}
		if err := o.counts.introduce(ctx, l, webhooks); err != nil {
			return nil, err
		}
		bag := postbag{l: l}
		for _, r := range records {
			bag.add(l.queuePost(r))
		}
		if err := bag.flush(); err != nil {
			return nil, err
		}
	}
	return made, nil
}

// Retry makes a delivery due now, whichever node sends for its webhook.
func (o *Outbox) Retry(ctx context.Context, id string) (outbox.Delivery, error) {
	l, err := o.link(ctx)
	if err != nil {
		return outbox.Delivery{}, err
	}
	r, seq, err := l.latest(ctx, id)
	switch {
	case err != nil:
	case r.Status == outbox.Success:
		err = fmt.Errorf("%w: delivery %s has succeeded; replay its event to send it again", outbox.ErrConflict, id)
	case r.Status.Finished():
		err = o.requeue(ctx, l, &r, seq)
	default:
		if _, err = o.give(ctx, l, r.Webhook, order{Retry: id}); err == nil {
			r, _, err = l.latest(ctx, id)
		}
	}
	return r.Delivery, err
}

// requeue puts a finished delivery, whose record is at seq, back in the backlog.
func (o *Outbox) requeue(ctx context.Context, l *link, r *record, seq uint64) error {
	if r.Event == nil {
		e, err := o.Event(ctx, r.EventID)
		if err != nil {
			return err
		}
		r.Event = &e
	}
	was, now := r.Status, time.Now().UTC()
	r.Status, r.Updated, r.NextAttempt, r.ReplacedBy, r.Group = outbox.Pending, now, now, "", ""
	p := l.queuePost(*r)
	p.unless = p.subject
	if err := l.publish(p); err != nil {
		return err
	}
	if p.seq == 0 {
		return fmt.Errorf("%w: delivery %s is changing just now; try again", outbox.ErrConflict, r.ID)
	}
	o.counts.addStats(r.Webhook, finished(was, -1))
	return l.remove(ctx, seq)
}

// Skip marks a webhook's backlog as skipped, whichever node sends for it.
func (o *Outbox) Skip(ctx context.Context, webhook string) (int, error) {
	l, err := o.link(ctx)
	if err != nil || webhook == "" {
		return 0, err
	}
	return o.give(ctx, l, webhook, order{Skip: true})
}

// An order is a change that only a webhook's queue can make safely, since it
// knows what is being sent.
type order struct {
	Retry string `json:"retry,omitempty"`
	Skip  bool   `json:"skip,omitempty"`
}

type orderResult struct {
	Count int    `json:"count"`
	Error string `json:"error,omitempty"`
}

// give has the node that runs the webhook's queue carry out an order. If there
// is none, it runs a queue of its own for the purpose.
func (o *Outbox) give(ctx context.Context, l *link, webhook string, what order) (int, error) {
	timeout := orderTimeout
	if !what.Skip {
		timeout = settleTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	reply, err := l.nc.RequestWithContext(ctx, l.subject("order", token(webhook)), pack(what, nil))
	if errors.Is(err, nats.ErrNoResponders) {
		life, end := both(ctx, l.life)
		q := o.newQueue(life, l, webhook)
		var running sync.WaitGroup
		running.Go(q.run)
		defer running.Wait()
		defer end()
		return q.obey(what)
	}
	var result orderResult
	if err == nil {
		err = json.Unmarshal(reply.Data, &result)
	}
	if result.Error != "" {
		err = errors.New(result.Error)
	}
	return result.Count, unavailable(err)
}

// listen takes orders until stop is called.
func (q *queue) listen() (stop func(), err error) {
	sub, err := q.l.nc.QueueSubscribe(q.l.subject("order", token(q.webhook)), "senders", func(m *nats.Msg) {
		var what order
		var result orderResult
		err := json.Unmarshal(m.Data, &what)
		if err == nil {
			result.Count, err = q.obey(what)
		}
		if err != nil {
			result.Error = err.Error()
		}
		_ = m.Respond(pack(result, nil)) // the caller has a timeout
	})
	return func() { _ = sub.Unsubscribe() }, unavailable(err)
}

func (q *queue) obey(what order) (int, error) {
	defer func() { _ = q.o.flushCounts(q.life) }() // so that the caller's node shows the result
	if what.Skip {
		return q.skip()
	}
	var changes []*change
	err := q.until(q.life, func() (bool, time.Time) {
		if it := q.items[what.Retry]; q.caughtUp && it != nil && q.take(it) {
			c := &change{item: it, to: it.record}
			c.to.Updated = time.Now().UTC()
			c.to.NextAttempt, changes = c.to.Updated, append(changes, c)
		}
		return q.caughtUp, time.Time{}
	})
	return len(changes), errors.Join(err, storeAll(q.life, changes))
}

// skip finishes, window by window, what is in the backlog now and is not being sent.
func (q *queue) skip() (count int, err error) {
	q.update(func() { q.skipping++ })
	defer q.update(func() { q.skipping-- })
	last, err := q.l.get(q.life, q.l.deliveries(), selector{LastFor: q.filter(outbox.Pending, queued)})
	for done := false; err == nil && !done; {
		var changes []*change
		err = q.until(q.life, func() (bool, time.Time) {
			if done = q.read >= last.Seq; done || len(q.items) >= q.o.windowSize {
				changes = q.takeToSkip(last.Seq)
			}
			return done || len(changes) > 0, time.Time{}
		})
		if err == nil {
			err = storeAll(q.life, changes)
		}
		if err == nil {
			count += len(changes)
		}
	}
	return count, err
}

// takeToSkip needs q.mu.
func (q *queue) takeToSkip(last uint64) (changes []*change) {
	for _, it := range q.items {
		if it.seq <= last && q.take(it) {
			c := &change{item: it, to: it.record}
			c.finish(outbox.Skipped)
			changes = append(changes, c)
		}
	}
	slices.SortFunc(changes, func(a, b *change) int { return bySeq(a.item, b.item) })
	return changes
}
