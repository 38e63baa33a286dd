package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/oklog/ulid/v2"

	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// Event returns one event, also if it has yet to leave this node.
func (o *Outbox) Event(ctx context.Context, id string) (outbox.Event, error) {
	own, err := o.local.Event(ctx, id)
	if err == nil && own.Type != stateNote {
		return own, nil
	}
	l, err := o.link(ctx)
	if err != nil {
		return outbox.Event{}, err
	}
	return l.event(ctx, id)
}

func (l *link) event(ctx context.Context, id string) (outbox.Event, error) {
	missing := fmt.Errorf("event %.40q: %w", id, outbox.ErrNotFound)
	parsed, err := ulid.ParseStrict(id)
	if err != nil {
		return outbox.Event{}, missing
	}
	m, err := l.get(ctx, l.events(), selector{LastFor: l.subject("event", parsed.String(), ">")})
	if m.Seq != 0 {
		return unpackEvent(m.Data)
	}
	// Past retention, what is undelivered still has it.
	for _, a := range []address{{status: outbox.Pending, kind: queued}, {status: outbox.Failed}} {
		if a.event = parsed.String(); err == nil && m.Seq == 0 {
			m, err = l.get(ctx, l.deliveries(), selector{LastFor: l.deliverySubject(a)})
		}
	}
	if err != nil {
		return outbox.Event{}, err
	}
	if r, err := unpackRecord(m.Data); err == nil && r.Event != nil {
		return *r.Event, nil
	}
	return outbox.Event{}, missing
}

// Events lists events in the order in which they reached the cluster.
func (o *Outbox) Events(ctx context.Context, q outbox.EventQuery) (outbox.Page[outbox.Event], error) {
	l, err := o.link(ctx)
	if err != nil {
		return outbox.Page[outbox.Event]{}, err
	}
	listing := listing{stretch{stream: l.events(), filter: l.eventFilter(q)}, q.Since, q.Cursor, q.Limit, q.Oldest}
	return list(ctx, l, listing, func(m message) (outbox.Event, bool, error) {
		e, err := unpackEvent(m.Data)
		return e, q.Match(&e), err
	})
}

// eventFilter has the server select what it can: the key, and the type up to
// its first star.
func (l *link) eventFilter(q outbox.EventQuery) string {
	key, types := anyToken, ">"
	if q.Key != "" {
		key = hash(q.Key)
	}
	if literal, _, starred := strings.Cut(shared.Clip(q.Type, shared.MaxName+1), "*"); !starred && literal != "" {
		types = typeTokens(literal)
	} else if dot := strings.LastIndex(literal, "."); dot > 0 {
		types = typeTokens(literal[:dot]) + ".>"
	}
	if key == anyToken && types == ">" {
		return ">" // which the server need not match against each subject
	}
	return l.subject("event", anyToken, key, types)
}

// A listing is a request for a page of a stream.
type listing struct {
	stretch
	since  time.Time
	cursor string
	limit  int
	oldest bool
}

func list[T any](ctx context.Context, l *link, q listing, read func(message) (item T, wanted bool, err error)) (page outbox.Page[T], err error) {
	page.Items = []T{}
	if q.lo, err = l.seqAt(ctx, q.stream, q.since); err != nil {
		return page, err
	}
	if q.cursor != "" {
		last, err := strconv.ParseUint(q.cursor, 10, 63)
		if err != nil || last == 0 {
			return page, fmt.Errorf("the cursor is %w: pass the next value of the page before", outbox.ErrInvalid)
		}
		if q.oldest {
			q.lo = max(q.lo, last+1)
		} else {
			q.hi = last
		}
	}
	scan := l.scanBack
	if q.oldest {
		scan = l.scan
	}
	limit, examined, size := shared.PageSize(q.limit), 0, 0
	err = scan(ctx, q.stretch, func(m message) error {
		if len(page.Items) == limit || examined == shared.ScanBudget || size > shared.PageBytes {
			return errEnough
		}
		item, wanted, err := read(m)
		if examined++; wanted {
			page.Items, size = append(page.Items, item), size+len(m.Data)
		}
		page.Next = strconv.FormatUint(m.Seq, 10)
		return err
	})
	if errors.Is(err, errEnough) {
		return page, nil
	}
	page.Next = ""
	return page, err
}

