package outbox

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"maps"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"pgregory.net/rapid"
)

// TestModel holds the outbox against a plain list of deliveries, on a simulated
// clock. For a longer search: go test -run Model -rapid.seed 0 -rapid.checks 2000
func TestModel(t *testing.T) {
	sequential(t)
	settings := map[string]string{"rapid.seed": "1", "rapid.checks": "20", "rapid.steps": "120"}
	flag.Visit(func(f *flag.Flag) { delete(settings, f.Name) })
	for name, value := range settings {
		must(t, flag.Set(name, value))
	}
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			must(t, os.RemoveAll(dir))
			m := &model{dir: dir, events: map[string]time.Time{}, state: map[string]string{}, totals: map[string]*tally{"a": {}, "b": {}}}
			m.open(t)
			defer func() { must(t, m.o.Close()) }()
			t.Repeat(map[string]func(*rapid.T){
				"": m.check, "commit": m.commit, "commit again": m.commit, "claim": m.claim, "claim again": m.claim,
				"settle": m.settle, "settle again": m.settle, "wait": m.wait, "retry": m.retry, "replay": m.replay, "rare": m.rare,
			})
		})
	})
}

const (
	modelRetention = time.Hour
	modelWait      = time.Minute
)

type model struct {
	dir string
	o   *Outbox

	events     map[string]time.Time
	deliveries []*modelled // in the order in which they joined their lanes
	state      map[string]string
	intents    []string
	totals     map[string]*tally // of what has been pruned
}

type modelled struct {
	Delivery
	route     Route
	claimed   bool
	first     time.Time
	successor *modelled
}

func (m *model) open(t *rapid.T) {
	var err error
	m.o, err = newOutbox(m.dir, Config{Retention: duration(modelRetention)}, Options{NoCompaction: true}, freeSpace)
	must(t, err)
	for _, id := range []string{"a", "b"} { // so that their totals outlast pruning
		must(t, m.o.UpdateWebhook(t.Context(), id, func(*Webhook) error { return nil }))
	}
}

var (
	anyWebhook = rapid.SampledFrom([]string{"a", "a", "a", "b"})
	anyRoutes  = rapid.SliceOfN(rapid.Custom(func(t *rapid.T) Route {
		return Route{
			Webhook:  anyWebhook.Draw(t, "webhook"),
			Lane:     rapid.SampledFrom([]string{"x", "", "y"}).Draw(t, "lane"),
			Debounce: rapid.SampledFrom([]string{"", "g", "", "h"}).Draw(t, "group"),
			Wait:     modelWait, MaxWait: 2 * modelWait,
		}
	}), 0, 2)
)

func (m *model) commit(t *rapid.T) {
	routes := anyRoutes.Draw(t, "routes")
	m.o.SetRouter(func(*Event) []Route { return routes })
	c := Commit{Events: []Event{{Type: "t", Data: []byte(`{}`)}}}
	key, value := rapid.SampledFrom([]string{"k", "l"}).Draw(t, "key"), rapid.SampledFrom([]string{"", "1", "2"}).Draw(t, "value")
	if c.State, m.state[key] = states(key, value), value; value == "" {
		delete(m.state, key)
	}
	if len(m.intents) > 0 && rapid.Bool().Draw(t, "settles") {
		c.Settles, m.intents = m.intents[0], m.intents[1:]
	}
	receipt, err := m.o.Commit(t.Context(), c)
	must(t, err)
	m.events[receipt.IDs[0]] = time.Now()
	m.add(receipt.IDs[0], routes, false)
}

func (m *model) where(keep func(*modelled) bool) []*modelled {
	return slices.DeleteFunc(slices.Clone(m.deliveries), func(d *modelled) bool { return !keep(d) })
}

func (m *model) add(event string, routes []Route, replay bool) {
	now := time.Now()
	for _, route := range routes {
		number := 1 + len(m.where(func(d *modelled) bool { return d.EventID == event }))
		d := &modelled{route: route, first: now, Delivery: Delivery{
			ID: event + "-" + strconv.Itoa(number), EventID: event, EventType: "t", Webhook: route.Webhook,
			Status: Pending, Created: now, Updated: now, NextAttempt: now, Replay: replay,
		}}
		if route.Debounce != "" {
			m.debounce(d)
		}
		m.deliveries = append(m.deliveries, d)
	}
}

func (m *model) debounce(d *modelled) {
	for _, old := range m.deliveries {
		if old.Webhook != d.Webhook || old.route.Debounce != d.route.Debounce || old.Status.Finished() || old.successor != nil {
			continue
		}
		if old.successor = d; old.claimed {
			continue
		}
		if old.Status == Pending {
			d.first = old.first
		}
		m.finish(old, Merged)
	}
	d.NextAttempt = d.Created.Add(max(min(modelWait, d.first.Add(2*modelWait).Sub(d.Created)), 0))
}

