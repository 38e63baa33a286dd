package cluster

import (
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// A post is a message to store.
type post struct {
	subject string
	body    []byte
	ttl     time.Duration // 0 is for good
	// unless, if set, is a filter: the post is dropped if a message matches it.
	// Unlike a message id, that holds for as long as the message is kept.
	unless string
	// sequences names those that it belongs to. The posts of each are stored in order.
	sequences []string

	seq uint64 // set once stored, and 0 if it was dropped
}

// publish stores posts, with many under way at once.
func (l *link) publish(posts ...*post) error {
	for len(posts) > 0 {
		// If one of a sequence failed and the next did not, a repeat would swap them.
		var wave, later []*post
		taken, size := map[string]bool{}, 0
		isTaken := func(name string) bool { return taken[name] }
		for _, p := range posts {
			if slices.ContainsFunc(p.sequences, isTaken) || len(wave) == 4*batchSize || size > batchBytes {
				later = append(later, p)
			} else {
				wave, size = append(wave, p), size+len(p.body)
			}
			for _, name := range p.sequences {
				taken[name] = true
			}
		}
		if err := l.publishWave(wave); err != nil {
			return unavailable(err)
		}
		posts = later
	}
	return nil
}

func (l *link) publishWave(posts []*post) (err error) {
	futures := make([]jetstream.PubAckFuture, len(posts))
	for i, p := range posts {
		var opts []jetstream.PublishOpt
		if p.ttl > 0 {
			opts = append(opts, jetstream.WithMsgTTL(max(p.ttl.Round(time.Second), time.Second)))
		}
		if p.unless != "" {
			opts = append(opts, jetstream.WithExpectLastSequenceForSubject(0, p.unless))
		}
		if futures[i], err = l.js.PublishAsync(p.subject, p.body, opts...); err != nil {
			return err
		}
	}
	for i, future := range futures {
		select {
		case ack := <-future.Ok():
			posts[i].seq = ack.Sequence
		case err := <-future.Err():
			// A replicated stream has another code for a rival that is not stored yet.
			if !hasCode(err, jetstream.JSErrCodeStreamWrongLastSequence) {
				return err
			}
		case <-l.life.Done():
			return l.life.Err()
		}
	}
	return nil
}

// noRoom reports whether a publish was refused at a limit of the stream, the
// account or the server. The client library has no names for these codes.
func noRoom(err error) bool {
	const storeFailed, accountExceeded, serverExceeded = 10077, 10002, 10023
	return hasCode(err, storeFailed, accountExceeded, serverExceeded)
}

// A postbag publishes as it fills, since each delivery has its own copy of the
// event and a batch for many webhooks would not fit in memory.
type postbag struct {
	l     *link
	posts []*post
	size  int
	err   error // after which nothing more is published
}

func (b *postbag) add(p *post) {
	if b.posts, b.size = append(b.posts, p), b.size+len(p.body); b.size > batchBytes {
		_ = b.flush() // the last flush reports it
	}
}

func (b *postbag) flush() error {
	if b.err == nil {
		b.err = b.l.publish(b.posts...)
	}
	b.posts, b.size = nil, 0
	return b.err
}
