package envoy

import (
	"cmp"
	"net"

	clusterv3 "github.com/envoyproxy/go-control-plane/envoy/config/cluster/v3"
	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	endpointv3 "github.com/envoyproxy/go-control-plane/envoy/config/endpoint/v3"
	tlsv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/transport_sockets/tls/v3"
	httpv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/upstreams/http/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/proxy/internal/defaults"
	"github.com/sidehook/sidehook/proxy/internal/upstream"
)

const (
	// Every open exchange is a request on both clusters, and the default allows 1,024.
	maxOpenRequests = 65536
	// Envoy verifies nothing unless it is given a file. This is where its own image keeps one.
	systemCAs = "/etc/ssl/certs/ca-certificates.crt"
)

func (g *generator) cmsCluster() *clusterv3.Cluster {
	c := g.cluster(cmsCluster, g.cms, &httpv3.HttpProtocolOptions{
		CommonHttpProtocolOptions: &corev3.HttpProtocolOptions{
			IdleTimeout: duration(cmp.Or(g.site.Timeouts.UpstreamIdle, defaults.UpstreamIdle)), MaxHeadersCount: wrapperspb.UInt32(maxHeaderCount),
		},
		UpstreamProtocolOptions: &httpv3.HttpProtocolOptions_ExplicitHttpConfig_{ExplicitHttpConfig: &httpv3.HttpProtocolOptions_ExplicitHttpConfig{
			ProtocolConfig: &httpv3.HttpProtocolOptions_ExplicitHttpConfig_HttpProtocolOptions{
				HttpProtocolOptions: &corev3.Http1ProtocolOptions{EnableTrailers: true},
			},
		}},
	})
	if files := g.site.UpstreamTLS; g.cms.TLS {
		files.CA, files.ServerName = cmp.Or(files.CA, systemCAs), cmp.Or(files.ServerName, g.cms.Host)
		c.TransportSocket = g.clientTLS(files, "http/1.1")
	}
	return c
}

func (g *generator) sidehookCluster(name string) *clusterv3.Cluster {
	c := g.cluster(name, g.address, &httpv3.HttpProtocolOptions{
		UpstreamProtocolOptions: &httpv3.HttpProtocolOptions_ExplicitHttpConfig_{ExplicitHttpConfig: &httpv3.HttpProtocolOptions_ExplicitHttpConfig{
			ProtocolConfig: &httpv3.HttpProtocolOptions_ExplicitHttpConfig_Http2ProtocolOptions{Http2ProtocolOptions: &corev3.Http2ProtocolOptions{}},
		}},
	})
	if g.secure {
		c.TransportSocket = g.clientTLS(proxy.UpstreamTLS{CA: g.CA, ServerName: g.address.Host, Cert: g.Cert, Key: g.Key}, "h2")
	}
	return c
}

func (g *generator) cluster(name string, to upstream.Address, protocol *httpv3.HttpProtocolOptions) *clusterv3.Cluster {
	limit := wrapperspb.UInt32(maxOpenRequests)
	endpoint := &endpointv3.LbEndpoint{HostIdentifier: &endpointv3.LbEndpoint_Endpoint{Endpoint: &endpointv3.Endpoint{Address: address(to)}}}
	c := &clusterv3.Cluster{
		Name:                 name,
		ClusterDiscoveryType: &clusterv3.Cluster_Type{Type: clusterv3.Cluster_STATIC},
		ConnectTimeout:       duration(cmp.Or(g.site.Timeouts.Connect, defaults.Connect)),
		LoadAssignment: &endpointv3.ClusterLoadAssignment{
			ClusterName: name, Endpoints: []*endpointv3.LocalityLbEndpoints{{LbEndpoints: []*endpointv3.LbEndpoint{endpoint}}},
		},
		CircuitBreakers: &clusterv3.CircuitBreakers{Thresholds: []*clusterv3.CircuitBreakers_Thresholds{
			{MaxConnections: limit, MaxPendingRequests: limit, MaxRequests: limit},
		}},
		TypedExtensionProtocolOptions: map[string]*anypb.Any{string(proto.MessageName(protocol)): g.pack(protocol)},
	}
	if to.Socket == "" && net.ParseIP(to.Host) == nil {
		c.ClusterDiscoveryType = &clusterv3.Cluster_Type{Type: clusterv3.Cluster_LOGICAL_DNS}
		c.DnsLookupFamily = clusterv3.Cluster_V4_PREFERRED // or localhost would be ::1
	}
	return c
}

func address(a upstream.Address) *corev3.Address {
	if a.Socket != "" {
		return &corev3.Address{Address: &corev3.Address_Pipe{Pipe: &corev3.Pipe{Path: a.Socket}}}
	}
	return &corev3.Address{Address: &corev3.Address_SocketAddress{SocketAddress: &corev3.SocketAddress{
		Address: a.Host, PortSpecifier: &corev3.SocketAddress_PortValue{PortValue: uint32(a.Port)},
	}}}
}

// clientTLS checks the server's name too, which Envoy does only when told to.
func (g *generator) clientTLS(files proxy.UpstreamTLS, protocol string) *corev3.TransportSocket {
	name, sni := &tlsv3.SubjectAltNameMatcher{SanType: tlsv3.SubjectAltNameMatcher_DNS, Matcher: exactly(files.ServerName)}, files.ServerName
	if net.ParseIP(files.ServerName) != nil {
		name.SanType, sni = tlsv3.SubjectAltNameMatcher_IP_ADDRESS, ""
	}
	return g.tlsSocket(&tlsv3.UpstreamTlsContext{Sni: sni, CommonTlsContext: &tlsv3.CommonTlsContext{
		AlpnProtocols:   []string{protocol},
		TlsCertificates: certificate(files.Cert, files.Key),
		TlsParams:       &tlsv3.TlsParameters{TlsMaximumProtocolVersion: tlsv3.TlsParameters_TLSv1_3},
		ValidationContextType: &tlsv3.CommonTlsContext_ValidationContext{ValidationContext: &tlsv3.CertificateValidationContext{
			TrustedCa: file(files.CA), MatchTypedSubjectAltNames: []*tlsv3.SubjectAltNameMatcher{name},
		}},
	}})
}

func (g *generator) tlsSocket(config proto.Message) *corev3.TransportSocket {
	return &corev3.TransportSocket{Name: "envoy.transport_sockets.tls", ConfigType: &corev3.TransportSocket_TypedConfig{TypedConfig: g.pack(config)}}
}

// certificate names files, so that no key is ever printed or sent over xDS.
func certificate(cert, key string) []*tlsv3.TlsCertificate {
	if cert == "" {
		return nil
	}
	return []*tlsv3.TlsCertificate{{CertificateChain: file(cert), PrivateKey: file(key)}}
}

func file(path string) *corev3.DataSource {
	return &corev3.DataSource{Specifier: &corev3.DataSource_Filename{Filename: path}}
}
