package outbox

import (
	"bytes"
	"context"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/sidehook/sidehook/internal/pattern"
	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// Event returns one event.
func (o *Outbox) Event(ctx context.Context, id string) (e Event, err error) {
	parsed, err := parseEventID(id)
	if err != nil {
		return e, err
	}
	err = o.view(ctx, func(r reader) error {
		e, err = r.event(parsed)
		return err
	})
	return e, err
}

// Match reports whether q selects e.
func (q EventQuery) Match(e *Event) bool {
	switch {
	case q.Type != "" && !pattern.Match(q.Type, e.Type),
		q.Key != "" && q.Key != e.Key,
		q.Site != "" && q.Site != e.Site,
		q.Origin != "" && q.Origin != e.Origin,
		!shared.Within(e.Time, q.Since, q.Until):
		return false
	case q.Text == "":
		return true
	}
	text := strings.ToLower(q.Text)
	return slices.ContainsFunc([]string{e.ID, e.Type, e.Key, string(e.Data)}, func(field string) bool {
		return strings.Contains(strings.ToLower(field), text)
	})
}

// Events lists events in the order of their ids. Type, key and time are found
// through indexes; the other conditions are checked event by event.
func (o *Outbox) Events(ctx context.Context, q EventQuery) (Page[Event], error) {
	page := Page[Event]{Items: []Event{}}
	s := span{lo: firstID(q.Since), reverse: !q.Oldest}
	if !q.Until.IsZero() {
		s.hi = firstID(q.Until.Add(time.Millisecond))
	}
	s, err := s.resume(q.Cursor, idSize)
	if err != nil {
		return page, err
	}
	limit := shared.PageSize(q.Limit)
	err = o.view(ctx, func(r reader) error {
		next, examined, size := r.eventIndex(q), 0, 0
		for {
			ids := next(s, limit+1)
			for _, id := range ids {
				if len(page.Items) == limit || examined == shared.ScanBudget || size > shared.PageBytes {
					return nil
				}
				e, err := r.event(ulid.ULID(id))
				if err != nil {
					return err
				}
				if examined++; q.Match(&e) {
					page.Items = append(page.Items, e)
					size += len(e.Data)
				}
				page.Next, s = hex.EncodeToString(id), s.after(id)
			}
			if len(ids) <= limit {
				page.Next = ""
				return nil
			}
		}
	})
	return page, err
}

// firstID is the least id that an event at time t can have.
func firstID(t time.Time) []byte {
	var id ulid.ULID
	_ = id.SetTime(uint64(nanos(t) / int64(time.Millisecond))) // nanos is well within range
	return id[:]
}

func (s span) resume(cursor string, size int) (span, error) {
	if cursor == "" {
		return s, nil
	}
	last, err := hex.DecodeString(cursor)
	if err != nil || len(last) != size {
		return s, fmt.Errorf("the cursor is %w: pass the next value of the page before", ErrInvalid)
	}
	return s.after(last), nil
}

// eventIndex picks the best source of ids for q.
func (r reader) eventIndex(q EventQuery) func(span, int) [][]byte {
	var prefixes [][]byte
	switch {
	case q.Key != "":
		prefixes = append(prefixes, byKeyPrefix(q.Key))
	case q.Type != "" && q.Type != "*":
		literal, _, _ := strings.Cut(q.Type, "*")
		for _, name := range r.names(spaceByType, literal) {
			if pattern.Match(q.Type, name) {
				prefixes = append(prefixes, namedKey(spaceByType, name, nil))
			}
		}
	default:
		return r.eventIDs
	}
	return func(s span, limit int) [][]byte { return r.merged(prefixes, s, limit) }
}

// eventIDs returns the first limit ids within the bounds of s, from the records
// themselves, whose ids are inverted.
func (r reader) eventIDs(s span, limit int) (ids [][]byte) {
	flip := func(bound []byte) []byte {
		var id ulid.ULID
		copy(id[:], bound)
		id = invert(id)
		return id[:]
	}
	records := span{prefix: []byte{spaceRecord}, hi: append(flip(s.lo), 0), reverse: !s.reverse}
	if s.hi != nil {
		records.lo = flip(s.hi)
	}
	r.walk(records, func(rest []byte, live bool) bool {
		if live && len(rest) == idSize {
			if id := flip(rest); s.contains(id) {
				ids = append(ids, id)
			}
		}
		return len(ids) < limit
	})
	return ids
}

func (s span) contains(rest []byte) bool {
	return bytes.Compare(rest, s.lo) >= 0 && (s.hi == nil || bytes.Compare(rest, s.hi) < 0)
}

// Delivery returns one delivery with its History.
func (o *Outbox) Delivery(ctx context.Context, id string) (out Delivery, err error) {
	parsed, err := parseRef(id)
	if err != nil {
		return out, err
	}
	err = o.view(ctx, func(r reader) error {
		d, err := r.delivery(parsed)
		if err != nil {
			return err
		}
		e, err := r.event(parsed.event())
		out = d.export()
		for n, last := d.attemptNumbers(); err == nil && n <= last; n++ {
			var a attempt
			_, err = r.get(attemptKey(parsed, n), &a)
			a.RequestBody = a.body.With(e.Data)
			out.History = append(out.History, a.Attempt)
		}
		return err
	})
	return out, err
}

// Deliveries lists deliveries in the order in which they were made.
func (o *Outbox) Deliveries(ctx context.Context, q DeliveryQuery) (Page[Delivery], error) {
	page := Page[Delivery]{Items: []Delivery{}}
	if q.Status != "" && !slices.Contains(statuses, q.Status) {
		return page, fmt.Errorf("status %.40q is %w: use one of %v", q.Status, ErrInvalid, statuses)
	}
	since, until := newPosition(q.Since, ref{}), lastPosition
	if !q.Until.IsZero() {
		until = newPosition(q.Until, ref{})
	}
	s, err := span{lo: since[:], hi: until[:], reverse: !q.Oldest}.resume(q.Cursor, positionSize)
	if err != nil {
		return page, err
	}
	limit := shared.PageSize(q.Limit)
	err = o.view(ctx, func(r reader) error {
		index := r.agesByStatus
		if q.Event != "" {
			index = r.agesByEvent
		}
		ages, err := index(q, s, limit+1)
		if len(ages) > limit {
			ages, page.Next = ages[:limit], hex.EncodeToString(ages[limit-1])
		}
		for i := 0; err == nil && i < len(ages); i++ {
			var d *delivery
			d, err = r.delivery(position(ages[i]).ref())
			page.Items = append(page.Items, d.export())
		}
		return err
	})
	return page, err
}

func (r reader) agesByStatus(q DeliveryQuery, s span, limit int) ([][]byte, error) {
	tallies, err := r.tallies(q.Webhook)
	var prefixes [][]byte
	// Finished statuses go first: a full page of them spares us most of the
	// deleted keys that the other two leave behind.
	for _, status := range slices.Backward(statuses) {
		for webhook, t := range tallies {
			if (q.Status == "" || q.Status == status) && *t.count(status) > 0 {
				prefixes = append(prefixes, byStatusPrefix(webhook, status))
			}
		}
	}
	return r.merged(prefixes, s, limit), err
}

func (r reader) agesByEvent(q DeliveryQuery, s span, _ int) (ages [][]byte, err error) {
	var all []*delivery
	if id, invalid := ulid.ParseStrict(q.Event); invalid == nil {
		all, err = r.deliveriesOf(id)
	}
	for _, d := range all {
		age := d.age()
		if s.contains(age[:]) && (q.Webhook == "" || q.Webhook == d.Webhook) && (q.Status == "" || q.Status == d.Status) {
			ages = append(ages, age[:])
		}
	}
	s.sort(ages)
	return ages, err
}

// Tail returns the events committed from now on. The channel is closed when ctx
// ends, the outbox closes, or the reader falls 1,024 events behind.
func (o *Outbox) Tail(ctx context.Context) <-chan Event {
	ch := make(chan Event, shared.TailBuffer)
	o.mu.Lock()
	defer o.mu.Unlock()
	o.tails[ch] = true
	go func() {
		select {
		case <-ctx.Done():
		case <-o.life.Done():
		}
		o.mu.Lock()
		defer o.mu.Unlock()
		o.endTail(ch)
	}()
	return ch
}

// feedTails and endTail need o.mu.
func (o *Outbox) feedTails(events []*Event) {
	for ch := range o.tails {
		for i := 0; i < len(events) && o.tails[ch]; i++ {
			select {
			case ch <- *events[i]:
			default:
				o.endTail(ch)
			}
		}
	}
}

func (o *Outbox) endTail(ch chan Event) {
	if o.tails[ch] {
		delete(o.tails, ch)
		close(ch)
	}
}
