package deliver

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// metrics are labelled by webhook id, of which there are at most maxWebhooks.
type metrics struct {
	attempts, exhausted, filterErrors *prometheus.CounterVec
	duration                          *prometheus.HistogramVec
	delay                             prometheus.Histogram
}

type webhookMetrics struct {
	successes, failures, exhausted prometheus.Counter
	duration                       prometheus.Observer
}

func newMetrics(registerer prometheus.Registerer, d *Dispatcher) *metrics {
	factory := promauto.With(registerer)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return factory.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, append(labels, "webhook"))
	}
	if registerer != nil {
		registerer.MustRegister(gauges{d})
	}
	return &metrics{
		attempts:     counter("sidehook_attempts_total", "Requests to webhooks, by outcome.", "outcome"),
		exhausted:    counter("sidehook_deliveries_failed_total", "Deliveries that ran out of attempts."),
		filterErrors: counter("sidehook_filter_errors_total", "Events that a webhook did not get because its filter failed on them."),
		duration: factory.NewHistogramVec(prometheus.HistogramOpts{
			Name: "sidehook_attempt_duration_seconds", Help: "How long requests to webhooks took.",
			Buckets: []float64{.005, .025, .1, .25, 1, 2.5, 10, 30},
		}, []string{"webhook"}),
		delay: factory.NewHistogram(prometheus.HistogramOpts{
			Name: "sidehook_delivery_delay_seconds", Help: "Time from the start of a delivery to its success.",
			Buckets: []float64{.003, .01, .1, 1, 10, 60, 600, 3600, 86400},
		}),
	}
}

func (m *metrics) of(id string) webhookMetrics {
	return webhookMetrics{
		successes: m.attempts.WithLabelValues("success", id),
		failures:  m.attempts.WithLabelValues("failure", id),
		exhausted: m.exhausted.WithLabelValues(id),
		duration:  m.duration.WithLabelValues(id),
	}
}

func (m *metrics) forget(id string) {
	for _, vec := range []*prometheus.MetricVec{m.attempts.MetricVec, m.exhausted.MetricVec, m.filterErrors.MetricVec, m.duration.MetricVec} {
		vec.DeletePartialMatch(prometheus.Labels{"webhook": id})
	}
}

// gauges are read when they are scraped.
type gauges struct{ d *Dispatcher }

var (
	pausedDesc     = webhookDesc("sidehook_webhook_paused", "1 while a webhook is paused, else 0.")
	backlogDesc    = webhookDesc("sidehook_backlog", "Deliveries that are still to be sent.")
	backlogAgeDesc = webhookDesc("sidehook_backlog_age_seconds", "Age of the oldest delivery that is still to be sent.")
	orphanedDesc   = prometheus.NewDesc("sidehook_backlog_orphaned", "Deliveries kept for webhooks that no longer exist.", nil, nil)
)

func webhookDesc(name, help string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, []string{"webhook"}, nil)
}

func (gauges) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{pausedDesc, backlogDesc, backlogAgeDesc, orphanedDesc} {
		descs <- desc
	}
}

func (g gauges) Collect(samples chan<- prometheus.Metric) {
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		samples <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	webhooks := g.d.view.Load().byID
	for id, e := range webhooks {
		var paused float64
		if g.d.health(id, e.Health).Paused != nil {
			paused = 1
		}
		gauge(pausedDesc, paused, id)
	}

	ctx, cancel := context.WithTimeout(context.Background(), storeRetry)
	defer cancel()
	stats, err := g.d.outbox.Stats(ctx)
	if err != nil {
		return // no figure is better than a wrong one, and the scrape must not fail
	}
	for id := range webhooks {
		var age time.Duration
		if oldest := stats[id].Oldest; !oldest.IsZero() {
			age = time.Since(oldest)
		}
		gauge(backlogDesc, float64(stats[id].Backlog()), id)
		gauge(backlogAgeDesc, age.Seconds(), id)
	}
	var orphaned int64
	for id, s := range stats {
		if webhooks[id] == nil {
			orphaned += s.Backlog()
		}
	}
	gauge(orphanedDesc, float64(orphaned))
}
