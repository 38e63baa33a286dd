package cluster

import (
	"context"
	"crypto/rand"
	"encoding/json"
	mathrand "math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sidehook/sidehook/internal/ctxtime"
	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// senderPrefix starts the names that are held for the whole cluster. All others
// are held for one site.
const senderPrefix = "webhook/"

// A lease is one call of Lead. Its key is rewritten while it is held, and is
// free to take once a rival has seen it unchanged for the holder's term, so no
// two clocks are compared.
type lease struct {
	Holder string        `json:"holder"`
	Term   time.Duration `json:"term_ns"`

	key     string
	seen    uint64 // the revision of another's hold
	seenAt  time.Time
	renewed time.Time // when the latest write that succeeded was begun
}

// A tenure is one run of Lead's work.
type tenure struct {
	life    context.Context // outlasts the work's context, until the work returns
	running sync.WaitGroup  // its queues
}

type tenureKey struct{}

// Lead runs work while this node holds name. If the lease is lost, work's
// context ends and Lead waits for the next turn. Names that start with
// "webhook/" are held for the whole cluster, and others for this node's site.
func (o *Outbox) Lead(ctx context.Context, name string, work func(context.Context)) {
	ctx, cancel := both(ctx, o.life)
	defer cancel()
	if !strings.HasPrefix(name, senderPrefix) {
		name = o.site + "/" + name
	} else if o.config.RelayOnly {
		<-ctx.Done()
	}
	mine := &lease{Holder: rand.Text(), Term: o.config.Lease.Std(), key: "lease." + token(name)}
	for ctx.Err() == nil {
		if l, err := o.link(ctx); err != nil {
			ctxtime.Sleep(ctx, 100*time.Millisecond)
		} else if mine.await(ctx, l) && mine.serve(ctx, l, work) {
			return
		}
	}
}

func jitter(d time.Duration) time.Duration { return d/2 + mathrand.N(d) }

// await reports whether it got the lease.
func (s *lease) await(ctx context.Context, l *link) bool {
	ctx, cancel := both(ctx, l.life)
	defer cancel()
	released := make(chan struct{}, 1)
	if sub, err := l.nc.Subscribe(l.subject("released", s.key), func(*nats.Msg) { shared.Nudge(released) }); err == nil {
		defer func() { _ = sub.Unsubscribe() }() // it fails only if the connection is gone
	}
	for ctx.Err() == nil {
		if held, _ := s.hold(ctx, l); held { // the link's troubles are logged where they arise
			return true
		}
		select {
		case <-released:
		case <-time.After(jitter(s.Term / 4)):
		case <-ctx.Done():
		}
	}
	return false
}

// hold takes or renews the lease, if it may.
func (s *lease) hold(ctx context.Context, l *link) (held bool, err error) {
	begun := time.Now()
	err = l.swap(ctx, l.shared, s.key, func(old message) ([]byte, error) {
		var other lease
		_ = json.Unmarshal(old.Data, &other) // a released lease is empty
		if old.Seq != s.seen {
			s.seen, s.seenAt = old.Seq, time.Now()
		}
		if held = other.Holder == "" || other.Holder == s.Holder || time.Since(s.seenAt) > other.Term; !held {
			return nil, errUnchanged
		}
		return pack(s, nil), nil
	})
	if held = held && err == nil; held {
		s.renewed = begun
	}
	return held, err
}

// serve runs work under the lease, and reports whether it kept it to the end.
func (s *lease) serve(ctx context.Context, l *link, work func(context.Context)) (kept bool) {
	life, end := context.WithCancel(l.life)
	t := &tenure{life: life}
	held, lose := context.WithCancel(context.WithValue(ctx, tenureKey{}, t))
	defer lose()
	var renewing sync.WaitGroup
	renewing.Go(func() {
		kept = s.renew(life, l) && l.life.Err() == nil
		lose()
	})
	work(held)
	end()
	renewing.Wait()
	t.running.Wait()
	s.release(l)
	return kept
}

// renew keeps the lease until ctx ends, or reports that it could not. It gives
// up a little before the others may take over.
func (s *lease) renew(ctx context.Context, l *link) bool {
	for wait := s.Term / 4; ctxtime.Sleep(ctx, wait); {
		inTime, cancel := context.WithDeadline(ctx, s.renewed.Add(s.Term*9/10))
		held, err := s.hold(inTime, l)
		late := inTime.Err() != nil
		cancel()
		switch {
		case held:
			wait = s.Term / 4
		case err == nil || late:
			return ctx.Err() != nil
		default:
			wait = s.Term / 20
		}
	}
	return true
}

// release spares the others the wait. If it fails, the term runs out.
func (s *lease) release(l *link) {
	ctx, cancel := context.WithTimeout(l.life, time.Second)
	defer cancel()
	err := l.swap(ctx, l.shared, s.key, func(old message) ([]byte, error) {
		var other lease
		if json.Unmarshal(old.Data, &other) != nil || other.Holder != s.Holder {
			return nil, errUnchanged
		}
		return nil, nil
	})
	if err == nil {
		_ = l.nc.Publish(l.subject("released", s.key), nil)
	}
}
