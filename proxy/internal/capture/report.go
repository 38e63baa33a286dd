package capture

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"github.com/sidehook/sidehook/rules"
)

// How a watched exchange ended.
const (
	outcomeEvents     = "events"
	outcomeNoEvent    = "no_event"
	outcomeUnknown    = "unknown"
	outcomeUnsent     = "unsent"
	outcomeRejected   = "rejected"
	outcomeUncaptured = "uncaptured"
)

// Why something was not captured in full.
const (
	gapBodySize  = "body_size"
	gapMemory    = "memory"
	gapCutOff    = "cut_off"
	gapEventSize = "event_size"
	gapCommit    = "commit_failed"
	gapDropped   = "commit_dropped"
	gapPanic     = "panic"
)

type metrics struct {
	exchanges, gaps, rules, ruleErrors, lookups *prometheus.CounterVec
	unmatched, ignored                          prometheus.Counter
	delay                                       prometheus.Histogram
}

func newMetrics(registry prometheus.Registerer, memory *budget) *metrics {
	with := promauto.With(registry)
	// Known values start at zero, so that an alert on their rate sees the first.
	counters := func(name, help string, labels []string, known ...string) *prometheus.CounterVec {
		vec := with.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
		for _, value := range known {
			vec.WithLabelValues(value)
		}
		return vec
	}
	m := &metrics{
		exchanges: counters("sidehook_exchanges_total", "Requests, by what came of them.", []string{"outcome"},
			outcomeEvents, outcomeNoEvent, outcomeUnknown, outcomeUnsent, outcomeRejected, outcomeUncaptured),
		gaps: counters("sidehook_capture_gaps_total", "Exchanges that could not be captured in full.", []string{"reason"},
			gapBodySize, gapMemory, gapCutOff, gapEventSize, gapCommit, gapDropped, gapPanic),
		rules:      counters("sidehook_rule_outcomes_total", "How each rule ended on the exchanges that it matched.", []string{"rule", "outcome"}),
		ruleErrors: counters("sidehook_rule_errors_total", "Exchanges on which a rule met an error.", []string{"rule"}),
		lookups: counters("sidehook_lookups_total", "Look-ups made for exchanges.", []string{"result"},
			"answered", "denied", "failed"),
		delay: with.NewHistogram(prometheus.HistogramOpts{
			Name: "sidehook_capture_seconds", Help: "Time that look-ups, rules and syncs added to a watched exchange.",
			Buckets: prometheus.ExponentialBuckets(0.0005, 4, 9),
		}),
	}
	m.unmatched, m.ignored = m.exchanges.WithLabelValues("unmatched"), m.exchanges.WithLabelValues("ignored")
	with.NewGaugeFunc(prometheus.GaugeOpts{Name: "sidehook_capture_memory_bytes", Help: "Part of capture.max_memory in use."}, memory.inUse)
	return m
}

func (m *metrics) count(outcome string) { m.exchanges.WithLabelValues(outcome).Inc() }

func (m *metrics) lookedUp(status int, err error) {
	result := "answered"
	switch {
	case err != nil || status >= http.StatusInternalServerError:
		result = "failed"
	case status == http.StatusUnauthorized || status == http.StatusForbidden:
		result = "denied"
	}
	m.lookups.WithLabelValues(result).Inc()
}

// RuleStat counts what one rule did.
type RuleStat struct {
	// Hits counts the exchanges for which the rule gave events.
	Hits uint64 `json:"hits"`
	// Errors counts those on which it met an error or could not tell the outcome.
	Errors uint64 `json:"errors"`
	// Capped counts those that were over its rate cap.
	Capped  uint64    `json:"capped"`
	LastHit time.Time `json:"last_hit,omitzero"`
	// LastError holds no values from the exchange.
	LastError   string    `json:"last_error,omitempty"`
	LastErrorAt time.Time `json:"last_error_at,omitzero"`
}

type ruleStats struct {
	mu     sync.Mutex
	byName map[string]RuleStat
}

// RuleStats returns a snapshot, by rule name.
func (f *Flow) RuleStats() map[string]RuleStat {
	f.stats.mu.Lock()
	defer f.stats.mu.Unlock()
	return maps.Clone(f.stats.byName)
}

