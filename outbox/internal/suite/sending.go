package suite

import (
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/outbox"
)

func wake(f *fixture) {
	ctx, got := f.lead("a"), make(chan []outbox.Work)
	go func() {
		work, _ := f.o.Claim(ctx, "a", 2)
		got <- work
	}()
	ids := f.commit(slices.Repeat([]outbox.Event{event("to.a.b", "")}, 3)...)
	work := receive(f, got)
	if len(work) < 1 || len(work) > 2 {
		f.Fatalf("a claim of 2 gave %d", len(work))
	}
	d := work[0].Delivery
	f.equal("delivery", d, outbox.Delivery{
		ID: d.ID, EventID: ids[0], EventType: "to.a.b", Webhook: "a", Status: outbox.Pending,
		Created: d.Created, Updated: d.Created, NextAttempt: d.Created,
	})
	f.claim("a", ids[len(work):]...)
	if other := f.claim("b", ids...)[0].Delivery; other.ID == d.ID {
		f.Fatalf("two deliveries have the id %s", d.ID)
	}
}

func retrySchedule(f *fixture) {
	ids := f.commit(event("to.a", ""), event("to.a", ""))
	work := f.claim("a", ids...)
	f.settle(outbox.Retrying, work[0])
	due := time.Now().Add(pause)
	f.ok(f.o.Settle(f.ctx, outbox.Outcome{Delivery: work[1].Delivery.ID, Attempt: &outbox.Attempt{}, Status: outbox.Retrying, NextAttempt: due}))
	f.restart()
	again := f.claim("a", ids[1])[0].Delivery
	if time.Now().Before(due) {
		f.Fatal("claimed before it was due")
	}
	f.equal("delivery", []any{again.ID, again.Status, again.Attempts}, []any{work[1].Delivery.ID, outbox.Retrying, 1})
	f.nothingDue()
}

func attempts(f *fixture) {
	ids := f.commit(sized("to.a", 50000))
	var want []outbox.Attempt
	var id string
	for i := range 23 {
		w := f.claim("a", ids...)[0]
		a := outbox.Attempt{Time: time.Now(), Duration: time.Duration(i), Status: 500 + i, Error: "no", RequestBody: `{"data":` + string(w.Event.Data) + "}", ResponseBody: "sorry"}
		kept, status := a, outbox.Retrying
		if i == 22 {
			a.RequestBody, a.ResponseBody, a.Error = strings.Repeat("r", 20000), "x"+strings.Repeat("é", 5000), strings.Repeat("e", 600)
			kept.RequestBody, kept.ResponseBody, kept.Error, status = a.RequestBody[:16384], a.ResponseBody[:4095], a.Error[:512], outbox.Failed
		}
		id, want = w.Delivery.ID, append(want, kept)
		f.ok(f.o.Settle(f.ctx, outbox.Outcome{Delivery: id, Attempt: &a, Status: status}))
	}
	f.restart()
	d := f.delivery(id)
	f.equal("history", d.History, want[3:])
	f.equal("delivery", []any{d.Status, d.Attempts, d.LastStatus, d.NextAttempt}, []any{outbox.Failed, 23, 522, time.Time{}})
}

func handBack(f *fixture) {
	ids := f.commit(event("to.a", ""), event("to.a", ""))
	work := f.claim("a", ids...)
	first, second := work[0].Delivery.ID, work[1].Delivery.ID
	f.ok(f.o.Settle(f.ctx, outbox.Outcome{Delivery: second}, outbox.Outcome{Delivery: first}))
	f.claim("a", ids...)
	f.ok(f.o.Settle(f.ctx, outbox.Outcome{Delivery: first, Attempt: &outbox.Attempt{Status: 503}, NextAttempt: time.Now()}, outbox.Outcome{Delivery: second}))
	f.claim("a", ids[1], ids[0])
	d := f.delivery(first)
	f.equal("delivery", []any{d.Status, d.Attempts, len(d.History)}, []any{outbox.Pending, 0, 1})

	f.fails(f.o.Settle(f.ctx, outbox.Outcome{Delivery: first, Status: "done"}), outbox.ErrInvalid)
	f.settle(outbox.Success, f.claim("a", ids[0])...)
	f.settle(outbox.Failed, work[0])
	f.equal("status after a second outcome", f.delivery(first).Status, outbox.Success)
}

