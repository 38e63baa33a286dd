package bench

import (
	"io/fs"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

const (
	smallStore = 100_000 // waiting deliveries; a fifth as many are delivered
	largeStore = 10 * smallStore
	sample     = 20_000 // events accepted or drained in a round
)

// A store is a server with a history and a backlog.
type store struct {
	*harness.Sidehook
	config   string
	receiver *sink
}

func newStore(b *testing.B) store {
	receiver := newSink(b)
	config := startCMS(b) + "webhooks:\n" + receiver.webhook("live", "events: history") +
		receiver.webhook("down", "events: backlog, breaker: {drain: 100000/s}")
	s := store{harness.Serve(b, config), config, receiver}
	s.post(b, "/webhooks/down/pause")
	return s
}

func (s store) post(b *testing.B, path string) {
	s.API(b, http.MethodPost, path, "").Expect(b, http.StatusOK)
}

func (s store) fill(b *testing.B, n int) {
	const perRequest = 500
	emit := func(eventType string, n int) {
		array := "[" + strings.Join(slices.Repeat([]string{event(eventType)}, perRequest), ",") + "]"
		emitCall(s.Sidehook, array).repeat(b, n/perRequest, 2)
	}
	s.receiver.await(b, n/5, func() { emit("history", n/5) })
	emit("backlog", n)
}

func BenchmarkGrowth(b *testing.B) {
	small, large := newStore(b), newStore(b)
	small.fill(b, smallStore)
	heap := peakHeap(b, large.Sidehook, func() { large.fill(b, largeStore) })
	report("Peak heap, taking in 1,200,000 events in arrays of 500", "under 150 MiB", "%.0f MiB", heap)
	report("Disk per stored 1 KiB event", "reported", "%.2f KiB", diskUse(b, large.DataDir)*1024/(largeStore+largeStore/5))

	compare := func(work, unit string, n int, measure func(store) float64) {
		got := interleave(n, func() float64 { return measure(small) }, func() float64 { return measure(large) })
		report(work+" at ten times the history and backlog", "within 20%",
			unit+" against "+unit+", %+.0f%%", got[1], got[0], 100*(got[1]/got[0]-1))
	}
	heap = peakHeap(b, large.Sidehook, func() {
		one := emitCall(large.Sidehook, event("history"))
		large.receiver.await(b, sample, func() { one.repeat(b, sample, connections) })
	})
	report("Peak heap, at full load with 1,000,000 deliveries waiting", "under 150 MiB", "%.0f MiB", heap)

	compare("Accept rate", "%.0f/s", *rounds, func(s store) float64 {
		return perSecond(sample, func() { emitCall(s.Sidehook, event("backlog")).repeat(b, sample, connections) })
	})
	compare("Drain rate", "%.0f/s", *rounds, func(s store) float64 {
		defer s.post(b, "/webhooks/down/pause")
		return perSecond(sample, func() { s.receiver.await(b, sample, func() { s.post(b, "/webhooks/down/resume") }) })
	})
	compare("API page time", "%.2f ms", *rounds*40, func(s store) float64 {
		pages := []string{"/events", "/events?type=history", "/deliveries?status=pending", "/webhooks/down/stats"}
		return milliseconds(func() {
			for _, page := range pages {
				s.API(b, http.MethodGet, page, "").Expect(b, http.StatusOK)
			}
		}) / float64(len(pages))
	})

	large.Kill()
	report("Start after kill -9, on that larger store", "under 2 s", "%.2f s", milliseconds(func() { large.Start(b) })/1000)
	small.expire(b)
}

// expire gives up the backlog and lets retention remove everything.
func (s store) expire(b *testing.B) {
	before := diskUse(b, s.DataDir)
	s.post(b, "/webhooks/down/skip")
	s.Stop(b)
	s.Configure(b, "storage: {retention: 1s}\n"+s.config)
	start := time.Now()
	s.Start(b)
	testenv.Wait(b, "the disk space to return", func() bool { return diskUse(b, s.DataDir) < before/10 })
	report("Disk space after retention", "returns", "from %.0f MiB to under a tenth in %.0f s", before, time.Since(start).Seconds())
}

// diskUse counts blocks, since Badger's logs are sparse.
func diskUse(b *testing.B, dir string) (mebibytes float64) {
	err := filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if info, err := entry.Info(); err == nil { // compaction may have removed it
			mebibytes += float64(info.Sys().(*syscall.Stat_t).Blocks) * 512 / mebibyte
		}
		return nil
	})
	if err != nil {
		b.Fatal(err)
	}
	return mebibytes
}
