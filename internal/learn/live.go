package learn

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"

	"github.com/sidehook/sidehook/internal/har"
	"github.com/sidehook/sidehook/internal/payload"
)

// Proxy returns a handler that forwards to upstream (http, https or
// unix:/path) and adds each exchange to l. It tells report of each write and
// of each failure.
func (l *Learner) Proxy(upstream string, report func(string)) (http.Handler, error) {
	target, transport, err := dialer(upstream)
	if err != nil {
		return nil, err
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		x := har.Entry{Method: r.Method, Target: r.URL.RequestURI(), Header: r.Header}
		sent := tap(&r.Body, r.Header, r.ContentLength, nil)
		forward := httputil.ReverseProxy{
			Transport: transport,
			ErrorLog:  log.New(io.Discard, "", 0),
			Rewrite:   func(p *httputil.ProxyRequest) { aim(p, target) },
			ModifyResponse: func(res *http.Response) error {
				if res.StatusCode == http.StatusSwitchingProtocols {
					return nil
				}
				x.Status, x.ResponseHeader = res.StatusCode, res.Header.Clone()
				tap(&res.Body, res.Header, res.ContentLength, func(received *payload.Body) {
					x.Body, x.ResponseBody = sent.Body(), received
					if write := l.Add(x); write != "" {
						report(fmt.Sprint(write, " ", x.Status))
					}
				})
				return nil
			},
			ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
				if !errors.Is(err, context.Canceled) {
					report("no response from the CMS: " + err.Error())
				}
				http.Error(w, "The site did not answer.", http.StatusBadGateway)
			},
		}
		forward.ServeHTTP(w, r)
	}), nil
}

func dialer(upstream string) (*url.URL, *http.Transport, error) {
	// A reused connection could send a link that writes twice.
	transport := &http.Transport{DisableCompression: true, DisableKeepAlives: true}
	if socket, ok := strings.CutPrefix(upstream, "unix:"); ok {
		transport.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", socket)
		}
		return &url.URL{Scheme: "http", Host: "localhost"}, transport, nil
	}
	target, err := url.Parse(upstream)
	if err != nil || target.Scheme != "http" && target.Scheme != "https" || target.Host == "" || strings.Trim(target.Path, "/") != "" {
		return nil, nil, errors.New("the upstream must be http://host:port, https://host:port or unix:/path, with no path after the host")
	}
	return target, transport, nil
}

// aim keeps the Host, the raw query and what a front proxy said.
func aim(p *httputil.ProxyRequest, target *url.URL) {
	p.Out.URL.Scheme, p.Out.URL.Host, p.Out.URL.RawQuery = target.Scheme, target.Host, p.In.URL.RawQuery
	p.SetXForwarded()
	if host, _, _ := net.SplitHostPort(p.In.RemoteAddr); !net.ParseIP(host).IsLoopback() {
		return
	}
	for _, name := range []string{"X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"} {
		if values := p.In.Header[name]; values != nil {
			p.Out.Header[name] = values
		}
	}
}

// A tappedBody copies what is read from it.
type tappedBody struct {
	io.ReadCloser
	*payload.Recorder
	left  int64 // negative if unknown
	ended func(*payload.Body)
}

// tap records a body as it passes. It calls ended, if set, before the last
// bytes move on, so that the exchange is learned before the client's next.
func tap(body *io.ReadCloser, h http.Header, length int64, ended func(*payload.Body)) *payload.Recorder {
	t := &tappedBody{*body, payload.NewRecorder(h, 0), length, ended}
	if length == 0 {
		t.end(nil)
	} else {
		*body = t
	}
	return t.Recorder
}

func (t *tappedBody) Read(p []byte) (int, error) {
	n, err := t.ReadCloser.Read(p)
	_, _ = t.Write(p[:n]) // never fails
	if t.left -= int64(n); t.left == 0 || err == io.EOF {
		t.end(nil)
	}
	return n, err
}

// Close ends a body that the client did not wait for, such as a redirect's.
func (t *tappedBody) Close() error {
	t.end(io.ErrUnexpectedEOF)
	return t.ReadCloser.Close()
}

func (t *tappedBody) end(err error) {
	t.End(err)
	if ended := t.ended; ended != nil {
		t.ended = nil
		ended(t.Body())
	}
}
