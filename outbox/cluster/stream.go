package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sidehook/sidehook/internal/ctxtime"
	"github.com/sidehook/sidehook/outbox"
)

const (
	batchSize  = 256
	batchBytes = 4 << 20
	// parallel bounds the requests that one call has open.
	parallel = 64
)

// A message is one that a stream holds. The zero Seq means none.
type message struct {
	Subject string `json:"subject"`
	Seq     uint64 `json:"seq"`
	Data    []byte `json:"data"`
}

// A selector is JetStream's request for messages.
type selector struct {
	Seq       uint64    `json:"seq,omitempty"`
	StartTime time.Time `json:"start_time,omitzero"`
	LastFor   string    `json:"last_by_subj,omitempty"`
	NextFor   string    `json:"next_by_subj,omitempty"`
	Batch     int       `json:"batch,omitempty"`
	MaxBytes  int       `json:"max_bytes,omitempty"`
}

// call makes a request of JetStream that the client library has no method for.
func (l *link) call(ctx context.Context, api string, request any) (message, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	reply, err := l.nc.RequestWithContext(ctx, "$JS.API."+api, pack(request, nil))
	var answer struct {
		Message message             `json:"message"`
		Error   *jetstream.APIError `json:"error"`
	}
	if err == nil {
		err = json.Unmarshal(reply.Data, &answer)
	}
	if err == nil && answer.Error != nil {
		err = answer.Error
	}
	return answer.Message, unavailable(err)
}

func hasCode(err error, codes ...jetstream.ErrorCode) bool {
	api, ok := errors.AsType[*jetstream.APIError](err)
	return ok && slices.Contains(codes, api.ErrorCode)
}

// get asks the stream's leader, so it sees every write that was acknowledged.
// The library would ask any replica.
func (l *link) get(ctx context.Context, stream string, s selector) (message, error) {
	m, err := l.call(ctx, "STREAM.MSG.GET."+stream, s)
	if hasCode(err, jetstream.JSErrCodeMessageNotFound) {
		err = nil
	}
	return m, err
}

// remove deletes a message about a delivery, if it is still there.
func (l *link) remove(ctx context.Context, seq uint64) error {
	_, err := l.call(ctx, "STREAM.MSG.DELETE."+l.deliveries(), map[string]any{"seq": seq, "no_erase": true})
	if _, refused := errors.AsType[*jetstream.APIError](err); refused { // the code for "gone" varies by version
		if m, again := l.get(ctx, l.deliveries(), selector{Seq: seq}); again == nil && m.Seq == 0 {
			return nil
		}
	}
	return err
}

// batch reads a run of messages from any replica, and says how many more match.
func (l *link) batch(ctx context.Context, stream string, s selector) (batch []message, more int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	sub, err := l.nc.SubscribeSync(l.nc.NewInbox())
	if err != nil {
		return nil, 0, unavailable(err)
	}
	defer func() { _ = sub.Unsubscribe() }() // it fails only if the connection is gone
	s.MaxBytes = batchBytes
	for err = l.nc.PublishRequest("$JS.API.DIRECT.GET."+stream, sub.Subject, pack(s, nil)); err == nil; {
		var m *nats.Msg
		if m, err = sub.NextMsgWithContext(ctx); err != nil {
			break
		}
		switch status := m.Header.Get("Status"); status {
		case "":
			var seq uint64
			seq, err = strconv.ParseUint(m.Header.Get(jetstream.SequenceHeader), 10, 64)
			batch = append(batch, message{Subject: m.Header.Get(jetstream.SubjectHeader), Seq: seq, Data: m.Data})
		case "204", "404": // the end of the batch, or nothing at all
			more, _ = strconv.ParseInt(m.Header.Get("Nats-Num-Pending"), 10, 64)
			return batch, more, nil
		default:
			err = fmt.Errorf("read %s: %s %s", stream, status, m.Header.Get("Description"))
		}
	}
	return nil, 0, unavailable(err)
}

// A stretch is the messages of a stream that match filter, from sequence lo up
// to but not including hi. A zero hi is the end of the stream.
type stretch struct {
	stream, filter string
	lo, hi         uint64
}

