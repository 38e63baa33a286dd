package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"time"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/internal/admin"
	"github.com/sidehook/sidehook/internal/poll"
	"github.com/sidehook/sidehook/internal/redact"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/outbox/cluster"
	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/proxy/envoy"
)

// store is the local outbox or the clustered one.
type store interface {
	admin.Outbox
	deliver.Outbox
	poll.Outbox
	proxy.Outbox
	SetRouter(func(*outbox.Event) []outbox.Route)
	Recover(context.Context) (int, error)
	Close() error
}

func (s *Server) openStore(context.Context) (err error) {
	cfg, options := s.config, outbox.Options{Site: s.config.Site, Logger: s.log, Metrics: s.metrics}
	if cfg.Clustered() {
		s.store, err = cluster.Open(cfg.OutboxDir(), cfg.Cluster, cfg.Storage, options)
	} else {
		s.store, err = outbox.Open(cfg.OutboxDir(), cfg.Storage, options)
	}
	if err != nil {
		return err
	}
	s.stops = append(s.stops, func(context.Context) error { return s.store.Close() })
	return nil
}

func (s *Server) startDelivery(ctx context.Context) error {
	s.dispatcher = deliver.New(s.store, deliver.Options{
		Site: s.config.Site, Shared: s.config.Clustered(), Version: s.version, Logger: s.log, Metrics: s.metrics,
	})
	if err := s.dispatcher.Configure(ctx, s.config.Deliver); err != nil {
		return err
	}
	s.store.SetRouter(s.dispatcher.Route)
	s.background(s.dispatcher.Run)

	// This must follow the router, or the notices would reach no webhook.
	unsettled, err := s.store.Recover(ctx)
	if err != nil {
		return fmt.Errorf("recover writes that were in flight: %w", err)
	}
	if unsettled > 0 {
		s.log.Warn("writes were in flight when sidehook last stopped; each is now a sidehook.outcome_unknown event", "writes", unsettled)
	}
	return nil
}

func (s *Server) startProxy(context.Context) (err error) {
	if s.config.Proxy.Upstream == "" {
		return nil
	}
	s.poller = poll.New(s.store, poll.Options{Cluster: s.config.Clustered(), Logger: s.log, Metrics: s.metrics})
	s.poller.Configure(s.config.Poll, s.config.RuleSet)
	s.proxy, err = proxy.New(s.config.Proxy, s.config.RuleSet, s.store, proxy.Options{
		Logger: s.log, Metrics: s.metrics, Unknown: s.poller.Trigger, Missed: s.missed.Record,
	})
	if err != nil {
		return err
	}
	s.serve(s.proxy, s.ports.site)
	s.background(func(ctx context.Context) { s.poller.Run(ctx, s.proxy) })
	return nil
}

func (s *Server) startEnvoy(context.Context) (err error) {
	if s.ports.envoy == nil {
		return nil
	}
	s.envoy, err = envoy.New(s.config.Envoy, s.config.Proxy, s.proxy, envoy.Options{Logger: s.log, Metrics: s.metrics})
	if err != nil {
		return err
	}
	s.serve(s.envoy, s.ports.envoy)
	return nil
}

func (s *Server) startAdmin(context.Context) error {
	s.publishSettings()
	options := admin.Options{
		Outbox: s.store, Dispatcher: s.dispatcher, Gatherer: s.metrics, Logger: s.log, Version: s.version,
		Settings: func() admin.Settings { return *s.settings.Load() },
		Ready:    s.ready, Stopping: s.stopping, Misses: s.missed.List,
	}
	if s.proxy != nil {
		options.RuleStats = s.ruleStats
	}
	s.serve(&http.Server{
		Handler:           admin.New(options),
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(s.log.Handler(), slog.LevelError),
	}, s.ports.admin)
	return nil
}

func (s *Server) ruleStats() map[string]proxy.RuleStat {
	stats := s.proxy.RuleStats()
	maps.Copy(stats, s.poller.RuleStats())
	return stats
}

func (s *Server) ready() error {
	select {
	case <-s.stopping:
		return errors.New("sidehook is stopping")
	default:
		return s.store.Writable()
	}
}

// publishSettings hands the admin port its part of the config in force.
func (s *Server) publishSettings() {
	settings := &admin.Settings{
		Config: s.config.Admin, EventTypes: s.config.EventTypes, Site: s.config.Site,
		Redactor: redact.New(s.config.Secrets), Rules: s.config.RuleSet.Rules(), Warnings: s.config.Warnings(),
	}
	if settings.Config.Token == "" {
		settings.Config.Token = s.generatedToken()
	}
	s.settings.Store(settings)
}

func (s *Server) generatedToken() string {
	if s.generated != "" {
		return s.generated
	}
	var err error
	if s.generated, err = s.config.GeneratedToken(); err != nil {
		// The site must be served even so.
		s.log.Error("the admin token cannot be kept, so nobody can use the admin port: set admin.token", "error", err)
	} else {
		s.log.Info("the admin token is in a file", "file", s.config.TokenFile())
	}
	return s.generated
}
