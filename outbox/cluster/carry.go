package cluster

import (
	"bytes"
	"context"
	"encoding/json"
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
		var posts []*post
		for _, e := range page.Items {
			more, err := r.carryEvent(ctx, l, e)
			if err != nil {
				return count, err
			}
			posts, count = append(posts, more...), count+min(len(more), 1)
		}
		if err := l.publish(posts...); err != nil || page.Next == "" {
			return count, err
		}
		q.Cursor = page.Next
	}
}

func (r *relay) carryEvent(ctx context.Context, l *link, e outbox.Event) ([]*post, error) {
	posts := []*post{r.eventPost(l, e, e.Time)}
	for q := (outbox.DeliveryQuery{Event: e.ID, Oldest: true}); ; {
		page, err := r.local.Deliveries(ctx, q)
		if err != nil {
			return nil, err
		}
		for _, d := range page.Items {
			if d.Webhook == relayQueue {
				return nil, nil
			}
			if d, err = r.local.Delivery(ctx, d.ID); err != nil {
				return nil, err
			}
			posts = append(posts, r.carryDelivery(l, &e, d))
		}
		if q.Cursor = page.Next; q.Cursor == "" {
			return posts, nil
		}
	}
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
