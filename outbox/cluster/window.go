package cluster

import (
	"cmp"
	"container/heap"
	"slices"
	"time"

	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/outbox/internal/shared"
)

const (
	// windowSize is how many of a webhook's oldest unfinished deliveries its
	// sender has in view. The others wait in the stream.
	windowSize = 20000
	// cacheBytes bounds the events kept with them. The others are read again.
	cacheBytes = 4 << 20
)

// An item is a delivery in a window. Its record has no attempts, and may have
// no event. Only whoever has it taken may change that record.
type item struct {
	record
	queue   *queue
	seq     uint64   // of the queued message
	records []uint64 // the records that say it is unfinished
	tried   bool     // one of those messages holds attempts
	cached  int      // the bytes that it counts for

	taken     bool
	successor *item // the next of its debounce group
	index     int   // in the heap, or -1
}

// A window decides which deliveries are due. It does no I/O.
type window struct {
	items  map[string]*item // by delivery id
	lanes  map[string][]*item
	groups map[string]*item // the newest of each
	ready  byDue            // those that are not taken and are first in their lane
	cached int
}

func newWindow() window {
	return window{items: map[string]*item{}, lanes: map[string][]*item{}, groups: map[string]*item{}}
}

// add takes in the next delivery of the stream, as taken. If that replaces an
// earlier one, add returns the earlier one, taken too.
func (w *window) add(it *item) (replaced *item) {
	it.taken, it.index = true, -1
	w.items[it.ID] = it
	if size := len(it.Event.Data) + 512; w.cached+size <= cacheBytes {
		it.cached, w.cached = size, w.cached+size
	} else {
		it.Event = nil
	}
	if it.Lane != "" {
		w.lanes[it.Lane] = append(w.lanes[it.Lane], it)
	}
	if it.Group == "" {
		return nil
	}
	old := w.groups[it.Group]
	if w.groups[it.Group] = it; old == nil {
		return nil
	}
	if old.successor = it; !w.take(old) {
		return nil // it is being sent, and gives way only if that fails
	}
	it.Replaces = max(it.Replaces, old.Replaces+1) // a sender before us may have counted it
	if old.Status == outbox.Pending && it.Attempts == 0 {
		it.First = old.First
		it.NextAttempt = shared.DebounceDue(it.Created, it.First, it.Wait, it.MaxWait)
	}
	return old
}

// take reports whether it was free.
func (w *window) take(it *item) bool {
	if it.taken {
		return false
	}
	if it.taken = true; it.index >= 0 {
		heap.Remove(&w.ready, it.index)
	}
	return true
}

// takeDue takes up to limit, and says when the next is due.
func (w *window) takeDue(now time.Time, limit int) (due []*item, next time.Time) {
	for len(w.ready) > 0 && len(due) < limit {
		it := w.ready[0]
		if it.NextAttempt.After(now) {
			return due, it.NextAttempt
		}
		w.take(it)
		due = append(due, it)
	}
	return due, time.Time{}
}

// release gives back what was taken.
func (w *window) release(it *item) {
	it.taken = false
	w.offer(it)
}

func (w *window) offer(it *item) {
	if !it.taken && it.index < 0 && (it.Lane == "" || w.lanes[it.Lane][0] == it) {
		heap.Push(&w.ready, it)
	}
}

// drop removes what was taken, and sets free the next in its lane.
func (w *window) drop(it *item) {
	if w.items[it.ID] == it { // or else it was retried by hand the moment it failed
		delete(w.items, it.ID)
	}
	w.cached -= it.cached
	if w.groups[it.Group] == it {
		delete(w.groups, it.Group)
	}
	switch lane := w.lanes[it.Lane]; {
	case len(lane) == 1:
		delete(w.lanes, it.Lane)
	case len(lane) > 1 && lane[0] == it:
		lane[0], w.lanes[it.Lane] = nil, lane[1:]
		w.offer(lane[1])
	case len(lane) > 1:
		i, _ := slices.BinarySearchFunc(lane, it, bySeq)
		w.lanes[it.Lane] = slices.Delete(lane, i, i+1)
	}
}

func bySeq(a, b *item) int { return cmp.Compare(a.seq, b.seq) }

// byDue is a heap.Interface.
type byDue []*item

func (h byDue) Len() int { return len(h) }

func (h byDue) Less(i, j int) bool {
	return cmp.Or(h[i].NextAttempt.Compare(h[j].NextAttempt), bySeq(h[i], h[j])) < 0
}

func (h byDue) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *byDue) Push(x any) {
	it := x.(*item)
	it.index, *h = len(*h), append(*h, it)
}

func (h *byDue) Pop() any {
	last := len(*h) - 1
	it := (*h)[last]
	it.index, (*h)[last], *h = -1, nil, (*h)[:last]
	return it
}