func (m *model) head(of *modelled) *modelled {
	for _, d := range m.deliveries {
		if of.route.Lane != "" && d.Webhook == of.Webhook && d.route.Lane == of.route.Lane && !d.Status.Finished() {
			return d
		}
	}
	return of
}

func (m *model) finish(d *modelled, status Status) {
	wasHead := m.head(d) == d
	d.Status, d.Updated, d.NextAttempt, d.route.Debounce = status, time.Now(), time.Time{}, ""
	if status == Merged {
		d.ReplacedBy = d.successor.ID
		d.successor.Replaces += d.Replaces + 1
	}
	if next := m.head(d); wasHead && next != d && next.NextAttempt.Before(time.Now()) {
		next.NextAttempt = time.Now()
	}
}

func (m *model) claim(t *rapid.T) {
	webhook, limit := anyWebhook.Draw(t, "webhook"), rapid.IntRange(1, 4).Draw(t, "limit")
	due := m.where(func(d *modelled) bool {
		return d.Webhook == webhook && !d.Status.Finished() && !d.claimed && m.head(d) == d && !d.NextAttempt.After(time.Now())
	})
	slices.SortFunc(due, func(a, b *modelled) int {
		x, y := newPosition(a.NextAttempt, mustRef(a.ID)), newPosition(b.NextAttempt, mustRef(b.ID))
		return bytes.Compare(x[:], y[:])
	})
	var want, got []string
	for _, d := range due[:min(limit, len(due))] {
		d.claimed, want = true, append(want, d.ID)
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Nanosecond)
	defer cancel()
	work, err := m.o.Claim(ctx, webhook, limit)
	if !errors.Is(err, context.DeadlineExceeded) {
		must(t, err)
	}
	for _, w := range work {
		got = append(got, w.Delivery.ID)
	}
	same(t, "claimed", got, want)
}

func mustRef(id string) ref {
	r, _ := parseRef(id)
	return r
}

func (m *model) pick(t *rapid.T, from []*modelled) *modelled {
	if len(from) == 0 {
		t.Skip("no such delivery")
	}
	return from[rapid.IntRange(0, len(from)-1).Draw(t, "delivery")]
}

func (m *model) settle(t *rapid.T) {
	d := m.pick(t, m.where(func(d *modelled) bool { return d.claimed }))
	outcome := Outcome{Delivery: d.ID, Status: rapid.SampledFrom([]Status{Success, Retrying, Failed, ""}).Draw(t, "status")}
	if d.claimed = false; outcome.Status != "" {
		outcome.Attempt, outcome.NextAttempt = &Attempt{}, time.Now().Add(3*modelWait)
		d.Attempts, d.Updated = d.Attempts+1, time.Now()
	}
	must(t, m.o.Settle(t.Context(), outcome))
	switch {
	case outcome.Status == Success || outcome.Status == Failed:
		m.finish(d, outcome.Status)
	case d.successor != nil:
		m.finish(d, Merged)
	case outcome.Status == Retrying:
		d.Status, d.NextAttempt = Retrying, outcome.NextAttempt
	}
}

func (m *model) wait(t *rapid.T) {
	time.Sleep(rapid.SampledFrom([]time.Duration{time.Second, modelWait * 2 / 3, modelWait * 4, modelRetention * 2 / 3}).Draw(t, "time"))
}

func (m *model) retry(t *rapid.T) {
	d := m.pick(t, m.deliveries)
	_, err := m.o.Retry(t.Context(), d.ID)
	if same(t, "refused", errors.Is(err, ErrConflict), d.Status == Success); d.Status == Success || d.claimed {
		return
	}
	must(t, err)
	if d.Updated, d.NextAttempt = time.Now(), time.Now(); d.Status.Finished() {
		d.Status, d.successor, d.ReplacedBy = Pending, nil, ""
		m.deliveries = append(m.where(func(other *modelled) bool { return other != d }), d)
	}
}

func (m *model) replay(t *rapid.T) {
	event, routes := m.pick(t, m.deliveries).EventID, anyRoutes.Draw(t, "routes")
	_, err := m.o.Enqueue(t.Context(), Replay{Event: event, Routes: routes})
	must(t, err)
	m.add(event, routes, true)
}

// rare does what is slow, or would keep a backlog from growing.
func (m *model) rare(t *rapid.T) {
	actions := map[string]func(*rapid.T){"intend": m.intend, "prune": m.prune, "reopen": m.reopen, "skip": m.skip}
	actions[rapid.SampledFrom(slices.Sorted(maps.Keys(actions))).Draw(t, "rare")](t)
}

