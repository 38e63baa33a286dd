// Package fakeenvoy stands in for Envoy in tests. It is an HTTP proxy with an
// ext_proc filter that follows Envoy's documented message order over real gRPC,
// and fails the test when a processor breaks the protocol. It shares no code
// with the processor. It was not compared with a real Envoy.
package fakeenvoy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	bootstrapv3 "github.com/envoyproxy/go-control-plane/envoy/config/bootstrap/v3"
	filterv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_proc/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/router/v3" // a type inside the config
	hcmv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/network/http_connection_manager/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/upstreams/http/v3" // a type inside the config
	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/encoding/protojson"
)

// Config is the part of Envoy's config that the stand-in obeys.
type Config struct {
	Listen, Processor, Upstream string // each host:port
	Filter                      *filterv3.ExternalProcessor
	BufferLimit                 int // 1 MiB if zero
	// Old behaves as versions before 1.33 do: it sends no protocol_config, puts
	// header values in `value`, and shows the processor its own error pages.
	Old bool
}

// Parse reads the output of `sidehook envoy config --json`.
func Parse(t testing.TB, static []byte) Config {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatalf("read Envoy's config: %v", err)
		}
	}
	bootstrap, manager, filter := new(bootstrapv3.Bootstrap), new(hcmv3.HttpConnectionManager), new(filterv3.ExternalProcessor)
	check(protojson.Unmarshal(static, bootstrap))
	listener := bootstrap.GetStaticResources().GetListeners()[0]
	check(listener.GetFilterChains()[0].GetFilters()[0].GetTypedConfig().UnmarshalTo(manager))
	check(manager.GetHttpFilters()[0].GetTypedConfig().UnmarshalTo(filter))
	clusters := map[string]string{}
	for _, c := range bootstrap.GetStaticResources().GetClusters() {
		a := c.GetLoadAssignment().GetEndpoints()[0].GetLbEndpoints()[0].GetEndpoint().GetAddress().GetSocketAddress()
		clusters[c.GetName()] = hostPort(a.GetAddress(), a.GetPortValue())
	}
	own := listener.GetAddress().GetSocketAddress()
	return Config{
		Listen:      hostPort(own.GetAddress(), own.GetPortValue()),
		Processor:   clusters[filter.GetGrpcService().GetEnvoyGrpc().GetClusterName()],
		Upstream:    clusters[manager.GetRouteConfig().GetVirtualHosts()[0].GetRoutes()[0].GetRoute().GetCluster()],
		Filter:      filter,
		BufferLimit: int(listener.GetPerConnectionBufferLimitBytes().GetValue()),
	}
}

func hostPort(host string, port uint32) string {
	return net.JoinHostPort(host, strconv.Itoa(int(port)))
}

// An Envoy is a running stand-in.
type Envoy struct {
	URL string
	// Messages counts what it has sent to the processor, and BodyBytes the bodies in that.
	Messages, BodyBytes atomic.Int64

	Config
	t         testing.TB
	processor extprocv3.ExternalProcessorClient
	transport *http.Transport
}

// Start runs a stand-in until the test ends.
func Start(t testing.TB, cfg Config) *Envoy {
	t.Helper()
	conn, err := grpc.NewClient(cfg.Processor, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	if err != nil {
		t.Fatal(err)
	}
	l, err := net.Listen("tcp", cfg.Listen)
	if err != nil {
		t.Fatal(err)
	}
	cfg.BufferLimit = cmp.Or(cfg.BufferLimit, 1<<20)
	e := &Envoy{
		URL: "http://" + l.Addr().String(), Config: cfg, t: t, processor: extprocv3.NewExternalProcessorClient(conn),
		transport: &http.Transport{DisableCompression: true, DisableKeepAlives: true},
	}
	server := &httptest.Server{Listener: l, Config: &http.Server{Handler: http.HandlerFunc(e.serve)}}
	server.Start()
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
		conn.Close()
	})
	return e
}

// A replyError is an answer of Envoy's own.
type replyError struct {
	status int
	header http.Header
	body   string
}

func (r *replyError) Error() string { return fmt.Sprintf("local reply %d: %s", r.status, r.body) }

func (e *Envoy) serve(w http.ResponseWriter, r *http.Request) {
	// A client that leaves ends both the stream and the upstream request.
	ctx, abort := context.WithCancelCause(r.Context())
	defer abort(nil)
	f := e.newFilter(ctx, abort)
	peer, _, _ := net.SplitHostPort(r.RemoteAddr)
	r.Header.Add("X-Forwarded-For", peer)
	r.Header.Set("X-Forwarded-Proto", "http")
	pseudo := []string{":method", r.Method, ":path", r.RequestURI, ":authority", r.Host, ":scheme", "http"}
	request := &part{pseudo: pseudo, header: r.Header, body: r.Body, length: r.ContentLength, trailer: &r.Trailer}
	if err := f.process(&f.request, request); err != nil {
		f.answer(w, err)
		return
	}
	reverse := httputil.ReverseProxy{
		Transport: e.transport, FlushInterval: -1, ErrorLog: log.New(io.Discard, "", 0),
		Rewrite: func(p *httputil.ProxyRequest) {
			path, query, _ := strings.Cut(r.RequestURI, "?")
			p.Out.URL = &url.URL{Scheme: "http", Host: e.Upstream, Opaque: path, RawQuery: query}
			p.Out.Header["X-Forwarded-For"], p.Out.Header["X-Forwarded-Proto"] = r.Header["X-Forwarded-For"], r.Header["X-Forwarded-Proto"]
			if p.Out.Body != nil {
				p.Out.Body, p.Out.ContentLength, p.Out.Trailer = io.NopCloser(request.body), request.length, r.Trailer
			}
		},
		ModifyResponse: func(res *http.Response) error {
			response := &part{pseudo: []string{":status", strconv.Itoa(res.StatusCode)}, header: res.Header, body: res.Body, length: res.ContentLength, trailer: &res.Trailer}
			err := f.process(&f.response, response)
			res.Body = struct {
				io.Reader
				io.Closer
			}{response.body, res.Body}
			return err
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) { f.answer(w, err) },
	}
	reverse.ServeHTTP(w, r.WithContext(ctx))
}

func (f *filter) answer(w http.ResponseWriter, err error) {
	reply, ok := errors.AsType[*replyError](cmp.Or(context.Cause(f.ctx), err))
	if !ok {
		reply = &replyError{status: http.StatusServiceUnavailable, body: "upstream connect error or disconnect/reset before headers"}
		if f.Old {
			page := &part{pseudo: []string{":status", "503"}, header: http.Header{}, body: strings.NewReader(reply.body), length: -1, trailer: new(http.Header)}
			_ = f.process(&f.response, page) // the page goes out either way
		}
	}
	for name, values := range reply.header {
		w.Header()[name] = values
	}
	w.WriteHeader(reply.status)
	_, _ = io.WriteString(w, reply.body)
}
