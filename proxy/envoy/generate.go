package envoy

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"time"

	bootstrapv3 "github.com/envoyproxy/go-control-plane/envoy/config/bootstrap/v3"
	clusterv3 "github.com/envoyproxy/go-control-plane/envoy/config/cluster/v3"
	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	listenerv3 "github.com/envoyproxy/go-control-plane/envoy/config/listener/v3"
	routev3 "github.com/envoyproxy/go-control-plane/envoy/config/route/v3"
	filterv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_proc/v3"
	routerv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/router/v3"
	hcmv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/network/http_connection_manager/v3"
	tlsv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/transport_sockets/tls/v3"
	matcherv3 "github.com/envoyproxy/go-control-plane/envoy/type/matcher/v3"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/proxy/internal/defaults"
	"github.com/sidehook/sidehook/proxy/internal/upstream"
)

const (
	ownName          = "sidehook" // of the node, the listener and the routes
	cmsCluster       = "cms"
	processorCluster = "sidehook"
	xdsCluster       = "sidehook_xds"

	// Envoy's 5 minutes would cut off imports and upgrades that print nothing meanwhile.
	streamIdleTimeout = 30 * time.Minute
	maxHeadersKiB     = 96
	maxHeaderCount    = 1000
)

// StaticConfig returns a complete Envoy config, as JSON, that serves the site
// of the given proxy settings and sends its exchanges to a Server.
func StaticConfig(cfg Config, site proxy.Config) ([]byte, error) {
	return render(cfg, site, func(g *generator) *bootstrapv3.Bootstrap {
		return &bootstrapv3.Bootstrap{StaticResources: &bootstrapv3.Bootstrap_StaticResources{
			Listeners: []*listenerv3.Listener{g.listener(false)},
			Clusters:  []*clusterv3.Cluster{g.cmsCluster(), g.sidehookCluster(processorCluster)},
		}}
	})
}

// Bootstrap returns an Envoy config, as JSON, that fetches the same from a Server over ADS.
func Bootstrap(cfg Config, site proxy.Config) ([]byte, error) {
	return render(cfg, site, func(g *generator) *bootstrapv3.Bootstrap {
		return &bootstrapv3.Bootstrap{
			Node:            &corev3.Node{Id: ownName, Cluster: ownName},
			StaticResources: &bootstrapv3.Bootstrap_StaticResources{Clusters: []*clusterv3.Cluster{g.sidehookCluster(xdsCluster)}},
			DynamicResources: &bootstrapv3.Bootstrap_DynamicResources{
				LdsConfig: fromADS(), CdsConfig: fromADS(),
				AdsConfig: &corev3.ApiConfigSource{
					ApiType: corev3.ApiConfigSource_GRPC, TransportApiVersion: corev3.ApiVersion_V3,
					GrpcServices: []*corev3.GrpcService{grpcService(xdsCluster)},
				},
			},
		}
	})
}

func render(cfg Config, site proxy.Config, build func(*generator) *bootstrapv3.Bootstrap) ([]byte, error) {
	g, err := newGenerator(cfg, site)
	if err != nil {
		return nil, err
	}
	if cfg.TLS.ClientCA != "" && cfg.Generate.Cert == "" {
		return nil, errors.New("envoy.tls.client_ca asks Envoy for a certificate: name its files in envoy.generate.cert and key")
	}
	bootstrap := build(g)
	if g.err != nil {
		return nil, g.err
	}
	return protojson.MarshalOptions{UseProtoNames: true}.Marshal(bootstrap)
}

// A generator builds Envoy's resources.
type generator struct {
	Generate
	secure       bool // sidehook's own address has TLS
	site         proxy.Config
	cms, address upstream.Address // the CMS's and sidehook's
	listen       netip.AddrPort
	err          error // the first from pack
}

func newGenerator(cfg Config, site proxy.Config) (g *generator, err error) {
	if cfg.Listen == "" {
		return nil, errors.New("the Envoy front is off: add `envoy: {listen: 127.0.0.1:9002}` to the config")
	}
	if err := cfg.Validate(); err != nil {
		return nil, fmt.Errorf("envoy: %w", err)
	}
	g = &generator{Generate: cfg.withDefaults().Generate, secure: cfg.TLS.Cert != "", site: site}
	if g.cms, err = upstream.Parse(site.Upstream); err != nil {
		return nil, fmt.Errorf("upstream: %w", err)
	}
	if g.listen, err = netip.ParseAddrPort(g.Listen); err != nil {
		return nil, err
	}
	g.address.Host, g.address.Port, err = splitAddress(g.Sidehook)
	return g, err
}

// pack is deterministic, since snapshots are versioned by their bytes.
func (g *generator) pack(m proto.Message) *anypb.Any {
	packed := new(anypb.Any)
	g.err = cmp.Or(g.err, anypb.MarshalFrom(packed, m, proto.MarshalOptions{Deterministic: true}))
	return packed
}

