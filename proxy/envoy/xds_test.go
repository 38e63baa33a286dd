package envoy

import (
	"context"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	listenerv3 "github.com/envoyproxy/go-control-plane/envoy/config/listener/v3"
	hcmv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/network/http_connection_manager/v3"
	discoveryv3 "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"github.com/envoyproxy/go-control-plane/pkg/cache/types"
	"github.com/envoyproxy/go-control-plane/pkg/cache/v3"
	"github.com/envoyproxy/go-control-plane/pkg/resource/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/xds"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/proxy"
)

// A subscription asks for resources as Envoy does.
type subscription struct {
	discoveryv3.AggregatedDiscoveryService_StreamAggregatedResourcesClient
}

func subscribe(t *testing.T, r *rig) subscription {
	stream, err := discoveryv3.NewAggregatedDiscoveryServiceClient(r.dial(nil)).StreamAggregatedResources(t.Context())
	check(t, err)
	for _, kind := range []string{resource.ClusterType, resource.ListenerType, resource.RouteType} {
		check(t, stream.Send(&discoveryv3.DiscoveryRequest{Node: &corev3.Node{Id: "any name"}, TypeUrl: kind, ResourceNames: namesOf(kind)}))
	}
	return subscription{stream}
}

func namesOf(kind string) []string {
	if kind == resource.RouteType {
		return []string{ownName}
	}
	return nil
}

// next validates and acknowledges the next response.
func (s subscription) next(t *testing.T) *discoveryv3.DiscoveryResponse {
	t.Helper()
	res, err := s.Recv()
	check(t, err)
	validate(t, res)
	kind := res.GetTypeUrl()
	check(t, s.Send(&discoveryv3.DiscoveryRequest{TypeUrl: kind, ResourceNames: namesOf(kind), VersionInfo: res.GetVersionInfo(), ResponseNonce: res.GetNonce()}))
	return res
}

func TestSnapshotFollowsReloads(t *testing.T) {
	r := start(t, Config{}, proxy.Config{Upstream: "http://127.0.0.1:1"}, nil)
	s, counts := subscribe(t, r), map[string]int{}
	for range 3 {
		res := s.next(t)
		counts[res.GetTypeUrl()] = len(res.GetResources())
	}
	if counts[resource.ClusterType] != 2 || counts[resource.ListenerType] != 1 || counts[resource.RouteType] != 1 {
		t.Errorf("resources: %v", counts)
	}
	snapshot, err := r.ads.cache.GetSnapshot("")
	check(t, err)
	check(t, snapshot.(*cache.Snapshot).Consistent())

	check(t, r.Reload(r.config, r.site)) // sends nothing
	check(t, r.Reload(r.config, proxy.Config{Upstream: "http://moved.test"}))
	if res := s.next(t); res.GetTypeUrl() != resource.ClusterType || !strings.Contains(res.String(), "moved.test") {
		t.Errorf("after the reload: %v", res)
	}
}

// addClientListener gives the snapshot the one thing that gRPC needs and Envoy
// does not: an API listener. It names our routes, which name our cluster.
func addClientListener(t *testing.T, r *rig, filters func(own []*hcmv3.HttpFilter) []*hcmv3.HttpFilter) {
	current, err := r.ads.cache.GetSnapshot("")
	check(t, err)
	snapshot, connections := &cache.Snapshot{Resources: current.(*cache.Snapshot).Resources}, new(hcmv3.HttpConnectionManager)
	own := snapshot.GetResources(resource.ListenerType)[ownName].(*listenerv3.Listener)
	check(t, own.GetFilterChains()[0].GetFilters()[0].GetTypedConfig().UnmarshalTo(connections))
	connections.HttpFilters = filters(connections.GetHttpFilters())
	snapshot.Resources[types.Listener] = cache.NewResources("with client", []types.Resource{
		own, &listenerv3.Listener{Name: "client", ApiListener: &listenerv3.ApiListener{ApiListener: new(generator).pack(connections)}},
	})
	check(t, r.ads.cache.SetSnapshot(t.Context(), "", snapshot))
}

func routerOnly(own []*hcmv3.HttpFilter) []*hcmv3.HttpFilter { return own[1:] }

func dialThroughXDS(t *testing.T, r *rig) grpc_health_v1.HealthClient {
	resolver, err := xds.NewXDSResolverWithConfigForTesting(fmt.Appendf(nil,
		`{"xds_servers": [{"server_uri": %q, "channel_creds": [{"type": "insecure"}]}], "node": {"id": "grpc-go"}}`, r.config.Listen))
	check(t, err)
	conn, err := grpc.NewClient("xds:///client", grpc.WithResolvers(resolver), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	return grpc_health_v1.NewHealthClient(conn)
}

// startService returns the upstream setting for a gRPC server that knows one service.
// It uses a host name, since gRPC takes no cluster of type STATIC.
func startService(t *testing.T, name string) proxy.Config {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	server, known := grpc.NewServer(), health.NewServer()
	known.SetServingStatus(name, grpc_health_v1.HealthCheckResponse_SERVING)
	grpc_health_v1.RegisterHealthServer(server, known)
	go func() { _ = server.Serve(l) }()
	t.Cleanup(server.Stop)
	return proxy.Config{Upstream: "http://" + strings.Replace(l.Addr().String(), "127.0.0.1", "localhost", 1)}
}

func TestGRPCsOwnClientFindsTheUpstream(t *testing.T) {
	r := start(t, Config{}, startService(t, "first"), nil)
	addClientListener(t, r, routerOnly)
	client := dialThroughXDS(t, r)
	reach := func(service string) {
		testenv.Wait(t, "a call to reach "+service, func() bool {
			ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
			defer cancel()
			_, err := client.Check(ctx, &grpc_health_v1.HealthCheckRequest{Service: service})
			return err == nil
		})
	}
	reach("first")
	check(t, r.Reload(r.config, startService(t, "second")))
	addClientListener(t, r, routerOnly)
	reach("second")
}

func TestRejectionsAreLoggedAndSlowed(t *testing.T) {
	t.Parallel()
	r := start(t, Config{}, proxy.Config{Upstream: "http://127.0.0.1:1"}, nil)
	addClientListener(t, r, func([]*hcmv3.HttpFilter) []*hcmv3.HttpFilter { return nil })
	began := time.Now()
	if _, err := dialThroughXDS(t, r).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{}); err == nil {
		t.Fatal("gRPC took a listener without a router")
	}
	testenv.Wait(t, "two rejections", func() bool { return strings.Count(r.log.String(), "rejected the config") >= 2 })
	if log := r.log.String(); time.Since(began) < rejectionPause || !strings.Contains(log, "node=grpc-go") || !strings.Contains(log, "filters list is empty") {
		t.Error("want the node and its reason, and a pause between rejections")
	}
}
