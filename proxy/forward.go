package proxy

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httputil"
	"strconv"
	"strings"
	"time"

	"github.com/sidehook/sidehook/proxy/internal/capture"
	"github.com/sidehook/sidehook/proxy/internal/upstream"
	"github.com/sidehook/sidehook/rules"
)

// A forwarding is one request on its way through the HTTP front.
type forwarding struct {
	proxy  *Proxy
	site   *site
	client clientWriter
	target string

	exchange *capture.Exchange // nil if no rule can match
	glance   *capture.Glance   // set for some of the others
	held     []byte            // what was read of the request body before forwarding
	heldAll  bool
	disown   func() // set for a response that has no end of its own
}

func (p *Proxy) serve(w http.ResponseWriter, r *http.Request) {
	f := p.newForwarding(w, r)
	defer f.finish()
	dropHopHeaders(r.Header)
	setForwarded(r, f.site.trusted)

	request := rules.Request{Method: r.Method, Target: f.target, Host: r.Host, Header: r.Header}
	if f.exchange = p.flow.Begin(request, r.ContentLength); f.exchange == nil {
		if f.glance = p.flow.Glance(request); f.glance != nil && f.client.body != nil {
			f.client.body.observe = f.glance.Add
		}
		f.forward(r)
		return
	}
	defer f.exchange.Close()
	if err := f.holdRequest(); err != nil {
		f.refuse(uploadRefusal(err))
		return
	}
	if refusal := f.exchange.Admit(); refusal != nil {
		f.refuse(refusal)
		f.client.discardUpload()
		return
	}
	if f.exchange.Watched() {
		ctx, cancel := f.follow(r.Context())
		defer cancel()
		r = r.WithContext(ctx)
	}
	f.forward(r)
}

func (p *Proxy) newForwarding(w http.ResponseWriter, r *http.Request) *forwarding {
	f := &forwarding{proxy: p, site: p.site.Load(), target: targetOf(r)}
	control, stall := http.NewResponseController(w), f.site.Timeouts.Stall.Std()
	f.client = clientWriter{ResponseWriter: w, control: control, request: r, stall: stall, closing: p.closing}
	f.client.conn, _ = r.Context().Value(connKey{}).(*gatheringConn)
	if r.ContentLength != 0 {
		f.client.body = &clientBody{source: r.Body, control: control, stall: stall}
		// Otherwise an early response makes net/http swallow the rest of the upload.
		_ = control.EnableFullDuplex() // both HTTP versions can
	}
	return f
}

func (f *forwarding) finish() {
	if f.disown != nil {
		f.disown()
	}
	f.client.finish()
}

// dropHopHeaders removes what the CMS will not get, before the rules can see it.
func dropHopHeaders(h http.Header) {
	for _, line := range h["Connection"] {
		for name := range strings.SplitSeq(line, ",") {
			switch name = strings.TrimSpace(name); strings.ToLower(name) {
			case "keep-alive", "upgrade", "te":
			default:
				h.Del(name)
			}
		}
	}
	// Through an h2c tunnel every later request would pass unseen.
	if upgrade := h["Upgrade"]; upgrade != nil && strings.Contains(strings.ToLower(upgrade[0]), "h2c") {
		delete(h, "Upgrade")
	}
}

// holdRequest reads as much of the body as the rules need to see before the CMS does.
func (f *forwarding) holdRequest() (err error) {
	body, kept := f.client.body, f.exchange.Request
	if body == nil || kept == nil {
		return nil
	}
	buf := buffers.Get()
	defer buffers.Put(buf)
	for more := true; more; {
		n, err := body.Read(buf)
		more = kept.Add(buf[:n], err)
	}
	if f.held, err = kept.Held(); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if f.heldAll = errors.Is(err, io.EOF); f.heldAll {
		body.complete.Store(true)
	}
	body.observe = func(p []byte, err error) { kept.Add(p, err) }
	return nil
}

func (f *forwarding) forward(r *http.Request) {
	reverse := httputil.ReverseProxy{
		Rewrite: f.rewrite, ModifyResponse: f.inspect, ErrorHandler: f.fail,
		Transport: f, BufferPool: buffers, ErrorLog: f.proxy.httpLog,
	}
	reverse.ServeHTTP(&f.client, r)
}

// RoundTrip pays for a new connection only where a reused one could send a watched request twice.
func (f *forwarding) RoundTrip(out *http.Request) (*http.Response, error) {
	transport := f.site.client.transport
	if !f.exchange.Watched() {
		return transport.RoundTrip(out)
	}
	if out.Body == nil && isReplayable(out) {
		transport = f.site.fresh
	}
	res, err := transport.RoundTrip(out)
	if err != nil || capture.IsEndless(res.StatusCode, res.Header) {
		return res, err
	}
	return followed(res, int64(f.site.Capture.MaxBody)), nil
}

// isReplayable reports whether net/http, if it can rewind the body, sends r
// again when a reused connection dies before the response.
func isReplayable(r *http.Request) bool {
	switch r.Method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace:
		return true
	}
	return r.Header["Idempotency-Key"] != nil || r.Header["X-Idempotency-Key"] != nil
}

