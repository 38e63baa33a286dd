package deliver

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/sidehook/sidehook/outbox"
)

// No connection is made here.
func TestGuardCheck(t *testing.T) {
	g := must(Policy{AllowNetworks: []string{"10.1.0.0/16", "::ffff:192.168.1.0/120", "fd00::7"}}.compile()).guard
	for want, addrs := range map[string]string{
		"":           "93.184.216.34 2606:4700::1 64:ff9b::5db8:d822 10.1.2.3 ::ffff:10.1.2.3 192.168.1.9 fd00::7",
		"loopback":   "127.0.0.1 127.9.9.9 ::1 ::ffff:127.0.0.1 64:ff9b::7f00:1",
		"private":    "10.2.0.1 172.16.0.1 192.168.2.1 fd00:ec2::254 ::ffff:10.2.0.1",
		"link-local": "169.254.169.254 ::ffff:169.254.169.254 fe80::1%eth0",
		"reserved": "0.0.0.0 0.1.2.3 :: 100.100.100.200 192.0.0.192 168.63.129.16 224.0.0.1 255.255.255.255 ff02::1 " +
			"::127.0.0.1 ::ffff:0:7f00:1 2002:7f00:1:: 2001::1 fec0::1 64:ff9b:1::1",
	} {
		for addr := range strings.FieldsSeq(addrs) {
			err := g.check(netip.MustParseAddr(addr))
			if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want+" address") {
				t.Errorf("%s: got %v, want %q", addr, err, want)
			}
		}
	}
}

// ping sends one request over the real network. Behind a proxy, every name
// resolves to 127.0.0.1.
func ping(t *testing.T, def Policy, w Webhook) result {
	t.Helper()
	def.AllowHTTP, w.Secret = true, testSecret
	p := must(def.compile())
	p.guard.lookup = func(context.Context, string, string) ([]netip.Addr, error) {
		return []netip.Addr{netip.MustParseAddr("::1"), netip.MustParseAddr("127.0.0.1")}, nil
	}
	h := must(compileHook("a", definition{Webhook: w}, nil, p))
	defer h.closeIdle()
	return h.send(t.Context(), "", []message{must(h.compose(&outbox.Work{}, true))})
}

var loopback = Policy{AllowNetworks: []string{"127.0.0.1"}}

func TestGuardAtDialTime(t *testing.T) {
	var hits atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { hits.Add(1) }))
	defer server.Close()
	for _, host := range []string{"127.0.0.1", "localhost", "[::ffff:127.0.0.1]"} {
		r := ping(t, Policy{}, Webhook{URL: strings.Replace(server.URL, "127.0.0.1", host, 1)})
		contains(t, r.Error, "delivery.allow_networks")
	}
	equal(t, "requests", hits.Load(), 0)
	equal(t, "error when allowed", ping(t, loopback, Webhook{URL: server.URL}).Error, "")
}

// startTLS returns a server whose certificate, for example.com and 127.0.0.1,
// can serve as CA and as client certificate too.
func startTLS(t *testing.T, clientAuth tls.ClientAuthType) (*httptest.Server, TLS) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		io.WriteString(w, r.Proto+" "+r.TLS.ServerName+" "+r.Host) //nolint:errcheck // the client checks
	}))
	server.EnableHTTP2, server.TLS = true, &tls.Config{ClientAuth: clientAuth}
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	cert := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
	key := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(server.TLS.Certificates[0].PrivateKey))})
	return server, TLS{CA: cert, Cert: cert, Key: string(key)}
}

func TestTLS(t *testing.T) {
	server, files := startTLS(t, tls.RequireAnyClientCert)
	contains(t, ping(t, loopback, Webhook{URL: server.URL}).Error, "certificate")
	equal(t, "ok without a client certificate", ping(t, loopback, Webhook{URL: server.URL, TLS: TLS{CA: files.CA}}).ok(), false)
	contains(t, ping(t, loopback, Webhook{URL: server.URL, TLS: files}).ResponseBody, "HTTP/2.0")

	combined := files.Cert + files.Key
	equal(t, "shown", Webhook{TLS: TLS{files.CA, combined, combined}}.masked().TLS, TLS{files.CA, Mask, Mask})
}