func lapse(f *fixture) {
	ids := f.commit(event("to.a", ""), event("to.a", ""))
	f.settle(outbox.Success, f.claim("a", ids...)[0])
	f.nothingDue()
	f.resign()
	f.claim("a", ids[1])
	f.restart()
	f.claim("a", ids[1])
}

func oneLeader(f *fixture) {
	var leaders, turns atomic.Int32
	var wg sync.WaitGroup
	for range 3 {
		wg.Go(func() {
			f.o.Lead(f.ctx, "poll", func(context.Context) {
				if leaders.Add(1) > 1 {
					f.Error("two lead at once")
				}
				time.Sleep(pause / 10) // gives the others time to barge in
				leaders.Add(-1)
				turns.Add(1)
			})
		})
	}
	wg.Wait()
	f.equal("turns", turns.Load(), int32(3))
}

func lanes(f *fixture) {
	ids := f.commit(event("ordered", "x"), event("ordered", "x"), event("ordered", "y"), event("ordered", "x"), event("ordered", "y"))
	work := f.claim("a", ids[0], ids[2])
	f.settle(outbox.Retrying, work[0])
	f.settle(outbox.Success, work[1])
	f.settle(outbox.Success, f.claim("a", ids[4])...)
	f.restart()
	f.nothingDue()

	head := work[0].Delivery.ID
	_, err := f.o.Retry(f.ctx, head)
	f.ok(err)
	f.settle(outbox.Failed, f.claim("a", ids[0])...)
	_, err = f.o.Retry(f.ctx, head)
	f.ok(err)
	for _, id := range []string{ids[1], ids[3], ids[0]} {
		f.settle(outbox.Success, f.claim("a", id)...)
	}
}

func debounce(f *fixture) {
	started := time.Now()
	ids := f.commit(slices.Repeat([]outbox.Event{event("debounced", "site")}, 49)...)
	f.restart()
	ids = append(ids, f.commit(event("debounced", "site"), event("debounced", "other"))...)
	work := f.claim("a", ids[49], ids[50])
	if time.Since(started) < pause {
		f.Fatal("claimed before the wait was over")
	}
	f.equal("replaces", []int{work[0].Delivery.Replaces, work[1].Delivery.Replaces}, []int{49, 0})
	f.settle(outbox.Success, work...)
	f.nothingDue()

	d := f.deliveries(outbox.DeliveryQuery{Event: ids[0]})[0]
	for d.Status == outbox.Merged {
		d = f.delivery(d.ReplacedBy)
	}
	f.equal("end of the chain", d.ID, work[0].Delivery.ID)
	f.equal("merged", f.stats("a").Merged, int64(49))
}

func debounceMaxWait(f *fixture) {
	first := f.commit(event("capped", "site"))[0]
	last := f.commit(event("capped", "site"))[0]
	got := f.claim("a", last)[0].Delivery
	limit := f.deliveries(outbox.DeliveryQuery{Event: first})[0].Created.Add(pause)
	if !got.NextAttempt.Equal(limit) && got.Created.Before(limit) {
		f.Fatalf("due at %v, want %v", got.NextAttempt, limit)
	}
}

