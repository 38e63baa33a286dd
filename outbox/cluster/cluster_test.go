package cluster

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/outbox/internal/suite"
	"github.com/sidehook/sidehook/test/harness/natsserver"
)

// A node is what it takes to open one.
type node struct {
	dir     string
	config  Config
	storage outbox.Config
	site    string
	check   time.Duration
}

func newCluster(server *natsserver.Server) node {
	return node{config: Config{NATS: server.URL(), Name: rand.Text(), Lease: units.Duration(time.Second)}, site: "blog"}
}

// byType sends an event to the webhook that its type names, in its key's lane.
func byType(e *outbox.Event) []outbox.Route { return []outbox.Route{{Webhook: e.Type, Lane: e.Key}} }

func (n node) launch(t testing.TB) *Outbox {
	t.Helper()
	if n.dir == "" {
		n.dir = t.TempDir()
	}
	if n.check == 0 {
		n.check = checkEvery
	}
	o, err := open(n.dir, n.config, n.storage, outbox.Options{Site: n.site}, n.check)
	must(t, err)
	t.Cleanup(func() { must(t, o.Close()) })
	o.SetRouter(byType)
	return o
}

func (n node) start(t testing.TB) *Outbox { return connected(t, n.launch(t)) }

func same[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" {
		t.Fatalf("%s (-want +got):\n%s", what, diff)
	}
}

func events(webhook, key string, count int) outbox.Commit {
	return outbox.Commit{Events: slices.Repeat([]outbox.Event{{Type: webhook, Key: key, Origin: outbox.OriginManual, Data: []byte(`{}`)}}, count)}
}

func commit(t testing.TB, o suite.Outbox, c outbox.Commit) []string {
	t.Helper()
	receipt, err := o.Commit(t.Context(), c)
	must(t, err)
	return receipt.IDs
}

func relayed(t *testing.T, o *Outbox) {
	t.Helper()
	testenv.Wait(t, "the relay", func() bool { return o.relaying(t.Context()) == 0 })
}

// send takes the webhook's lease, settles count deliveries, and returns their events' ids.
func send(t *testing.T, o suite.Outbox, webhook string, count int, status outbox.Status) (ids []string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	o.Lead(ctx, senderPrefix+webhook, func(ctx context.Context) {
		for len(ids) < count && ctx.Err() == nil {
			work, _ := o.Claim(ctx, webhook, min(count-len(ids), 100))
			var outcomes []outbox.Outcome
			for _, w := range work {
				ids = append(ids, w.Event.ID)
				outcomes = append(outcomes, outbox.Outcome{Delivery: w.Delivery.ID, Status: status, Attempt: &outbox.Attempt{Status: 500}})
			}
			must(t, o.Settle(context.WithoutCancel(ctx), outcomes...))
		}
	})
	same(t, "deliveries", len(ids), count)
	return ids
}

func stats(t testing.TB, o *Outbox, webhook string) outbox.Stats {
	t.Helper()
	all, err := o.Stats(t.Context())
	must(t, err)
	return all[webhook]
}

func history(t *testing.T, o *Outbox, q outbox.EventQuery) (ids []string) {
	t.Helper()
	for {
		page, err := o.Events(t.Context(), q)
		must(t, err)
		for _, e := range page.Items {
			ids = append(ids, e.ID)
		}
		if q.Cursor = page.Next; q.Cursor == "" {
			return ids
		}
	}
}

func TestNodes(t *testing.T) {
	server := natsserver.New(t, "n", "").Start(t)
	for name, test := range map[string]func(*testing.T, node){
		"share history, webhooks and work":     shareWork,
		"share state and keys within a site":   shareWithinSite,
		"route by the latest webhooks":         routeByLatest,
		"relay a repeat only once":             relayOnce,
		"take over from a silent holder":       takeOver,
		"steer another node's sender":          steer,
		"keep undelivered events":              keepUndelivered,
		"carry over a single node's store":     carryOver,
		"may only relay":                       relayOnly,
		"page through a sparse history":        sparseHistory,
		"work past the window":                 pastTheWindow,
		"notice streams that were made anew":   streamsMadeAnew,
		"keep a lane that is partly debounced": partlyDebounced,
		"drain a full stream":                  drainFullStream,
		"relay from a full store":              relayFromFullStore,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newCluster(server))
		})
	}
}

