package outbox

import (
	"context"
	"errors"
	runtimemetrics "runtime/metrics"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// BenchmarkThrough commits, claims and settles 1 KiB events from 32 publishers.
func BenchmarkThrough(b *testing.B) {
	o, err := Open(b.TempDir(), Config{}, Options{})
	if err != nil {
		b.Fatal(err)
	}
	defer o.Close()
	o.SetRouter(func(*Event) []Route { return []Route{{Webhook: "hook"}} })
	data := []byte(`"` + strings.Repeat("x", 1022) + `"`)
	ctx, cancel := context.WithCancel(b.Context())
	defer cancel()
	var committed, settled atomic.Int64
	var wg sync.WaitGroup
	b.ReportAllocs()
	b.ResetTimer()
	for range 32 {
		wg.Go(func() {
			for n := committed.Add(1); n <= int64(b.N); n = committed.Add(1) {
				e := Event{Type: "content.updated", Key: "post/" + strconv.FormatInt(n%5000, 10), Origin: OriginManual, Data: data}
				if _, err := o.Commit(ctx, Commit{Events: []Event{e}}); err != nil {
					b.Error(err)
					cancel()
					return
				}
			}
		})
	}
	for range 2 {
		wg.Go(func() {
			for work, err := o.Claim(ctx, "hook", 32); err == nil; work, err = o.Claim(ctx, "hook", 32) {
				outcomes := make([]Outcome, len(work))
				for i, w := range work {
					a := &Attempt{Time: time.Now(), Status: 204, RequestBody: `{"data":` + string(w.Event.Data) + `}`}
					outcomes[i] = Outcome{Delivery: w.Delivery.ID, Status: Success, Attempt: a}
				}
				if err := o.Settle(ctx, outcomes...); err != nil {
					b.Error(err)
					cancel()
				}
				if settled.Add(int64(len(work))) == int64(b.N) {
					cancel()
				}
			}
		})
	}
	wg.Wait()
	b.StopTimer()
}

// BenchmarkBacklog measures a store in which -benchtime Nx deliveries wait.
func BenchmarkBacklog(b *testing.B) {
	dir := b.TempDir()
	o := start(b, dir, Config{}, Options{})
	var peak, live atomic.Uint64
	go func() {
		heap := []runtimemetrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}, {Name: "/gc/heap/live:bytes"}}
		for ; b.Context().Err() == nil; time.Sleep(5 * time.Millisecond) {
			runtimemetrics.Read(heap)
			peak.Store(max(peak.Load(), heap[0].Value.Uint64()))
			live.Store(max(live.Load(), heap[1].Value.Uint64()))
		}
	}()
	timed := func(unit string, per int, work func()) {
		started := time.Now()
		work()
		b.ReportMetric(float64(time.Since(started).Microseconds())/float64(per), unit)
	}
	c := bulk("hook", 32, 1022)
	timed("µs/accept", b.N, func() {
		for n := 0; n < b.N; n += len(c.Events) {
			for i := range c.Events {
				c.Events[i].Key = "post/" + strconv.Itoa((n+i)%5000)
			}
			commit(b, o, c)
		}
	})
	must(b, o.Close())
	b.ReportMetric(float64(dirSize(dir))/float64(b.N), "disk-B/event")
	timed("µs/open", 1, func() { o = start(b, dir, Config{}, Options{}) })
	sample := min(b.N, 20000)
	timed("µs/drain", sample, func() { drain(b, o, "hook", sample, Success) })
	timed("µs/pages", 20, func() {
		for range 20 {
			_, events := o.Events(b.Context(), EventQuery{})
			_, deliveries := o.Deliveries(b.Context(), DeliveryQuery{})
			_, stats := o.Stats(b.Context())
			must(b, errors.Join(events, deliveries, stats))
		}
	})
	b.ReportMetric(float64(peak.Load()>>20), "peak-heap-MiB")
	b.ReportMetric(float64(live.Load()>>20), "peak-live-MiB")
}
