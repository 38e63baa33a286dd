package envoy

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/proxy/internal/proxytest"
	"github.com/sidehook/sidehook/test/fakeenvoy"
)

const (
	accepted = `{"ok":true,"rev":7}`
	post     = `{"title":"Hi"}`
	saved    = `item.saved {"title":"Hi","rev":7}`
)

var check = proxytest.Check

// A rig is a Server with proxytest.Rules.
type rig struct {
	*Server
	t      *testing.T
	config Config
	site   proxy.Config
	proxy  *proxy.Proxy
	box    proxytest.Outbox
	log    proxytest.Log
}

// start uses cms as the upstream, unless that is nil.
func start(t *testing.T, cfg Config, site proxy.Config, cms http.HandlerFunc) *rig {
	t.Helper()
	if cms != nil {
		server := httptest.NewServer(cms)
		t.Cleanup(server.Close)
		site.Upstream = server.URL
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	cfg.Listen = l.Addr().String()
	r := &rig{t: t, config: cfg, site: site}
	r.proxy, err = proxy.New(site, proxytest.Compile(t, proxytest.Rules), &r.box, proxy.Options{Logger: r.log.Logger()})
	check(t, err)
	r.Server, err = New(cfg, site, r.proxy, Options{Logger: r.log.Logger()})
	check(t, err)
	served := make(chan error, 1)
	go func() { served <- r.Serve(l) }()
	t.Cleanup(func() {
		_ = r.Shutdown(expired())
		_ = r.proxy.Shutdown(expired())
		check(t, <-served)
		if log := r.log.String(); t.Failed() || strings.Contains(log, "panicked") {
			t.Errorf("log:\n%s", log)
		}
	})
	return r
}

func expired() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}

// envoy starts a stand-in on the generated config, after change has edited that.
func (r *rig) envoy(change func(*fakeenvoy.Config)) *fakeenvoy.Envoy {
	static, err := StaticConfig(r.config, r.site)
	check(r.t, err)
	cfg := fakeenvoy.Parse(r.t, static)
	if cfg.Listen = "127.0.0.1:0"; change != nil {
		change(&cfg)
	}
	return fakeenvoy.Start(r.t, cfg)
}

// dial uses plain text if creds is nil.
func (r *rig) dial(creds credentials.TransportCredentials) *grpc.ClientConn {
	if creds == nil {
		creds = insecure.NewCredentials()
	}
	conn, err := grpc.NewClient(r.config.Listen, grpc.WithTransportCredentials(creds), grpc.WithNoProxy())
	check(r.t, err)
	r.t.Cleanup(func() { conn.Close() })
	return conn
}

func (r *rig) awaitLog(text string) {
	r.t.Helper()
	testenv.Wait(r.t, "the log to say "+text, func() bool { return strings.Contains(r.log.String(), text) })
}

func (r *rig) expectNotice(reason string) {
	r.t.Helper()
	events := r.box.Await(r.t, 1)
	if e := events[0]; len(events) != 1 || e.Type != "sidehook.outcome_unknown" || !strings.Contains(string(e.Data), reason) {
		r.t.Errorf("want one notice about %q, got %d events, first %s %s", reason, len(events), e.Type, e.Data)
	}
}

func accept(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	fmt.Fprint(w, accepted)
}

var client = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: testenv.Patience}

func newRequest(ctx context.Context, e *fakeenvoy.Envoy, method, target, body string) *http.Request {
	req, _ := http.NewRequestWithContext(ctx, method, e.URL+target, strings.NewReader(body))
	return req
}

// do returns the status and the body, separated by a space, or the error's text.
func do(req *http.Request) string {
	res, err := client.Do(req)
	if err != nil {
		return err.Error()
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint(res.StatusCode, " ", string(body))
}

// send expects an answer, as do writes it, that starts with want.
func (r *rig) send(e *fakeenvoy.Envoy, method, target, body, want string) {
	r.t.Helper()
	if got := do(newRequest(r.t.Context(), e, method, target, body)); !strings.HasPrefix(got, want) {
		r.t.Fatalf("%s %s: got %.100q (%d bytes), want %.100q", method, target, got, len(got), want)
	}
}

func padded(object string, size int) string { return object + strings.Repeat(" ", size-len(object)) }
