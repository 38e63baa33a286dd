package poll

import (
	"maps"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/sidehook/sidehook/proxy"
)

type stats struct {
	rounds, events *prometheus.CounterVec
	succeeded      *prometheus.GaugeVec

	mu    sync.Mutex
	rules map[string]proxy.RuleStat
}

func newStats(registry prometheus.Registerer) *stats {
	metrics := promauto.With(registry)
	return &stats{
		rules: map[string]proxy.RuleStat{},
		rounds: metrics.NewCounterVec(prometheus.CounterOpts{
			Name: "sidehook_poll_rounds_total", Help: "Rounds of each poll rule, by result: ok or failed.",
		}, []string{"rule", "result"}),
		events: metrics.NewCounterVec(prometheus.CounterOpts{
			Name: "sidehook_poll_events_total", Help: "Events that each poll rule found.",
		}, []string{"rule"}),
		succeeded: metrics.NewGaugeVec(prometheus.GaugeOpts{
			Name: "sidehook_poll_last_success_timestamp_seconds", Help: "When each poll rule last had a round without a fault.",
		}, []string{"rule"}),
	}
}

// RuleStats returns each poll rule's counts since the start. A hit is an event.
func (p *Poller) RuleStats() map[string]proxy.RuleStat {
	p.stats.mu.Lock()
	defer p.stats.mu.Unlock()
	return maps.Clone(p.stats.rules)
}

func (s *stats) update(rule string, change func(*proxy.RuleStat)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	stat := s.rules[rule]
	change(&stat)
	s.rules[rule] = stat
}

func (s *stats) round(rule string, err error) {
	if err == nil {
		s.succeeded.WithLabelValues(rule).SetToCurrentTime()
		s.rounds.WithLabelValues(rule, "ok").Inc()
		return
	}
	s.rounds.WithLabelValues(rule, "failed").Inc()
	s.update(rule, func(stat *proxy.RuleStat) {
		stat.Errors, stat.LastError, stat.LastErrorAt = stat.Errors+1, err.Error(), time.Now()
	})
}

func (s *stats) found(rule string, events int) {
	if events > 0 {
		s.events.WithLabelValues(rule).Add(float64(events))
		s.update(rule, func(stat *proxy.RuleStat) { stat.Hits, stat.LastHit = stat.Hits+uint64(events), time.Now() })
	}
}