// startProxy answers plain requests itself, and tunnels CONNECT to one server
// whatever it is asked for. It reports each request's target and credentials.
func startProxy(t *testing.T, tunnelTo *httptest.Server) (url string, asked chan string) {
	asked = make(chan string, 10)
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked <- r.RequestURI + " " + r.Header.Get("Proxy-Authorization")
		if r.Method != http.MethodConnect {
			return
		}
		server := must(net.Dial("tcp", tunnelTo.Listener.Addr().String()))
		defer server.Close()
		client, _, _ := http.NewResponseController(w).Hijack()
		defer client.Close()
		must(io.WriteString(client, "HTTP/1.1 200 OK\r\n\r\n"))
		go io.Copy(client, server) //nolint:errcheck // ends with the connection
		io.Copy(server, client)    //nolint:errcheck // likewise
	}))
	t.Cleanup(proxy.Close)
	return strings.Replace(proxy.URL, "//", "//u:p@", 1), asked
}

func TestOutboundProxy(t *testing.T) {
	server, files := startTLS(t, tls.NoClientCert)
	proxy, asked := startProxy(t, server)
	secure, plain := Webhook{URL: "https://example.com/x", TLS: files}, Webhook{URL: "http://example.com/a%2Fb?c=d"}
	allowed, own := loopback, secure
	allowed.Proxy, own.Proxy = proxy, proxy

	equal(t, "the receiver saw", ping(t, loopback, own).ResponseBody, "HTTP/2.0 example.com example.com")
	equal(t, "tunnel", <-asked, "127.0.0.1:443 Basic dTpw")
	equal(t, "error", ping(t, allowed, plain).Error, "")
	equal(t, "plain request", <-asked, "http://127.0.0.1:80/a%2Fb?c=d Basic dTpw")
	equal(t, "error", ping(t, Policy{Proxy: proxy, ProxyResolves: true}, secure).Error, "")
	equal(t, "tunnel by name", <-asked, "example.com:443 Basic dTpw")

	for name, r := range map[string]result{
		"a name":                ping(t, Policy{Proxy: proxy}, secure),
		"a name, in plain HTTP": ping(t, Policy{Proxy: proxy}, plain),
		"an address":            ping(t, Policy{Proxy: proxy, ProxyResolves: true}, Webhook{URL: server.URL}),
		"the webhook's proxy":   ping(t, Policy{AllowNetworks: []string{"::1"}}, own),
	} {
		if !strings.Contains(r.Error, "delivery.allow_networks") {
			t.Errorf("%s: %q", name, r.Error)
		}
	}
	equal(t, "refused requests that reached the proxy", len(asked), 0)
}

func TestProxySchemes(t *testing.T) {
	server, _ := startTLS(t, tls.NoClientCert)
	r := ping(t, loopback, Webhook{URL: "http://example.com", Proxy: server.URL})
	contains(t, r.Error, "unknown authority") // TLS was spoken to the proxy, and checked

	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	asked := make(chan []byte, 1)
	go func() {
		conn := must(listener.Accept())
		defer conn.Close()
		greeting, connect := make([]byte, 3), make([]byte, 10)
		must(io.ReadFull(conn, greeting))
		must(conn.Write([]byte{5, 0}))
		must(io.ReadFull(conn, connect))
		asked <- connect
	}()
	ping(t, loopback, Webhook{URL: "http://example.com", Proxy: "socks5://" + listener.Addr().String()})
	equal(t, "SOCKS5 request", <-asked, []byte{5, 1, 0, 1, 127, 0, 0, 1, 0, 80})
}
