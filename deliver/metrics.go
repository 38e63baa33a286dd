package deliver

import (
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
		registerer.MustRegister(pauseCollector{d})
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

type pauseCollector struct{ d *Dispatcher }

var pausedDesc = prometheus.NewDesc("sidehook_webhook_paused", "1 while a webhook is paused, else 0.", []string{"webhook"}, nil)

func (pauseCollector) Describe(descs chan<- *prometheus.Desc) { descs <- pausedDesc }

func (c pauseCollector) Collect(samples chan<- prometheus.Metric) {
	for id, e := range c.d.view.Load().byID {
		var paused float64
		if c.d.health(id, e.Health).Paused != nil {
			paused = 1
		}
		samples <- prometheus.MustNewConstMetric(pausedDesc, prometheus.GaugeValue, paused, id)
	}
}
