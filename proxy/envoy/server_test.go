package envoy

import (
	"crypto/tls"
	"io"
	"net/http"
	"testing"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/proxy/internal/proxytest"
)

func TestMutualTLS(t *testing.T) {
	server, envoy, other := proxytest.NewCertificate(t), proxytest.NewCertificate(t), proxytest.NewCertificate(t)
	r := start(t, Config{TLS: TLS{Cert: server.CertFile, Key: server.KeyFile, ClientCA: envoy.CertFile}}, proxy.Config{}, accept)
	admitted := func(certificates ...tls.Certificate) bool {
		conn := r.dial(credentials.NewTLS(&tls.Config{RootCAs: server.Pool, Certificates: certificates}))
		_, err := grpc_health_v1.NewHealthClient(conn).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{})
		return err == nil
	}
	if !admitted(envoy.Pair) || admitted(other.Pair) || admitted() {
		t.Error("want just Envoy's certificate admitted")
	}
	r.config.TLS.ClientCA = other.CertFile
	check(t, r.Reload(r.config, r.site))
	if r.Reload(Config{Listen: r.config.Listen}, r.site) == nil {
		t.Error("a reload turned TLS off")
	}
	if admitted(envoy.Pair) || !admitted(other.Pair) {
		t.Error("want just the new certificate admitted after the reload")
	}
}

// startWrite returns once the CMS has a write, which it answers when told to.
func startWrite(t *testing.T, cfg Config) (r *rig, answer func() string) {
	arrived, proceed, answered := make(chan struct{}), make(chan struct{}), make(chan string, 1)
	r = start(t, cfg, proxy.Config{}, func(w http.ResponseWriter, req *http.Request) {
		_, _ = io.Copy(io.Discard, req.Body)
		close(arrived)
		select {
		case <-proceed:
			accept(w, req)
		case <-req.Context().Done():
		}
	})
	req := newRequest(t.Context(), r.envoy(nil), "POST", "/items/1", post)
	go func() { answered <- do(req) }()
	<-arrived
	return r, func() string { close(proceed); return <-answered }
}

func TestDrainFinishesExchanges(t *testing.T) {
	r, answer := startWrite(t, Config{})
	subscribe(t, r).next(t)
	watch, err := grpc_health_v1.NewHealthClient(r.dial(nil)).Watch(t.Context(), &grpc_health_v1.HealthCheckRequest{})
	check(t, err)
	expectHealth := func(want grpc_health_v1.HealthCheckResponse_ServingStatus) {
		if got, err := watch.Recv(); got.GetStatus() != want {
			t.Fatalf("health is %v, %v; want %v", got, err, want)
		}
	}
	expectHealth(grpc_health_v1.HealthCheckResponse_SERVING)
	stopped := make(chan error)
	go func() { stopped <- r.Shutdown(t.Context()) }()
	expectHealth(grpc_health_v1.HealthCheckResponse_NOT_SERVING)
	if got := answer(); got != "200 "+accepted {
		t.Error(got)
	}
	check(t, <-stopped)
	r.box.Expect(t, saved)
}

func TestDrainOutOfTimeStoresANotice(t *testing.T) {
	r, _ := startWrite(t, Config{})
	if r.Shutdown(expired()) == nil {
		t.Error("Shutdown hid that it cut an exchange off")
	}
	check(t, r.proxy.Shutdown(t.Context()))
	if len(r.box.Events()) == 0 {
		t.Fatal("the outbox could close before the notice")
	}
	r.expectNotice("ended the stream")
}

func TestFailOpen(t *testing.T) {
	for failOpen, want := range map[bool]string{false: "500 ", true: "200 "} {
		r := start(t, Config{Generate: Generate{FailOpen: failOpen}}, proxy.Config{}, accept)
		check(t, r.Shutdown(t.Context()))
		r.send(r.envoy(nil), "GET", "/", "", want)
	}
}
