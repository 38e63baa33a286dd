package outbox

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/sidehook/sidehook/outbox/internal/shared"
)

const (
	maxTrailText    = 1024
	maxTrailDropped = 100
)

// SetRouter names the function that says where each committed event goes. It
// runs on the committing goroutine, so it must be safe for concurrent use.
// Until it is set, events are stored without deliveries.
func (o *Outbox) SetRouter(route func(*Event) []Route) { o.router.Store(&route) }

// Commit stores events with their deliveries and state, and returns once they
// are synced. A commit that settles an intent may use the reserve of a full
// store, because the CMS has accepted that write already.
//
// Up to 1 MiB is one transaction. A larger commit is stored in parts, events
// first and the intent last, so a crash between parts leaves a notice; a repeat
// under the same idempotency key stores only what is missing. If a later part
// fails, the error comes with a receipt for the events that were stored.
func (o *Outbox) Commit(ctx context.Context, c Commit) (Receipt, error) {
	p := forStoring
	if c.Settles != "" {
		p = forDraining
	}
	job, err := o.plan(c)
	if err != nil {
		return Receipt{}, err
	}
	var at progress
	for !at.done {
		from := at
		err := o.write(ctx, p, func(t *txn) error {
			at = from
			return job.apply(t, &at)
		})
		if err != nil {
			return from.receipt(), err
		}
		ctx, p = context.WithoutCancel(ctx), forDraining // what is begun is finished
	}
	return at.receipt(), nil
}

// A plan is a commit with all the work done that need not hold up the writer.
type plan struct {
	Commit
	events      []plannedEvent
	stateKeys   []string
	fingerprint string
	intent      []byte // its key
}

type plannedEvent struct {
	Event
	id     ulid.ULID
	given  bool // the caller chose the id, so the event may be stored already
	value  []byte
	routes []Route
}

// progress is how far a commit has come.
type progress struct {
	ids                    []byte // of the events stored, back to back
	states                 int
	begun, done, duplicate bool
}

func (at progress) receipt() Receipt {
	out := Receipt{Duplicate: at.duplicate}
	for id := range slices.Chunk(at.ids, idSize) {
		out.IDs = append(out.IDs, ulid.ULID(id).String())
	}
	return out
}

func (o *Outbox) plan(c Commit) (*plan, error) {
	job := &plan{Commit: c, events: make([]plannedEvent, len(c.Events)), stateKeys: slices.Sorted(maps.Keys(c.State))}
	if err := checkCommit(c); err != nil {
		return nil, err
	}
	if c.Settles != "" {
		id, err := ulid.ParseStrict(c.Settles)
		if err != nil {
			return nil, fmt.Errorf("intent %.40q: %w", c.Settles, ErrInvalid)
		}
		job.intent = key(spaceIntent, id[:])
	}
	route := o.router.Load()
	for i := range job.events {
		e := &job.events[i]
		if err := o.prepare(e, c.Events[i]); err != nil {
			return nil, err
		}
		if route != nil && *route != nil {
			e.routes = (*route)(&e.Event)
		}
		if err := checkRoutes(e.routes); err != nil {
			return nil, err
		}
	}
	if c.IdempotencyKey != "" {
		sum := shared.NewFingerprint()
		for _, e := range c.Events {
			sum.Add(e.Type, e.Key, e.Data)
		}
		job.fingerprint = string(sum.Sum(nil))
	}
	return job, nil
}

func checkCommit(c Commit) error {
	err := errors.Join(
		checkSize("the number of events", len(c.Events), MaxEvents),
		checkSize("the idempotency key", len(c.IdempotencyKey), MaxKeySize))
	for k, value := range c.State {
		if err == nil {
			err = errors.Join(checkSize("a state key", len(k), MaxKeySize), checkSize("a state value", len(value), MaxEventSize))
		}
	}
	return err
}

func checkRoutes(routes []Route) error {
	for _, route := range routes {
		if err := checkName("the webhook's id", route.Webhook); err != nil {
			return err
		}
	}
	return checkSize("the number of webhooks for one event", len(routes), MaxRoutes)
}

