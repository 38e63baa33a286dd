package bench

import (
	"net/http"
	"testing"
	"time"

	"github.com/sidehook/sidehook/test/harness"
)

func BenchmarkEvents(b *testing.B) {
	const n = 30_000
	receiver := newSink(b)
	s := harness.Serve(b, startCMS(b)+"webhooks:\n"+receiver.webhook("all", "events: '*'"))
	relayed := newCall(http.MethodPost, startRelay(b, receiver.url), "/", event("bench"), s.Token)
	manual, captured := emitCall(s, event("bench")), saveCall(s)

	throughput := func(c call) func() float64 {
		return func() float64 {
			return perSecond(n, func() { receiver.await(b, n, func() { c.repeat(b, n, connections) }) })
		}
	}
	rate := interleave(*rounds, throughput(relayed), throughput(manual), throughput(captured))
	report("In-memory relay, 1 KiB events", "baseline", "%.0f/s", rate[0])
	report("Manual events, synced, signed and delivered", "0.5× the relay", "%.0f/s, %.2f× the relay", rate[1], rate[1]/rate[0])
	report("Captured writes, end to end", "0.3× the relay", "%.0f/s, %.2f× the relay", rate[2], rate[2]/rate[0])

	latency := func(c call) func() float64 {
		l := c.dial(b)
		b.Cleanup(func() { l.Close() })
		return func() float64 {
			time.Sleep(5 * time.Millisecond) // light load: the last event is settled and all threads are asleep
			return milliseconds(func() {
				receiver.await(b, 1, func() {
					if err := l.send(); err != nil {
						b.Fatal(err)
					}
				})
			})
		}
	}
	ms := interleave(*rounds*100, latency(relayed), latency(manual), latency(captured))
	report("Write to webhook, light load", "under 3 ms", "%.2f ms (manual event %.2f ms, relay %.2f ms)", ms[2], ms[1], ms[0])
}