func (m *model) intend(t *rapid.T) {
	id, err := m.o.Intend(t.Context(), Event{Type: "t"})
	must(t, err)
	m.intents = append(m.intents, id)
}

func (m *model) skip(t *rapid.T) {
	webhook := anyWebhook.Draw(t, "webhook")
	backlog := m.where(func(d *modelled) bool { return d.Webhook == webhook && !d.Status.Finished() && !d.claimed })
	n, err := m.o.Skip(t.Context(), webhook)
	must(t, err)
	same(t, "skipped", n, len(backlog))
	for _, d := range slices.Backward(backlog) {
		m.finish(d, Skipped)
	}
}

func (m *model) prune(t *rapid.T) {
	_, err := m.o.tidy(t.Context(), &reading{})
	must(t, err)
	if rapid.IntRange(0, 3).Draw(t, "reclaim") == 3 {
		must(t, m.o.reclaim(t.Context()))
	}
	cutoff := time.Now().Add(-modelRetention)
	for event, stored := range m.events {
		own := m.where(func(d *modelled) bool { return d.EventID == event })
		if !stored.Before(cutoff.Truncate(time.Millisecond)) || slices.ContainsFunc(own, func(d *modelled) bool {
			madeUp := slices.ContainsFunc(own, func(other *modelled) bool { return other.Webhook == d.Webhook && other.Status == Success })
			return !d.Status.Finished() || !d.Updated.Before(cutoff) || d.Status == Failed && !madeUp
		}) {
			continue
		}
		for _, d := range own {
			*m.totals[d.Webhook].count(d.Status)++
		}
		delete(m.events, event)
		m.deliveries = m.where(func(d *modelled) bool { return d.EventID != event })
	}
}

func (m *model) reopen(t *rapid.T) {
	var backup bytes.Buffer
	must(t, m.o.Backup(t.Context(), &backup))
	must(t, m.o.Close())
	if rapid.IntRange(0, 2).Draw(t, "from backup") == 2 {
		must(t, os.RemoveAll(m.dir))
		must(t, Restore(m.dir, &backup))
	}
	m.open(t)
	for _, d := range m.deliveries {
		d.claimed = false
	}
	n, err := m.o.Recover(t.Context())
	must(t, err)
	same(t, "recovered", n, len(m.intents))
	for _, id := range m.intents {
		e, err := m.o.Event(t.Context(), id)
		must(t, err)
		m.events[id] = e.Time
	}
	m.intents = nil
}

func (m *model) check(t *rapid.T) {
	time.Sleep(time.Millisecond) // so that ids follow the order of the steps
	events, err := m.o.Events(t.Context(), EventQuery{Oldest: true, Limit: 1000})
	must(t, err)
	var ids []string
	for _, e := range events.Items {
		ids = append(ids, e.ID)
	}
	same(t, "events", ids, slices.Sorted(maps.Keys(m.events)))

	page, err := m.o.Deliveries(t.Context(), DeliveryQuery{Limit: 1000})
	must(t, err)
	same(t, "number of deliveries", len(page.Items), len(m.deliveries))
	same(t, "newest first", slices.IsSortedFunc(page.Items, func(a, b Delivery) int { return b.Created.Compare(a.Created) }), true)
	for _, want := range m.deliveries {
		i := slices.IndexFunc(page.Items, func(d Delivery) bool { return d.ID == want.ID })
		for _, field := range []*time.Time{&want.Created, &want.Updated, &want.NextAttempt} {
			*field = fromNanos(nanos(*field))
		}
		if i < 0 {
			t.Fatalf("delivery %s is missing", want.ID)
		}
		same(t, "delivery", page.Items[i], want.Delivery)
	}
	m.checkStats(t)

	state := map[string]string{}
	for s, err := range m.o.States(t.Context(), "") {
		must(t, err)
		state[s.Key] = string(s.Value)
	}
	same(t, "state", state, m.state)
}

func (m *model) checkStats(t *rapid.T) {
	stats, err := m.o.Stats(t.Context())
	must(t, err)
	for webhook, pruned := range m.totals {
		want := *pruned
		for _, d := range m.where(func(d *modelled) bool { return d.Webhook == webhook }) {
			if *want.count(d.Status)++; !d.Status.Finished() && (want.Oldest.IsZero() || d.Created.Before(want.Oldest)) {
				want.Oldest = d.Created
			}
		}
		ignore := cmpopts.IgnoreFields(Stats{}, "Attempts", "Failures", "LastSuccess", "LastFailure")
		if diff := cmp.Diff(want.Stats, stats[webhook], ignore); diff != "" {
			t.Fatalf("stats of %s (-want +got):\n%s", webhook, diff)
		}
	}
}
