package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sidehook/sidehook/internal/ctxtime"
	"github.com/sidehook/sidehook/outbox"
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
		if err != nil && !ctxtime.Sleep(ctx, 100*time.Millisecond) {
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