func debounceInFlight(f *fixture) {
	sent := f.claim("a", f.commit(event("debounced", "site"))...)
	failing := f.claim("a", f.commit(event("debounced", "site"))...)
	f.settle(outbox.Success, sent...)
	f.equal("status of the one in flight", f.delivery(sent[0].Delivery.ID).Status, outbox.Success)

	// Retried later, it would overwrite what the newer one has brought.
	newer := f.claim("a", f.commit(event("debounced", "site"))...)
	f.settle(outbox.Retrying, failing...)
	d := f.delivery(failing[0].Delivery.ID)
	f.equal("the one that failed", []any{d.Status, d.ReplacedBy, d.Attempts}, []any{outbox.Merged, newer[0].Delivery.ID, 1})

	f.settle(outbox.Retrying, newer...)
	f.claim("a", f.commit(event("debounced", "site"))...)
	f.equal("status of the one that waited to retry", f.delivery(newer[0].Delivery.ID).Status, outbox.Merged)
}

func retryByHand(f *fixture) {
	ids := f.commit(event("to.a", ""))
	work := f.claim("a", ids...)
	id := work[0].Delivery.ID
	_, err := f.o.Retry(f.ctx, id)
	f.ok(err)
	f.nothingDue()
	f.settle(outbox.Failed, work...)
	f.restart()

	d, err := f.o.Retry(f.ctx, id)
	f.ok(err)
	f.equal("retried", []any{d.ID, d.Status, d.Attempts}, []any{id, outbox.Pending, 1})
	f.equal("failed", f.deliveries(outbox.DeliveryQuery{Status: outbox.Failed}), []outbox.Delivery{})
	f.settle(outbox.Success, f.claim("a", ids...)...)
	f.equal("history", len(f.delivery(id).History), 2)
	f.equal("failed count", f.stats("a").Failed, int64(0))
	_, err = f.o.Retry(f.ctx, id)
	f.fails(err, outbox.ErrConflict)
	_, err = f.o.Retry(f.ctx, unknownID+"-1")
	f.fails(err, outbox.ErrNotFound)
}

func replay(f *fixture) {
	ids := f.commit(event("to.a", ""), event("nobody.listens", ""))
	original := f.claim("a", ids[0])
	f.settle(outbox.Success, original...)
	routes := []outbox.Route{{Webhook: "a", Lane: "x"}}
	made, err := f.o.Enqueue(f.ctx, outbox.Replay{Event: ids[1], Routes: routes}, outbox.Replay{Event: ids[0], Routes: routes})
	f.ok(err)
	for i, id := range []string{ids[1], ids[0]} {
		work := f.claim("a", id)
		if d := work[0].Delivery; d.ID != made[i].ID || d.ID == original[0].Delivery.ID || !d.Replay {
			f.Fatalf("replay is %+v", d)
		}
		f.settle(outbox.Success, work...)
	}
	f.equal("deliveries of the event", len(f.deliveries(outbox.DeliveryQuery{Event: ids[0]})), 2)
	_, err = f.o.Enqueue(f.ctx, outbox.Replay{Event: unknownID, Routes: routes})
	f.fails(err, outbox.ErrNotFound)
}

func skip(f *fixture) {
	work := f.claim("a", f.commit(event("to.a.b", ""), event("to.a", ""))...)
	f.settle(outbox.Retrying, work[0])
	f.commit(slices.Repeat([]outbox.Event{event("ordered", "x"), event("to.a", "")}, 60)...)
	n, err := f.o.Skip(f.ctx, "a")
	f.ok(err)
	f.equal("skipped", n, 121)
	f.settle(outbox.Success, work[1])
	f.claim("a", f.commit(event("ordered", "x"))...)
	s := f.stats("a")
	f.equal("counts", []int64{s.Pending, s.Retrying, s.Skipped, s.Success}, []int64{1, 0, 121, 1})

	_, err = f.o.Retry(f.ctx, work[0].Delivery.ID)
	f.ok(err)
	f.claim("a", work[0].Event.ID)
	n, err = f.o.Skip(f.ctx, "b") // which has no sender
	f.ok(err)
	f.equal("skipped without a sender", n, 1)
}

