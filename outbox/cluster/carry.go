package cluster

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// carriedKey is the state key under which the node's own store notes that it
// has been carried over, and with which webhooks. Each step can be repeated.
const carriedKey = "\x00carried"

// uncarried reports whether the node's own store has been used without a cluster
// since it was last carried over. It also returns the note to leave afterwards.
func (o *Outbox) uncarried(ctx context.Context) (due bool, note []byte, err error) {
	webhooks, err := o.local.Webhooks(ctx)
	if err != nil {
		return false, nil, err
	}
	sum := shared.NewFingerprint()
	for _, w := range webhooks {
		sum.Add(w.ID, "", w.Spec)
	}
	note = pack(sum.Sum(nil), nil)
	carried, err := o.local.State(ctx, carriedKey)
	if err != nil {
		return false, nil, err
	}
	stats, err := o.local.Stats(ctx)
	for webhook, s := range stats {
		due = due || webhook != relayQueue && s.Backlog() > 0
	}
	return due || !bytes.Equal(carried.Value, note), note, err
}

// carryWebhooks adds the node's own webhooks to the cluster's. Where the cluster
// has or had one of that id, the cluster's stands.
func (o *Outbox) carryWebhooks(ctx context.Context, l *link) error {
	due, _, err := o.uncarried(ctx)
	if err != nil || !due {
		return err
	}
	webhooks, err := o.local.Webhooks(ctx)
	if err != nil {
		return err
	}
	return each(webhooks, func(w outbox.Webhook) error {
		return l.swap(ctx, l.webhooks, token(w.ID), func(old message) ([]byte, error) {
			if old.Seq == 0 {
				return w.Spec, nil
			}
			if !bytes.Equal(old.Data, w.Spec) {
				o.log.Warn("the cluster already has a webhook of this id: its definition and secret replace this node's", "webhook", w.ID)
			}
			return nil, errUnchanged
		})
	})
}

// carryOver moves state, history and backlog to the cluster, ahead of new events.
func (r *relay) carryOver(ctx context.Context, l *link) error {
	due, note, err := r.uncarried(ctx)
	if err != nil || !due {
		return err
	}
	stats, err := r.local.Stats(ctx)
	if err != nil {
		return err
	}
	delete(stats, relayQueue)
	webhooks := map[string]bool{}
	for webhook := range stats {
		webhooks[webhook] = true
	}
	if err := r.counts.introduce(ctx, l, webhooks); err != nil {
		return err
	}
	if err := r.carryState(ctx, l); err != nil {
		return err
	}
	events, err := r.carryHistory(ctx, l)
	if err != nil {
		return err
	}
	for webhook := range stats { // so that it is not sent twice if the node leaves the cluster
		if _, err := r.local.Skip(ctx, webhook); err != nil {
			return err
		}
	}
	before, err := r.local.State(ctx, carriedKey)
	if err == nil {
		_, err = r.local.Commit(ctx, outbox.Commit{State: map[string]json.RawMessage{carriedKey: note}})
	}
	if errors.Is(err, outbox.ErrFull) { // only relaying makes room, and the next start can repeat all this
		return nil
	}
	if err == nil && before.Value == nil {
		for webhook, s := range stats {
			r.counts.addStats(webhook, s)
		}
	}
	if err == nil && events > 0 {
		r.log.Info("this node's store was carried over to the cluster", "events", events)
	}
	return err
}

func (r *relay) carryState(ctx context.Context, l *link) error {
	var states []outbox.State
	share := func() error {
		defer func() { states = nil }()
		return each(states, func(s outbox.State) error { return r.shareState(ctx, l, s) })
	}
	for state, err := range r.local.States(ctx, "") {
		if err == nil && state.Key != carriedKey {
			if states = append(states, state); len(states) == batchSize {
				err = share()
			}
		}
		if err != nil {
			return err
		}
	}
	return share()
}

func (r *relay) carryHistory(ctx context.Context, l *link) (count int, err error) {
	// What is committed from now on is the relay's.
	q := outbox.EventQuery{Oldest: true, Limit: batchSize, Until: time.Now()}
	for {
		page, err := r.local.Events(ctx, q)
		if err != nil {
			return count, err
		}
		bag := &postbag{l: l}
		for _, e := range page.Items {
			carried, err := r.carryEvent(ctx, bag, e)
			if err != nil {
				return count, err
			} else if carried {
				count++
			}
		}
		if err := bag.flush(); err != nil || page.Next == "" {
			return count, err
		}
		q.Cursor = page.Next
	}
}

// carryEvent leaves out an event that was committed for the relay.
func (r *relay) carryEvent(ctx context.Context, bag *postbag, e outbox.Event) (carried bool, err error) {
	var deliveries []outbox.Delivery
	for q, more := (outbox.DeliveryQuery{Event: e.ID, Oldest: true}), true; more; more = q.Cursor != "" {
		page, err := r.local.Deliveries(ctx, q)
		if err != nil {
			return false, err
		}
		deliveries, q.Cursor = append(deliveries, page.Items...), page.Next
	}
	if slices.ContainsFunc(deliveries, func(d outbox.Delivery) bool { return d.Webhook == relayQueue }) {
		return false, nil
	}
	bag.add(r.eventPost(bag.l, e, e.Time))
	for _, d := range deliveries {
		if d, err = r.local.Delivery(ctx, d.ID); err != nil {
			return false, err
		}
		bag.add(r.carryDelivery(bag.l, &e, d))
	}
	return true, nil
}

func (r *relay) carryDelivery(l *link, e *outbox.Event, d outbox.Delivery) *post {
	var route outbox.Route
	routes := r.route(e)
	if i := slices.IndexFunc(routes, func(route outbox.Route) bool { return route.Webhook == d.Webhook }); i >= 0 {
		route = routes[i]
	}
	if d.Replay {
		route.Debounce = ""
	}
	carried := newRecord(e, "", route, d.Created)
	for _, a := range d.History {
		carried.Tries = append(carried.Tries, newTry(a, e.Data))
	}
	carried.Delivery, carried.History = d, nil
	if !d.Status.Finished() {
		carried.Status = outbox.Pending // a retrying one keeps its attempts and its time
		return l.queuePost(carried)
	}
	p := r.recordPost(l, carried)
	p.unless = l.about(&carried)
	return p
}
