// Package server wires the other packages into a running sidehook. It is the
// one place that knows them all.
package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/internal/admin"
	"github.com/sidehook/sidehook/internal/config"
	"github.com/sidehook/sidehook/internal/learn"
	"github.com/sidehook/sidehook/internal/poll"
	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/proxy/envoy"
)

// Options come from the program, not from the config.
type Options struct {
	Version string
	Log     io.Writer
}

// A Server is a running sidehook.
type Server struct {
	source  config.Source
	version string
	level   slog.LevelVar
	log     *slog.Logger
	metrics *prometheus.Registry
	reloads *prometheus.CounterVec

	// Only Start and then Run use these, so they need no lock.
	config    *config.Config
	files     *watcher
	generated string                        // the admin token, once one was needed
	stops     []func(context.Context) error // in the order of starting

	ports      ports
	store      store
	dispatcher *deliver.Dispatcher
	proxy      *proxy.Proxy // nil without an upstream
	poller     *poll.Poller // likewise
	missed     learn.Missed
	envoy      *envoy.Server // nil unless configured
	settings   atomic.Pointer[admin.Settings]

	stopping chan struct{}
	failed   chan error // the first port to fail
}

// Start loads the config and starts serving. Run must follow.
func Start(ctx context.Context, source config.Source, opts Options) (*Server, error) {
	files := watch(source.File) // before loading, so that no edit slips between
	cfg, err := load(source)
	if err != nil {
		return nil, err
	}
	files.follow(cfg.Files)
	s := &Server{
		source: source, version: opts.Version, config: cfg, files: files,
		stopping: make(chan struct{}), failed: make(chan error, 1),
	}
	collectEarly()
	s.startObserving(opts.Log)
	// Ports are bound first: connections then wait, rather than fail, while the store opens.
	for _, step := range []func(context.Context) error{s.bind, s.openStore, s.startDelivery, s.startProxy, s.startEnvoy, s.startAdmin} {
		if err := step(ctx); err != nil {
			return nil, errors.Join(err, s.stop())
		}
	}
	s.announce()
	return s, nil
}

// collectEarly halves the garbage that may pile up, unless the operator set GOGC.
// Most of the heap is Badger's buffers, which cost the collector nothing to scan.
func collectEarly() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(50)
	}
}

func load(source config.Source) (*config.Config, error) {
	cfg, err := source.Load()
	if err != nil {
		return cfg, err
	}
	return cfg, cfg.Servable()
}

// Run serves until ctx ends or a port fails, and then shuts down gracefully.
// It reloads the config when its files change, and for each value from reload.
func (s *Server) Run(ctx context.Context, reload <-chan os.Signal) error {
	ticker := time.NewTicker(watchInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			if s.files.changed() {
				s.reload(ctx)
			}
		case <-reload:
			s.reload(ctx)
		case err := <-s.failed:
			return errors.Join(err, s.stop())
		case <-ctx.Done():
			s.log.Info("stopping")
			return s.stop()
		}
	}
}

// stop undoes the start in reverse: the ports finish their requests, then
// attempts in flight are settled, and the store closes last.
func (s *Server) stop() error {
	close(s.stopping)
	ctx, cancel := context.WithTimeout(context.Background(), s.config.ShutdownTimeout.Std())
	defer cancel()
	var errs []error
	for _, stop := range slices.Backward(s.stops) {
		if err := stop(ctx); errors.Is(err, context.DeadlineExceeded) {
			s.log.Warn("requests were cut off: they outlasted shutdown_timeout", "shutdown_timeout", s.config.ShutdownTimeout)
		} else {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// background runs work until the server stops.
func (s *Server) background(work func(context.Context)) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	s.stops = append(s.stops, func(context.Context) error {
		cancel()
		running.Wait()
		return nil
	})
}

// A front answers connections until it is shut down.
type front interface {
	Serve(net.Listener) error
	Shutdown(context.Context) error
}

// serve runs f on l, which may be nil, until the server stops.
func (s *Server) serve(f front, l net.Listener) {
	s.stops = append(s.stops, f.Shutdown)
	if l == nil {
		return
	}
	go func() {
		if err := f.Serve(l); err != nil && !errors.Is(err, http.ErrServerClosed) {
			select {
			case s.failed <- fmt.Errorf("serve %s: %w", l.Addr(), err):
			default:
			}
		}
	}()
}

func (s *Server) logWarnings() {
	for _, warning := range s.settings.Load().Warnings {
		s.log.Warn(warning)
	}
}

func (s *Server) announce() {
	s.logWarnings()
	attrs := []any{"version", s.version, "admin", s.AdminURL(), "data_dir", s.config.DataDir}
	if s.ports.site != nil {
		attrs = append(attrs, "listen", s.ports.site.Addr().String(), "upstream", s.config.Proxy.Upstream)
	}
	if s.ports.envoy != nil {
		attrs = append(attrs, "envoy", s.ports.envoy.Addr().String())
	}
	s.log.Info("sidehook is ready", append(attrs, "rules", len(s.config.RuleSet.Rules()))...)
}
