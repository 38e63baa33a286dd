//go:build linux

package cluster

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/test/harness/natsserver"
)

// BenchmarkCluster commits, relays, claims and settles 1 KiB events on three
// replicas, before and after a dead webhook has -benchtime Nx of them waiting.
func BenchmarkCluster(b *testing.B) {
	if b.N == 1 {
		return // the trial run
	}
	servers, urls := natsserver.StartCluster(b)
	o := node{config: Config{NATS: urls}}.start(b)
	o.SetRouter(func(e *outbox.Event) []outbox.Route { return []outbox.Route{{Webhook: e.Type}} })
	publish := func(webhook string, count int) {
		c := events(webhook, "", min(count, 100))
		for i := range c.Events {
			c.Events[i].Data = []byte(strconv.Quote(strings.Repeat("x", 1022)))
		}
		for range count / len(c.Events) {
			commit(b, o, c)
		}
	}
	settled := make(chan int, b.N+1)
	var senders sync.WaitGroup
	b.Cleanup(senders.Wait)
	for webhook, status := range map[string]outbox.Status{"live": outbox.Success, "dead": outbox.Retrying} {
		senders.Go(func() {
			o.Lead(b.Context(), senderPrefix+webhook, func(ctx context.Context) { answer(ctx, o, webhook, status, settled) })
		})
	}
	through := func(count int) time.Duration {
		started := time.Now()
		for publish("live", count); count > 0; {
			count -= <-settled
		}
		return time.Since(started)
	}
	through(100)
	sample := min(b.N, 10000)
	b.ReportMetric(float64(sample)/through(sample).Seconds(), "delivered/s")
	var latencies []time.Duration
	for range 101 {
		latencies = append(latencies, through(1))
	}
	slices.Sort(latencies)
	b.ReportMetric(latencies[50].Seconds()*1000, "median-ms")
	b.ReportMetric(float64(diskUse(b, servers[0].Dir))/float64(sample+201), "disk-B/delivered")

	memory, disk, started := resident(b, servers), diskUse(b, servers[0].Dir), time.Now()
	for publish("dead", b.N); o.relaying(b.Context()) > 0; {
		time.Sleep(50 * time.Millisecond)
	}
	b.ReportMetric(float64(b.N)/time.Since(started).Seconds(), "relayed/s")
	b.ReportMetric(float64(diskUse(b, servers[0].Dir)-disk)/float64(b.N), "disk-B/waiting")
	b.ReportMetric(float64(sample)/through(sample).Seconds(), "delivered/s-beside-dead")
	b.ReportMetric(float64(memory>>20), "server-MiB-before")
	b.ReportMetric(float64(resident(b, servers)>>20), "server-MiB-after")

	started = time.Now()
	_, err := o.Events(b.Context(), outbox.EventQuery{})
	must(b, err)
	_, err = o.Deliveries(b.Context(), outbox.DeliveryQuery{Webhook: "dead"})
	must(b, err)
	same(b, "backlog", stats(b, o, "dead").Backlog(), int64(b.N))
	b.ReportMetric(time.Since(started).Seconds()*1000, "pages-ms")
}

// answer is a sender whose every attempt ends in status.
func answer(ctx context.Context, o *Outbox, webhook string, status outbox.Status, succeeded chan<- int) {
	for work, err := o.Claim(ctx, webhook, 64); err == nil; work, err = o.Claim(ctx, webhook, 64) {
		var outcomes []outbox.Outcome
		for _, w := range work {
			attempt := &outbox.Attempt{Time: time.Now(), Status: 200, RequestBody: `{"data":` + string(w.Event.Data) + "}"}
			outcomes = append(outcomes, outbox.Outcome{Delivery: w.Delivery.ID, Status: status, Attempt: attempt, NextAttempt: time.Now().Add(time.Hour)})
		}
		if o.Settle(ctx, outcomes...) == nil && status == outbox.Success {
			succeeded <- len(work)
		}
	}
}

// resident returns the largest resident size among the servers.
func resident(b *testing.B, servers []*natsserver.Server) (most int) {
	for _, s := range servers {
		statm, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", s.PID()))
		must(b, err)
		pages, err := strconv.Atoi(strings.Fields(string(statm))[1])
		must(b, err)
		most = max(most, pages*os.Getpagesize())
	}
	return most
}

// diskUse measures a server's streams, without its Raft logs, which are bounded.
func diskUse(b *testing.B, dir string) (size int64) {
	must(b, filepath.Walk(filepath.Join(dir, "jetstream", "$G"), func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			size += info.Size()
		}
		return nil // a block may be removed meanwhile
	}))
	return size
}