func (s *ruleStats) add(step rules.Step, fault string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byName == nil {
		s.byName = map[string]RuleStat{}
	}
	stat := s.byName[step.Rule]
	switch step.Outcome {
	case rules.Fired:
		stat.Hits, stat.LastHit = stat.Hits+1, time.Now().UTC()
	case rules.Capped:
		stat.Capped++
	}
	if fault != "" {
		stat.Errors, stat.LastError, stat.LastErrorAt = stat.Errors+1, fault, time.Now().UTC()
	}
	s.byName[step.Rule] = stat
}

// account logs and counts a result.
func (x *Exchange) account(result rules.Result) {
	f, faulty := x.flow, false
	for _, step := range result.Trace {
		if step.Outcome == rules.Unmatched && step.Error == "" {
			continue
		}
		fault := step.Error
		if step.Outcome == rules.Undecided {
			fault = cmp.Or(fault, step.Reason)
		}
		f.stats.add(step, fault)
		f.metrics.rules.WithLabelValues(step.Rule, string(step.Outcome)).Inc()
		if fault != "" {
			faulty = true
			f.metrics.ruleErrors.WithLabelValues(step.Rule).Inc()
			f.log.Warn("a rule met an error", "rule", step.Rule, "outcome", step.Outcome, "method", x.request.Method, "path", x.path(), "error", fault)
		}
	}
	// A file that no rule wanted to read is no gap.
	if gap := cmp.Or(x.body.shortfall(), x.Request.shortfall()); faulty && gap != "" {
		f.metrics.gaps.WithLabelValues(gap).Inc()
		f.log.Warn("a body passed that the rules could not read in full", "path", x.path(), "reason", gap, "cause", gapCauses[gap])
	}
	switch {
	case len(result.Unknown) > 0:
		f.metrics.count(outcomeUnknown)
	case len(result.Events) > 0:
		f.metrics.count(outcomeEvents)
	default:
		f.metrics.count(outcomeNoEvent)
	}
	if len(result.Events) == 0 && !slices.ContainsFunc(result.Trace, func(s rules.Step) bool { return s.Outcome == rules.Ignored }) {
		x.reportMiss(result.Trace)
	}
	if f.Logger.Enabled(f.ctx, slog.LevelDebug) {
		f.Logger.Debug("exchange", "method", x.request.Method, "path", x.path(), "status", x.response.Status, "events", len(result.Events), "rules", result.Trace)
	}
}

var gapCauses = map[string]string{
	gapBodySize: "it is larger than capture.max_body",
	gapMemory:   "other bodies had used up capture.max_memory",
	gapCutOff:   "it broke off, or had not ended when the response was due (timeouts.hold)",
}

// A Throttle logs what any visitor can cause: each message 20 times, then once
// a second with the number of lines left out. Messages must be constants.
type Throttle struct {
	log *slog.Logger

	mu        sync.Mutex
	byMessage map[string]*throttled
}

type throttled struct {
	limiter *rate.Limiter
	skipped int
}

// NewThrottle returns a Throttle that writes to log.
func NewThrottle(log *slog.Logger) *Throttle {
	return &Throttle{log: log, byMessage: map[string]*throttled{}}
}

// Warn is slog.Logger.Warn.
func (t *Throttle) Warn(message string, args ...any) { t.write(slog.LevelWarn, message, args) }

// Error is slog.Logger.Error.
func (t *Throttle) Error(message string, args ...any) { t.write(slog.LevelError, message, args) }

func (t *Throttle) write(level slog.Level, message string, args []any) {
	t.mu.Lock()
	m := t.byMessage[message]
	if m == nil {
		m = &throttled{limiter: rate.NewLimiter(1, 20)}
		t.byMessage[message] = m
	}
	if !m.limiter.Allow() {
		m.skipped++
		t.mu.Unlock()
		return
	}
	if m.skipped > 0 {
		args, m.skipped = append(args, "lines_left_out", m.skipped), 0
	}
	t.mu.Unlock()
	t.log.Log(context.Background(), level, message, args...)
}
