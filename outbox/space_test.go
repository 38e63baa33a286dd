package outbox

import (
	"bytes"
	"errors"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/internal/units"
)

const (
	day = 24 * time.Hour
	mib = int64(units.MiB)
)

var simulated = Options{NoCompaction: true}

func TestRetentionReturnsSpaceAndSparesTheUndelivered(t *testing.T) {
	sequential(t)
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		o := start(t, dir, Config{Retention: duration(2 * day)}, simulated)
		waiting, failed := commit(t, o, bulk("down", 1, 10))[0], commit(t, o, bulk("broken", 1, 10))[0]
		drain(t, o, "broken", 1, Failed)
		commit(t, o, bulk("up", 200, 100<<10))
		delivered := drain(t, o, "up", 200, Success)[0]
		if size := dirSize(dir); size < 19*mib || size > 25*mib {
			t.Fatalf("20 MB of events, delivered, take %s", units.Size(size))
		}

		time.Sleep(47 * time.Hour)
		same(t, "kept within retention", stored(t, o, delivered), true)
		time.Sleep(3 * time.Hour)
		same(t, "delivered, waiting and failed", []bool{stored(t, o, delivered), stored(t, o, waiting), stored(t, o, failed)}, []bool{false, true, true})
		if size := dirSize(dir); size > mib {
			t.Fatalf("the store still takes %s", units.Size(size))
		}
		same(t, "backlog", drain(t, o, "down", 1, Success), []string{waiting})

		_, err := o.Enqueue(t.Context(), Replay{Event: failed, Routes: []Route{{Webhook: "broken"}}})
		must(t, err)
		drain(t, o, "broken", 1, Success)
		time.Sleep(50 * time.Hour)
		must(t, o.view(t.Context(), func(r reader) error {
			for _, k := range r.keys(span{}, math.MaxInt) {
				if k[0] != spaceMeta && k[0] != spaceActivity {
					t.Errorf("key %q is left over", k)
				}
			}
			return nil
		}))
	})
}

func TestFailedRetention(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := start(t, t.TempDir(), Config{Retention: duration(time.Hour), FailedRetention: duration(day)}, simulated)
		commit(t, o, bulk("a", 1, 10))
		id := drain(t, o, "a", 1, Failed)[0]
		time.Sleep(23 * time.Hour)
		same(t, "kept", stored(t, o, id), true)
		time.Sleep(2 * time.Hour)
		same(t, "kept", stored(t, o, id), false)
	})
}

func TestIdempotencyKeysExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := start(t, t.TempDir(), Config{}, simulated)
		c := bulk("a", 1, 10)
		c.IdempotencyKey = "k"
		first := commit(t, o, c)
		time.Sleep(23 * time.Hour)
		same(t, "ids within a day", commit(t, o, c), first)
		time.Sleep(2 * time.Hour)
		same(t, "same id after a day", commit(t, o, c)[0] == first[0], false)
	})
}

func TestMaxSizePrunesFirstThenRefusesThenRecovers(t *testing.T) {
	sequential(t)
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		o := start(t, dir, Config{MaxSize: 16 * units.MiB}, simulated)
		var delivered []string
		for range 25 {
			commit(t, o, bulk("up", 10, 100<<10))
			delivered = append(delivered, drain(t, o, "up", 10, Success)...)
			time.Sleep(time.Second)
		}
		same(t, "oldest and newest kept", []bool{stored(t, o, delivered[0]), stored(t, o, delivered[249])}, []bool{false, true})

		var backlog []string
		for o.Writable() == nil {
			backlog = append(backlog, commit(t, o, bulk("down", 5, 100<<10))...)
			time.Sleep(2 * time.Second)
		}
		_, err := o.Commit(t.Context(), bulk("down", 1, 10))
		fails(t, err, ErrFull, "storage.max_size is 16MiB")
		if size := dirSize(dir); len(backlog) < 150 || size > 17*mib {
			t.Fatalf("full with %d events in %s", len(backlog), units.Size(size))
		}
		same(t, "backlog", drain(t, o, "down", len(backlog), Success), backlog)
		time.Sleep(5 * time.Second)
		must(t, o.Writable())
	})
}

// A disk is free space that a test sets.
type disk struct{ atomic.Int64 }

func (d *disk) free(string) (int64, error) { return d.Load(), nil }

func (d *disk) set(free int64) {
	d.Store(free)
	time.Sleep(3 * time.Second)
}

func gauge(t *testing.T, registry *prometheus.Registry, name string) float64 {
	families, err := registry.Gather()
	must(t, err)
	for _, family := range families {
		if family.GetName() == name {
			return family.GetMetric()[0].GetGauge().GetValue()
		}
	}
	t.Fatalf("no metric %s", name)
	return 0
}

