package outbox

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// Settle records how claimed deliveries went and ends their claims. It uses the
// reserve of a full store, since draining is what makes room. An outcome for a
// delivery that is finished already is ignored. If Settle fails, the deliveries
// are due again as they were.
func (o *Outbox) Settle(ctx context.Context, outcomes ...Outcome) error {
	ids := make([]ref, len(outcomes))
	attempts := make([]*attempt, len(outcomes))
	var invalid error
	for i, outcome := range outcomes {
		id, err := parseRef(outcome.Delivery)
		if s := outcome.Status; s == Merged || s != "" && !slices.Contains(statuses, s) {
			err = fmt.Errorf("outcome %q: %w", s, ErrInvalid)
		}
		ids[i], attempts[i], invalid = id, o.condense(id, outcome.Attempt), errors.Join(invalid, err)
	}
	err := invalid
	if err == nil {
		err = o.writeSteps(ctx, forDraining, len(ids), func(t *txn, i int) error {
			return t.settle(ids[i], outcomes[i], attempts[i])
		})
	}
	if err != nil {
		o.lapse(ids)
	}
	return err
}

// condense cuts an attempt down to what is stored.
func (o *Outbox) condense(id ref, a *Attempt) *attempt {
	if a == nil {
		return nil
	}
	var data []byte
	o.mu.Lock()
	if c := o.claims[id]; c != nil {
		data = c.data
	}
	o.mu.Unlock()
	stored := &attempt{Attempt: *a, body: shared.Elide(a.RequestBody, data)}
	stored.Error = shared.Clip(a.Error, shared.MaxError)
	stored.ResponseBody = shared.Clip(a.ResponseBody, shared.MaxResponseBody)
	return stored
}

func (t *txn) settle(id ref, outcome Outcome, a *attempt) error {
	d, err := t.delivery(id)
	if errors.Is(err, ErrNotFound) || err == nil && d.Status.Finished() {
		return nil
	} else if err != nil {
		return err
	}
	l, err := t.ledger(d.Webhook)
	if err != nil {
		return err
	}
	if !t.hold(d) {
		t.settled = append(t.settled, id)
	}
	was := *d
	if a != nil {
		t.record(d, l, a, outcome.Status)
	}
	switch {
	case outcome.Status != "" && outcome.Status.Finished():
		return t.finish(d, &was, outcome.Status)
	case !d.successor.none():
		return t.giveWay(d, &was)
	case outcome.Status != "":
		d.Status = outcome.Status
	}
	if !outcome.NextAttempt.IsZero() {
		d.NextAttempt = outcome.NextAttempt
	}
	return t.requeue(d, &was)
}

// requeue saves a delivery that was claimed or held. The queue's cursor may
// have passed it meanwhile, even if it has not moved.
func (t *txn) requeue(d, was *delivery) error {
	if err := t.save(d, was); err != nil {
		return err
	}
	t.ledgers[d.Webhook].due.lower(d.due())
	return nil
}

// giveWay merges d into the delivery that came while it was being sent.
func (t *txn) giveWay(d, was *delivery) error {
	if err := t.finish(d, was, Merged); err != nil {
		return err
	}
	err := t.update(d.successor, func(next *delivery) { next.Replaces += d.Replaces + 1 })
	if errors.Is(err, ErrNotFound) { // sent and pruned already
		return nil
	}
	return err
}

func (t *txn) record(d *delivery, l *ledger, a *attempt, status Status) {
	if status != "" {
		d.Attempts++
	}
	d.recorded++
	d.Updated, d.LastStatus, d.LastError = t.now, a.Status, a.Error
	t.put(attemptKey(d.ref, d.recorded), a)
	if d.recorded > shared.KeptAttempts {
		t.delete(attemptKey(d.ref, d.recorded-shared.KeptAttempts))
	}
	l.Attempts++
	l.Duration += a.Duration
	if status == Success {
		l.LastSuccess = t.now
		t.activity.Successes++
	} else {
		l.Failures++
		l.LastFailure = t.now
		t.activity.Failures++
	}
}