func shareWork(t *testing.T, n node) {
	a, b := n.start(t), n.start(t)
	changes, live := b.WebhookChanges(t.Context()), b.Tail(t.Context())
	must(t, a.UpdateWebhook(t.Context(), "hook", func(w *outbox.Webhook) error { w.Spec = []byte(`1`); return nil }))
	<-changes
	go func() {
		for t.Context().Err() == nil {
			select {
			case <-changes:
			case <-t.Context().Done():
			}
		}
	}()
	webhooks, err := b.Webhooks(t.Context())
	must(t, err)
	same(t, "webhooks", webhooks, []outbox.Webhook{{ID: "hook", Spec: []byte(`1`)}})

	ids := commit(t, a, events("hook", "k", 3))
	must(t, a.Close()) // which relays
	same(t, "tail", (<-live).ID, ids[0])
	same(t, "history", history(t, b, outbox.EventQuery{Oldest: true}), ids)
	same(t, "sent", send(t, b, "hook", 3, outbox.Success), ids)

	n.config.Name += "_other"
	same(t, "history of another cluster", history(t, n.start(t), outbox.EventQuery{}), nil)
}

func shareWithinSite(t *testing.T, n node) {
	a, b := n.start(t), n.start(t)
	n.site = "shop"
	shop := n.start(t)
	c := events("hook", "", 1)
	c.IdempotencyKey, c.State = "k", map[string]json.RawMessage{"post/1": []byte(`1`)}
	ids := commit(t, a, c)
	relayed(t, a)
	value := func(o *Outbox) string {
		o.slow.Store(false) // a busy machine can miss the short timeout
		s, err := o.State(t.Context(), "post/1")
		must(t, err)
		return string(s.Value)
	}
	testenv.Wait(t, "the shared state", func() bool { return value(b) == "1" })
	same(t, "state of another site", value(shop), "")
	_, err := b.Commit(t.Context(), outbox.Commit{Expect: map[string]time.Time{"post/1": {}}})
	same(t, "a stale poll conflicts", errors.Is(err, outbox.ErrConflict), true)

	receipt, err := b.Commit(t.Context(), c)
	must(t, err)
	same(t, "receipt on another node", receipt, outbox.Receipt{IDs: ids, Duplicate: true})
	relayed(t, b)
	ids = append(ids, commit(t, shop, c)...)
	relayed(t, shop)
	same(t, "history", history(t, a, outbox.EventQuery{Oldest: true}), ids)

	commit(t, b, outbox.Commit{State: map[string]json.RawMessage{"post/1": nil}})
	testenv.Wait(t, "the item to be forgotten", func() bool { return value(a) == "" })

	both := false
	a.Lead(t.Context(), "poll", func(ctx context.Context) { shop.Lead(ctx, "poll", func(context.Context) { both = true }) })
	same(t, "two sites poll at once", both, true)
}

func routeByLatest(t *testing.T, n node) {
	a, b := n.start(t), n.start(t)
	changes := b.WebhookChanges(t.Context())
	go func() {
		for t.Context().Err() == nil {
			select {
			case <-changes:
				time.Sleep(50 * time.Millisecond) // slower than the relay
				webhooks, _ := b.Webhooks(t.Context())
				b.SetRouter(func(*outbox.Event) (routes []outbox.Route) {
					for _, w := range webhooks {
						routes = append(routes, outbox.Route{Webhook: w.ID})
					}
					return routes
				})
			case <-t.Context().Done():
			}
		}
	}()
	must(t, a.UpdateWebhook(t.Context(), "new", func(w *outbox.Webhook) error { w.Spec = []byte(`1`); return nil }))
	ids := commit(t, b, events("any", "", 1))
	same(t, "sent", send(t, a, "new", 1, outbox.Success), ids)
}

