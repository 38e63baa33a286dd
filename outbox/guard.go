package outbox

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// Badger writes through memory maps, so a full disk is not an error to it but a
// signal that kills the process. The guard keeps it from getting there.
//
// A compaction may write the whole store anew before it deletes the old copy,
// so the store's own size and workingRoom must be free for any write at all.
// New work also leaves MinFree alone, which is the reserve for draining.
const (
	workingRoom = int64(16 * units.MiB)
	// A reading is taken again after this long, or this many bytes written.
	readingAge   = 50 * time.Millisecond
	readingBytes = 1 << 20
	// recoveryRoom must be gained to leave the full state, so it does not flap.
	recoveryRoom = int64(units.MiB)
	// failurePause is how long writes are refused after one failed.
	failurePause = 5 * time.Second
)

// A purpose says how much a write may take of the last room.
type purpose int

const (
	forStoring  purpose = iota // new work
	forDraining                // finishing, removing and steering what is there
)

var errUnopened = fmt.Errorf("%w: %w", ErrUnavailable, ErrFull)

// A reading is the state of the disk at one moment.
type reading struct {
	at         time.Time
	size, free int64
	// excess is how much smaller the store should get, to be well clear of its limits.
	excess int64
	// refusals holds, by purpose, why a write may not go ahead.
	refusals [2]error
}

type guard struct {
	dir     string
	config  Config
	log     *slog.Logger
	free    func(dir string) (int64, error)
	cramped chan struct{} // signalled while there is an excess

	latest  atomic.Pointer[reading]
	written atomic.Int64 // since the latest reading
	logPath atomic.Pointer[string]

	mu       sync.Mutex
	db       *database // nil until the store is open
	starting bool      // open, but the router may not know the stored webhooks yet
	failure  error
	failedAt time.Time
}

func (g *guard) refusal(p purpose) error { return g.latest.Load().refusals[p] }

// unopened says why there is no database.
func (g *guard) unopened() error { return cmp.Or(g.refusal(forDraining), errUnopened) }

// check returns a reading that is fresh enough.
func (g *guard) check() *reading {
	if r := g.latest.Load(); time.Since(r.at) < readingAge && g.written.Load() < readingBytes {
		return r
	}
	return g.update(func() {})
}

// checkForWrite is check that also notices at once if another program is
// filling the disk, which can take less time than a reading lasts.
func (g *guard) checkForWrite() {
	if g.check().free-g.freeSpace() > readingBytes {
		g.update(func() {})
	}
}

func (g *guard) wrote(size int, logPath string) {
	g.written.Add(int64(size))
	g.logPath.Store(&logPath)
}

// fail stops all writes for a while, or a sender would repeat a request as fast
// as its outcome fails to be stored.
func (g *guard) fail(err error) {
	g.update(func() { g.failure, g.failedAt = err, time.Now() })
}

// update applies change to the guarded fields and takes a reading.
func (g *guard) update(change func()) *reading {
	g.mu.Lock()
	defer g.mu.Unlock()
	change()
	g.written.Store(0)
	wasFull := g.latest.Load().refusals[forStoring] != nil
	r := g.read(wasFull)
	g.latest.Store(r)
	if err := r.refusals[forStoring]; err != nil && !wasFull {
		g.log.Error("storage is full: no new events are stored until there is room", "error", err)
	} else if err == nil && wasFull {
		g.log.Info("storage has room again")
	}
	if r.excess > 0 {
		shared.Nudge(g.cramped)
	}
	return r
}

func (g *guard) read(wasFull bool) *reading {
	r, spare := g.measure()
	reserve, limit := int64(g.config.MinFree), int64(g.config.MaxSize)
	var margin int64
	if wasFull {
		margin = recoveryRoom
	}
	// A byte pruned counts twice: it is free, and needs no room to be compacted.
	r.excess = (reserve + recoveryRoom + r.size/4 - spare) / 2
	if limit > 0 {
		r.excess = max(r.excess, r.size-limit/10*8)
	}
	lowDisk := func(needed int64, advice string) error {
		return fmt.Errorf("%w: %s is free under %s, and %s is needed %s", ErrFull, units.Size(r.free), g.dir, units.Size(needed), advice)
	}
	toCompact := r.size + workingRoom
	var storing, draining error
	switch {
	case spare < 0:
		draining = lowDisk(toCompact, "for any write at all, so that the store can compact itself: add space")
	case g.failure != nil && time.Since(g.failedAt) < failurePause:
		draining = fmt.Errorf("%w or failing: %w", ErrFull, g.failure)
	case spare < reserve+margin:
		storing = lowDisk(toCompact+reserve+margin, fmt.Sprintf("for new events, of which storage.min_free is %s: add space or lower that", g.config.MinFree))
	case limit > 0 && r.size+margin >= limit:
		storing = fmt.Errorf("%w: the store holds %s and storage.max_size is %s", ErrFull, units.Size(r.size), g.config.MaxSize)
	}
	if g.db == nil {
		draining = fmt.Errorf("%w: %w", ErrUnavailable, cmp.Or(draining, storing, ErrFull))
	} else if g.starting {
		storing = errUnopened
	}
	r.refusals = [2]error{cmp.Or(draining, storing), draining}
	return r
}

// measure also returns the free space beyond what any write needs.
func (g *guard) measure() (r *reading, spare int64) {
	r = &reading{at: time.Now(), free: g.freeSpace()}
	if g.db == nil {
		r.size = dirSize(g.dir)
		return r, r.free - r.size - workingRoom
	}
	for _, level := range g.db.Levels() {
		r.size += level.Size
	}
	if path := g.logPath.Load(); path != nil {
		if info, err := os.Stat(*path); err == nil {
			r.size += diskSize(info)
		}
	}
	spare = r.free - r.size - workingRoom
	if spare < int64(g.config.MinFree)+r.size/2+recoveryRoom {
		// What a running compaction has written is part of the room set aside for it.
		inUse := min(max(dirSize(g.dir)-r.size, 0), r.size)
		spare += inUse
	}
	return r, spare
}

// freeSpace asks about the nearest directory that exists. A file system that
// will not say is taken to have room, since the other choice is never to store.
func (g *guard) freeSpace() int64 {
	for dir := g.dir; ; dir = filepath.Dir(dir) {
		free, err := g.free(dir)
		if err == nil {
			return free
		}
		if !errors.Is(err, fs.ErrNotExist) || dir == filepath.Dir(dir) {
			return 1 << 60
		}
	}
}

func dirSize(dir string) (size int64) {
	entries, _ := os.ReadDir(dir) // a store yet to be made has no size
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			size += diskSize(info)
		}
	}
	return size
}

// roomToOpen reports whether Badger can replay and compact its files, as it
// does on opening, or write out its memory, as it does on closing.
func (g *guard) roomToOpen() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	_, spare := g.measure()
	return spare >= 0
}
