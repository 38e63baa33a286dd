package deliver

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/sidehook/sidehook/outbox"
)

// BenchmarkDrain sends a backlog of 1 KiB events to a receiver on loopback.
func BenchmarkDrain(b *testing.B) {
	var arrivals, running sync.WaitGroup
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		must(io.Copy(io.Discard, r.Body))
		arrivals.Done()
	}))
	defer receiver.Close()
	store := must(outbox.Open(b.TempDir(), outbox.Config{}, outbox.Options{}))
	defer store.Close()
	d := New(store, Options{})
	ok(d.Configure(b.Context(), Config{
		Delivery: Policy{AllowHTTP: true, AllowNetworks: []string{"127.0.0.1"}},
		Webhooks: []Webhook{{Name: "a", URL: receiver.URL}},
	}))
	store.SetRouter(d.Route)
	event := outbox.Event{Type: "a", Origin: outbox.OriginManual, Data: json.RawMessage(`"` + strings.Repeat("x", 1022) + `"`)}
	for left := b.N; left > 0; left -= 500 {
		must(store.Commit(b.Context(), outbox.Commit{Events: slices.Repeat([]outbox.Event{event}, min(left, 500))}))
	}
	arrivals.Add(b.N)

	ctx, stop := context.WithCancel(b.Context())
	b.ReportAllocs()
	b.ResetTimer()
	running.Go(func() { d.Run(ctx) })
	arrivals.Wait()
	stop()
	running.Wait()
}
