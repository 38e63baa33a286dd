package outbox

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/dgraph-io/badger/v4"

	"github.com/sidehook/sidehook/outbox/internal/shared"
)

func TestSecondOpenIsRefused(t *testing.T) {
	dir := t.TempDir()
	o := start(t, dir, Config{}, Options{})
	_, err := Open(dir, Config{}, Options{})
	fails(t, err, errLocked, dir)
	commit(t, o, bulk("a", 1, 10))
}

// A copy of an open store is what a kill leaves behind.
func TestOpensAfterAKillThatLeftEmptyFiles(t *testing.T) {
	dir, copied := t.TempDir(), t.TempDir()
	ids := commit(t, start(t, dir, Config{}, Options{}), bulk("a", 3, 10))
	must(t, os.CopyFS(copied, os.DirFS(dir)))
	for _, name := range []string{"00002.mem", "00003.mem", "000002.vlog", "000003.vlog"} {
		must(t, os.WriteFile(filepath.Join(copied, name), nil, 0o600))
	}
	same(t, "backlog", drain(t, start(t, copied, Config{}, Options{}), "a", 3, Success), ids)
}

func TestOtherFormatsAreRefused(t *testing.T) {
	newer := counter(formatVersion + 1)
	for want, k := range map[string][]byte{"run the newer version": keyFormat, "not sidehook's": []byte("other")} {
		dir := t.TempDir()
		db, err := badger.Open(badgerOptions(dir, Options{}).WithLogger(nil))
		must(t, err)
		must(t, db.Update(func(tx *badger.Txn) error { return tx.Set(k, encode(&newer, 1)) }))
		must(t, db.Close())
		if _, err := Open(dir, Config{}, Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// queueUp makes the calls while the writer is held up, and returns their errors.
func queueUp(o *Outbox, calls ...func() error) []error {
	errs := make([]error, len(calls))
	var wg sync.WaitGroup
	busy, release := make(chan struct{}), make(chan struct{})
	wg.Go(func() {
		_ = o.write(o.life, forDraining, func(*txn) error { close(busy); <-release; return nil })
	})
	<-busy
	for i, call := range calls {
		wg.Go(func() { errs[i] = call() })
		for waiting := 0; waiting <= i; {
			o.mu.Lock()
			waiting = len(o.requests)
			o.mu.Unlock()
		}
	}
	close(release)
	wg.Wait()
	return errs
}

func TestCommitsShareATransactionAndFailAlone(t *testing.T) {
	o := start(t, t.TempDir(), Config{}, Options{})
	good := func() error { _, err := o.Commit(t.Context(), bulk("a", 1, 10)); return err }
	before := o.lastVersion
	must(t, errors.Join(queueUp(o, slices.Repeat([]func() error{good}, 20)...)...))
	same(t, "transactions for 20 commits", o.lastVersion-before, 1)

	id := drain(t, o, "a", 20, Success)[0]
	halfGood := func() error {
		_, err := o.Enqueue(t.Context(), Replay{Event: id, Routes: []Route{{Webhook: "a"}}}, Replay{Event: "01ARZ3NDEKTSV4RRFFQ69G5FAV"})
		return err
	}
	errs := queueUp(o, good, halfGood, good)
	fails(t, errs[1], ErrNotFound, "")
	must(t, errors.Join(errs[0], errs[2]))
	stats, err := o.Stats(t.Context())
	must(t, err)
	same(t, "pending", stats["a"].Pending, 2)
}

func TestARepeatFinishesACommitThatWasCutOff(t *testing.T) {
	o := start(t, t.TempDir(), Config{}, Options{})
	c := bulk("a", 30, 100<<10)
	c.IdempotencyKey = "k"
	job, err := o.plan(c)
	must(t, err)
	var at progress
	must(t, o.write(t.Context(), forStoring, func(t *txn) error { return job.apply(t, &at) }))
	same(t, "done in one part", at.done, false)

	receipt, err := o.Commit(t.Context(), c)
	must(t, err)
	same(t, "duplicate, and first id", []any{receipt.Duplicate, receipt.IDs[0]}, []any{false, job.events[0].ID})
	same(t, "delivered", drain(t, o, "a", 30, Success), receipt.IDs)
	stats, err := o.Stats(t.Context())
	must(t, err)
	same(t, "backlog", stats["a"].Backlog(), 0)
}

func TestFanOut(t *testing.T) {
	dir := t.TempDir()
	o := start(t, dir, Config{}, Options{})
	var routes []Route
	for i := range MaxRoutes {
		routes = append(routes, Route{Webhook: "webhook-" + strconv.Itoa(i), Lane: "l"})
	}
	o.SetRouter(func(*Event) []Route { return routes })
	commit(t, o, bulk("a", 3, 400<<10))
	if size := dirSize(dir); size > 5*mib {
		t.Fatalf("three events of 400 KiB take %d bytes", size)
	}
	_, err := o.Commit(t.Context(), bulk("a", 1, MaxEventSize-2))
	fails(t, err, ErrTooLarge, "one transaction")
	routes = append(routes, Route{Webhook: "one more"})
	_, err = o.Commit(t.Context(), bulk("a", 1, 10))
	fails(t, err, ErrTooLarge, "the limit is 1000")
	routes = routes[:300]
	commit(t, o, bulk("a", 2, MaxEventSize-2))
}

func TestConcurrentSendersGetEachDeliveryOnce(t *testing.T) {
	o := start(t, t.TempDir(), Config{}, Options{})
	committed, got := make([][]string, 8), make([][]string, 8)
	var wg sync.WaitGroup
	for i := range committed {
		wg.Go(func() {
			for range 25 {
				committed[i] = append(committed[i], commit(t, o, bulk("a", 4, 10))...)
			}
		})
		wg.Go(func() { got[i] = drain(t, o, "a", 100, Success) })
	}
	wg.Wait()
	same(t, "delivered", slices.Sorted(slices.Values(slices.Concat(got...))), slices.Sorted(slices.Values(slices.Concat(committed...))))
}

func TestClaimGetsPastManyDeletedEntries(t *testing.T) {
	o := start(t, t.TempDir(), Config{}, Options{})
	commit(t, o, bulk("a", claimScan+lookAhead+100, 1))
	_, err := o.Skip(t.Context(), "a")
	must(t, err)
	ids := commit(t, o, bulk("a", 1, 1))
	same(t, "delivered", drain(t, o, "a", 1, Success), ids)
}

func TestASearchIsBoundedAndGoesOn(t *testing.T) {
	o := start(t, t.TempDir(), Config{}, Options{})
	o.SetRouter(nil)
	id := commit(t, o, Commit{Events: []Event{{Type: "a", Data: []byte(`"needle"`)}}})[0]
	commit(t, o, bulk("a", MaxEvents, 1))
	page, err := o.Events(t.Context(), EventQuery{Text: "needle"})
	must(t, err)
	same(t, "first page", len(page.Items), 0)
	page, err = o.Events(t.Context(), EventQuery{Text: "needle", Cursor: page.Next})
	must(t, err)
	same(t, "second page", []string{page.Items[0].ID, page.Next}, []string{id, ""})
}

func TestASlowTailIsEnded(t *testing.T) {
	o := start(t, t.TempDir(), Config{}, Options{})
	live := o.Tail(t.Context())
	commit(t, o, bulk("a", shared.TailBuffer+1, 1))
	n := 0
	for range live {
		n++
	}
	same(t, "events before the end", n, shared.TailBuffer)
}

// writerFunc lets a test act in the middle of a backup.
type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestBackupIsOfOneMomentAndRestoresWholeOrNotAtAll(t *testing.T) {
	dir := t.TempDir()
	o := start(t, dir, Config{}, Options{})
	ids := commit(t, o, bulk("a", 300, 10<<10))
	var backup bytes.Buffer
	meanwhile := sync.OnceFunc(func() {
		drain(t, o, "a", 300, Success)
		commit(t, o, bulk("a", 1, 10))
		must(t, o.reclaim(t.Context()))
	})
	must(t, o.Backup(t.Context(), writerFunc(func(p []byte) (int, error) { meanwhile(); return backup.Write(p) })))
	whole := backup.Bytes()

	parent := t.TempDir()
	target := filepath.Join(parent, "outbox")
	damaged := slices.Clone(whole)
	damaged[len(damaged)-6] ^= 1
	for _, bad := range [][]byte{nil, []byte("text"), whole[:len(whole)/2], whole[:len(whole)-1], damaged} {
		fails(t, Restore(target, bytes.NewReader(bad)), ErrInvalid, "backup")
		left, err := os.ReadDir(parent)
		must(t, err)
		same(t, "files left", len(left), 0)
	}
	fails(t, Restore(dir, bytes.NewReader(whole)), ErrConflict, "not empty")

	must(t, Restore(target, bytes.NewReader(whole)))
	restored := start(t, target, Config{}, Options{})
	same(t, "backlog", drain(t, restored, "a", 300, Success), ids)
	stats, err := restored.Stats(t.Context())
	must(t, err)
	same(t, "backlog left", stats["a"].Backlog(), 0)
}

func FuzzDecode(f *testing.F) {
	f.Add(encode(&Event{Type: "a", Data: []byte(`{}`), Trail: Trail{Dropped: []string{"x"}}}, 0))
	f.Add(encode(&delivery{Delivery: Delivery{Status: Failed}, lane: digestOf("x")}, 0))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, pair := range [][2]record{{&Event{}, &Event{}}, {&delivery{}, &delivery{}}, {&attempt{}, &attempt{}}, {&backupEntry{}, &backupEntry{}}} {
			if decode(data, pair[0]) == nil {
				once := encode(pair[0], 0)
				must(t, decode(once, pair[1]))
				same(t, "encoding", encode(pair[1], 0), once)
			}
		}
	})
}
