package proxy_test

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coder/websocket"
	"github.com/google/go-cmp/cmp"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/proxy/internal/proxytest"
)

func echoHeaders(w http.ResponseWriter, r *http.Request) { _ = json.NewEncoder(w).Encode(r.Header) }

func TestForwardingHeaders(t *testing.T) {
	const claims = "X-Forwarded-For: 203.0.113.7\r\nX-Forwarded-For: 10.0.0.1\r\nX-Forwarded-Proto: https\r\nX-Forwarded-Port: 443\r\n" +
		"Forwarded: for=x\r\nX-Real-IP: 203.0.113.7\r\nX_Forwarded_Host: a\r\n"
	ours := http.Header{"X-Forwarded-For": {"127.0.0.1"}, "X-Forwarded-Host": {"site.test"}, "X-Forwarded-Proto": {"http"}}
	theirs := http.Header{
		"X-Forwarded-For": {"203.0.113.7", "10.0.0.1"}, "X-Forwarded-Proto": {"https"}, "X-Forwarded-Port": {"443"},
		"Forwarded": {"for=x"}, "X-Real-Ip": {"203.0.113.7"}, "X_forwarded_host": {"a"},
	}
	for name, c := range map[string]struct {
		trusted []string
		sent    string
		want    http.Header
	}{
		"kept from loopback":         {nil, claims, theirs},
		"kept from a listed address": {[]string{"10.0.0.0/8", "127.0.0.1"}, claims, theirs},
		"replaced from others":       {[]string{"10.0.0.0/8"}, claims, ours},
		"nobody is trusted":          {[]string{}, claims, ours},
		"added for a direct client":  {nil, "", ours},
		"no scheme is made up":       {nil, "X-Forwarded-Ssl: on\r\n", http.Header{"X-Forwarded-Ssl": {"on"}, "X-Forwarded-For": {"127.0.0.1"}}},
		"no way to shed ours":        {[]string{}, "Connection: X-Forwarded-For, X-A\r\nX-A: 1\r\n", ours},
		"no h2c tunnel":              {nil, "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: x\r\n", ours},
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, proxy.Config{TrustedProxies: c.trusted}, echoHeaders)
			var got http.Header
			check(t, json.NewDecoder(r.dial("GET / HTTP/1.1\r\nHost: site.test\r\n"+c.sent+"\r\n").expect(200)).Decode(&got))
			if diff := cmp.Diff(c.want, got); diff != "" {
				t.Error(diff)
			}
		})
	}
}

func TestListenerWithTLSAndHTTP2(t *testing.T) {
	first, second := proxytest.NewCertificate(t), proxytest.NewCertificate(t)
	r := start(t, proxy.Config{TLS: proxy.TLS{Cert: first.CertFile, Key: first.KeyFile}}, func(w http.ResponseWriter, req *http.Request) {
		w.Header().Set("Seen-Proto", req.Header.Get("X-Forwarded-Proto"))
		accept(w, req)
	})
	save := func(trusting proxytest.Certificate) {
		transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: trusting.Pool}, ForceAttemptHTTP2: true}
		defer transport.CloseIdleConnections()
		res, err := (&http.Client{Transport: transport}).Post("https://"+r.addr+"/items/1", "application/json", strings.NewReader(post))
		check(t, err)
		defer res.Body.Close()
		expectRead(t, res.Body, accepted)
		if res.ProtoMajor != 2 || res.Header.Get("Seen-Proto") != "https" {
			t.Errorf("%s with %v", res.Proto, res.Header)
		}
	}
	save(first)
	r.config.TLS = proxy.TLS{Cert: second.CertFile, Key: second.KeyFile}
	check(t, r.Reload(r.config, proxytest.Compile(t, proxytest.Rules)))
	save(second)
	r.box.Expect(t, saved, saved)
}

func TestUpstreamWithTLS(t *testing.T) {
	server, client := proxytest.NewCertificate(t), proxytest.NewCertificate(t)
	cms := httptest.NewUnstartedServer(http.HandlerFunc(accept))
	cms.TLS = &tls.Config{Certificates: []tls.Certificate{server.Pair}, ClientCAs: client.Pool, ClientAuth: tls.RequireAndVerifyClientCert}
	cms.StartTLS()
	defer cms.Close()
	good := proxy.UpstreamTLS{CA: server.CertFile, ServerName: "cms.test", Cert: client.CertFile, Key: client.KeyFile}
	r := start(t, proxy.Config{Upstream: cms.URL, UpstreamTLS: good}, nil)
	r.do("POST", "/items/1", post).expect(t, 200)
	r.box.Expect(t, saved)

	wrongName, wrongCA := good, good
	wrongName.ServerName, wrongCA.CA = "other.test", client.CertFile
	for _, bad := range []proxy.UpstreamTLS{wrongName, wrongCA} {
		r := start(t, proxy.Config{Upstream: cms.URL, UpstreamTLS: bad}, nil)
		r.do("POST", "/items/1", post).expect(t, 502)
		r.box.Expect(t)
	}
}

func TestConnectTimeoutIsAKnownNonWrite(t *testing.T) {
	mute, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer mute.Close()
	r := start(t, proxy.Config{Upstream: "https://" + mute.Addr().String(), Timeouts: proxy.Timeouts{Connect: brief}}, nil)
	r.do("POST", "/items/1", post).expect(t, 504)
	r.box.Expect(t)
}

