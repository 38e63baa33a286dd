package cluster

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sidehook/sidehook/internal/ctxtime"
	"github.com/sidehook/sidehook/outbox"
)

const (
	fetchSize      = 128
	fetchWait      = 10 * time.Second
	fetchHeartbeat = time.Second
)

// A queue is a webhook's backlog as its sender sees it: a consumer that feeds a
// window. The consumer keeps no state worth saving. A delivery is in the backlog
// for as long as its message is in the stream, so a new sender starts from the
// first one.
type queue struct {
	o       *Outbox
	l       *link
	webhook string
	life    context.Context

	saved map[string]*item // what records say of deliveries yet to be read; run's own

	mu sync.Mutex
	window
	read     uint64 // the last sequence taken in
	caughtUp bool   // the window has once been full, or held the whole backlog
	skipping int
	changed  chan struct{} // closed at the next change
}

func (o *Outbox) newQueue(life context.Context, l *link, webhook string) *queue {
	return &queue{o: o, l: l, webhook: webhook, life: life, window: newWindow(), changed: make(chan struct{})}
}

// update makes a change under the lock and wakes those who wait.
func (q *queue) update(change func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	change()
	close(q.changed)
	q.changed = make(chan struct{})
}

// until calls try under the lock, after each change and at the time that it
// names, until it succeeds.
func (q *queue) until(ctx context.Context, try func() (ok bool, again time.Time)) error {
	for {
		if err := ctx.Err(); err != nil {
			return err
		}
		if q.life.Err() != nil {
			return errQueueEnded
		}
		q.mu.Lock()
		ok, again := try()
		changed := q.changed
		q.mu.Unlock()
		if ok {
			return nil
		}
		var timer <-chan time.Time
		if !again.IsZero() {
			timer = time.After(min(time.Until(again), time.Minute))
		}
		select {
		case <-changed:
		case <-timer:
		case <-ctx.Done():
		case <-q.life.Done():
		}
	}
}

var errQueueEnded = fmt.Errorf("%w: this node has stopped sending for the webhook", outbox.ErrUnavailable)

func (q *queue) filter(status outbox.Status, kind string) string {
	return q.l.deliverySubject(address{status: status, webhook: q.webhook, kind: kind})
}

// run fills the window until the queue's life ends.
func (q *queue) run() {
	trouble := troubleLog{log: q.o.log.With("webhook", q.webhook), bad: "the backlog cannot be read for now", good: "the backlog is read again"}
	for {
		worked := false
		err := q.loadRecords()
		if err == nil {
			err = q.consume(func() { worked = true; trouble.note(nil) })
		}
		if !ctxtime.Sleep(q.life, jitter(200*time.Millisecond)) {
			return
		}
		if !worked { // to lose a consumer is routine, but not to get another
			trouble.note(err)
		}
	}
}