// mixed leaves webhook a with a delivery in each of four statuses, and b with
// four pending ones.
func mixed(f *fixture) (ids []string) {
	for range 4 {
		ids = append(ids, f.commit(event("to.a.b", ""))...)
	}
	work := f.claim("a", ids...)
	for i, status := range []outbox.Status{outbox.Success, outbox.Failed, outbox.Retrying} {
		f.settle(status, work[i])
	}
	return ids
}

func deliveryQueries(f *fixture) {
	ids := mixed(f)
	third := f.deliveries(outbox.DeliveryQuery{Event: ids[2], Webhook: "a"})[0].Created
	for name, c := range map[string]struct {
		q    outbox.DeliveryQuery
		want []int
	}{
		"all":      {outbox.DeliveryQuery{}, []int{0, 0, 1, 1, 2, 2, 3, 3}},
		"webhook":  {outbox.DeliveryQuery{Webhook: "a"}, []int{0, 1, 2, 3}},
		"unknown":  {outbox.DeliveryQuery{Webhook: "*"}, nil},
		"failed":   {outbox.DeliveryQuery{Status: outbox.Failed}, []int{1}},
		"retrying": {outbox.DeliveryQuery{Status: outbox.Retrying}, []int{2}},
		"pending":  {outbox.DeliveryQuery{Status: outbox.Pending}, []int{0, 1, 2, 3, 3}},
		"both":     {outbox.DeliveryQuery{Webhook: "a", Status: outbox.Pending}, []int{3}},
		"event":    {outbox.DeliveryQuery{Event: ids[1]}, []int{1, 1}},
		"since":    {outbox.DeliveryQuery{Webhook: "a", Since: third}, []int{2, 3}},
		"until":    {outbox.DeliveryQuery{Webhook: "a", Until: third}, []int{0, 1}},
	} {
		for _, c.q.Limit = range []int{0, 1, 3} {
			for _, c.q.Oldest = range []bool{true, false} {
				var got []int
				for _, d := range f.deliveries(c.q) {
					got = append(got, slices.Index(ids, d.EventID))
				}
				if c.q.Status == "" { // a cluster lists by the latest change
					slices.Sort(got)
				} else if !c.q.Oldest {
					slices.Reverse(got)
				}
				f.equal(name, got, c.want)
			}
		}
	}
	_, err := f.o.Deliveries(f.ctx, outbox.DeliveryQuery{Status: "done"})
	f.fails(err, outbox.ErrInvalid)
	_, err = f.o.Deliveries(f.ctx, outbox.DeliveryQuery{Cursor: "nonsense"})
	f.fails(err, outbox.ErrInvalid)
}

func stats(f *fixture) {
	started := time.Now()
	ids := mixed(f)
	f.restart()
	got := f.stats("a")
	if got.LastSuccess.Before(started) || got.LastFailure.Before(got.LastSuccess) {
		f.Fatalf("last success %v, last failure %v", got.LastSuccess, got.LastFailure)
	}
	f.equal("stats", got, outbox.Stats{
		Pending: 1, Retrying: 1, Success: 1, Failed: 1, Attempts: 3, Failures: 2, Duration: 3 * time.Second,
		LastSuccess: got.LastSuccess, LastFailure: got.LastFailure,
		Oldest: f.deliveries(outbox.DeliveryQuery{Event: ids[2], Webhook: "a"})[0].Created,
	})
	f.settle(outbox.Success, f.claim("b", ids...)...)
	f.equal("oldest of no backlog", f.stats("b").Oldest, time.Time{})

	testenv.Wait(f, "the activity counts", func() bool {
		buckets, err := f.o.Activity(f.ctx, time.Now().Add(-time.Hour), 10*time.Minute)
		f.ok(err)
		var sum outbox.Bucket
		for _, b := range buckets[len(buckets)-2:] {
			sum.Events, sum.Successes, sum.Failures = sum.Events+b.Events, sum.Successes+b.Successes, sum.Failures+b.Failures
		}
		return len(buckets) == 7 && sum == outbox.Bucket{Events: 4, Successes: 5, Failures: 2}
	})
}
