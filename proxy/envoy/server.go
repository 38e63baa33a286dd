// Package envoy is the front for sites that run behind Envoy. It serves
// ext_proc with the capture flow of a proxy.Proxy, and generates Envoy's config,
// which it can also serve over xDS.
package envoy

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	discoveryv3 "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"

	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/proxy/internal/capture"
	"github.com/sidehook/sidehook/proxy/internal/certs"
)

const (
	// maxMessage must exceed Envoy's buffer limit, as a buffered body is one message.
	maxMessage = 64 << 20
	// gRPC's default hangs up on a client that pings more often than every 5 minutes.
	minPingInterval = 5 * time.Second
)

// Options connects a Server to its surroundings. Both fields may be nil.
type Options struct {
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// A Server serves ext_proc, ADS and gRPC health on one address.
type Server struct {
	grpc   *grpc.Server
	health *health.Server
	ads    *ads
	tls    atomic.Pointer[tls.Config] // nil for plain text
	log    *slog.Logger

	draining context.Context
	drain    context.CancelFunc
}

// New returns a Server that sends exchanges through p's rules, look-ups and
// outbox. Site is the config that p was given.
func New(cfg Config, site proxy.Config, p *proxy.Proxy, opts Options) (*Server, error) {
	s := &Server{health: health.NewServer(), log: cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))}
	s.draining, s.drain = context.WithCancel(context.Background())
	faults := &faults{capture.NewThrottle(s.log), promauto.With(opts.Metrics).NewCounterVec(prometheus.CounterOpts{
		Name: "sidehook_envoy_faults_total", Help: "Signs that Envoy is set up in a way that sidehook cannot work with.",
	}, []string{"kind"})}
	s.ads = newADS(faults)
	if err := s.apply(cfg, site); err != nil {
		return nil, err
	}
	options := []grpc.ServerOption{
		grpc.MaxRecvMsgSize(max(maxMessage, 2*int(site.Capture.MaxBody))),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: minPingInterval, PermitWithoutStream: true}),
		grpc.StreamInterceptor(s.endWatches),
	}
	if s.tls.Load() != nil {
		current := func(*tls.ClientHelloInfo) (*tls.Config, error) { return s.tls.Load(), nil }
		options = append(options, grpc.Creds(credentials.NewTLS(&tls.Config{GetConfigForClient: current})))
	}
	s.grpc = grpc.NewServer(options...)
	extprocv3.RegisterExternalProcessorServer(s.grpc, &processor{flow: capture.FlowOf(p), faults: faults})
	discoveryv3.RegisterAggregatedDiscoveryServiceServer(s.grpc, s.ads.server(s.draining))
	grpc_health_v1.RegisterHealthServer(s.grpc, s.health)
	s.health.SetServingStatus(extprocv3.ExternalProcessor_ServiceDesc.ServiceName, grpc_health_v1.HealthCheckResponse_SERVING)
	return s, nil
}

// Reload reads the certificates again and sends connected Envoys the new config,
// if it differs. On error nothing changes.
func (s *Server) Reload(cfg Config, site proxy.Config) error {
	if (cfg.TLS.Cert == "") != (s.tls.Load() == nil) {
		return errors.New("turning envoy.tls on or off needs a restart")
	}
	return s.apply(cfg, site)
}

func (s *Server) apply(cfg Config, site proxy.Config) error {
	g, err := newGenerator(cfg, site)
	if err != nil {
		return err
	}
	secure, err := cfg.TLS.load()
	if err != nil {
		return fmt.Errorf("envoy.tls: %w", err)
	}
	if err := s.ads.publish(g); err != nil {
		return fmt.Errorf("publish Envoy's config: %w", err)
	}
	s.tls.Store(secure)
	return nil
}

func (t TLS) load() (config *tls.Config, err error) {
	if t.Cert == "" {
		return nil, nil
	}
	config = new(tls.Config)
	if config.Certificates, err = certs.Pair(t.Cert, t.Key); err != nil {
		return nil, err
	}
	if config.ClientCAs, err = certs.Pool(t.ClientCA); config.ClientCAs != nil {
		config.ClientAuth = tls.RequireAndVerifyClientCert
	}
	return config, err
}

// Serve answers the connections that l accepts. It returns nil once Shutdown has been called.
func (s *Server) Serve(l net.Listener) error {
	secure := s.tls.Load()
	if addr, ok := l.Addr().(*net.TCPAddr); ok && !addr.IP.IsLoopback() && (secure == nil || secure.ClientCAs == nil) {
		s.log.Warn("whoever can reach envoy.listen can make up events: set envoy.tls.client_ca, or guard the port", "listen", addr.String())
	}
	if err := s.grpc.Serve(l); !errors.Is(err, grpc.ErrServerStopped) {
		return err
	}
	return nil
}

// Shutdown reports NOT_SERVING, refuses new streams and waits for the exchanges
// in flight. If ctx ends first they are cut off, and its error is returned.
// Shut the Proxy down next: that waits for what they still have to store.
func (s *Server) Shutdown(ctx context.Context) error {
	s.health.Shutdown()
	s.drain()
	drained := make(chan struct{})
	go func() {
		s.grpc.GracefulStop()
		close(drained)
	}()
	select {
	case <-drained:
		return nil
	case <-ctx.Done():
		go s.grpc.Stop() // it would wait behind GracefulStop for handlers that are in a look-up
		return ctx.Err()
	}
}

// endWatches keeps health watches, which never end by themselves, from holding up a drain.
func (s *Server) endWatches(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	if info.FullMethod != grpc_health_v1.Health_Watch_FullMethodName {
		return handle(service, stream)
	}
	ctx, cancel := context.WithCancel(stream.Context())
	defer cancel()
	defer context.AfterFunc(s.draining, cancel)()
	err := handle(service, streamWithContext{stream, ctx})
	if s.draining.Err() != nil {
		return stream.SendMsg(&grpc_health_v1.HealthCheckResponse{Status: grpc_health_v1.HealthCheckResponse_NOT_SERVING})
	}
	return err
}

type streamWithContext struct {
	grpc.ServerStream
	ctx context.Context
}

func (s streamWithContext) Context() context.Context { return s.ctx }

// faults reports what an operator has to fix in Envoy's config.
type faults struct {
	log   *capture.Throttle
	count *prometheus.CounterVec
}

func (f *faults) report(kind, message string, args ...any) {
	f.count.WithLabelValues(kind).Inc()
	f.log.Error(message, args...)
}
