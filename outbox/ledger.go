package outbox

import (
	"errors"
	"time"

	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// A delivery is a Delivery as stored. It is in its webhook's queue while it is
// unfinished and first in its lane.
type delivery struct {
	Delivery
	ref      ref
	recorded int // attempts stored, counting those that Attempts does not

	// A lane is a linked list of unfinished deliveries, so that finding the
	// next one is a single read however many came before.
	lane       digest
	prev, next ref

	group     digest
	successor ref       // the next delivery of the debounce group
	first     time.Time // when the first delivery that this one stands for was made
}

func (d *delivery) export() Delivery {
	out := d.Delivery
	out.ID = d.ref.String()
	out.EventID = out.ID[:26]
	if d.Status == Merged {
		out.ReplacedBy = d.successor.String()
	}
	return out
}

func (d *delivery) queued() bool  { return !d.Status.Finished() && d.prev.none() }
func (d *delivery) due() position { return newPosition(d.NextAttempt, d.ref) }
func (d *delivery) age() position { return newPosition(d.Created, d.ref) }

func (d *delivery) queueKey() []byte {
	due := d.due()
	return namedKey(spaceQueue, d.Webhook, due[:])
}

func (d *delivery) statusKey() []byte {
	age := d.age()
	return append(byStatusPrefix(d.Webhook, d.Status), age[:]...)
}

func (d *delivery) laneKey() []byte  { return namedKey(spaceLane, d.Webhook, d.lane[:]) }
func (d *delivery) groupKey() []byte { return namedKey(spaceDebounce, d.Webhook, d.group[:]) }

// A ledger is what one transaction did to one webhook.
type ledger struct {
	tally
	due    position    // the earliest entry put in the queue
	oldest [2]position // the earliest made pending, and retrying
}

func (t *txn) ledger(webhook string) (*ledger, error) {
	if l := t.ledgers[webhook]; l != nil {
		return l, nil
	}
	l := &ledger{due: lastPosition, oldest: [2]position{lastPosition, lastPosition}}
	if _, err := t.get(namedKey(spaceTally, webhook, nil), &l.tally); err != nil {
		return nil, err
	}
	t.ledgers[webhook] = l
	return l, nil
}

// save stores d and brings the queue, the status index and the tally in line
// with it. was is d as it was read, or nil if it is new.
func (t *txn) save(d, was *delivery) error {
	l, err := t.ledger(d.Webhook)
	if err != nil {
		return err
	}
	if was == nil {
		l.stored++
	} else if was.Status != d.Status {
		*l.count(was.Status)--
		t.delete(was.statusKey())
	}
	if was == nil || was.Status != d.Status {
		*l.count(d.Status)++
		t.set(d.statusKey(), nil, 0)
		if !d.Status.Finished() {
			l.oldest[statusCode(d.Status)].lower(d.age())
		}
	}
	wasQueued := was != nil && was.queued()
	stays := wasQueued && d.queued() && was.due() == d.due()
	if wasQueued && !stays {
		t.delete(was.queueKey())
	}
	if d.queued() && !stays {
		t.set(d.queueKey(), nil, 0)
		l.due.lower(d.due())
	}
	t.put(deliveryKey(d.ref), d)
	return nil
}

// update changes a stored delivery.
func (t *txn) update(id ref, change func(*delivery)) error {
	d, err := t.delivery(id)
	if err != nil {
		return err
	}
	was := *d
	change(d)
	return t.save(d, &was)
}

// add makes a delivery.
func (t *txn) add(id ref, eventType string, route Route, replay bool) (*delivery, error) {
	d := &delivery{ref: id, lane: digestOf(route.Lane), group: digestOf(route.Debounce)}
	d.Delivery = Delivery{
		EventType: eventType, Webhook: route.Webhook, Status: Pending, Replay: replay,
		Created: t.now, Updated: t.now, NextAttempt: t.now,
	}
	if !d.group.none() {
		if err := t.debounce(d); err != nil {
			return nil, err
		}
		d.NextAttempt = shared.DebounceDue(t.now, d.first, route.Wait, route.MaxWait)
	}
	if err := t.joinLane(d); err != nil {
		return nil, err
	}
	return d, t.save(d, nil)
}

// debounce makes d the newest of its group, in place of the one before. If that
// one is being sent it may go through, and gives way only if it does not.
func (t *txn) debounce(d *delivery) error {
	d.first = t.now
	var before ref
	found, err := t.get(d.groupKey(), &before)
	if t.put(d.groupKey(), &d.ref); !found {
		return err
	}
	old, err := t.delivery(before)
	if err != nil {
		return err
	}
	was := *old
	old.successor = d.ref
	if !t.hold(old) {
		return t.save(old, &was)
	}
	d.Replaces = old.Replaces + 1
	if old.Status == Pending {
		d.first = old.first
	}
	return t.finish(old, &was, Merged)
}

// finish takes d out of the backlog. The transaction must hold it.
func (t *txn) finish(d, was *delivery, status Status) error {
	if err := t.leaveLane(d); err != nil {
		return err
	}
	if !d.group.none() && d.successor.none() {
		t.delete(d.groupKey())
	}
	d.group = digest{}
	d.Status, d.Updated, d.NextAttempt = status, t.now, time.Time{}
	return t.save(d, was)
}

func (t *txn) joinLane(d *delivery) error {
	if d.lane.none() {
		return nil
	}
	found, err := t.get(d.laneKey(), &d.prev)
	if t.put(d.laneKey(), &d.ref); !found {
		return err
	}
	return t.update(d.prev, func(last *delivery) { last.next = d.ref })
}

func (t *txn) leaveLane(d *delivery) (err error) {
	prev, next := d.prev, d.next
	d.prev, d.next = ref{}, ref{}
	if !prev.none() {
		err = t.update(prev, func(p *delivery) { p.next = next })
	}
	switch {
	case !next.none():
		return errors.Join(err, t.update(next, func(n *delivery) {
			// At its old due time it would send the queue's cursor far back.
			if n.prev = prev; prev.none() && n.NextAttempt.Before(t.now) {
				n.NextAttempt = t.now
			}
		}))
	case !prev.none():
		t.put(d.laneKey(), &prev)
	case !d.lane.none():
		t.delete(d.laneKey())
	}
	return err
}