// A node that dies between relaying and noting it relays the same events again.
func relayOnce(t *testing.T, n node) {
	o := n.start(t)
	ids := commit(t, o, events("hook", "", 2))
	send(t, o, "hook", 1, outbox.Success)
	relayed(t, o)
	again := []outbox.Route{{Webhook: relayQueue}}
	_, err := o.local.Enqueue(t.Context(), outbox.Replay{Event: ids[0], Routes: again}, outbox.Replay{Event: ids[1], Routes: again})
	must(t, err)
	relayed(t, o)
	same(t, "history", history(t, o, outbox.EventQuery{Oldest: true}), ids)
	same(t, "backlog", stats(t, o, "hook").Backlog(), 1)
}

func takeOver(t *testing.T, n node) {
	a, b := n.start(t), n.start(t)
	ids := commit(t, a, events("hook", "k", 2))
	relayed(t, a)
	lost := make(chan time.Time, 1)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	claimed := make(chan struct{})
	go a.Lead(ctx, senderPrefix+"hook", func(ctx context.Context) {
		if _, err := a.Claim(ctx, "hook", 1); err != nil {
			return
		}
		a.current.Load().nc.Close()
		close(claimed)
		<-ctx.Done()
		lost <- time.Now()
		cancel()
	})
	<-claimed
	var took time.Time
	b.Lead(t.Context(), senderPrefix+"hook", func(context.Context) { took = time.Now() })
	same(t, "the holder stopped before the next began", (<-lost).Before(took), true)
	same(t, "sent", send(t, b, "hook", 2, outbox.Success), ids)
}

func steer(t *testing.T, n node) {
	n.config.Lease = 0
	a, b := n.start(t), n.start(t)
	commit(t, a, events("hook", "k", 5))
	relayed(t, a)
	a.Lead(t.Context(), senderPrefix+"hook", func(ctx context.Context) {
		work, err := a.Claim(ctx, "hook", 1)
		must(t, err)
		id := work[0].Delivery.ID
		must(t, a.Settle(ctx, outbox.Outcome{Delivery: id, Status: outbox.Retrying, NextAttempt: time.Now().Add(time.Hour)}))
		_, err = b.Retry(ctx, id)
		must(t, err)
		work, err = a.Claim(ctx, "hook", 1)
		must(t, err)
		same(t, "retried", work[0].Delivery.ID, id)
		skipped, err := b.Skip(ctx, "hook")
		must(t, err)
		same(t, "skipped, and the backlog", []int64{int64(skipped), stats(t, b, "hook").Backlog()}, []int64{4, 1})
	})
}

func keepUndelivered(t *testing.T, n node) {
	n.storage.Retention = units.Duration(time.Second)
	o, other := n.start(t), n.start(t)
	waiting := commit(t, o, events("down", "", 1))
	failed, done := commit(t, o, events("broken", "", 1)), commit(t, o, events("up", "", 1))
	send(t, o, "broken", 1, outbox.Failed)
	send(t, o, "up", 1, outbox.Success)
	left := func(want int) {
		testenv.Wait(t, "retention", func() bool {
			page, err := o.Deliveries(t.Context(), outbox.DeliveryQuery{})
			return err == nil && len(page.Items) == want && len(history(t, o, outbox.EventQuery{})) == 0
		})
	}
	left(2)
	_, err := other.Event(t.Context(), done[0])
	same(t, "the delivered event is gone", errors.Is(err, outbox.ErrNotFound), true)
	same(t, "sent", send(t, other, "down", 1, outbox.Success), waiting)
	_, err = other.Enqueue(t.Context(), outbox.Replay{Event: failed[0], Routes: []outbox.Route{{Webhook: "broken"}}})
	must(t, err)
	same(t, "replayed", send(t, other, "broken", 1, outbox.Success), failed)
	left(0)

	n.storage.FailedRetention = units.Duration(time.Second)
	commit(t, o, events("broken", "", 1))
	send(t, n.start(t), "broken", 1, outbox.Failed)
	left(0)
}