// prepare checks, completes and encodes an event.
func (o *Outbox) prepare(p *plannedEvent, e Event) error {
	if e.Site == "" {
		e.Site = o.opts.Site
	}
	err := errors.Join(
		checkName("the event's type", e.Type),
		checkSize("the event's data", len(e.Data), MaxEventSize),
		checkSize("the event's key", len(e.Key), MaxKeySize),
		checkSize("the event's site and origin", len(e.Site)+len(e.Origin), MaxKeySize))
	if err != nil {
		return err
	}
	if p.given = e.ID != ""; !p.given {
		p.id, e.Time, err = shared.NewID(e.Time)
	} else if p.id, err = ulid.ParseStrict(e.ID); e.Time.IsZero() {
		e.Time = ulid.Time(p.id.Time()).UTC()
	}
	if err != nil {
		return fmt.Errorf("the event's id or time is %w: %w", ErrInvalid, err)
	}
	e.ID, e.Traceparent, e.Trail = p.id.String(), shared.Clip(e.Traceparent, shared.MaxName), e.Trail.clipped()
	p.Event = e
	p.value = encode(&p.Event, len(e.Data)+len(e.Key)+192)
	return nil
}

func (t Trail) clipped() Trail {
	t.Rule, t.Method, t.Path = shared.Clip(t.Rule, shared.MaxName), shared.Clip(t.Method, shared.MaxName), shared.Clip(t.Path, maxTrailText)
	t.Dropped = slices.Clone(t.Dropped[:min(len(t.Dropped), maxTrailDropped)])
	for i, path := range t.Dropped {
		t.Dropped[i] = shared.Clip(path, shared.MaxName)
	}
	return t
}

// apply stores the next part of the commit.
func (p *plan) apply(t *txn, at *progress) error {
	if err := p.resume(t, at); err != nil || at.done {
		return err
	}
	for len(at.ids) < len(p.events)*idSize && t.hasRoom() {
		e := &p.events[len(at.ids)/idSize]
		if err := t.addEvent(e); err != nil {
			return err
		}
		at.ids = append(at.ids, e.id[:]...)
	}
	if p.IdempotencyKey != "" {
		t.set(p.receiptKey(), encode(&receipt{p.fingerprint, at.ids}, 64), shared.IdempotencyWindow)
	}
	for ; at.states < len(p.stateKeys) && t.hasRoom(); at.states++ {
		k := p.stateKeys[at.states]
		if err := t.setState(k, p.State[k]); err != nil {
			return err
		}
	}
	at.done = len(at.ids) == len(p.events)*idSize && at.states == len(p.stateKeys)
	if at.done && p.intent != nil {
		t.delete(p.intent)
	}
	return nil
}

// resume checks the commit's conditions and picks up after any earlier try.
func (p *plan) resume(t *txn, at *progress) error {
	begun := at.begun
	at.begun = true
	if p.IdempotencyKey != "" {
		var earlier receipt
		found, err := t.get(p.receiptKey(), &earlier)
		if err != nil {
			return err
		}
		if found && earlier.fingerprint != p.fingerprint {
			return fmt.Errorf("%w: the idempotency key was used for other events", ErrConflict)
		}
		at.ids = earlier.ids
		if found && !begun && len(at.ids) == len(p.events)*idSize {
			at.done, at.duplicate = true, true
			return nil
		}
	}
	if begun {
		return nil
	}
	return t.expect(p.Expect)
}

func (p *plan) receiptKey() []byte {
	d := digestOf(p.IdempotencyKey)
	return key(spaceIdempotency, d[:])
}

func (t *txn) expect(updated map[string]time.Time) error {
	for k, want := range updated {
		state, err := t.state(k)
		if err != nil {
			return err
		}
		if !state.Updated.Equal(want) {
			return fmt.Errorf("%w: the state of %q changed meanwhile", ErrConflict, k)
		}
	}
	return nil
}

func (t *txn) addEvent(e *plannedEvent) error {
	if e.given {
		if found, err := t.get(eventKey(e.id), &Event{}); found || err != nil {
			return err
		}
	}
	t.set(eventKey(e.id), e.value, 0)
	for _, k := range indexKeys(e.id, &e.Event) {
		t.set(k, nil, 0)
	}
	for i, route := range e.routes {
		if _, err := t.add(newRef(e.id, uint32(i+1)), e.Type, route, false); err != nil {
			return err
		}
	}
	t.events = append(t.events, &e.Event)
	t.activity.Events++
	return nil
}

func indexKeys(id ulid.ULID, e *Event) [][]byte {
	keys := [][]byte{namedKey(spaceByType, e.Type, id[:])}
	if e.Key != "" {
		keys = append(keys, append(byKeyPrefix(e.Key), id[:]...))
	}
	return keys
}
