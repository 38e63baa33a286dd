// Package suite holds the behaviour that the local and the clustered outbox
// have in common, as tests that both packages run.
package suite

import (
	"context"
	"encoding/json"
	"errors"
	"iter"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/outbox"
)

// Outbox is what both kinds offer.
type Outbox interface {
	Close() error
	SetRouter(func(*outbox.Event) []outbox.Route)
	Writable() error
	Usage(context.Context) (outbox.Usage, error)
	Commit(context.Context, outbox.Commit) (outbox.Receipt, error)
	Intend(context.Context, outbox.Event) (string, error)
	Recover(context.Context) (int, error)
	State(context.Context, string) (outbox.State, error)
	States(context.Context, string) iter.Seq2[outbox.State, error]
	Lead(context.Context, string, func(context.Context))
	Claim(context.Context, string, int) ([]outbox.Work, error)
	Settle(context.Context, ...outbox.Outcome) error
	Webhooks(context.Context) ([]outbox.Webhook, error)
	UpdateWebhook(context.Context, string, func(*outbox.Webhook) error) error
	DeleteWebhook(context.Context, string) error
	WebhookChanges(context.Context) <-chan struct{}
	Enqueue(context.Context, ...outbox.Replay) ([]outbox.Delivery, error)
	Retry(context.Context, string) (outbox.Delivery, error)
	Skip(context.Context, string) (int, error)
	Event(context.Context, string) (outbox.Event, error)
	Events(context.Context, outbox.EventQuery) (outbox.Page[outbox.Event], error)
	Delivery(context.Context, string) (outbox.Delivery, error)
	Deliveries(context.Context, outbox.DeliveryQuery) (outbox.Page[outbox.Delivery], error)
	Stats(context.Context) (map[string]outbox.Stats, error)
	Activity(context.Context, time.Time, time.Duration) ([]outbox.Bucket, error)
	Tail(context.Context) <-chan outbox.Event
}

// Site is the name that the outbox under test must be opened with.
const Site = "blog"

// Run tests one kind of outbox. newStore makes an empty store and returns a
// function that opens it, again after each Close.
func Run(t *testing.T, newStore func(*testing.T) (open func() Outbox)) {
	for name, test := range map[string]func(*fixture){
		"an event comes back as stored":          eventRoundTrip,
		"limits are refused whole":               limits,
		"a large commit is stored":               largeCommit,
		"idempotency keys":                       idempotency,
		"intents":                                intents,
		"last known state":                       state,
		"webhooks":                               webhooks,
		"event queries":                          eventQueries,
		"delivery queries":                       deliveryQueries,
		"stats and activity":                     stats,
		"tail":                                   tail,
		"a commit wakes a claim":                 wake,
		"a retry waits and survives a restart":   retrySchedule,
		"attempts are recorded":                  attempts,
		"a probe uses no attempt":                handBack,
		"claims lapse":                           lapse,
		"a name has one leader":                  oneLeader,
		"lanes keep order":                       lanes,
		"debounce merges":                        debounce,
		"debounce has a longest wait":            debounceMaxWait,
		"debounce spares what is being sent":     debounceInFlight,
		"retry by hand":                          retryByHand,
		"replay":                                 replay,
		"skip":                                   skip,
		"a closed outbox says so and ends waits": closed,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := &fixture{T: t, open: newStore(t)}
			f.start()
			t.Cleanup(f.stop)
			test(f)
		})
	}
}

type fixture struct {
	*testing.T
	o       Outbox
	open    func() Outbox
	ctx     context.Context
	leading map[string]context.Context
	stops   []func()
}

// route sends an event where its type says: to.a.b goes to webhooks a and b.
// The types ordered, debounced and capped go to webhook a in that manner.
func route(e *outbox.Event) (routes []outbox.Route) {
	switch names := strings.Split(e.Type, "."); names[0] {
	case "to":
		for _, name := range names[1:] {
			routes = append(routes, outbox.Route{Webhook: name})
		}
	case "ordered":
		routes = append(routes, outbox.Route{Webhook: "a", Lane: e.Key})
	case "debounced":
		routes = append(routes, outbox.Route{Webhook: "a", Debounce: e.Key, Wait: pause})
	case "capped":
		routes = append(routes, outbox.Route{Webhook: "a", Debounce: e.Key, Wait: time.Hour, MaxWait: pause})
	}
	return routes
}

// pause is a wait that a test sits through.
const pause = 150 * time.Millisecond

func (f *fixture) start() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	f.o, f.ctx, f.leading = f.open(), ctx, map[string]context.Context{}
	f.Cleanup(cancel)
	f.o.SetRouter(route)
}

func (f *fixture) stop() {
	f.resign()
	f.ok(f.o.Close())
}

