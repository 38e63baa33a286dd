package deliver

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sidehook/sidehook/internal/yamlfile"
)

var defaultPorts = map[string]string{"http": "80", "https": "443", "socks5": "1080"}

// parseURL never quotes text, which may hold credentials.
func parseURL(text string, schemes ...string) (*url.URL, error) {
	if text == "" {
		return nil, errors.New("is required")
	}
	u, err := url.Parse(text)
	switch {
	case err != nil || strings.ContainsAny(text, " \t"):
		return nil, errors.New("is not a URL: look for spaces, line breaks, a bad port, or a password with characters that need %-escaping")
	case !slices.Contains(schemes, u.Scheme) || u.Hostname() == "":
		return nil, errors.New("must start with " + strings.Join(schemes, ":// or ") + ":// and a host")
	case u.Fragment != "":
		return nil, errors.New("has a #, and what follows it is never sent: write it as %23")
	}
	if port, err := strconv.ParseUint(portOf(u), 10, 16); err != nil || port == 0 {
		return nil, errors.New("has a port outside 1 to 65535")
	}
	return u, nil
}

func parseProxy(text string) (*url.URL, error) { return parseURL(text, "http", "https", "socks5") }

func portOf(u *url.URL) string { return cmp.Or(u.Port(), defaultPorts[u.Scheme]) }

func (t TLS) config() (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12, ClientSessionCache: tls.NewLRUClientSessionCache(1)}
	const hint = "; in the config file, ${file:PATH} reads it from a file"
	if t.CA != "" {
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM([]byte(t.CA)) || strings.Contains(t.CA, "PRIVATE KEY") {
			return nil, yamlfile.Field("ca", errors.New("must be certificates alone, as PEM text"+hint))
		}
	}
	if t.Cert != "" || t.Key != "" {
		pair, err := tls.X509KeyPair([]byte(t.Cert), []byte(t.Key))
		if err != nil {
			return nil, yamlfile.Field("cert", errors.New("cert and key must be a matching pair, each as PEM text"+hint))
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}

// A transport carries one webhook's requests. It follows no redirects.
type transport struct {
	http *http.Transport
	pin  *guard // set if a proxy must be given an address that the guard has passed
}

// newTransport connects through proxy, if that is not nil. A proxy that a
// webhook names is guarded like a receiver; the operator's is not.
func newTransport(p policy, config *tls.Config, proxy *url.URL, concurrency int, timeout time.Duration) *transport {
	timeout += time.Second // a dial outlives its attempt, and must not hold a place for long
	dialer := &net.Dialer{Timeout: timeout, Control: p.guard.control}
	t := &transport{http: &http.Transport{
		DialContext:            dialer.DialContext,
		TLSClientConfig:        config,
		TLSHandshakeTimeout:    timeout,
		ForceAttemptHTTP2:      true,
		HTTP2:                  &http.HTTP2Config{SendPingTimeout: 30 * time.Second},
		DisableCompression:     true,
		MaxIdleConnsPerHost:    concurrency,
		MaxConnsPerHost:        concurrency + 1, // one is for a test ping
		IdleConnTimeout:        time.Minute,
		MaxResponseHeaderBytes: 64 << 10,
	}}
	if p.dial != nil {
		t.http.DialContext = p.dial
	}
	own := proxy != nil
	if !own {
		if proxy = p.proxy; proxy == nil {
			return t
		}
		dialer.Control = nil
	}
	if own || !p.ProxyResolves {
		t.pin = &p.guard
	}
	if proxy.Scheme == "https" {
		// net/http would check the proxy against the receiver's name and CA.
		t.http.DialContext = (&tls.Dialer{NetDialer: dialer}).DialContext
		proxy = &url.URL{Scheme: "http", User: proxy.User, Host: net.JoinHostPort(proxy.Hostname(), portOf(proxy))}
	}
	t.http.Proxy = func(r *http.Request) (*url.URL, error) { return proxy, p.guard.checkHost(r.URL.Hostname()) }
	return t
}

func (t *transport) roundTrip(r *http.Request) (*http.Response, error) {
	if t.pin != nil {
		pinned, err := pinAddress(r.Context(), t.pin, *r.URL)
		if err != nil {
			return nil, err
		}
		r.URL = pinned
	}
	return t.http.RoundTrip(r)
}

// pinAddress puts an allowed address in place of u's host. Were the proxy given
// the name, DNS could give it another answer than it gave the guard.
func pinAddress(ctx context.Context, g *guard, u url.URL) (*url.URL, error) {
	addr, err := g.resolve(ctx, u.Hostname())
	if err != nil {
		return nil, err
	}
	u.Host = net.JoinHostPort(addr.String(), portOf(&u))
	if u.Scheme == "http" {
		u.Opaque = "//" + u.Host + cmp.Or(u.EscapedPath(), "/") // or the request line would name the Host header
	}
	return &u, nil
}
