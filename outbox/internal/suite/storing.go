package suite

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/outbox"
)

const unknownID = "01ARZ3NDEKTSV4RRFFQ69G5FAV"

func eventRoundTrip(f *fixture) {
	want := event("to.a", "page/Ünï code.*>")
	want.Data = json.RawMessage("{ \"n\": 1.0,\n \"big\": 12345678901234567890, \"s\": \"<\u2028>\" }")
	want.Traceparent = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"
	want.Trail = outbox.Trail{Rule: "save", Method: "POST", Path: "/a", Status: 302, Dropped: []string{"a.token", "key"}, Incomplete: true}
	before := time.Now()
	want.ID, want.Site = f.commit(want)[0], Site
	f.restart()

	got, err := f.o.Event(f.ctx, want.ID)
	f.ok(err)
	if want.Time = got.Time; got.Time.Before(before) || got.Time.After(time.Now()) {
		f.Fatalf("time %v is not that of the commit", got.Time)
	}
	f.equal("event", got, want)
	f.equal("claimed event", f.claim("a", want.ID)[0].Event, want)

	for _, id := range []string{unknownID, unknownID + "-1", "", "*", "a b.>"} {
		_, err = f.o.Event(f.ctx, id)
		f.fails(err, outbox.ErrNotFound)
		_, err = f.o.Delivery(f.ctx, id)
		f.fails(err, outbox.ErrNotFound)
		f.equal("deliveries of no event", len(f.deliveries(outbox.DeliveryQuery{Event: id + "?"})), 0)
	}
}

func sized(eventType string, size int) outbox.Event {
	e := event(eventType, "")
	e.Data = json.RawMessage(`"` + strings.Repeat("x", size-2) + `"`)
	return e
}

func limits(f *fixture) {
	long, fine := strings.Repeat("k", outbox.MaxKeySize+1), event("to.a", "")
	for _, c := range []outbox.Commit{
		{Events: []outbox.Event{fine, sized("to.a", outbox.MaxEventSize+1)}},
		{Events: []outbox.Event{fine, event("to.a", long)}},
		{Events: []outbox.Event{fine}, IdempotencyKey: long},
		{Events: []outbox.Event{fine}, State: map[string]json.RawMessage{long: fine.Data}},
		{Events: []outbox.Event{fine}, State: map[string]json.RawMessage{"k": sized("", outbox.MaxEventSize+1).Data}},
		{Events: slices.Repeat([]outbox.Event{fine}, outbox.MaxEvents+1)},
	} {
		_, err := f.o.Commit(f.ctx, c)
		f.fails(err, outbox.ErrTooLarge)
	}
	_, err := f.o.Commit(f.ctx, outbox.Commit{Events: []outbox.Event{event("", "")}})
	f.fails(err, outbox.ErrInvalid)
	f.equal("events", f.events(outbox.EventQuery{}), []string{})
}

func largeCommit(f *fixture) {
	large := sized("to.a", outbox.MaxEventSize)
	large.Key = strings.Repeat("k", outbox.MaxKeySize)
	large.Trail.Dropped = slices.Repeat([]string{strings.Repeat("p", 5000)}, 500)
	state := map[string]json.RawMessage{large.Key: large.Data, "b": large.Data, "c": large.Data}
	receipt, err := f.o.Commit(f.ctx, outbox.Commit{Events: slices.Repeat([]outbox.Event{large}, 4), State: state, IdempotencyKey: "k"})
	f.ok(err)
	work := f.claim("a", receipt.IDs...)
	f.equal("size", len(work[3].Event.Data), outbox.MaxEventSize)
	f.settle(outbox.Failed, work...)
	_, err = f.o.Retry(f.ctx, work[3].Delivery.ID)
	f.ok(err)
	f.equal("size on retry", len(f.claim("a", receipt.IDs[3])[0].Event.Data), outbox.MaxEventSize)
	got, err := f.o.State(f.ctx, large.Key)
	f.ok(err)
	f.equal("state size", len(got.Value), outbox.MaxEventSize)
}