// loadRecords reads what earlier senders made of the backlog.
func (q *queue) loadRecords() error {
	if q.saved != nil {
		return nil
	}
	saved := map[string]*item{}
	for _, status := range []outbox.Status{outbox.Pending, outbox.Retrying} {
		err := q.l.scan(q.life, stretch{stream: q.l.deliveries(), filter: q.filter(status, recorded)}, func(m message) error {
			r, err := unpackRecord(m.Data)
			if saved[r.ID] == nil {
				saved[r.ID] = &item{}
			}
			it := saved[r.ID]
			if it.records = append(it.records, m.Seq); m.Seq > it.seq {
				it.record, it.seq, it.tried = r, m.Seq, len(r.Tries) > 0
				it.Tries = nil
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	q.saved = saved
	return nil
}

// consume reads on from the last message, until there is any doubt that the
// consumer's messages all arrive.
func (q *queue) consume(working func()) error {
	ctx, cancel := context.WithTimeout(q.life, requestTimeout)
	defer cancel()
	consumer, err := q.l.js.CreateConsumer(ctx, q.l.deliveries(), jetstream.ConsumerConfig{
		Description: "sidehook's sender for " + token(q.webhook), FilterSubject: q.filter(outbox.Pending, queued),
		DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: q.read + 1,
		AckPolicy: jetstream.AckNonePolicy, Replicas: 1, MemoryStorage: true, InactiveThreshold: 3 * fetchWait,
	})
	if err != nil {
		return err
	}
	working()
	if consumer.CachedInfo().NumPending == 0 {
		q.update(func() { q.caughtUp = true })
	}
	for received := uint64(0); ; {
		hasRoom := func() (bool, time.Time) { return len(q.items) < q.o.windowSize, time.Time{} }
		if err := q.until(q.life, hasRoom); err != nil {
			return err
		}
		before := received
		if err := q.fetch(consumer, &received); err != nil {
			return err
		}
		if received-before == fetchSize {
			continue
		}
		info, err := consumer.Info(q.life)
		if err != nil {
			return err
		}
		if info.Delivered.Consumer != received {
			return errGap
		}
		q.update(func() { q.caughtUp = q.caughtUp || info.NumPending == 0 })
	}
}

var errGap = errors.New("messages were lost on the way")

// fetch takes in messages as they come, up to fetchSize or until fetchWait is over.
func (q *queue) fetch(consumer jetstream.Consumer, received *uint64) error {
	ctx, cancel := context.WithTimeout(q.life, fetchWait)
	defer cancel()
	batch, err := consumer.Fetch(fetchSize, jetstream.FetchContext(ctx), jetstream.FetchHeartbeat(fetchHeartbeat))
	if err != nil {
		return err
	}
	var arrived []*item
	for m := range batch.Messages() {
		meta, err := m.Metadata()
		if *received++; err != nil || meta.Sequence.Consumer != *received {
			return errGap
		}
		if it := q.newItem(m.Data(), meta.Sequence.Stream); it != nil {
			arrived = append(arrived, it)
		}
		if len(batch.Messages()) == 0 {
			if err := q.admit(arrived, meta.Sequence.Stream, meta.NumPending == 0); err != nil {
				return err
			}
			arrived = nil
		}
	}
	if err := batch.Error(); ctx.Err() == nil {
		return err
	}
	return q.life.Err()
}

func (q *queue) newItem(body []byte, seq uint64) *item {
	r, err := unpackRecord(body)
	if err != nil || r.Event == nil {
		q.o.log.Error("a message in the backlog is not sidehook's, and is passed over", "webhook", q.webhook, "sequence", seq)
		return nil
	}
	it := &item{record: r, queue: q, seq: seq, tried: len(r.Tries) > 0}
	if saved := q.saved[r.ID]; saved != nil {
		if it.records = saved.records; saved.seq > seq {
			it.record, it.tried = saved.record, saved.tried
		}
	}
	it.Event, it.Tries = r.Event, nil
	return it
}

// admit puts deliveries into the window, and records the merges that they cause.
func (q *queue) admit(arrived []*item, read uint64, last bool) error {
	var heirs, merged []*change
	q.update(func() {
		inherits := map[*item]bool{}
		for _, it := range arrived {
			delete(q.saved, it.ID)
			if old := q.add(it); old != nil {
				c := &change{item: old, to: old.record}
				c.giveWay(it)
				merged, inherits[it], inherits[old] = append(merged, c), true, false
			}
			q.release(it)
		}
		for _, it := range arrived {
			if inherits[it] && q.take(it) {
				heirs = append(heirs, &change{item: it, to: it.record})
			}
		}
	})
	// The heirs' counts and times go first, since the merged ones take theirs with them.
	err := errors.Join(storeAll(q.life, heirs), storeAll(q.life, merged))
	q.update(func() { q.read, q.caughtUp = read, q.caughtUp || last || len(q.items) >= q.o.windowSize })
	return err
}
