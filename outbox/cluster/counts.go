package cluster

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/sidehook/sidehook/internal/ctxtime"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/outbox/internal/shared"
)

const flushEvery = time.Second

// counts holds what this node has yet to add to the cluster's totals. A crash
// loses a second of it. The size of a backlog is not a total: it is counted.
type counts struct {
	flushing sync.Mutex

	mu       sync.Mutex
	stats    map[string]outbox.Stats
	activity map[int64]outbox.Bucket // by Unix minute
	link     *link
	listed   map[string]bool // the webhooks that link is known to have totals for
}

func statsKey(webhook string) string { return "stats." + token(webhook) }

func addStats(a, b outbox.Stats) outbox.Stats {
	later := func(x, y time.Time) time.Time { return slices.MaxFunc([]time.Time{x, y}, time.Time.Compare) }
	return outbox.Stats{
		Success: a.Success + b.Success, Failed: a.Failed + b.Failed, Merged: a.Merged + b.Merged, Skipped: a.Skipped + b.Skipped,
		Attempts: a.Attempts + b.Attempts, Failures: a.Failures + b.Failures, Duration: a.Duration + b.Duration,
		LastSuccess: later(a.LastSuccess, b.LastSuccess), LastFailure: later(a.LastFailure, b.LastFailure),
	}
}

func addBuckets(a, b outbox.Bucket) outbox.Bucket {
	return outbox.Bucket{Start: a.Start, Events: a.Events + b.Events, Successes: a.Successes + b.Successes, Failures: a.Failures + b.Failures}
}

// finished is the change of totals for n deliveries of a finished status.
func finished(status outbox.Status, n int64) (s outbox.Stats) {
	switch status {
	case outbox.Success:
		s.Success = n
	case outbox.Failed:
		s.Failed = n
	case outbox.Merged:
		s.Merged = n
	case outbox.Skipped:
		s.Skipped = n
	}
	return s
}

func (c *counts) addStats(webhook string, s outbox.Stats) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.stats == nil {
		c.stats = map[string]outbox.Stats{}
	}
	c.stats[webhook] = addStats(c.stats[webhook], s)
}

func (c *counts) addActivity(b outbox.Bucket) { c.addMinute(time.Now().Unix()/60, b) }

func (c *counts) addMinute(minute int64, b outbox.Bucket) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.activity == nil {
		c.activity = map[int64]outbox.Bucket{}
	}
	c.activity[minute] = addBuckets(c.activity[minute], b)
}

func (c *counts) addAttempt(webhook string, took time.Duration, succeeded bool) {
	if now := time.Now().UTC(); succeeded {
		c.addStats(webhook, outbox.Stats{Attempts: 1, Duration: took, LastSuccess: now})
		c.addActivity(outbox.Bucket{Successes: 1})
	} else {
		c.addStats(webhook, outbox.Stats{Attempts: 1, Failures: 1, Duration: took, LastFailure: now})
		c.addActivity(outbox.Bucket{Failures: 1})
	}
}

// introduce gives webhooks their totals before they get deliveries, since that
// is how Stats finds a backlog.
func (c *counts) introduce(ctx context.Context, l *link, webhooks map[string]bool) error {
	c.mu.Lock()
	if c.link != l {
		c.link, c.listed = l, map[string]bool{}
	}
	listed := c.listed
	unlisted := slices.DeleteFunc(slices.Collect(maps.Keys(webhooks)), func(webhook string) bool { return listed[webhook] })
	c.mu.Unlock()
	return each(unlisted, func(webhook string) error {
		err := l.swap(ctx, l.shared, statsKey(webhook), func(old message) ([]byte, error) {
			if old.Seq != 0 {
				return nil, errUnchanged
			}
			return pack(outbox.Stats{}, nil), nil
		})
		c.mu.Lock()
		defer c.mu.Unlock()
		listed[webhook] = err == nil
		return err
	})
}

func (o *Outbox) runCounts() {
	for ctxtime.Sleep(o.life, jitter(flushEvery)) {
		_ = o.flushCounts(o.life) // what fails is kept for the next time
	}
}