// rewrite undoes what ReverseProxy changes by default.
func (f *forwarding) rewrite(r *httputil.ProxyRequest) {
	in, out := r.In, r.Out
	aim(out.URL, f.site.client.addr, f.target)
	for _, name := range [...]string{"Forwarded", forwardedFor, forwardedHost, forwardedProto} {
		if values := in.Header[name]; values != nil {
			out.Header[name] = values
		}
	}
	// A copy would stay empty, as the values arrive after the body.
	out.Trailer = f.client.request.Trailer
	switch {
	case f.client.body == nil:
		if in.Header["Content-Length"] != nil && !isReplayable(in) {
			out.Body, out.TransferEncoding = http.NoBody, []string{"identity"} // keeps a DELETE's Content-Length: 0
		}
	case f.heldAll:
		// The transport knows this type, and sends it in one write with the headers.
		rewind := func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(f.held)), nil }
		out.Body, _ = rewind()
		if !isReplayable(in) {
			out.GetBody = rewind // used only if a stale connection took none of the request
		}
	case f.held != nil:
		out.Body, f.held = io.NopCloser(io.MultiReader(bytes.NewReader(f.held), f.client.body)), nil
	default:
		out.Body = f.client.body
	}
}

// A refused error carries a Refusal from inspect to fail.
type refusedError struct{ *capture.Refusal }

func (e refusedError) Error() string { return e.Text }

// inspect runs before any of the response reaches the client.
func (f *forwarding) inspect(res *http.Response) error {
	if capture.IsEndless(res.StatusCode, res.Header) {
		f.disown = endWith(res.Body, f.proxy.closing, f.client.request.Context())
	}
	if f.glance != nil {
		f.glance.Report(res.StatusCode)
	}
	if f.exchange == nil {
		return nil
	}
	kept := f.exchange.Respond(res.StatusCode, res.Header, res.ContentLength)
	if body, ok := res.Body.(*followedBody); ok && kept != nil {
		body.hold(kept, f.exchange.HoldLimit())
	}
	if refusal := f.exchange.Finish(); refusal != nil {
		return refusedError{refusal}
	}
	return nil
}

// endWith closes c as soon as one of the contexts ends, until stop is called.
func endWith(c io.Closer, contexts ...context.Context) (stop func()) {
	stops := make([]func() bool, len(contexts))
	for i, ctx := range contexts {
		stops[i] = context.AfterFunc(ctx, func() { c.Close() })
	}
	return func() {
		for _, stop := range stops {
			stop()
		}
	}
}

// fail answers in place of the CMS, once the exchange is settled.
func (f *forwarding) fail(_ http.ResponseWriter, out *http.Request, err error) {
	if refused, ok := errors.AsType[refusedError](err); ok {
		f.refuse(refused.Refusal)
		return
	}
	clientErr, gone := f.client.body.failure(), f.client.request.Context().Err() != nil
	refusal, reason := badGateway, "the connection to the CMS broke after the request was sent"
	timeout, ok := errors.AsType[net.Error](err)
	switch cause := context.Cause(out.Context()); {
	case clientErr != nil:
		refusal, reason = uploadRefusal(clientErr), "the client's upload broke off"
	case errors.Is(cause, errAbandoned):
		reason = cause.Error()
	case errors.Is(cause, http.ErrServerClosed):
		reason = "sidehook shut down before the CMS answered"
	case ok && timeout.Timeout():
		refusal, reason = gatewayTimeout, "the CMS did not answer in time (timeouts.response)"
	}
	_, unsent := errors.AsType[upstream.DialError](err)
	if f.exchange != nil && unsent {
		f.exchange.Unsent()
	} else if f.exchange != nil {
		f.exchange.Fail(reason)
	}
	if clientErr == nil && !gone {
		f.proxy.upstreamErrors.Inc()
		f.proxy.log.Error("no response from the CMS", "upstream", f.site.Upstream, "status", refusal.Status, "error", err)
	}
	f.refuse(refusal)
	if unsent {
		f.client.discardUpload()
	}
}

var (
	badGateway     = &capture.Refusal{Status: http.StatusBadGateway, Text: "The site did not answer.\n"}
	gatewayTimeout = &capture.Refusal{Status: http.StatusGatewayTimeout, Text: "The site did not answer in time.\n"}
)

func uploadRefusal(err error) *capture.Refusal {
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		return &capture.Refusal{Status: http.StatusRequestTimeout, Text: "The request's body stopped arriving.\n"}
	}
	return &capture.Refusal{Status: http.StatusBadRequest, Text: "The request's body is incomplete or malformed.\n"}
}

func (f *forwarding) refuse(r *capture.Refusal) {
	h := f.client.Header()
	h.Set("Date", time.Now().UTC().Format(http.TimeFormat))
	h.Set("Content-Length", strconv.Itoa(len(r.Text)))
	maps.Copy(h, r.Header())
	f.client.WriteHeader(r.Status)
	_, _ = io.WriteString(&f.client, r.Text) // nobody is left to tell of a failure
}