func TestUpstreamOnAUnixSocket(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "s")
	l, err := net.Listen("unix", socket)
	check(t, err)
	cms := &httptest.Server{Listener: l, Config: &http.Server{Handler: http.HandlerFunc(accept)}}
	cms.Start()
	defer cms.Close()
	for _, prefix := range []string{"unix:", "unix://"} {
		r := start(t, proxy.Config{Upstream: prefix + socket}, nil)
		r.do("DELETE", "/items/1", "").expect(t, 200)
		r.box.Expect(t, `item.deleted {"old":7}`)
	}
}

func TestReloadSparesExchangesInFlight(t *testing.T) {
	old := newGate()
	r := start(t, proxy.Config{}, old.serve)
	c := r.dial(head("POST", "/items/1", len(post)) + post)
	<-old.arrived

	next := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusAccepted) }))
	defer next.Close()
	set := proxytest.Compile(t, `rules: [{name: n, match: {method: POST, path: /new}, emit: [{type: a.b, data: {}}]}]`)
	check(t, r.Reload(proxy.Config{Upstream: next.URL}, set))
	cert := proxytest.NewCertificate(t)
	for want, bad := range map[string]proxy.Config{
		"restart":        {Upstream: r.config.Upstream, Timeouts: proxy.Timeouts{Idle: brief}},
		"on or off":      {Upstream: r.config.Upstream, TLS: proxy.TLS{Cert: cert.CertFile, Key: cert.KeyFile}},
		"missing.pem":    {Upstream: r.config.Upstream, TLS: proxy.TLS{Cert: "missing.pem", Key: cert.KeyFile}},
		"upstream: want": {},
	} {
		if err := r.Reload(bad, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want an error about %s, got %v", want, err)
		}
	}

	close(old.open)
	expectRead(t, c.expect(200), accepted)
	fmt.Fprint(c, head("POST", "/new", 0))
	c.expect(202)
	r.box.Expect(t, saved, "a.b {}")
}

func TestShutdownFinishesWritesAndEndsStreams(t *testing.T) {
	cms := newGate()
	r := start(t, proxy.Config{}, func(w http.ResponseWriter, req *http.Request) {
		switch {
		case req.Header.Get("Upgrade") != "":
			if c, err := websocket.Accept(w, req, nil); err == nil {
				stream := websocket.NetConn(req.Context(), c, websocket.MessageText)
				_, _ = io.Copy(stream, stream)
				_ = c.CloseNow()
			}
		case req.URL.Path == "/items/feed":
			w.Header().Set("Content-Type", "text/event-stream")
			fmt.Fprint(w, "data: 1\n\n")
			w.(http.Flusher).Flush()
			<-req.Context().Done()
		default:
			cms.serve(w, req)
		}
	})
	socket, _, err := websocket.Dial(t.Context(), "ws://"+r.addr+"/touch/ws", nil) //nolint:bodyclose // Dial owns it
	check(t, err)
	stream := websocket.NetConn(t.Context(), socket, websocket.MessageText)
	fmt.Fprint(stream, "ping")
	expectRead(t, stream, "ping")
	feed := r.dial(head("POST", "/items/feed", len(post)) + post) // a rule would like to read this
	expectRead(t, feed.expect(200), "data: 1\n\n")
	write := r.later("POST", "/items/1", post)
	<-cms.arrived

	stopped := make(chan error)
	go func() { stopped <- r.Shutdown(t.Context()) }()
	feed.expectClosed()
	if _, _, err := socket.Read(t.Context()); err == nil {
		t.Error("the WebSocket is still open")
	}
	close(cms.open)
	(<-write).expect(t, 200)
	check(t, <-stopped)
	if events := r.box.Events(); events[len(events)-1].Type != "item.saved" {
		t.Errorf("events: %+v", events)
	}
}

func TestShutdownOutOfTimeStoresANotice(t *testing.T) {
	cms := newGate()
	r := start(t, proxy.Config{}, cms.serve)
	r.later("POST", "/items/1", post)
	<-cms.arrived
	if r.Shutdown(expired()) == nil || len(r.box.Events()) != 1 {
		t.Error("want an error, and the notice stored by then")
	}
	r.expectNotice("shut down")
}

func TestEventStreamEndsWithItsClient(t *testing.T) {
	ended := make(chan struct{})
	r := start(t, proxy.Config{}, func(w http.ResponseWriter, req *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream; charset=utf-8")
		w.(http.Flusher).Flush()
		<-req.Context().Done()
		close(ended)
	})
	c := r.dial(head("GET", "/touch/1", 0))
	c.expect(200)
	c.Close()
	testenv.Wait(t, "the CMS's stream to end", func() bool {
		select {
		case <-ended:
			return true
		default:
			return false
		}
	})
}

func TestMalformedRequestsStopHere(t *testing.T) {
	r := start(t, proxy.Config{}, func(_ http.ResponseWriter, req *http.Request) { t.Errorf("the CMS got %s", req.RequestURI) })
	for raw, status := range map[string]int{
		head("GET", "/a%zz", 0):                                                         400,
		"GET / HTTP/1.1\r\nHost: a\r\nExpect: magic\r\n\r\n":                            417,
		"GET / HTTP/1.1\r\nHost: a\r\nX: " + strings.Repeat("x", 1100<<10) + "\r\n\r\n": 431,
		"POST /items/1 HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n": 400,
	} {
		r.dial(raw).expect(status)
	}
	r.box.Expect(t)
}