func carryOver(t *testing.T, n node) {
	other := n.start(t)
	n.dir = t.TempDir()
	single, err := outbox.Open(n.dir, outbox.Config{}, outbox.Options{Site: n.site})
	must(t, err)
	single.SetRouter(byType)
	must(t, single.UpdateWebhook(t.Context(), "hook", func(w *outbox.Webhook) error { w.Spec = []byte(`"secret"`); return nil }))
	c := events("hook", "k", 300)
	c.State = map[string]json.RawMessage{"post/1": []byte(`1`)}
	ids := commit(t, single, c)
	for _, status := range []outbox.Status{outbox.Success, outbox.Failed, outbox.Retrying} {
		send(t, single, "hook", 1, status)
	}
	must(t, single.Close())

	joined := n.launch(t)
	ids = append(ids, commit(t, joined, events("hook", "k", 1))...)
	relayed(t, joined)
	must(t, joined.Close())
	webhooks, err := other.Webhooks(t.Context())
	must(t, err)
	same(t, "webhooks", webhooks, []outbox.Webhook{{ID: "hook", Spec: []byte(`"secret"`)}})
	same(t, "history", history(t, other, outbox.EventQuery{Oldest: true}), ids)
	for s, err := range other.States(t.Context(), "") {
		must(t, err)
		delete(c.State, s.Key)
	}
	same(t, "state not carried", c.State, nil)
	s := stats(t, other, "hook")
	same(t, "counts", []int64{s.Success, s.Failed, s.Backlog()}, []int64{1, 1, 299})
	same(t, "sent", send(t, other, "hook", 3, outbox.Success), ids[2:5])
	d, err := other.Delivery(t.Context(), ids[2]+"-1")
	must(t, err)
	same(t, "attempts, old and new", len(d.History), 2)
	_, err = other.Retry(t.Context(), ids[1]+"-1")
	must(t, err)

	must(t, other.DeleteWebhook(t.Context(), "hook"))
	again := n.start(t)
	commit(t, again, events("hook", "k", 1))
	relayed(t, again)
	webhooks, err = again.Webhooks(t.Context())
	must(t, err)
	same(t, "webhooks and backlog after the next start", []int64{int64(len(webhooks)), stats(t, again, "hook").Backlog()}, []int64{0, 298})
}

func relayOnly(t *testing.T, n node) {
	n.config.RelayOnly = true
	o := n.start(t)
	var led []string
	for _, name := range []string{"poll", senderPrefix + "hook"} {
		timeout := map[bool]time.Duration{true: time.Minute, false: 300 * time.Millisecond}[name == "poll"]
		ctx, cancel := context.WithTimeout(t.Context(), timeout)
		o.Lead(ctx, name, func(context.Context) { led = append(led, name) })
		cancel()
	}
	same(t, "led", led, []string{"poll"})
}

func sparseHistory(t *testing.T, n node) {
	o := n.start(t)
	o.SetRouter(func(*outbox.Event) []outbox.Route { return nil })
	ids := commit(t, o, events("wanted", "", 1100))
	commit(t, o, events("other", "", 2500))
	ids = append(ids, commit(t, o, events("wanted", "", 1))...)
	relayed(t, o)
	slices.Reverse(ids)
	same(t, "history", history(t, o, outbox.EventQuery{Type: "wanted", Limit: 700}), ids)
}

func pastTheWindow(t *testing.T, n node) {
	n.config.Lease = 0
	o := n.start(t)
	o.windowSize = 100
	ids := commit(t, o, sized(events("hook", "", 400), 32<<10)) // more than the cache holds
	relayed(t, o)
	o.Lead(t.Context(), senderPrefix+"hook", func(ctx context.Context) {
		_, err := o.Claim(ctx, "hook", 400) // and never settled
		must(t, err)
		other := commit(t, o, events("other", "", 1))
		same(t, "sent beside a stuck webhook", send(t, o, "other", 1, outbox.Success), other)
	})
	same(t, "sent", send(t, o, "hook", 150, outbox.Success), ids[:150])
	skipped, err := o.Skip(t.Context(), "hook")
	must(t, err)
	same(t, "skipped, and the backlog", []int64{int64(skipped), stats(t, o, "hook").Backlog()}, []int64{250, 0})
}
