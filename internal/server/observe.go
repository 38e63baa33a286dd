package server

import (
	"io"
	"log/slog"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// startObserving sets up the log and the metrics that every part writes to.
func (s *Server) startObserving(w io.Writer) {
	s.level.Set(slog.Level(s.config.Log.Level))
	options := &slog.HandlerOptions{Level: &s.level}
	if s.config.Log.Format == "json" {
		s.log = slog.New(slog.NewJSONHandler(w, options))
	} else {
		s.log = slog.New(slog.NewTextHandler(w, options))
	}

	s.metrics = prometheus.NewRegistry()
	s.metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	metrics := promauto.With(s.metrics)
	metrics.NewGauge(prometheus.GaugeOpts{
		Name: "sidehook_build_info", Help: "Always 1, with the version as a label.",
		ConstLabels: prometheus.Labels{"version": s.version},
	}).Set(1)
	s.reloads = metrics.NewCounterVec(prometheus.CounterOpts{
		Name: "sidehook_config_reloads_total", Help: "Reloads of the config, by whether it was applied or refused.",
	}, []string{"result"})
	s.reloads.WithLabelValues(reloadApplied)
	s.reloads.WithLabelValues(reloadRefused)
}