func idempotency(f *fixture) {
	c := outbox.Commit{Events: []outbox.Event{event("to.a", "1"), event("to.a", "2")}, IdempotencyKey: "order 7"}
	receipts, errs := make([]outbox.Receipt, 8), make([]error, 8)
	var wg sync.WaitGroup
	for i := range receipts {
		wg.Go(func() { receipts[i], errs[i] = f.o.Commit(f.ctx, c) })
	}
	wg.Wait()
	f.ok(errors.Join(errs...))
	fresh := 0
	for _, r := range receipts {
		if f.equal("ids", r.IDs, receipts[0].IDs); !r.Duplicate {
			fresh++
		}
	}
	f.equal("commits that were no duplicate", fresh, 1)

	f.restart()
	again, err := f.o.Commit(f.ctx, c)
	f.ok(err)
	f.equal("receipt", again, outbox.Receipt{IDs: receipts[0].IDs, Duplicate: true})
	c.Events[1].Data = json.RawMessage(`{}`)
	_, err = f.o.Commit(f.ctx, c)
	f.fails(err, outbox.ErrConflict)
	f.claim("a", again.IDs...)
	f.nothingDue()
}

func intents(f *fixture) {
	var ids []string
	for _, key := range []string{"settled", "left"} {
		id, err := f.o.Intend(f.ctx, event("to.a", key))
		f.ok(err)
		ids = append(ids, id)
	}
	_, err := f.o.Commit(f.ctx, outbox.Commit{Settles: ids[0]})
	f.ok(err)
	f.equal("events before the restart", f.events(outbox.EventQuery{}), []string{})

	f.restart()
	running, err := f.o.Intend(f.ctx, event("to.a", "of this process"))
	f.ok(err)
	n, err := f.o.Recover(f.ctx)
	f.ok(err)
	f.equal("recovered", n, 1)
	f.equal("key", f.claim("a", ids[1])[0].Event.Key, "left")
	_, err = f.o.Commit(f.ctx, outbox.Commit{Settles: running})
	f.ok(err)

	f.restart()
	n, err = f.o.Recover(f.ctx)
	f.ok(err)
	f.equal("recovered again", n, 0)
}

func state(f *fixture) {
	const key = "post/1"
	set := func(expect map[string]time.Time, value json.RawMessage) error {
		_, err := f.o.Commit(f.ctx, outbox.Commit{Events: []outbox.Event{event("x", "")}, State: map[string]json.RawMessage{key: value}, Expect: expect})
		return err
	}
	get := func() outbox.State {
		s, err := f.o.State(f.ctx, key)
		f.ok(err)
		return s
	}
	f.equal("unknown state", get(), outbox.State{Key: key})
	f.ok(set(map[string]time.Time{key: {}}, []byte(`1`)))
	first := get()
	f.equal("value", string(first.Value), "1")
	f.ok(set(nil, []byte(`2`)))
	f.fails(set(map[string]time.Time{key: first.Updated}, []byte(`3`)), outbox.ErrConflict)
	f.relayed()
	f.equal("events", len(f.events(outbox.EventQuery{})), 2)
	f.ok(set(map[string]time.Time{key: get().Updated}, nil))
	if gone := get(); gone.Value != nil || !gone.Updated.After(first.Updated) {
		f.Fatalf("a forgotten item is %+v", gone)
	}

	many, want := map[string]json.RawMessage{"page/1": []byte(`0`)}, []string{}
	for i := range 300 {
		key := "post/ü " + strconv.Itoa(1000+i)
		many[key], want = []byte(`{}`), append(want, key)
	}
	_, err := f.o.Commit(f.ctx, outbox.Commit{State: many})
	f.ok(err)
	f.restart()
	var keys []string
	for s, err := range f.o.States(f.ctx, "post/") {
		f.ok(err)
		keys = append(keys, s.Key)
	}
	f.equal("keys", keys, want)
}

func webhooks(f *fixture) {
	listening, stop := context.WithCancel(f.ctx)
	defer stop()
	changes := f.o.WebhookChanges(listening)
	errs := make([]error, 8)
	var wg sync.WaitGroup
	for i := range errs {
		wg.Go(func() {
			errs[i] = f.o.UpdateWebhook(f.ctx, "my hook.ü", func(w *outbox.Webhook) error {
				n, _ := strconv.Atoi(string(w.Spec))
				w.Spec = []byte(strconv.Itoa(n + 1))
				return nil
			})
		})
	}
	wg.Wait()
	f.ok(errors.Join(errs...))
	receive(f, changes)
	stop() // or routing would wait for us to come back
	refusal := errors.New("no")
	f.fails(f.o.UpdateWebhook(f.ctx, "b", func(*outbox.Webhook) error { return refusal }), refusal)
	f.ok(f.o.UpdateWebhook(f.ctx, "a", func(w *outbox.Webhook) error { w.Spec = []byte(`{}`); return nil }))
	ids := f.commit(event("to.a", ""))
	f.ok(f.o.DeleteWebhook(f.ctx, "a"))
	f.fails(f.o.DeleteWebhook(f.ctx, "a"), outbox.ErrNotFound)

	f.restart()
	all, err := f.o.Webhooks(f.ctx)
	f.ok(err)
	f.equal("webhooks", all, []outbox.Webhook{{ID: "my hook.ü", Spec: []byte(`8`)}})
	f.equal("backlog of the deleted webhook", f.stats("a").Backlog(), int64(1))
	f.claim("a", ids...)
}