// Deliveries lists deliveries in the order of their latest change.
func (o *Outbox) Deliveries(ctx context.Context, q outbox.DeliveryQuery) (outbox.Page[outbox.Delivery], error) {
	l, err := o.link(ctx)
	if err == nil && q.Status != "" && !slices.Contains(statuses, q.Status) {
		err = fmt.Errorf("status %.40q is %w: use one of %v", q.Status, outbox.ErrInvalid, statuses)
	}
	if err != nil {
		return outbox.Page[outbox.Delivery]{}, err
	}
	filter := ">"
	if a := (address{status: q.Status, webhook: shared.Clip(q.Webhook, shared.MaxName+1), event: shared.Clip(q.Event, ulid.EncodedSize+1)}); a != (address{}) {
		filter = l.deliverySubject(a)
	}
	listing := listing{stretch{stream: l.deliveries(), filter: filter}, q.Since, q.Cursor, q.Limit, q.Oldest}
	return list(ctx, l, listing, func(m message) (outbox.Delivery, bool, error) {
		r, err := unpackRecord(m.Data)
		wanted := err == nil && shared.Within(r.Created, q.Since, q.Until)
		if wanted && m.Subject == l.deliverySubject(r.address(queued)) { // a record may have taken its place
			var later message
			later, err = l.get(ctx, l.deliveries(), selector{Seq: m.Seq + 1, NextFor: l.about(&r)})
			wanted = later.Seq == 0
		}
		return r.Delivery, wanted, err
	})
}

var statuses = []outbox.Status{outbox.Pending, outbox.Retrying, outbox.Success, outbox.Failed, outbox.Merged, outbox.Skipped}

// about is a filter for all messages about a delivery.
func (l *link) about(r *record) string {
	a := r.address("")
	a.status = ""
	return l.deliverySubject(a)
}

// latest returns the message that counts for a delivery.
func (l *link) latest(ctx context.Context, id string) (record, uint64, error) {
	var m message
	if a := addressOf(id); len(a.event) == ulid.EncodedSize && a.suffix != "" && len(a.suffix) <= suffixSize {
		var err error
		if m, err = l.get(ctx, l.deliveries(), selector{LastFor: l.deliverySubject(a)}); err != nil {
			return record{}, 0, err
		}
	}
	if m.Seq == 0 {
		return record{}, 0, fmt.Errorf("delivery %.40q: %w", id, outbox.ErrNotFound)
	}
	r, err := unpackRecord(m.Data)
	return r, m.Seq, err
}

// Delivery returns one delivery with its History. Beside a very large event,
// an undelivered one has room for fewer attempts.
func (o *Outbox) Delivery(ctx context.Context, id string) (outbox.Delivery, error) {
	l, err := o.link(ctx)
	if err != nil {
		return outbox.Delivery{}, err
	}
	r, _, err := l.latest(ctx, id)
	if err != nil || len(r.Tries) == 0 {
		return r.Delivery, err
	}
	e, err := l.event(ctx, r.EventID)
	if err != nil && !errors.Is(err, outbox.ErrNotFound) { // a delivery expires after its event
		return outbox.Delivery{}, err
	}
	for _, t := range r.Tries {
		t.RequestBody = t.Body.With(e.Data)
		r.History = append(r.History, t.Attempt)
	}
	return r.Delivery, nil
}

// Tail returns the events that reach the cluster from now on, from any node.
// While NATS is out of reach the channel comes closed, or misses events.
func (o *Outbox) Tail(ctx context.Context) <-chan outbox.Event {
	out := make(chan outbox.Event)
	l, err := o.link(ctx)
	if err != nil {
		close(out)
		return out
	}
	in := make(chan *nats.Msg, shared.TailBuffer)
	sub, err := l.nc.ChanSubscribe(l.live(), in)
	if err != nil {
		close(out)
		return out
	}
	_ = l.nc.FlushTimeout(requestTimeout) // so that "from now on" holds
	go func() {
		ctx, cancel := both(ctx, o.life)
		defer cancel()
		defer close(out)
		defer func() { _ = sub.Unsubscribe() }() // it fails only if the connection is gone
		for dropped := 0; ctx.Err() == nil && dropped == 0; dropped, _ = sub.Dropped() {
			select {
			case m := <-in:
				if e, err := unpackEvent(m.Data); err == nil {
					select {
					case out <- e:
					case <-ctx.Done():
					}
				}
			case <-ctx.Done():
			}
		}
	}()
	return out
}