func TestLowDiskStopsStoringThenDrainingAndRecovers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var d disk
		var log bytes.Buffer
		d.Store(1000 * mib)
		registry := prometheus.NewRegistry()
		o, err := open(t.TempDir(), Config{MinFree: 200 * units.MiB}, Options{NoCompaction: true, Metrics: registry, Logger: slog.New(slog.NewTextHandler(&log, nil))}, d.free)
		must(t, err)
		ready(t, o)
		ids := commit(t, o, bulk("a", 2, 10))
		intent, err := o.Intend(t.Context(), Event{Type: "notice"})
		must(t, err)

		d.set(200 * mib)
		fails(t, o.Writable(), ErrFull, "of which storage.min_free is 200MiB: add space or lower that")
		same(t, "metric", gauge(t, registry, "sidehook_storage_full"), 1)
		_, err = o.Intend(t.Context(), Event{Type: "notice"})
		fails(t, err, ErrFull, "200MiB is free")
		accepted := bulk("a", 1, 10)
		accepted.Settles = intent
		ids = append(ids, commit(t, o, accepted)...)
		same(t, "drained on the reserve", drain(t, o, "a", 1, Success), ids[:1])

		work, err := o.Claim(t.Context(), "a", 1)
		must(t, err)
		d.Store(mib) // with no time to notice
		fails(t, o.Settle(t.Context(), Outcome{Delivery: work[0].Delivery.ID, Status: Success}), ErrFull, "1MiB is free")
		same(t, "readable", stored(t, o, ids[1]), true)
		roomAt := time.Now().Add(time.Hour)
		time.AfterFunc(time.Hour, func() { d.Store(1000 * mib) })
		same(t, "drained with room", drain(t, o, "a", 2, Success), ids[1:])
		same(t, "claimed without room", time.Now().Before(roomAt), false)
		must(t, o.Writable())
		must(t, o.Close())
		same(t, "log lines", []int{strings.Count(log.String(), "no new events"), strings.Count(log.String(), "room again")}, []int{1, 1})
	})
}

func TestStartOnAFullDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		o := start(t, dir, Config{}, simulated)
		ids := commit(t, o, bulk("a", 1, 10))
		intent, err := o.Intend(t.Context(), Event{Type: "a"})
		must(t, err)
		must(t, o.UpdateWebhook(t.Context(), "a", func(*Webhook) error { return nil }))
		must(t, o.Close())

		var d disk
		o, err = open(dir, Config{}, simulated, d.free)
		must(t, err)
		t.Cleanup(func() { must(t, o.Close()) })
		fails(t, o.Writable(), ErrFull, "0B is free")
		_, err = o.Webhooks(t.Context())
		fails(t, err, ErrUnavailable, "0B is free")
		_, err = o.Commit(t.Context(), bulk("a", 1, 10))
		fails(t, err, ErrFull, "")
		_, err = o.Recover(t.Context())
		must(t, err)

		// The router learns of the stored webhooks slowly, and still misses nothing.
		changes := o.WebhookChanges(t.Context())
		go func() {
			for t.Context().Err() == nil {
				select {
				case <-changes:
					time.Sleep(500 * time.Millisecond)
					if all, _ := o.Webhooks(t.Context()); len(all) > 0 {
						o.SetRouter(func(*Event) []Route { return []Route{{Webhook: all[0].ID}} })
					}
				case <-t.Context().Done():
				}
			}
		}()
		time.AfterFunc(time.Minute, func() { d.Store(1000 * mib) })
		for o.Writable() != nil {
			time.Sleep(10 * time.Millisecond)
		}
		time.Sleep(time.Millisecond)
		ids = append(append(ids, intent), commit(t, o, bulk("a", 1, 10))...)
		same(t, "delivered", drain(t, o, "a", 3, Success), ids)
		time.Sleep(time.Minute)
	})
}

func TestACommitThatFailsPartWaySaysWhatItStored(t *testing.T) {
	var opened atomic.Pointer[Outbox]
	o, err := newOutbox(t.TempDir(), Config{}, simulated, func(string) (int64, error) {
		if o := opened.Load(); o != nil && o.guard.logPath.Load() != nil { // after the first write
			return 0, nil
		}
		return 1000 * mib, nil
	})
	must(t, err)
	opened.Store(ready(t, o))
	receipt, err := o.Commit(t.Context(), bulk("a", 20, 100<<10))
	fails(t, err, ErrFull, "0B is free")
	page, err := o.Events(t.Context(), EventQuery{Oldest: true})
	must(t, err)
	same(t, "receipt", len(receipt.IDs) > 0 && len(receipt.IDs) == len(page.Items), true)
	opened.Store(nil)
}

// Restore cannot know that storage.min_free is lowered to suit a small volume.
func TestRestoreNeedsNoReserve(t *testing.T) {
	backup, err := os.ReadFile("testdata/format-1/backup.gz")
	must(t, err)
	must(t, load(t.TempDir(), bytes.NewReader(backup), func(string) (int64, error) { return 32 * mib, nil }))
}

func TestSmallMaxSizeIsRefused(t *testing.T) {
	if _, err := Open(t.TempDir(), Config{MaxSize: 1000}, Options{}); err == nil || !strings.Contains(err.Error(), "the least is 16MiB") {
		t.Fatalf("got %v", err)
	}
}

// Badger's compactors run here, beside reclaiming, reading and writing.
func TestPruningUnderLoadLosesNothing(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "store")
	o := start(t, dir, Config{MaxSize: 16 * units.MiB}, Options{})
	waiting := commit(t, o, bulk("down", 100, 1000))
	rounds := 60
	if underRaceDetector() {
		rounds = 24 // still more than the store can hold
	}
	for range rounds {
		var receipt Receipt
		testenv.Wait(t, "room", func() bool {
			var err error
			if receipt, err = o.Commit(t.Context(), bulk("up", 50, 16<<10)); !errors.Is(err, ErrFull) {
				must(t, err)
			}
			return err == nil
		})
		same(t, "delivered", drain(t, o, "up", 50, Success), receipt.IDs)
		_, err := o.Events(t.Context(), EventQuery{Oldest: true, Type: "up"})
		must(t, err)
	}
	same(t, "backlog", drain(t, o, "down", 100, Success), waiting)
	if info, err := os.Stat(dir); err != nil || info.Mode().Perm() != 0o700 {
		t.Fatalf("the directory is %v, %v", info.Mode(), err)
	}
}
