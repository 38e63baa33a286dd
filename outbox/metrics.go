package outbox

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

type metrics struct {
	events     map[Origin]prometheus.Counter
	syncs      prometheus.Histogram
	pruned     *prometheus.CounterVec
	unregister func()
}

func newMetrics(registry prometheus.Registerer, g *guard) *metrics {
	events := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "sidehook_events_total", Help: "Events stored, by origin.",
	}, []string{"origin"})
	m := &metrics{
		events: map[Origin]prometheus.Counter{},
		syncs: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "sidehook_storage_sync_seconds", Help: "Time to write and sync one transaction.",
			Buckets: prometheus.ExponentialBuckets(0.00025, 4, 8),
		}),
		pruned: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sidehook_storage_pruned_events_total", Help: "Delivered events removed, because of their age or for space.",
		}, []string{"reason"}),
		unregister: func() {},
	}
	for _, origin := range []Origin{OriginRule, OriginPoll, OriginManual, OriginNotice} {
		m.events[origin] = events.WithLabelValues(string(origin))
	}
	if registry == nil {
		return m
	}
	gauge := func(name, help string, value func(*reading) int64) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return float64(value(g.check())) })
	}
	all := []prometheus.Collector{
		events, m.syncs, m.pruned,
		gauge("sidehook_storage_bytes", "Size of the store on disk.", func(r *reading) int64 { return r.size }),
		gauge("sidehook_storage_free_bytes", "Free space on the store's disk.", func(r *reading) int64 { return r.free }),
		gauge("sidehook_storage_full", "1 while no new events can be stored.", func(r *reading) int64 {
			if r.refusals[forStoring] != nil {
				return 1
			}
			return 0
		}),
	}
	registry.MustRegister(all...)
	m.unregister = func() {
		for _, c := range all {
			registry.Unregister(c)
		}
	}
	return m
}

func (m *metrics) committed(events []*Event, took time.Duration) {
	m.syncs.Observe(took.Seconds())
	for _, e := range events {
		if counter := m.events[e.Origin]; counter != nil {
			counter.Inc()
		}
	}
}
