package deliver

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/sidehook/sidehook/internal/ctxtime"
)

// healthInterval spaces the writes of a failure count that keeps changing.
const healthInterval = time.Second

// probes reports whether the pause ends by itself.
func (h *hook) probes(p *Pause) bool { return p.By == byBreaker && h.Breaker.Resume == resumeAuto }

// observe tells the breaker what came of a request. It reports whether a
// failure uses up an attempt, which none does once the webhook is paused.
func (s *sender) observe(h *hook, r result, messages []message, probe bool) (counts bool) {
	s.mu.Lock()
	before := s.health
	after := before
	if h == s.hook { // or the answer is about a URL that has since been replaced
		// Were news of a pause able to cause one, two webhooks could keep each other flapping.
		trips := slices.ContainsFunc(messages, func(m message) bool { return !aboutPause(&m.work.Event) })
		after = h.nextHealth(before, r, probe, trips)
		if r.retryAfter > 0 && (r.Status == http.StatusTooManyRequests || r.Status == http.StatusServiceUnavailable) {
			s.hold(r.retryAfter)
		}
	}
	s.health = after
	if after.Paused != before.Paused {
		s.endPhase()
		signal(s.urgent)
	}
	s.mu.Unlock()

	if after != before {
		signal(s.dirty)
		s.d.announceChange(s.held, h, before.Paused, after.Paused, byBreaker)
	}
	return before.Paused == nil && !probe && r.Status != http.StatusGone
}

func (h *hook) nextHealth(state health, r result, probe, trips bool) health {
	now := time.Now().UTC()
	switch p := state.Paused; {
	case p != nil && (!probe || p.By != byBreaker): // a request from before the pause
	case r.Status == http.StatusGone:
		state.Failures++
		state.Paused = &Pause{By: byGone, Reason: r.Error, Since: now}
	case r.ok() && p != nil:
		state = health{Epoch: state.Epoch, Resumed: now}
	case r.ok():
		state.Failures = 0
	case p != nil:
		state.Paused = &Pause{By: p.By, Reason: p.Reason, Since: p.Since, LastProbe: now}
	case trips:
		if state.Failures++; state.Failures >= h.Breaker.Failures {
			reason := fmt.Sprintf("%d failures in a row; the last: %s", state.Failures, r.Error)
			if state.Failures == 1 {
				reason = r.Error
			}
			state.Paused = &Pause{By: byBreaker, Reason: reason, Since: now}
		}
	}
	return state
}

// keepHealthSaved writes behind the sender, which acts on its own copy: a
// store that is full must not keep a webhook from pausing or resuming.
func (s *sender) keepHealthSaved(ctx context.Context) {
	for wait(ctx, s.dirty) {
		if !s.saveHealth(ctx) {
			signal(s.dirty)
			ctxtime.Sleep(ctx, storeRetry)
			continue
		}
		rest, cancel := context.WithTimeout(ctx, healthInterval)
		wait(rest, s.urgent)
		cancel()
	}
}

func (s *sender) saveHealth(ctx context.Context) bool {
	s.mu.Lock()
	state, saved := s.health, s.saved
	s.mu.Unlock()
	if state == saved {
		return true
	}
	ctx, cancel := detach(ctx)
	defer cancel()
	_, err := s.d.write(ctx, s.id, func(r *record) error {
		if !r.exists() || r.Health.Epoch > state.Epoch {
			return errUnchanged
		}
		r.Health = state
		return nil
	})
	if err != nil {
		s.storeFailed("record the breaker's state", err)
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.saved = state
	return true
}

func (s *sender) currentHealth() health {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.health
}

// health prefers what this node's sender knows, which is ahead of the store.
func (d *Dispatcher) health(id string, stored health) health {
	if s, ok := d.senders.Load(id); ok {
		if live := s.(*sender).currentHealth(); live.Epoch >= stored.Epoch {
			return live
		}
	}
	return stored
}
