package deliver

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/sidehook/sidehook/internal/ctxtime"
	"github.com/sidehook/sidehook/outbox"
)

// maxUnsettled bounds the requests that are open or not yet recorded, and so
// those that a crash can cause to be sent again.
const maxUnsettled = 2 * maxConcurrency

// A sender sends one webhook's deliveries while this node leads it. Its life is
// a series of phases, in each of which the definition and the pause are fixed.
type sender struct {
	d         *Dispatcher
	id        string
	log       *slog.Logger
	metrics   webhookMetrics
	userAgent string

	held          context.Context // ends open requests
	settling      context.Context // outlasts held, to record them
	attempts      sync.WaitGroup
	limit         pacer // rate_limit
	drain         pacer
	room          chan struct{} // a request has finished
	dirty, urgent chan struct{} // the health has changed; so has the pause
	storeLog      rate.Sometimes

	mu              sync.Mutex
	hook            *hook // nil once the webhook is gone
	health, saved   health
	holdUntil       time.Time
	endPhase        context.CancelFunc
	open, unsettled int
}

// runSender starts requests until wanted or held ends.
func (d *Dispatcher) runSender(wanted, held context.Context, id string) {
	ctx, cancel := context.WithCancel(held) // the outbox ties claims to held
	defer cancel()
	defer context.AfterFunc(wanted, cancel)()
	settling, giveUp := context.WithCancel(context.WithoutCancel(held))
	defer giveUp()
	defer context.AfterFunc(held, func() { ctxtime.Sleep(settling, storeTimeout); giveUp() })()

	if d.options.Shared {
		_ = d.refresh(ctx) // for the last leader's health; followStore reports errors
	}
	s := &sender{
		d: d, id: id, log: d.log.With("webhook", id), metrics: d.metrics.of(id), userAgent: d.userAgent(),
		held: held, settling: settling,
		room: make(chan struct{}, 1), dirty: make(chan struct{}, 1), urgent: make(chan struct{}, 1),
		storeLog: rate.Sometimes{Interval: time.Minute},
		health:   health{Epoch: -1}, endPhase: func() {},
	}
	s.catchUp()
	d.senders.Store(id, s)
	defer d.senders.CompareAndDelete(id, s)

	var helpers sync.WaitGroup
	helpers.Go(func() {
		for ctx.Err() == nil {
			wait(ctx, s.catchUp().stale)
		}
	})
	helpers.Go(func() { s.keepHealthSaved(ctx) })
	for ctx.Err() == nil {
		s.phase(ctx)
	}
	s.attempts.Wait()
	helpers.Wait()
	if held.Err() == nil || !d.options.Shared { // or the health is another node's by now
		s.saveHealth(ctx)
	}
	if e := d.view.Load().byID[id]; e != nil {
		e.hook.closeIdle()
	}
}

// catchUp ends the phase if the webhook was changed, paused or resumed.
func (s *sender) catchUp() *view {
	s.mu.Lock()
	defer s.mu.Unlock()
	v := s.d.view.Load()
	var h *hook
	overruled := false
	if e := v.byID[s.id]; e != nil {
		h = e.hook
		if overruled = e.Health.Epoch > s.health.Epoch; overruled {
			s.health, s.saved = e.Health, e.Health
		}
	}
	if overruled || h != s.hook {
		s.hook, s.holdUntil = h, time.Time{}
		s.endPhase()
	}
	return v
}

func (s *sender) phase(ctx context.Context) {
	ctx, end := context.WithCancel(ctx)
	defer end()
	s.mu.Lock()
	s.endPhase = end
	h, state, holdUntil := s.hook, s.health, s.holdUntil
	s.mu.Unlock()

	switch {
	case h == nil || len(h.keys) == 0 || state.Paused != nil && !h.probes(state.Paused):
		<-ctx.Done()
	case !ctxtime.Sleep(ctx, time.Until(holdUntil)):
	case state.Paused != nil:
		s.probe(ctx, h, state.Paused)
	default:
		s.flow(ctx, h, state.Resumed)
	}
}

// flow sends what is due, as fast as the webhook's limits allow.
func (s *sender) flow(ctx context.Context, h *hook, resumed time.Time) {
	var claimed []outbox.Work
	defer func() { s.handBack(claimed) }()
	draining := !resumed.IsZero()
	for {
		n := min(s.waitForRoom(ctx, h), s.limit.wait(ctx, h.limit))
		if draining {
			n = min(n, s.drain.wait(ctx, h.drain))
		}
		if n > 0 && len(claimed) == 0 {
			claimed = s.claim(ctx, h, n)
		}
		// A pause that has been acknowledged must hold back the very next event.
		if s.catchUp(); ctx.Err() != nil {
			return
		}
		for ; n > 0 && len(claimed) > 0; n-- {
			var request []outbox.Work
			request, claimed = h.nextRequest(claimed)
			s.limit.take()
			if draining = request[0].Delivery.Created.Before(resumed); draining {
				s.drain.take()
				n = min(n, s.drain.ready(h.drain)+1)
			}
			s.start(h, request)
		}
	}
}

