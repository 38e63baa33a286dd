package cluster

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/sidehook/sidehook/internal/ctxtime"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// relayQueue is the webhook that the node's own store routes everything to.
const relayQueue = "(cluster)"

// A relay moves the node's commits to the cluster, in order.
type relay struct {
	*Outbox
	trouble troubleLog
	// The router has caught up with this revision of this link's webhooks.
	routed   *link
	revision uint64
}

func (o *Outbox) runRelay() {
	r := &relay{Outbox: o, trouble: troubleLog{log: o.log, bad: "events cannot be relayed to the cluster for now", good: "events are relayed again"}}
	r.insist(r.carryOver)
	for o.life.Err() == nil {
		work, err := o.local.Claim(o.life, relayQueue, batchSize)
		if err == nil && r.insist(func(ctx context.Context, l *link) error { return r.send(ctx, l, work) }) {
			outcomes := make([]outbox.Outcome, len(work))
			for i, w := range work {
				outcomes[i] = outbox.Outcome{Delivery: w.Delivery.ID, Status: outbox.Success}
			}
			err = o.local.Settle(context.WithoutCancel(o.life), outcomes...)
		}
		if err != nil && ctxtime.Sleep(o.life, time.Second) {
			r.trouble.note(err)
		}
	}
}

// insist repeats a step, with an up-to-date router, until it succeeds or the
// outbox closes. Going on to later events would change their order.
func (r *relay) insist(step func(context.Context, *link) error) bool {
	for wait := 10 * time.Millisecond; ; wait = min(2*wait, time.Second) {
		if l, err := r.link(r.life); err == nil && r.router.Load() != nil {
			if err = r.awaitRouter(l); err == nil {
				err = step(l.life, l)
			}
			if r.life.Err() == nil {
				r.trouble.note(err)
			}
			if err == nil {
				return true
			}
		}
		if !ctxtime.Sleep(r.life, wait) {
			return false
		}
	}
}

// awaitRouter makes sure that an event goes to every webhook made before it,
// on whichever node.
func (r *relay) awaitRouter(l *link) error {
	revision, err := l.syncWebhooks(l.life)
	if err != nil || r.routed == l && r.revision == revision {
		return err
	}
	if r.changes.NotifyAndWait(l.life); r.routerLags.Load() {
		return errors.New("the cluster's webhooks are not loaded yet")
	}
	r.routed, r.revision = l, revision
	return nil
}

func (r *relay) route(e *outbox.Event) []outbox.Route {
	if route := *r.router.Load(); route != nil {
		return route(e)
	}
	return nil
}

// send can be repeated, by any node, without storing anything twice.
func (r *relay) send(ctx context.Context, l *link, work []outbox.Work) error {
	var events []*post
	var deliveries []record
	var notes []outbox.Event
	webhooks, now := map[string]bool{}, time.Now().UTC()
	for _, w := range work {
		if w.Event.Type == stateNote {
			notes = append(notes, w.Event)
			continue
		}
		events = append(events, r.eventPost(l, w.Event, now))
		repeats := map[string]int{}
		for _, route := range r.route(&w.Event) {
			suffix := hash(route.Webhook + "/" + strconv.Itoa(repeats[route.Webhook]))[:suffixSize]
			deliveries = append(deliveries, newRecord(&w.Event, suffix, route, now))
			repeats[route.Webhook]++
			webhooks[route.Webhook] = true
		}
	}
	// State goes first, so that a poll on another node does not report the change again.
	if err := errors.Join(r.sendState(ctx, l, notes), r.counts.introduce(ctx, l, webhooks)); err != nil {
		return err
	}
	bag := postbag{l: l}
	for _, p := range events {
		bag.add(p)
	}
	for _, d := range deliveries {
		bag.add(l.queuePost(d))
	}
	err := bag.flush()
	for _, p := range events {
		if p.seq != 0 {
			r.counts.addActivity(outbox.Bucket{Events: 1})
		}
	}
	return err
}

// suffixSize is the length of what tells an event's deliveries apart.
const suffixSize = 10

// eventPost keeps an event for the retention period from since on.
func (o *Outbox) eventPost(l *link, e outbox.Event, since time.Time) *post {
	subject := l.eventSubject(&e)
	return &post{subject: subject, unless: subject, body: packEvent(e), ttl: remaining(o.retention(), since)}
}

func (o *Outbox) retention() time.Duration {
	return cmp.Or(o.storage.Retention.Std(), shared.DefaultRetention)
}

func remaining(keep time.Duration, since time.Time) time.Duration {
	return max(keep-time.Since(since), time.Second)
}

// queuePost adds a delivery to the backlog, unless the cluster knows of it.
func (l *link) queuePost(r record) *post {
	p := &post{subject: l.deliverySubject(r.address(queued)), unless: l.about(&r), body: r.pack()}
	if r.Lane != "" {
		p.sequences = append(p.sequences, "lane/"+r.Lane+r.Webhook)
	}
	if r.Group != "" {
		p.sequences = append(p.sequences, "group/"+r.Group+r.Webhook)
	}
	return p
}

// recordPost says what has become of a delivery.
func (o *Outbox) recordPost(l *link, r record) *post {
	p := &post{subject: l.deliverySubject(r.address(recorded))}
	if r.Status != outbox.Failed {
		r.Event = nil
		if r.Status.Finished() {
			p.ttl = remaining(o.retention(), r.Updated)
		}
	} else if keep := o.storage.FailedRetention.Std(); keep > 0 {
		p.ttl = remaining(keep, r.Updated)
	}
	p.body = r.pack()
	return p
}

// sendState shares the present state of the keys that notes name.
func (r *relay) sendState(ctx context.Context, l *link, notes []outbox.Event) error {
	if len(notes) == 0 {
		return nil
	}
	// A large commit is stored in parts, and its notes come before its state.
	r.storing.Lock()
	r.storing.Unlock() //nolint:staticcheck // only waits for those commits
	var states []outbox.State
	seen := map[string]bool{}
	for i := len(notes) - 1; i >= 0; i-- {
		var forgotten map[string]bool
		if err := json.Unmarshal(notes[i].Data, &forgotten); err != nil {
			return fmt.Errorf("read state note %s: %w", notes[i].ID, err)
		}
		for key, gone := range forgotten {
			state := outbox.State{Key: key}
			if gone { // the node's own store does not remember that for long
				state.Updated = notes[i].Time
			}
			if !seen[key] {
				states, seen[key] = append(states, state), true
			}
		}
	}
	return each(states, func(noted outbox.State) error {
		own, err := r.local.State(ctx, noted.Key)
		if err != nil {
			return err
		}
		return r.shareState(ctx, l, newer(own, noted))
	})
}