func (f *fixture) restart() {
	f.stop()
	f.start()
}

// lead returns the context of a webhook's sender.
func (f *fixture) lead(webhook string) context.Context {
	if f.leading[webhook] == nil {
		ctx, cancel := context.WithCancel(f.ctx)
		led, done := make(chan context.Context, 1), make(chan struct{})
		go func() {
			defer close(done)
			f.o.Lead(ctx, "webhook/"+webhook, func(ctx context.Context) {
				led <- ctx
				<-ctx.Done()
			})
		}()
		f.stops = append(f.stops, func() { cancel(); <-done })
		f.leading[webhook] = receive(f, led)
	}
	return f.leading[webhook]
}

func (f *fixture) resign() {
	for _, stop := range f.stops {
		stop()
	}
	f.stops = nil
	clear(f.leading)
}

func receive[T any](f *fixture, ch <-chan T) (value T) {
	f.Helper()
	select {
	case value = <-ch:
	case <-f.ctx.Done():
		f.Fatal("nothing came")
	}
	return value
}

func (f *fixture) ok(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) fails(err, want error) {
	f.Helper()
	if !errors.Is(err, want) {
		f.Fatalf("got error %v, want %v", err, want)
	}
}

func (f *fixture) equal(what string, got, want any) {
	f.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" {
		f.Fatalf("%s (-want +got):\n%s", what, diff)
	}
}

func event(eventType, key string) outbox.Event {
	return outbox.Event{Type: eventType, Key: key, Origin: outbox.OriginManual, Data: json.RawMessage(`{"title":"Grüße <&>"}`)}
}

// commit stores events and waits until a cluster has them too.
func (f *fixture) commit(events ...outbox.Event) []string {
	f.Helper()
	receipt, err := f.o.Commit(f.ctx, outbox.Commit{Events: events})
	f.ok(err)
	f.relayed()
	return receipt.IDs
}

func (f *fixture) relayed() {
	f.Helper()
	testenv.Wait(f, "the relay", func() bool {
		usage, err := f.o.Usage(f.ctx)
		return err == nil && usage.Relaying == 0
	})
}

// claim waits for the deliveries of exactly these events, in this order.
func (f *fixture) claim(webhook string, events ...string) (work []outbox.Work) {
	f.Helper()
	var got []string
	for len(work) < len(events) {
		more, err := f.o.Claim(f.lead(webhook), webhook, 100)
		f.ok(err)
		for _, w := range more {
			work, got = append(work, w), append(got, w.Event.ID)
		}
	}
	f.equal("claimed events", got, events)
	return work
}

// nothingDue holds that a fresh event is the next thing that webhook a gets.
func (f *fixture) nothingDue() {
	f.Helper()
	f.settle(outbox.Success, f.claim("a", f.commit(event("to.a", ""))...)...)
}

func (f *fixture) settle(status outbox.Status, work ...outbox.Work) {
	f.Helper()
	var outcomes []outbox.Outcome
	for _, w := range work {
		outcome := outbox.Outcome{Delivery: w.Delivery.ID, Status: status, Attempt: &outbox.Attempt{Time: time.Now(), Duration: time.Second, Status: 500}}
		if status == outbox.Retrying {
			outcome.NextAttempt = time.Now().Add(time.Hour)
		}
		outcomes = append(outcomes, outcome)
	}
	f.ok(f.o.Settle(f.ctx, outcomes...))
}

func (f *fixture) delivery(id string) outbox.Delivery {
	f.Helper()
	d, err := f.o.Delivery(f.ctx, id)
	f.ok(err)
	return d
}

// events follows a query through all its pages and returns the ids.
func (f *fixture) events(q outbox.EventQuery) (ids []string) {
	f.Helper()
	for {
		page, err := f.o.Events(f.ctx, q)
		f.ok(err)
		if q.Limit > 0 && len(page.Items) > q.Limit {
			f.Fatalf("a page has %d events, over the limit of %d", len(page.Items), q.Limit)
		}
		for _, e := range page.Items {
			ids = append(ids, e.ID)
		}
		if q.Cursor = page.Next; q.Cursor == "" {
			return ids
		}
	}
}

func (f *fixture) deliveries(q outbox.DeliveryQuery) (all []outbox.Delivery) {
	f.Helper()
	for {
		page, err := f.o.Deliveries(f.ctx, q)
		f.ok(err)
		all = append(all, page.Items...)
		if q.Cursor = page.Next; q.Cursor == "" {
			return all
		}
	}
}

func (f *fixture) stats(webhook string) outbox.Stats {
	f.Helper()
	all, err := f.o.Stats(f.ctx)
	f.ok(err)
	return all[webhook]
}
