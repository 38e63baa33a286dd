package proxy_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/proxy/internal/proxytest"
)

const (
	brief    = proxy.Duration(50 * time.Millisecond)
	accepted = `{"ok":true,"rev":7}`
	post     = `{"title":"Hi"}`
	saved    = `item.saved {"title":"Hi","rev":7}`
	touched  = `item.touched {"id":"1"}`
)

var check = proxytest.Check

// A rig is a proxy with proxytest.Rules in front of a handler.
type rig struct {
	*proxy.Proxy
	t       *testing.T
	config  proxy.Config
	addr    string
	box     proxytest.Outbox
	log     proxytest.Log
	metrics *prometheus.Registry
	client  *http.Client
	polls   atomic.Int32

	mu     sync.Mutex
	misses []proxy.Miss
}

// start uses cms as the upstream, unless that is nil.
func start(t *testing.T, cfg proxy.Config, cms http.HandlerFunc) *rig {
	t.Helper()
	if cms != nil {
		server := httptest.NewServer(cms)
		t.Cleanup(server.Close)
		cfg.Upstream = server.URL
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	r := &rig{t: t, config: cfg, addr: l.Addr().String(), metrics: prometheus.NewRegistry()}
	r.client = &http.Client{Transport: &http.Transport{DisableCompression: true}, Timeout: testenv.Patience}
	r.Proxy, err = proxy.New(cfg, proxytest.Compile(t, proxytest.Rules), &r.box, proxy.Options{
		Logger: r.log.Logger(), Metrics: r.metrics,
		Unknown: func() { r.polls.Add(1) },
		Missed: func(m proxy.Miss) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.misses = append(r.misses, m)
		},
	})
	check(t, err)
	served := make(chan error, 1)
	go func() { served <- r.Serve(l) }()
	t.Cleanup(func() {
		_ = r.Shutdown(expired())
		check(t, <-served)
		if log := r.log.String(); t.Failed() || strings.Contains(log, "panic serving") {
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

func accept(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	fmt.Fprint(w, accepted)
}

// hangUp drops the connection without an answer.
func hangUp(_ http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	panic(http.ErrAbortHandler)
}

// A gate is a CMS that answers when told to.
type gate struct{ arrived, open chan struct{} }

func newGate() *gate { return &gate{make(chan struct{}, 100), make(chan struct{})} }

func (g *gate) serve(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	g.arrived <- struct{}{}
	select {
	case <-g.open:
		fmt.Fprint(w, accepted)
	case <-r.Context().Done():
	}
}

type answer struct {
	status int
	header http.Header
	body   string
}

// do takes headers as name, value, ... It is safe to call from any goroutine.
func (r *rig) do(method, target, body string, headers ...string) answer {
	r.t.Helper()
	req, _ := http.NewRequest(method, "http://"+r.addr+target, strings.NewReader(body))
	for i := 0; i < len(headers); i += 2 {
		req.Header.Add(headers[i], headers[i+1])
	}
	res, err := r.client.Do(req)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer res.Body.Close()
	data, err := io.ReadAll(res.Body)
	if err != nil {
		return answer{body: err.Error()}
	}
	return answer{res.StatusCode, res.Header, string(data)}
}

func (r *rig) later(method, target, body string) <-chan answer {
	done := make(chan answer, 1)
	go func() { done <- r.do(method, target, body) }()
	return done
}

func (a answer) expect(t *testing.T, status int) answer {
	t.Helper()
	if a.status != status {
		t.Fatalf("got status %d, want %d: %.200s", a.status, status, a.body)
	}
	return a
}

type conn struct {
	net.Conn
	t      *testing.T
	reader *bufio.Reader
}

// dial opens a connection and sends raw.
func (r *rig) dial(raw string) *conn {
	r.t.Helper()
	c, err := net.Dial("tcp", r.addr)
	check(r.t, err)
	r.t.Cleanup(func() { c.Close() })
	check(r.t, c.SetDeadline(time.Now().Add(testenv.Patience)))
	fmt.Fprint(c, raw)
	return &conn{c, r.t, bufio.NewReader(c)}
}

// head returns a request up to its body.
func head(method, target string, length int) string {
	return fmt.Sprintf("%s %s HTTP/1.1\r\nHost: site.test\r\nContent-Length: %d\r\n\r\n", method, target, length)
}

// expect reads a response's head and returns its body.
func (c *conn) expect(status int) io.Reader {
	c.t.Helper()
	res, err := http.ReadResponse(c.reader, nil) //nolint:bodyclose // the connection is closed instead
	check(c.t, err)
	if res.StatusCode != status {
		c.t.Fatalf("got status %d, want %d", res.StatusCode, status)
	}
	return res.Body
}

func (c *conn) expectClosed() {
	c.t.Helper()
	if _, err := io.Copy(io.Discard, c.reader); err != nil && !strings.Contains(err.Error(), "reset") {
		c.t.Fatalf("the connection was not closed: %v", err)
	}
}

func expectRead(t *testing.T, r io.Reader, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(r, got); err != nil || string(got) != want {
		t.Fatalf("read %q, %v; want %q", got, err, want)
	}
}

// metric sums the samples of a counter or gauge that have the label value, if one is given.
func (r *rig) metric(name, label string) (sum float64) {
	families, err := r.metrics.Gather()
	check(r.t, err)
	for _, family := range families {
		for _, m := range family.GetMetric() {
			if family.GetName() == name && (label == "" || m.GetLabel()[0].GetValue() == label) {
				sum += m.GetCounter().GetValue() + m.GetGauge().GetValue()
			}
		}
	}
	return sum
}

func (r *rig) expectMetric(name, label string, want float64) {
	r.t.Helper()
	if got := r.metric(name, label); got != want {
		r.t.Errorf("%s{%s} is %v, want %v", name, label, got, want)
	}
}

// expectNotice waits for the one event, a notice whose reason holds the text.
func (r *rig) expectNotice(reason string) {
	r.t.Helper()
	events := r.box.Await(r.t, 1)
	if e := events[0]; len(events) != 1 || e.Type != "sidehook.outcome_unknown" || !strings.Contains(string(e.Data), reason) {
		r.t.Errorf("want one notice about %q, got %d events, first %s %s", reason, len(events), e.Type, e.Data)
	}
	if open, _ := r.box.Intents(); len(open) > 0 {
		r.t.Error("the intent is still open")
	}
	testenv.Wait(r.t, "a poll", func() bool { return r.polls.Load() == 1 })
}
