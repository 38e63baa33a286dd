package envoy

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"time"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	discoveryv3 "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"github.com/envoyproxy/go-control-plane/pkg/cache/types"
	"github.com/envoyproxy/go-control-plane/pkg/cache/v3"
	"github.com/envoyproxy/go-control-plane/pkg/resource/v3"
	"github.com/envoyproxy/go-control-plane/pkg/server/sotw/v3"
	"github.com/envoyproxy/go-control-plane/pkg/server/v3"
)

// rejectionPause slows the loop in which a rejected snapshot is sent again at once.
const rejectionPause = time.Second

// ads serves the same snapshot to every node.
type ads struct {
	cache  cache.SnapshotCache
	faults *faults
}

// anyNode spares an Envoy with another node id from waiting in silence.
type anyNode struct{}

func (anyNode) ID(*corev3.Node) string { return "" }

func newADS(f *faults) *ads {
	// The cache's own ADS mode answers no request that names only some resources.
	return &ads{cache.NewSnapshotCache(false, anyNode{}, nil), f}
}

// server's streams end with ctx.
func (a *ads) server(ctx context.Context) server.Server {
	rejected := func(node *corev3.Node, kind, reason string) {
		a.faults.report("rejected_config", "Envoy rejected the config that it got over xDS", "node", node.GetId(), "type", kind, "reason", reason)
		select {
		case <-time.After(rejectionPause):
		case <-ctx.Done():
		}
	}
	return server.NewServer(ctx, a.cache, server.CallbackFuncs{
		StreamRequestFunc: func(_ int64, r *discoveryv3.DiscoveryRequest) error {
			if r.GetErrorDetail() != nil {
				rejected(r.GetNode(), r.GetTypeUrl(), r.GetErrorDetail().GetMessage())
			}
			return nil
		},
		StreamDeltaRequestFunc: func(_ int64, r *discoveryv3.DeltaDiscoveryRequest) error {
			if r.GetErrorDetail() != nil {
				rejected(r.GetNode(), r.GetTypeUrl(), r.GetErrorDetail().GetMessage())
			}
			return nil
		},
	}, sotw.WithOrderedADS())
}

func (a *ads) publish(g *generator) error {
	snapshot := new(cache.Snapshot)
	for kind, resources := range map[resource.Type][]types.Resource{
		resource.ClusterType:  {g.cmsCluster(), g.sidehookCluster(processorCluster)},
		resource.ListenerType: {g.listener(true)},
		resource.RouteType:    {g.routes()},
	} {
		// Versioned by content, so a reload sends only what it changed.
		hash := sha256.New()
		for _, r := range resources {
			data, err := cache.MarshalResource(r)
			if err != nil {
				return err
			}
			hash.Write(data)
		}
		snapshot.Resources[cache.GetResponseType(kind)] = cache.NewResources(hex.EncodeToString(hash.Sum(nil)[:8]), resources)
	}
	if g.err != nil {
		return g.err
	}
	return a.cache.SetSnapshot(context.Background(), anyNode{}.ID(nil), snapshot)
}
