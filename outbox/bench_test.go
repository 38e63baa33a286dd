package outbox

import (
	"context"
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