func (g *generator) listener(routesOverADS bool) *listenerv3.Listener {
	manager := g.connectionManager()
	if routesOverADS {
		manager.RouteSpecifier = &hcmv3.HttpConnectionManager_Rds{Rds: &hcmv3.Rds{RouteConfigName: ownName, ConfigSource: fromADS()}}
	} else {
		manager.RouteSpecifier = &hcmv3.HttpConnectionManager_RouteConfig{RouteConfig: g.routes()}
	}
	chain := &listenerv3.FilterChain{Filters: []*listenerv3.Filter{{
		Name: "envoy.filters.network.http_connection_manager", ConfigType: &listenerv3.Filter_TypedConfig{TypedConfig: g.pack(manager)},
	}}}
	if own := g.site.TLS; own.Cert != "" {
		chain.TransportSocket = g.tlsSocket(&tlsv3.DownstreamTlsContext{CommonTlsContext: &tlsv3.CommonTlsContext{
			TlsCertificates: certificate(own.Cert, own.Key), AlpnProtocols: []string{"h2", "http/1.1"},
		}})
	}
	return &listenerv3.Listener{
		Name:         ownName,
		Address:      address(upstream.Address{Host: g.listen.Addr().String(), Port: g.listen.Port()}),
		FilterChains: []*listenerv3.FilterChain{chain},
		// This is also how much of a response the rules can see.
		PerConnectionBufferLimitBytes: wrapperspb.UInt32(uint32(cmp.Or(g.site.Capture.MaxBody, defaults.MaxBody))),
	}
}

func (g *generator) connectionManager() *hcmv3.HttpConnectionManager {
	router := g.httpFilter("envoy.filters.http.router", &routerv3.Router{SuppressEnvoyHeaders: true})
	// Bodies are switched on per exchange: a static mode would strip Content-Length.
	processor := g.httpFilter("envoy.filters.http.ext_proc", &filterv3.ExternalProcessor{
		GrpcService:       grpcService(processorCluster),
		ProcessingMode:    watching(modeNone, modeNone),
		AllowModeOverride: true,
		MessageTimeout:    duration(g.MessageTimeout),
		FailureModeAllow:  g.FailOpen,
	})
	return &hcmv3.HttpConnectionManager{
		StatPrefix:  ownName,
		HttpFilters: []*hcmv3.HttpFilter{processor, router},
		// A WebSocket hangs behind ext_proc.
		UpgradeConfigs: []*hcmv3.HttpConnectionManager_UpgradeConfig{{UpgradeType: "websocket", Filters: []*hcmv3.HttpFilter{router}}},

		UseRemoteAddress:           wrapperspb.Bool(true),
		XffNumTrustedHops:          g.TrustedHops,
		GenerateRequestId:          wrapperspb.Bool(false),
		ServerHeaderTransformation: hcmv3.HttpConnectionManager_PASS_THROUGH,
		HttpProtocolOptions:        &corev3.Http1ProtocolOptions{AcceptHttp_10: true, EnableTrailers: true},
		MaxRequestHeadersKb:        wrapperspb.UInt32(maxHeadersKiB),
		RequestHeadersTimeout:      duration(cmp.Or(g.site.Timeouts.Header, defaults.Header)),
		StreamIdleTimeout:          durationpb.New(streamIdleTimeout),
		CommonHttpProtocolOptions: &corev3.HttpProtocolOptions{
			IdleTimeout: duration(cmp.Or(g.site.Timeouts.Idle, defaults.Idle)), MaxHeadersCount: wrapperspb.UInt32(maxHeaderCount),
		},
	}
}

func (g *generator) httpFilter(name string, config proto.Message) *hcmv3.HttpFilter {
	return &hcmv3.HttpFilter{Name: name, ConfigType: &hcmv3.HttpFilter_TypedConfig{TypedConfig: g.pack(config)}}
}

// routes rewrites no Host and retries nothing. Only a GET may upgrade, so that
// a POST cannot slip past the filter by claiming to be a WebSocket.
func (g *generator) routes() *routev3.RouteConfiguration {
	route := func(headers []*routev3.HeaderMatcher, upgrades ...*routev3.RouteAction_UpgradeConfig) *routev3.Route {
		return &routev3.Route{
			Match: &routev3.RouteMatch{PathSpecifier: &routev3.RouteMatch_Prefix{Prefix: "/"}, Headers: headers},
			Action: &routev3.Route_Route{Route: &routev3.RouteAction{
				ClusterSpecifier: &routev3.RouteAction_Cluster{Cluster: cmsCluster},
				Timeout:          durationpb.New(0), // the default ends every response after 15s
				UpgradeConfigs:   upgrades,
			}},
		}
	}
	get := []*routev3.HeaderMatcher{{Name: ":method", HeaderMatchSpecifier: &routev3.HeaderMatcher_StringMatch{StringMatch: exactly(http.MethodGet)}}}
	return &routev3.RouteConfiguration{Name: ownName, VirtualHosts: []*routev3.VirtualHost{{
		Name: cmsCluster, Domains: []string{"*"},
		Routes: []*routev3.Route{
			route(get),
			route(nil, &routev3.RouteAction_UpgradeConfig{UpgradeType: "websocket", Enabled: wrapperspb.Bool(false)}),
		},
	}}}
}

// grpcService has no timeout, which would bound the whole stream.
func grpcService(cluster string) *corev3.GrpcService {
	return &corev3.GrpcService{TargetSpecifier: &corev3.GrpcService_EnvoyGrpc_{EnvoyGrpc: &corev3.GrpcService_EnvoyGrpc{ClusterName: cluster}}}
}

func fromADS() *corev3.ConfigSource {
	return &corev3.ConfigSource{
		ResourceApiVersion:    corev3.ApiVersion_V3,
		ConfigSourceSpecifier: &corev3.ConfigSource_Ads{Ads: &corev3.AggregatedConfigSource{}},
	}
}

func exactly(text string) *matcherv3.StringMatcher {
	return &matcherv3.StringMatcher{MatchPattern: &matcherv3.StringMatcher_Exact{Exact: text}}
}

func duration(d proxy.Duration) *durationpb.Duration { return durationpb.New(d.Std()) }
