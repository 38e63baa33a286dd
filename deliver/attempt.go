package deliver

import (
	"math/rand/v2"
	"time"

	"github.com/sidehook/sidehook/outbox"
)

// attempt is the one path of first tries, retries, replays and probes: render,
// send, tell the breaker, decide. It returns an outcome for each delivery.
func (s *sender) attempt(h *hook, request []outbox.Work, probe bool) []outbox.Outcome {
	outcomes := make([]outbox.Outcome, len(request))
	messages := make([]message, 0, len(request))
	for i := range request {
		outcomes[i].Delivery = request[i].Delivery.ID
		m, err := h.compose(&request[i], false)
		if err != nil { // it would fail the same way every time, and the receiver is not at fault
			outcomes[i].Status, outcomes[i].Attempt = outbox.Failed, &outbox.Attempt{Time: time.Now(), Error: "not sent: " + err.Error()}
			continue
		}
		messages = append(messages, m)
	}
	if len(messages) == 0 {
		return outcomes
	}

	r := h.send(s.held, s.userAgent, messages)
	counts := false
	if !r.ok() && s.held.Err() != nil {
		r.Error = "interrupted, because sidehook stopped or another node took over"
	} else {
		s.report(r, messages)
		counts = s.observe(h, r, messages, probe)
	}

	jitter := 1 + rand.Float64()/10 // one for the request, so that a batch stays together
	for i := range outcomes {
		if o := &outcomes[i]; o.Attempt == nil {
			o.Attempt = new(r.Attempt)
			o.Attempt.RequestBody, messages = string(messages[0].body), messages[1:]
			o.Status, o.NextAttempt = h.decide(r, request[i].Delivery.Attempts+1, counts, jitter)
		}
	}
	return outcomes
}

// decide says what becomes of a delivery after its attempt number n.
func (h *hook) decide(r result, n int, counts bool, jitter float64) (outbox.Status, time.Time) {
	switch {
	case r.ok():
		return outbox.Success, time.Time{}
	case !counts: // to the back of the queue, so that one bad event cannot fail every probe
		return "", time.Now()
	case n >= h.Attempts:
		return outbox.Failed, time.Time{}
	}
	return outbox.Retrying, time.Now().Add(max(time.Duration(float64(h.wait(n))*jitter), r.retryAfter))
}

func (s *sender) report(r result, messages []message) {
	s.metrics.duration.Observe(r.Duration.Seconds())
	if !r.ok() {
		s.metrics.failures.Inc()
		first := messages[0].work
		s.log.Warn("an attempt failed", "delivery", first.Delivery.ID, "type", first.Event.Type, "attempt", first.Delivery.Attempts+1, "error", r.Error)
		return
	}
	s.metrics.successes.Inc()
	for _, m := range messages {
		s.d.metrics.delay.Observe(r.Time.Add(r.Duration).Sub(m.work.Delivery.Created).Seconds())
	}
}

// settle stores the outcomes, then announces the deliveries that have failed for good.
func (s *sender) settle(h *hook, request []outbox.Work, outcomes []outbox.Outcome) {
	if !s.store(outcomes) {
		return
	}
	for i, o := range outcomes {
		if o.Status == outbox.Failed {
			s.metrics.exhausted.Inc()
			s.d.announceFailure(s.held, h, &request[i], o.Attempt)
		}
	}
}
