package outbox

import (
	"context"
	"encoding/binary"
	"math"
	"time"

	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// A tally is a webhook's Stats as stored. It changes in the same transaction
// as the deliveries that it counts.
type tally struct {
	Stats
	stored int64 // deliveries not yet pruned
}

func (t *tally) count(s Status) *int64 {
	return [...]*int64{&t.Pending, &t.Retrying, &t.Success, &t.Failed, &t.Merged, &t.Skipped}[statusCode(s)]
}

func (t *txn) saveStats() error {
	for webhook, l := range t.ledgers {
		k := namedKey(spaceTally, webhook, nil)
		if l.stored == 0 {
			if defined, err := t.get(namedKey(spaceWebhook, webhook, nil), &Webhook{}); err != nil {
				return err
			} else if !defined { // nothing else is left of it
				t.delete(k)
				continue
			}
		}
		t.put(k, &l.tally)
	}
	if t.activity == (Bucket{}) {
		return nil
	}
	var minute Bucket
	_, err := t.get(activityKey(t.now), &minute)
	minute.add(t.activity)
	t.set(activityKey(t.now), encode(&minute, 16), shared.ActivityWindow)
	return err
}

func (b *Bucket) add(other Bucket) {
	b.Events += other.Events
	b.Successes += other.Successes
	b.Failures += other.Failures
}

// tallies returns the tally of one webhook, or of all.
func (r reader) tallies(webhook string) (map[string]*tally, error) {
	names := []string{webhook}
	if webhook == "" {
		names = r.names(spaceTally, "")
	}
	all := make(map[string]*tally, len(names))
	for _, name := range names {
		var t tally
		if found, err := r.get(namedKey(spaceTally, name, nil), &t); err != nil {
			return nil, err
		} else if found {
			all[name] = &t
		}
	}
	return all, nil
}

// Stats sums up each webhook that has had deliveries, whether or not it still
// exists. It takes no longer for a long history.
func (o *Outbox) Stats(ctx context.Context) (map[string]Stats, error) {
	var tallies map[string]*tally
	err := o.view(ctx, func(r reader) (err error) {
		tallies, err = r.tallies("")
		return err
	})
	all := make(map[string]Stats, len(tallies))
	for webhook, t := range tallies {
		oldest := lastPosition
		for _, status := range []Status{Pending, Retrying} {
			if err == nil && *t.count(status) > 0 {
				err = o.findOldest(ctx, webhook, status, &oldest)
			}
		}
		if oldest != lastPosition {
			t.Oldest = oldest.time()
		}
		all[webhook] = t.Stats
	}
	return all, err
}

// findOldest lowers oldest to the first delivery with a status. It remembers
// where that was, so as not to pass the same deleted keys again.
func (o *Outbox) findOldest(ctx context.Context, webhook string, status Status, oldest *position) error {
	o.searching.Lock()
	defer o.searching.Unlock()
	// While we search, the mark collects what the writer adds.
	o.mu.Lock()
	mark := &o.queue(webhook).oldest[statusCode(status)]
	from := *mark
	*mark = lastPosition
	o.mu.Unlock()
	err := o.view(ctx, func(r reader) error {
		first := r.keys(span{prefix: byStatusPrefix(webhook, status), lo: from[:]}, 1)
		if from = lastPosition; len(first) > 0 {
			from = position(first[0])
		}
		oldest.lower(from)
		return nil
	})
	o.mu.Lock()
	mark.lower(from)
	o.mu.Unlock()
	return err
}

// Activity counts events and attempts from since until now, at most 90 days, in
// buckets of step rounded down to whole minutes. Empty buckets are included.
// They are made wider where there would be more than 10,000.
func (o *Outbox) Activity(ctx context.Context, since time.Time, step time.Duration) ([]Bucket, error) {
	start, width, count := shared.Buckets(since, step)
	buckets := make([]Bucket, count)
	for i := range buckets {
		buckets[i].Start = start.Add(time.Duration(i) * width)
	}
	end := start.Add(time.Duration(count) * width)
	err := o.view(ctx, func(r reader) error {
		minutes := span{prefix: []byte{spaceActivity}, lo: activityKey(start)[1:], hi: activityKey(end)[1:]}
		for _, rest := range r.keys(minutes, math.MaxInt) {
			var minute Bucket
			if _, err := r.get(key(spaceActivity, rest), &minute); err != nil {
				return err
			}
			at := time.Unix(int64(binary.BigEndian.Uint32(rest))*60, 0)
			buckets[at.Sub(start)/width].add(minute)
		}
		return nil
	})
	return buckets, err
}
