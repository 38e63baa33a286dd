package proxy

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/proxy/internal/capture"
	"github.com/sidehook/sidehook/proxy/internal/certs"
	"github.com/sidehook/sidehook/rules"
)

// Outbox is what the proxy needs of an outbox.
type Outbox interface {
	Writable() error
	Intend(ctx context.Context, notice outbox.Event) (id string, err error)
	Commit(ctx context.Context, c outbox.Commit) (outbox.Receipt, error)
	State(ctx context.Context, key string) (outbox.State, error)
}

// Options connects a Proxy to its surroundings. Every field may be nil.
// The functions are called while a client waits, so they must not block.
type Options struct {
	Logger  *slog.Logger
	Metrics prometheus.Registerer
	// Unknown is called when a write may have changed the site without giving
	// its events, which is a good time to poll.
	Unknown func()
	// Missed is called for writes that gave no event, at most 10 times a second
	// once a burst of 50 is used up.
	Missed func(Miss)
}

// A Miss is a write that gave no event. It holds names, never values.
type Miss = capture.Miss

// RuleStat counts what one rule did since the process started.
type RuleStat = capture.RuleStat

// A Proxy is the HTTP front of the capture flow.
type Proxy struct {
	flowHolder
	flow   *capture.Flow
	server *http.Server
	site   atomic.Pointer[site]

	log            *capture.Throttle
	httpLog        *log.Logger
	upstreamErrors prometheus.Counter

	// closing ends the connections that would never end by themselves.
	closing      context.Context
	closeStreams context.CancelFunc
}

// flowHolder is how package envoy joins in.
type flowHolder = capture.Holder

// site is everything that a reload replaces. An exchange keeps the one it began with.
type site struct {
	Config
	client       *Client
	fresh        *http.Transport // never reuses a connection
	trusted      []netip.Prefix
	certificates []tls.Certificate // none or one
}

// New returns a proxy that is ready to Serve. It does not listen on cfg.Listen itself.
func New(cfg Config, set *rules.Set, box Outbox, opts Options) (*Proxy, error) {
	s, err := newSite(cfg)
	if err != nil {
		return nil, err
	}
	logger := cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	p := &Proxy{
		flow: capture.New(box, capture.Options{Logger: logger, Metrics: opts.Metrics, Unknown: opts.Unknown, Missed: opts.Missed}),
		log:  capture.NewThrottle(logger), httpLog: log.New(httpLog{logger}, "", 0),
		upstreamErrors: promauto.With(opts.Metrics).NewCounter(prometheus.CounterOpts{
			Name: "sidehook_upstream_errors_total", Help: "Requests answered with 502 or 504 because the CMS gave no response.",
		}),
	}
	p.flowHolder = p.flow.Holder()
	p.closing, p.closeStreams = context.WithCancel(context.Background())
	p.server = &http.Server{
		Handler:                      http.HandlerFunc(p.serve), // a ServeMux would redirect /a//b
		DisableGeneralOptionsHandler: true,
		ReadHeaderTimeout:            s.Timeouts.Header.Std(),
		IdleTimeout:                  s.Timeouts.Idle.Std(),
		ConnContext:                  withConn,
		ErrorLog:                     p.httpLog,
	}
	if s.certificates != nil {
		p.server.TLSConfig = &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			return &p.site.Load().certificates[0], nil
		}}
	}
	p.use(s, set)
	return p, nil
}

func newSite(cfg Config) (*site, error) {
	client, err := NewClient(cfg)
	if err != nil {
		return nil, err
	}
	s := &site{Config: cfg.withDefaults(), client: client, fresh: client.transport.Clone()}
	s.fresh.DisableKeepAlives = true
	if s.trusted, err = parseNetworks(s.TrustedProxies); err != nil {
		return nil, err
	}
	if s.certificates, err = certs.Pair(cfg.TLS.Cert, cfg.TLS.Key); err != nil {
		return nil, fmt.Errorf("tls: %w", err)
	}
	return s, nil
}

func (p *Proxy) use(s *site, set *rules.Set) {
	p.flow.Configure(capture.Settings{
		Rules:        set,
		Lookup:       s.client.Lookup,
		MaxBody:      int64(s.Capture.MaxBody),
		MaxMemory:    int64(s.Capture.MaxMemory),
		Hold:         s.Timeouts.Hold.Std(),
		PassWhenFull: s.WhenFull == whenFullPass,
	})
	p.site.Store(s) // the old site's connections close as they fall idle
}

// Reload switches to new settings and rules without dropping a connection.
// Exchanges in flight finish under the old ones. On error nothing changes.
func (p *Proxy) Reload(cfg Config, set *rules.Set) error {
	s, err := newSite(cfg)
	if err != nil {
		return err
	}
	switch old := p.site.Load(); {
	case (s.certificates == nil) != (old.certificates == nil):
		return errors.New("turning tls on or off needs a restart")
	case s.Timeouts.Header != old.Timeouts.Header || s.Timeouts.Idle != old.Timeouts.Idle:
		return errors.New("changing timeouts.header or timeouts.idle needs a restart")
	}
	p.use(s, set)
	return nil
}

// Serve answers the connections that l accepts, with TLS if that is configured.
// It returns nil once Shutdown has been called.
func (p *Proxy) Serve(l net.Listener) (err error) {
	if p.site.Load().certificates != nil {
		err = p.server.ServeTLS(l, "", "")
	} else {
		err = p.server.Serve(gatheringListener{l})
	}
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

// Shutdown stops accepting, closes WebSockets and event streams, and waits for
// other exchanges. If ctx ends first they are cut off, matched writes among them
// become notices, and its error is returned. Either way the outbox can be closed
// afterwards. Shut other fronts down first.
func (p *Proxy) Shutdown(ctx context.Context) error {
	p.closeStreams()
	err := p.server.Shutdown(ctx)
	if err != nil {
		p.server.Close()
	}
	p.flow.Close()
	p.site.Load().client.transport.CloseIdleConnections()
	return err
}

// Lookup is Client.Lookup with the settings of the last reload.
func (p *Proxy) Lookup(ctx context.Context, l rules.Lookup) (rules.Response, error) {
	return p.site.Load().client.Lookup(ctx, l)
}

// State returns the last known state of key, or nil. With Lookup it makes a Proxy a rules.Env.
func (p *Proxy) State(ctx context.Context, key string) (json.RawMessage, error) {
	return p.flow.State(ctx, key)
}

// Settled waits until every matched write now on its way to the CMS, through
// any front, has its outcome stored. A poll calls it between listing and
// comparing, so that it does not report a change that the proxy is about to.
func (p *Proxy) Settled(ctx context.Context) error { return p.flow.Settled(ctx) }

// RuleStats returns the counts of each rule that has matched a request, by name.
func (p *Proxy) RuleStats() map[string]RuleStat { return p.flow.RuleStats() }

// httpLog takes net/http's complaints. Most are about clients, who must not be
// able to fill the log.
type httpLog struct{ *slog.Logger }

func (l httpLog) Write(p []byte) (int, error) {
	line, level := strings.TrimSpace(string(p)), slog.LevelDebug
	if strings.Contains(line, "panic serving") || strings.Contains(line, "Accept error") {
		level = slog.LevelError
	}
	l.Log(context.Background(), level, "http server", "error", line)
	return len(p), nil
}
