package deliver

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/sidehook/sidehook/internal/pattern"
	"github.com/sidehook/sidehook/outbox"
)

const pageSize = 100 // of events, each of which may be large

// Replay queues the stored events that r selects and that the webhook would get
// today, oldest first, whether or not it existed when they happened. It returns
// how many it queued, also with an error.
func (d *Dispatcher) Replay(ctx context.Context, id string, r Replay) (queued int, err error) {
	e, err := d.find(ctx, id)
	if err != nil {
		return 0, err
	}
	var c checker
	for _, p := range r.Types {
		c.field("types", pattern.Check(p))
	}
	c.require("until", r.Until.IsZero() || r.Until.After(r.Since), "must be later than since")
	if c.err != nil {
		return 0, invalid(c.err)
	}
	query := outbox.EventQuery{Since: r.Since, Until: r.Until, Limit: pageSize, Oldest: true}
	if now := time.Now().Add(1); r.Until.IsZero() || r.Until.After(now) {
		query.Until = now // later events are queued anyway
	}
	if len(r.Types) == 1 {
		query.Type = r.Types[0]
	}
	for {
		page, err := d.outbox.Events(ctx, query)
		if err != nil {
			return queued, fmt.Errorf("list events: %w", err)
		}
		n, err := d.enqueue(ctx, e.hook, slices.DeleteFunc(page.Items, func(event outbox.Event) bool {
			return len(r.Types) > 0 && !matchesAny(r.Types, event.Type) || !d.wants(e.hook, &event)
		}))
		if queued += n; err != nil || page.Next == "" {
			return queued, err
		}
		query.Cursor = page.Next
	}
}

// enqueue queues events for h, in order.
func (d *Dispatcher) enqueue(ctx context.Context, h *hook, events []outbox.Event) (int, error) {
	if len(events) == 0 {
		return 0, nil
	}
	replays := make([]outbox.Replay, len(events))
	for i := range events {
		r := h.route(&events[i])
		if r.Debounce != "" { // an old event must not take the place of a newer one that is waiting
			r.Debounce = digest("replay", r.Debounce)
		}
		replays[i] = outbox.Replay{Event: events[i].ID, Routes: []outbox.Route{r}}
	}
	if _, err := d.outbox.Enqueue(ctx, replays...); err != nil {
		return 0, fmt.Errorf("queue events: %w", err)
	}
	return len(events), nil
}

// ReplayEvent queues one event again, for the given webhook whatever its
// filters say or, if id is empty, for every webhook that would get it today.
// It returns the ids of those webhooks.
func (d *Dispatcher) ReplayEvent(ctx context.Context, eventID, id string) ([]string, error) {
	event, err := d.outbox.Event(ctx, eventID)
	if err != nil {
		return nil, err
	}
	routes := d.Route(&event)
	if id != "" {
		e, err := d.find(ctx, id)
		if err != nil {
			return nil, err
		}
		routes = []outbox.Route{e.hook.route(&event)}
	}
	ids := make([]string, len(routes))
	for i, r := range routes {
		ids[i], routes[i] = r.Webhook, outbox.Route{Webhook: r.Webhook, Lane: r.Lane} // not debounced
	}
	if len(routes) > 0 {
		if _, err := d.outbox.Enqueue(ctx, outbox.Replay{Event: eventID, Routes: routes}); err != nil {
			return nil, fmt.Errorf("queue event %s: %w", eventID, err)
		}
	}
	return ids, nil
}

// Orphans lists the backlogs of webhooks that were removed or renamed.
func (d *Dispatcher) Orphans(ctx context.Context) ([]Orphan, error) {
	if err := d.refresh(ctx); err != nil {
		return nil, err
	}
	stats, err := d.outbox.Stats(ctx)
	if err != nil {
		return nil, fmt.Errorf("count backlogs: %w", err)
	}
	orphans := []Orphan{}
	for _, id := range slices.Sorted(maps.Keys(stats)) {
		if backlog := stats[id].Backlog(); backlog > 0 && d.view.Load().byID[id] == nil {
			orphans = append(orphans, Orphan{id, int(backlog)})
		}
	}
	return orphans, nil
}

func (d *Dispatcher) backlog(ctx context.Context, id string) (int64, error) {
	stats, err := d.outbox.Stats(ctx)
	if err != nil {
		return 0, fmt.Errorf("count backlogs: %w", err)
	}
	return stats[id].Backlog(), nil
}

// Skip drops the backlog of a webhook, or of one that is gone, and returns its
// size. The deliveries stay in the history as skipped, and can be replayed.
func (d *Dispatcher) Skip(ctx context.Context, id string) (int, error) {
	orphans, err := d.Orphans(ctx)
	if err != nil {
		return 0, err
	}
	if !slices.ContainsFunc(orphans, func(o Orphan) bool { return o.Webhook == id }) {
		e, err := d.find(ctx, id)
		if err != nil {
			return 0, err
		}
		id = e.hook.id
	}
	return d.skip(ctx, id)
}

func (d *Dispatcher) skip(ctx context.Context, id string) (int, error) {
	n, err := d.outbox.Skip(ctx, id)
	if err != nil {
		return n, fmt.Errorf("skip the backlog of %s: %w", id, err)
	}
	d.log.Info("a backlog was skipped", "webhook", id, "deliveries", n)
	return n, nil
}

// Adopt queues for the webhook id the backlog of one that is gone, oldest
// first, and then skips the old deliveries. After an error it can be repeated,
// at the price of duplicates.
func (d *Dispatcher) Adopt(ctx context.Context, id, gone string) (queued int, err error) {
	e, err := d.find(ctx, id)
	if err != nil {
		return 0, err
	}
	if d.view.Load().byID[gone] != nil {
		return 0, refuse(ErrConflict, "webhook %s still exists: only the backlog of one that is gone can be adopted", gone)
	}
	eventIDs, err := d.waitingEvents(ctx, gone)
	if err != nil {
		return 0, err
	}
	for chunk := range slices.Chunk(eventIDs, pageSize) {
		events := make([]outbox.Event, len(chunk))
		for i, eventID := range chunk {
			if events[i], err = d.outbox.Event(ctx, eventID); err != nil {
				return queued, err
			}
		}
		n, err := d.enqueue(ctx, e.hook, events)
		if queued += n; err != nil {
			return queued, err
		}
	}
	d.log.Info("a backlog was adopted", "webhook", e.hook.id, "from", gone, "deliveries", queued)
	_, err = d.skip(ctx, gone)
	return queued, err
}

// waitingEvents returns the ids of the events in a backlog, oldest first.
func (d *Dispatcher) waitingEvents(ctx context.Context, id string) (eventIDs []string, _ error) {
	for _, status := range []outbox.Status{outbox.Pending, outbox.Retrying} {
		query := outbox.DeliveryQuery{Webhook: id, Status: status, Limit: 1000}
		for more := id != ""; more; more = query.Cursor != "" {
			page, err := d.outbox.Deliveries(ctx, query)
			if err != nil {
				return nil, fmt.Errorf("list the backlog of %s: %w", id, err)
			}
			for _, delivery := range page.Items {
				eventIDs = append(eventIDs, delivery.EventID)
			}
			query.Cursor = page.Next
		}
	}
	if len(eventIDs) == 0 {
		return nil, refuse(ErrNotFound, "no backlog is left of a webhook %.80q", id)
	}
	slices.Sort(eventIDs)
	return slices.Compact(eventIDs), nil
}