// probe tries one waiting delivery, once the interval since the last has passed.
func (s *sender) probe(ctx context.Context, h *hook, p *Pause) {
	last := p.Since
	if p.LastProbe.After(last) {
		last = p.LastProbe
	}
	if !ctxtime.Sleep(ctx, time.Until(last.Add(h.Breaker.Probe.Std()))) || s.limit.wait(ctx, h.limit) == 0 {
		return
	}
	claimed := s.claimSome(ctx, 1)
	if s.catchUp(); ctx.Err() != nil || len(claimed) == 0 {
		s.handBack(claimed)
		return
	}
	s.limit.take()
	s.settle(h, claimed, s.attempt(h, claimed, true))
}

// waitForRoom returns how many requests may start, or 0 if ctx has ended.
func (s *sender) waitForRoom(ctx context.Context, h *hook) int {
	for {
		s.mu.Lock()
		n := min(h.Concurrency-s.open, maxUnsettled/max(h.Batch.Size, 1)+h.Concurrency-s.unsettled)
		s.mu.Unlock()
		if n > 0 {
			return n
		}
		if !wait(ctx, s.room) {
			return 0
		}
	}
}

// claim takes the work for up to n requests, or for one batch.
func (s *sender) claim(ctx context.Context, h *hook, n int) []outbox.Work {
	if h.Batch.Size == 0 {
		return s.claimSome(ctx, n)
	}
	claimed := s.claimSome(ctx, h.Batch.Size)
	if len(claimed) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, h.Batch.Wait.Std()-max(time.Since(claimed[0].Delivery.Created), 0))
	defer cancel()
	for len(claimed) < h.Batch.Size && ctx.Err() == nil {
		claimed = append(claimed, s.claimSome(ctx, h.Batch.Size-len(claimed))...)
	}
	return claimed
}

func (s *sender) claimSome(ctx context.Context, most int) []outbox.Work {
	claimed, err := s.d.outbox.Claim(ctx, s.id, most)
	if err != nil && ctx.Err() == nil {
		s.storeFailed("find work", err)
		ctxtime.Sleep(ctx, storeRetry)
	}
	return claimed
}

// nextRequest splits off the deliveries that travel together.
func (h *hook) nextRequest(claimed []outbox.Work) (request, rest []outbox.Work) {
	n, size := 1, len(claimed[0].Event.Data)
	for ; n < min(len(claimed), h.Batch.Size); n++ {
		if size += len(claimed[n].Event.Data); size > maxBatchBytes {
			break
		}
	}
	return claimed[:n], claimed[n:]
}

// start makes a request in the background. Its place is free again before the
// outcome is on disk, so that a slow sync does not idle the connections.
func (s *sender) start(h *hook, request []outbox.Work) {
	s.count(1, 1)
	s.attempts.Go(func() {
		outcomes := s.attempt(h, request, false)
		s.count(-1, 0)
		signal(s.room)
		s.settle(h, request, outcomes)
		s.count(0, -1)
		signal(s.room)
	})
}

func (s *sender) count(open, unsettled int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open += open
	s.unsettled += unsettled
}

func (s *sender) handBack(claimed []outbox.Work) {
	outcomes := make([]outbox.Outcome, len(claimed))
	for i, w := range claimed {
		outcomes[i].Delivery = w.Delivery.ID
	}
	if len(outcomes) > 0 {
		s.store(outcomes)
	}
}

// store reports whether the outcomes were recorded. If not, the deliveries are
// due again, so sending stops for a moment rather than repeat them in a loop.
func (s *sender) store(outcomes []outbox.Outcome) bool {
	err := s.d.outbox.Settle(s.settling, outcomes...)
	if err != nil {
		s.storeFailed("record an attempt", err)
		s.mu.Lock()
		defer s.mu.Unlock()
		s.hold(storeRetry)
	}
	return err == nil
}

// hold stops all requests for a while. The caller holds s.mu.
func (s *sender) hold(d time.Duration) {
	if until := time.Now().Add(d); until.After(s.holdUntil) {
		s.holdUntil = until
		s.endPhase()
	}
}

func (s *sender) storeFailed(task string, err error) {
	s.storeLog.Do(func() { s.log.Warn("the store cannot "+task+" for now; deliveries are kept", "error", err) })
}