// attemptNumbers returns the first and last of the attempts that are kept.
func (d *delivery) attemptNumbers() (first, last int) {
	return max(d.recorded-shared.KeptAttempts, 0) + 1, d.recorded
}

// Enqueue makes new deliveries of stored events, in order.
func (o *Outbox) Enqueue(ctx context.Context, replays ...Replay) ([]Delivery, error) {
	for _, replay := range replays {
		if err := checkRoutes(replay.Routes); err != nil {
			return nil, err
		}
	}
	made := make([][]Delivery, len(replays))
	err := o.writeSteps(ctx, forStoring, len(replays), func(t *txn, i int) (err error) {
		made[i], err = t.replay(replays[i])
		return err
	})
	if err != nil {
		return nil, err
	}
	return slices.Concat(made...), nil
}

func (t *txn) replay(replay Replay) ([]Delivery, error) {
	id, err := parseEventID(replay.Event)
	if err != nil {
		return nil, err
	}
	e, err := t.event(id)
	if err != nil {
		return nil, err
	}
	earlier, err := t.deliveriesOf(id)
	if err != nil {
		return nil, err
	}
	var made []Delivery
	for i, route := range replay.Routes {
		d, err := t.add(newRef(id, uint32(len(earlier)+i+1)), e.Type, route, true)
		if err != nil {
			return nil, err
		}
		made = append(made, d.export())
	}
	return made, nil
}

// Retry makes a delivery due now. A finished one becomes pending again, at the
// end of its lane, and its attempts go on counting. One that succeeded is
// refused with ErrConflict, and one that is being sent is left alone.
func (o *Outbox) Retry(ctx context.Context, id string) (Delivery, error) {
	parsed, err := parseRef(id)
	if err != nil {
		return Delivery{}, err
	}
	var d *delivery
	err = o.write(ctx, forDraining, func(t *txn) (err error) {
		if d, err = t.delivery(parsed); err != nil {
			return err
		}
		return t.retry(d)
	})
	if err != nil {
		return Delivery{}, err
	}
	return d.export(), nil
}

func (t *txn) retry(d *delivery) error {
	was := *d
	switch {
	case d.Status == Success:
		return fmt.Errorf("%w: delivery %s has succeeded; replay its event to send it again", ErrConflict, d.ref)
	case d.Status.Finished():
		d.Status, d.successor = Pending, ref{}
		if err := t.joinLane(d); err != nil {
			return err
		}
	case !t.hold(d):
		return nil
	}
	d.Updated, d.NextAttempt = t.now, t.now
	return t.requeue(d, &was)
}

// Skip marks a webhook's backlog as skipped, except what is being sent, and
// returns how many deliveries that was. They can still be retried or replayed.
func (o *Outbox) Skip(ctx context.Context, webhook string) (int, error) {
	const chunk = 1000
	total := 0
	end := newPosition(time.Now().Add(1), ref{})
	backlog := [][]byte{byStatusPrefix(webhook, Pending), byStatusPrefix(webhook, Retrying)}
	// Newest first, or each skip would set free the next delivery in its lane.
	for s := (span{hi: end[:], reverse: true}); ; {
		var ages [][]byte
		err := o.view(ctx, func(r reader) error {
			ages = r.merged(backlog, s, chunk)
			return nil
		})
		if err != nil || len(ages) == 0 {
			return total, err
		}
		skipped := make([]bool, len(ages))
		err = o.writeSteps(ctx, forDraining, len(ages), func(t *txn, i int) (err error) {
			skipped[i], err = t.skip(position(ages[i]).ref())
			return err
		})
		if err != nil {
			return total, err
		}
		total += countTrue(skipped)
		s = s.after(ages[len(ages)-1])
	}
}

func (t *txn) skip(id ref) (bool, error) {
	d, err := t.delivery(id)
	if err != nil || d.Status.Finished() || !t.hold(d) {
		return false, err
	}
	was := *d
	return true, t.finish(d, &was, Skipped)
}