// errEnough is a visitor's way to end a scan.
var errEnough = errors.New("enough")

// scan visits the messages of s, oldest first, until visit fails.
func (l *link) scan(ctx context.Context, s stretch, visit func(message) error) error {
	if s.hi == 0 {
		s.hi = math.MaxUint64
	}
	for s.lo = max(s.lo, 1); s.lo < s.hi; {
		batch, more, err := l.batch(ctx, s.stream, selector{Seq: s.lo, NextFor: s.filter, Batch: int(min(batchSize, s.hi-s.lo))})
		for _, m := range batch {
			if m.Seq >= s.hi {
				return nil
			}
			if err := visit(m); err != nil {
				return err
			}
			s.lo = m.Seq + 1
		}
		if more == 0 || len(batch) == 0 {
			return err
		}
	}
	return nil
}

// scanBack visits them newest first. JetStream reads only forwards, so it takes
// one window after another, each sized by how full the last was.
func (l *link) scanBack(ctx context.Context, s stretch, visit func(message) error) error {
	stream, err := l.js.Stream(ctx, s.stream)
	if err != nil {
		return unavailable(err)
	}
	state := stream.CachedInfo().State
	if s.lo = max(s.lo, state.FirstSeq, 1); s.hi == 0 || s.hi > state.LastSeq {
		s.hi = state.LastSeq + 1
	}
	for width := uint64(batchSize / 4); s.lo < s.hi; {
		window := s
		window.lo = s.hi - min(width, s.hi-s.lo)
		var found []message
		size := 0
		err := l.scan(ctx, window, func(m message) error {
			if found, size = append(found, m), size+len(m.Data); len(found) > 4*batchSize || size > 4*batchBytes {
				return errEnough
			}
			return nil
		})
		if errors.Is(err, errEnough) {
			width = (s.hi - window.lo + 7) / 8
			continue
		}
		for i := len(found) - 1; i >= 0 && err == nil; i-- {
			err = visit(found[i])
		}
		if err != nil {
			return err
		}
		if s.hi = window.lo; len(found) < batchSize/2 && size < batchBytes {
			width *= 2
		}
	}
	return nil
}

// seqAt returns the first sequence stored at t or later, allowing for clocks that differ.
func (l *link) seqAt(ctx context.Context, stream string, t time.Time) (uint64, error) {
	if t.Unix() <= 0 {
		return 1, nil
	}
	batch, _, err := l.batch(ctx, stream, selector{StartTime: t.Add(-time.Minute), NextFor: ">", Batch: 1})
	if len(batch) == 0 {
		return math.MaxUint64, err
	}
	return batch[0].Seq, nil
}

func kvStream(kv jetstream.KeyValue) string              { return "KV_" + kv.Bucket() }
func kvSubject(kv jetstream.KeyValue, key string) string { return "$KV." + kv.Bucket() + "." + key }

// value reads a key from the bucket's leader. A deleted key has no Data.
func (l *link) value(ctx context.Context, kv jetstream.KeyValue, key string) (message, error) {
	return l.get(ctx, kvStream(kv), selector{LastFor: kvSubject(kv, key)})
}

// errUnchanged is how a change declines to write.
var errUnchanged = errors.New("unchanged")

// swap changes a key by compare-and-set, until that succeeds. An empty value
// stands for a deleted key.
func (l *link) swap(ctx context.Context, kv jetstream.KeyValue, key string, change func(old message) ([]byte, error)) error {
	for wait := time.Millisecond; ; wait = min(2*wait, 100*time.Millisecond) {
		old, err := l.value(ctx, kv, key)
		if err != nil {
			return err
		}
		value, err := change(old)
		if errors.Is(err, errUnchanged) {
			return nil
		} else if err != nil {
			return err
		}
		limited, cancel := context.WithTimeout(ctx, requestTimeout)
		_, err = kv.Update(limited, key, value, old.Seq)
		cancel()
		if !errors.Is(err, jetstream.ErrKeyRevisionMismatch) {
			return unavailable(err)
		}
		if !ctxtime.Sleep(ctx, jitter(wait)) {
			return fmt.Errorf("%w: %w", outbox.ErrUnavailable, ctx.Err())
		}
	}
}