func (o *Outbox) flushCounts(ctx context.Context) error {
	l, err := o.link(ctx)
	if err != nil {
		return err
	}
	c := &o.counts
	c.flushing.Lock()
	defer c.flushing.Unlock()
	c.mu.Lock()
	stats, activity := c.stats, c.activity
	c.stats, c.activity = nil, nil
	c.mu.Unlock()
	for webhook, s := range stats {
		if err == nil {
			err = l.swap(ctx, l.shared, statsKey(webhook), adding(s, addStats))
		}
		if err != nil {
			c.addStats(webhook, s)
		}
	}
	for minute, b := range activity {
		if err == nil {
			err = l.swap(ctx, l.activity, strconv.FormatInt(minute, 10), adding(b, addBuckets))
		}
		if err != nil {
			c.addMinute(minute, b)
		}
	}
	return err
}

func adding[T any](more T, add func(T, T) T) func(message) ([]byte, error) {
	return func(old message) ([]byte, error) {
		var total T
		_ = json.Unmarshal(old.Data, &total) // a new key is empty
		return pack(add(total, more), nil), nil
	}
}

// Stats sums up each webhook. Other nodes' totals may be a second behind.
func (o *Outbox) Stats(ctx context.Context) (map[string]outbox.Stats, error) {
	l, err := o.link(ctx)
	if err == nil {
		err = o.flushCounts(ctx)
	}
	if err != nil {
		return nil, err
	}
	totals := map[string]*outbox.Stats{}
	err = l.scan(ctx, stretch{stream: kvStream(l.shared), filter: kvSubject(l.shared, "stats.*")}, func(m message) error {
		s := new(outbox.Stats)
		totals[lastToken(m.Subject)] = s
		return json.Unmarshal(m.Data, s)
	})
	if err == nil {
		err = each(slices.Collect(maps.Keys(totals)), func(webhook string) error { return l.countBacklog(ctx, webhook, totals[webhook]) })
	}
	if err != nil {
		return nil, err
	}
	all := map[string]outbox.Stats{}
	for webhook, s := range totals {
		all[webhook] = *s
	}
	return all, nil
}

func (l *link) countBacklog(ctx context.Context, webhook string, s *outbox.Stats) error {
	count := func(status outbox.Status, kind string) ([]message, int64, error) {
		filter := l.deliverySubject(address{status: status, webhook: webhook, kind: kind})
		first, more, err := l.batch(ctx, l.deliveries(), selector{Seq: 1, NextFor: filter, Batch: 1})
		return first, int64(len(first)) + more, err
	}
	first, backlog, err := count(outbox.Pending, queued)
	if len(first) == 0 {
		return err
	}
	oldest, err := unpackRecord(first[0].Data)
	if err != nil {
		return err
	}
	_, retrying, err := count(outbox.Retrying, recorded)
	s.Oldest, s.Retrying = oldest.Created, min(retrying, backlog)
	s.Pending = backlog - s.Retrying
	return err
}

// Activity counts for the whole cluster. An event counts when it is relayed.
func (o *Outbox) Activity(ctx context.Context, since time.Time, step time.Duration) ([]outbox.Bucket, error) {
	l, err := o.link(ctx)
	if err != nil {
		return nil, err
	}
	start, width, count := shared.Buckets(since, step)
	lo, err := l.seqAt(ctx, kvStream(l.activity), start)
	if err != nil {
		return nil, err
	}
	minutes := map[string]outbox.Bucket{} // one that is written meanwhile comes twice
	err = l.scan(ctx, stretch{stream: kvStream(l.activity), filter: ">", lo: lo}, func(m message) error {
		var b outbox.Bucket
		err := json.Unmarshal(m.Data, &b)
		minutes[lastToken(m.Subject)] = b
		return err
	})
	buckets := make([]outbox.Bucket, count)
	for i := range buckets {
		buckets[i].Start = start.Add(time.Duration(i) * width)
	}
	for key, b := range minutes {
		minute, _ := strconv.ParseInt(key, 10, 64)
		if offset := time.Unix(minute*60, 0).Sub(start); offset >= 0 && int(offset/width) < count {
			buckets[offset/width] = addBuckets(buckets[offset/width], b)
		}
	}
	return buckets, err
}