func eventQueries(f *fixture) {
	var events []outbox.Event
	for i := range 30 {
		e := event([]string{"content.created", "content.deleted", "item.shop.deleted"}[i%3], "item/"+strconv.Itoa(i%2))
		e.Data = json.RawMessage(`{"title":"Ärger ` + strconv.Itoa(i) + `"}`)
		if i%10 == 0 {
			e.Origin, e.Site = outbox.OriginPoll, "shop"
		}
		events = append(events, e)
	}
	ids := f.commit(events[:10]...)
	middle := time.Now()
	ids = append(ids, f.commit(events[10:]...)...)

	for _, c := range []struct {
		q    outbox.EventQuery
		want func(i int) bool
	}{
		{outbox.EventQuery{}, func(int) bool { return true }},
		{outbox.EventQuery{Type: "content.created"}, func(i int) bool { return i%3 == 0 }},
		{outbox.EventQuery{Type: "content.*"}, func(i int) bool { return i%3 != 2 }},
		{outbox.EventQuery{Type: "*.deleted"}, func(i int) bool { return i%3 != 0 }},
		{outbox.EventQuery{Type: "content"}, func(int) bool { return false }},
		{outbox.EventQuery{Type: "no such.>"}, func(int) bool { return false }},
		{outbox.EventQuery{Key: "item/1", Type: "item.*"}, func(i int) bool { return i%6 == 5 }},
		{outbox.EventQuery{Text: "äRGER 2"}, func(i int) bool { return i == 2 || i >= 20 }},
		{outbox.EventQuery{Origin: outbox.OriginPoll}, func(i int) bool { return i%10 == 0 }},
		{outbox.EventQuery{Site: Site}, func(i int) bool { return i%10 != 0 }},
		{outbox.EventQuery{Since: middle}, func(i int) bool { return i >= 10 }},
		{outbox.EventQuery{Until: middle, Key: "item/0"}, func(i int) bool { return i < 10 && i%2 == 0 }},
	} {
		var want []string
		for i, id := range ids {
			if c.want(i) {
				want = append(want, id)
			}
		}
		for _, c.q.Limit = range []int{0, 4} {
			for _, c.q.Oldest = range []bool{true, false} {
				name, _ := json.Marshal(c.q)
				f.equal(string(name), f.events(c.q), want)
				slices.Reverse(want)
			}
		}
	}
	_, err := f.o.Events(f.ctx, outbox.EventQuery{Cursor: "nonsense"})
	f.fails(err, outbox.ErrInvalid)
}

func tail(f *fixture) {
	f.commit(event("before", ""))
	ctx, cancel := context.WithCancel(f.ctx)
	defer cancel()
	live := f.o.Tail(ctx)
	for _, id := range f.commit(event("one", ""), event("two", "")) {
		f.equal("id", receive(f, live).ID, id)
	}
	cancel()
	f.equal("event after the end", receive(f, live), outbox.Event{})
}

func closed(f *fixture) {
	live, waiting := f.o.Tail(f.ctx), make(chan error, 1)
	go func() {
		_, err := f.o.Claim(f.ctx, "a", 1)
		waiting <- err
	}()
	testenv.Wait(f, "a writable store", func() bool { return f.o.Writable() == nil })
	f.ok(f.o.Close())
	f.fails(receive(f, waiting), outbox.ErrClosed)
	f.equal("event after the end", receive(f, live), outbox.Event{})
	f.fails(f.o.Writable(), outbox.ErrClosed)
	_, err := f.o.Commit(f.ctx, outbox.Commit{Events: []outbox.Event{event("x", "")}})
	f.fails(err, outbox.ErrClosed)
	_, err = f.o.Events(f.ctx, outbox.EventQuery{})
	f.fails(err, outbox.ErrClosed)
}
