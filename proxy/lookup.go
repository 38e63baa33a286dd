package proxy

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/sidehook/sidehook/internal/payload"
	"github.com/sidehook/sidehook/proxy/internal/certs"
	"github.com/sidehook/sidehook/proxy/internal/upstream"
	"github.com/sidehook/sidehook/rules"
)

// A Client makes look-ups. It connects to the upstream only and follows no redirect.
type Client struct {
	settings  Lookup
	maxBody   int64
	addr      upstream.Address
	public    *url.URL
	transport *http.Transport
}

// NewClient returns a Client for use without a Proxy.
func NewClient(cfg Config) (*Client, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	cfg = cfg.withDefaults()
	addr, err := upstream.Parse(cfg.Upstream)
	if err != nil {
		return nil, fmt.Errorf("upstream: %w", err)
	}
	public, err := url.Parse(cfg.PublicURL)
	if err != nil {
		return nil, fmt.Errorf("public_url: %w", err)
	}
	secure, err := cfg.UpstreamTLS.load(addr.Host)
	if err != nil {
		return nil, fmt.Errorf("upstream_tls: %w", err)
	}
	return &Client{
		settings: cfg.Lookup, maxBody: int64(cfg.Capture.MaxBody), addr: addr, public: public,
		transport: upstream.NewTransport(addr, upstream.Options{
			TLS: secure, Connect: cfg.Timeouts.Connect.Std(), Idle: cfg.Timeouts.UpstreamIdle.Std(), Response: cfg.Timeouts.Response.Std(),
		}),
	}, nil
}

func (u UpstreamTLS) load(host string) (config *tls.Config, err error) {
	config = &tls.Config{ServerName: cmp.Or(u.ServerName, host), ClientSessionCache: tls.NewLRUClientSessionCache(1)}
	if config.RootCAs, err = certs.Pool(u.CA); err != nil {
		return nil, err
	}
	config.Certificates, err = certs.Pair(u.Cert, u.Key)
	return config, err
}

// Lookup sends l with the configured credentials and reads the response, up to
// capture.max_body. Any status is an answer. An empty l.Host means that of
// public_url. Errors never hold the target, which may carry a user's values.
func (c *Client) Lookup(ctx context.Context, l rules.Lookup) (rules.Response, error) {
	if _, err := url.ParseRequestURI(l.Target); err != nil || !strings.HasPrefix(l.Target, "/") || strings.ContainsAny(l.Target, " #") {
		return rules.Response{}, errors.New("a look-up's target must be an escaped path that starts with /")
	}
	if c.settings.HasCredentials() && !c.isPublic(l.Host) {
		// A visitor chooses the Host, and with it which of the upstream's sites would get them.
		return rules.Response{}, errors.New("the request's Host is not that of public_url, and the look-up credentials are for that site only")
	}
	late := fmt.Errorf("no answer within %v (lookup.timeout)", c.settings.Timeout)
	ctx, cancel := context.WithTimeoutCause(ctx, c.settings.Timeout.Std(), late)
	defer cancel()
	res, err := c.transport.RoundTrip(c.request(l).WithContext(ctx))
	if err != nil {
		return rules.Response{}, cmp.Or(context.Cause(ctx), err)
	}
	defer res.Body.Close()
	data, err := io.ReadAll(io.LimitReader(res.Body, c.maxBody+1)) // the extra byte marks it as too large
	if err != nil {
		return rules.Response{}, fmt.Errorf("read the response: %w", cmp.Or(context.Cause(ctx), err))
	}
	return rules.Response{Status: res.StatusCode, Header: res.Header, Body: payload.NewBody(res.Header, data, c.maxBody)}, nil
}

func (c *Client) isPublic(host string) bool {
	name := strings.TrimSuffix((&url.URL{Host: host}).Hostname(), ".")
	return host == "" || c.public.Host == "" || strings.EqualFold(name, c.public.Hostname())
}

func (c *Client) request(l rules.Lookup) *http.Request {
	req := &http.Request{
		Method: cmp.Or(l.Method, http.MethodGet),
		URL:    new(url.URL),
		Host:   cmp.Or(l.Host, c.public.Host),
		Header: http.Header{"User-Agent": {"sidehook"}},
	}
	aim(req.URL, c.addr, l.Target)
	for name, values := range l.Header {
		req.Header[http.CanonicalHeaderKey(name)] = values
	}
	if c.public.Scheme == "https" {
		req.Header.Set(forwardedProto, "https") // some CMSes take credentials over HTTPS only
	}
	for name, value := range c.settings.Headers {
		req.Header.Set(name, value)
	}
	if c.settings.Username != "" {
		req.SetBasicAuth(c.settings.Username, c.settings.Password)
	}
	if len(l.Body) > 0 {
		req.Body, req.ContentLength = io.NopCloser(bytes.NewReader(l.Body)), int64(len(l.Body))
	}
	return req
}
