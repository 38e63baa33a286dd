package fakeenvoy

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	filterv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_proc/v3"
	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
)

const (
	chunkSize      = 16 << 10
	defaultTimeout = 200 * time.Millisecond
)

type (
	message = extprocv3.ProcessingRequest
	reply   = extprocv3.ProcessingResponse
)

// A part is a request or a response on its way through the filter.
type part struct {
	pseudo  []string // name, value, ...
	header  http.Header
	body    io.Reader
	length  int64
	trailer *http.Header // filled in at the end of body
}

// A filter is the ext_proc filter of one exchange.
type filter struct {
	*Envoy
	ctx   context.Context
	abort context.CancelCauseFunc
	mode  atomic.Pointer[filterv3.ProcessingMode]
	// alone is closed when the exchange is to carry on without the processor.
	alone             chan struct{}
	request, response direction

	mu     sync.Mutex // orders sends
	stream extprocv3.ExternalProcessor_ProcessClient
}

type direction struct {
	isRequest bool
	replies   chan *reply
}

func (e *Envoy) newFilter(ctx context.Context, abort context.CancelCauseFunc) *filter {
	f := &filter{
		Envoy: e, ctx: ctx, abort: abort, alone: make(chan struct{}),
		request: direction{true, make(chan *reply, 1)}, response: direction{false, make(chan *reply, 1)},
	}
	f.mode.Store(e.Filter.GetProcessingMode())
	return f
}

func (f *filter) modes(d *direction) (headers bool, body filterv3.ProcessingMode_BodySendMode, trailers bool) {
	const skip, send = filterv3.ProcessingMode_SKIP, filterv3.ProcessingMode_SEND
	m := f.mode.Load()
	if d.isRequest {
		return m.GetRequestHeaderMode() != skip, m.GetRequestBodyMode(), m.GetRequestTrailerMode() == send
	}
	return m.GetResponseHeaderMode() != skip, m.GetResponseBodyMode(), m.GetResponseTrailerMode() == send
}

// process returns when p's headers may go on, with p.body as what follows them.
func (f *filter) process(d *direction, p *part) error {
	sendHeaders, mode, _ := f.modes(d)
	if mode != filterv3.ProcessingMode_NONE && mode != filterv3.ProcessingMode_BUFFERED && p.length > 0 && !f.Filter.GetAllowContentLengthHeader() {
		p.header.Del("Content-Length")
		p.length = -1
	}
	if mode == filterv3.ProcessingMode_FULL_DUPLEX_STREAMED {
		return f.duplex(d, p)
	}
	if sendHeaders {
		f.override(f.call(d, f.headers(d, p)).GetModeOverride())
	}
	switch _, mode, _ = f.modes(d); {
	case p.length == 0:
	case mode == filterv3.ProcessingMode_BUFFERED, mode == filterv3.ProcessingMode_BUFFERED_PARTIAL:
		f.buffer(d, p, mode == filterv3.ProcessingMode_BUFFERED_PARTIAL)
	default:
		p.body = &streamed{f: f, d: d, p: p, source: p.body, show: mode == filterv3.ProcessingMode_STREAMED}
	}
	return context.Cause(f.ctx)
}

func (f *filter) override(mode *filterv3.ProcessingMode) {
	const duplex = filterv3.ProcessingMode_FULL_DUPLEX_STREAMED
	static := f.Filter.GetProcessingMode()
	if mode != nil && f.Filter.GetAllowModeOverride() && !f.Filter.GetSendBodyWithoutWaitingForHeaderResponse() &&
		static.GetRequestBodyMode() != duplex && static.GetResponseBodyMode() != duplex {
		f.mode.Store(mode)
	}
}

func (f *filter) buffer(d *direction, p *part, partial bool) {
	data, err := io.ReadAll(io.LimitReader(p.body, int64(f.BufferLimit)+1))
	over := len(data) > f.BufferLimit
	switch {
	case err != nil:
		f.abort(err)
	case over && !partial && d.isRequest:
		f.abort(&replyError{status: http.StatusRequestEntityTooLarge})
	case over && !partial:
		f.abort(&replyError{status: http.StatusInternalServerError})
	case over:
		f.call(d, chunk(d, data, false))
		p.body = io.MultiReader(bytes.NewReader(data), p.body)
	default:
		f.call(d, chunk(d, data, len(*p.trailer) == 0))
		f.trailers(d, p)
		p.body = bytes.NewReader(data)
	}
}

// streamed passes each chunk on once the processor has replied to it.
type streamed struct {
	f      *filter
	d      *direction
	p      *part
	source io.Reader
	show   bool
	err    error
}

func (s *streamed) Read(p []byte) (n int, err error) {
	if s.err == nil {
		n, s.err = s.source.Read(p[:min(len(p), chunkSize)])
		if n > 0 && s.show {
			s.f.call(s.d, chunk(s.d, p[:n], false))
		}
		if err := context.Cause(s.f.ctx); err != nil {
			return 0, err
		}
		return n, nil
	}
	if errors.Is(s.err, io.EOF) && s.p != nil {
		// HTTP/1 ends in an empty chunk, when the peer may have all that it waits for.
		if s.show && len(*s.p.trailer) == 0 {
			s.f.call(s.d, chunk(s.d, nil, true))
		}
		s.f.trailers(s.d, s.p)
		s.p = nil
	}
	return 0, cmp.Or(context.Cause(s.f.ctx), s.err)
}

func (f *filter) trailers(d *direction, p *part) {
	if _, _, send := f.modes(d); send && len(*p.trailer) > 0 {
		f.call(d, f.trailerMessage(d, p))
	}
}

// duplex sends without waiting, and passes on only the bytes that come back.
func (f *filter) duplex(d *direction, p *part) error {
	f.send(f.headers(d, p))
	if p.length == 0 {
		f.wait(d, nil)
		return context.Cause(f.ctx)
	}
	go f.pump(d, p, p.body)
	f.wait(d, nil)
	out, in := io.Pipe()
	p.body = out
	context.AfterFunc(f.ctx, func() { in.CloseWithError(context.Cause(f.ctx)) })
	go func() {
		for {
			r := f.wait(d, nil)
			if r == nil {
				in.CloseWithError(errors.New("the processor left with part of the body"))
				return
			}
			body := cmp.Or(r.GetRequestBody(), r.GetResponseBody())
			echo := body.GetResponse().GetBodyMutation().GetStreamedResponse()
			if _, err := in.Write(echo.GetBody()); err != nil || body == nil || echo.GetEndOfStream() {
				in.Close()
				return
			}
		}
	}()
	return context.Cause(f.ctx)
}

func (f *filter) pump(d *direction, p *part, source io.Reader) {
	buf := make([]byte, chunkSize)
	for {
		n, err := source.Read(buf)
		if n > 0 {
			f.send(chunk(d, buf[:n], false))
		}
		switch {
		case err == nil:
			continue
		case !errors.Is(err, io.EOF):
			f.abort(err)
		case len(*p.trailer) > 0:
			f.send(f.trailerMessage(d, p))
		default:
			f.send(chunk(d, nil, true))
		}
		return
	}
}

// call sends m and returns its reply, or nil if there will be none.
func (f *filter) call(d *direction, m *message) *reply {
	f.send(m)
	r := f.wait(d, time.After(cmp.Or(f.Filter.GetMessageTimeout().AsDuration(), defaultTimeout)))
	if r == nil {
		return nil
	}
	sent, got := m.ProtoReflect(), r.ProtoReflect()
	want := sent.WhichOneof(sent.Descriptor().Oneofs().ByName("request")).Name()
	if kind := got.WhichOneof(got.Descriptor().Oneofs().ByName("response")).Name(); kind != want {
		f.t.Errorf("the processor answered %s with %s", want, kind)
	}
	return r
}

func (f *filter) wait(d *direction, timeout <-chan time.Time) *reply {
	select {
	case r := <-d.replies:
		return r
	case <-f.alone:
	case <-f.ctx.Done():
	case <-timeout:
		f.abort(&replyError{status: http.StatusGatewayTimeout})
	}
	select {
	case r := <-d.replies: // it came just before the end
		return r
	default:
		return nil
	}
}

func (f *filter) send(m *message) {
	f.mu.Lock()
	defer f.mu.Unlock()
	select {
	case <-f.alone:
		return
	default:
	}
	m.ObservabilityMode = f.Filter.GetObservabilityMode()
	if f.stream == nil {
		stream, err := f.processor.Process(f.ctx)
		if err != nil {
			f.ended(err)
			return
		}
		if f.stream = stream; !f.Old {
			m.ProtocolConfig = &extprocv3.ProtocolConfiguration{
				RequestBodyMode: f.mode.Load().GetRequestBodyMode(), ResponseBodyMode: f.mode.Load().GetResponseBodyMode(),
				SendBodyWithoutWaitingForHeaderResponse: f.Filter.GetSendBodyWithoutWaitingForHeaderResponse(),
			}
		}
		go f.receive()
	}
	f.Messages.Add(1)
	f.BodyBytes.Add(int64(len(cmp.Or(m.GetRequestBody(), m.GetResponseBody()).GetBody())))
	_ = f.stream.Send(m) // receive learns why
}

func (f *filter) receive() {
	for {
		r, err := f.stream.Recv()
		d := &f.response
		switch {
		case err != nil:
			f.ended(err)
			return
		case r.GetResponse() == nil:
			f.t.Error("the processor sent an empty reply")
			continue
		case r.GetImmediateResponse() != nil:
			f.abort(immediate(r.GetImmediateResponse()))
			return
		case r.GetRequestHeaders() != nil, r.GetRequestBody() != nil, r.GetRequestTrailers() != nil:
			d = &f.request
		}
		select {
		case d.replies <- r:
		case <-f.ctx.Done():
			return
		}
	}
}

func (f *filter) ended(err error) {
	if !errors.Is(err, io.EOF) && !f.Filter.GetFailureModeAllow() {
		f.abort(&replyError{status: http.StatusInternalServerError})
	}
	close(f.alone)
}

func immediate(r *extprocv3.ImmediateResponse) *replyError {
	local := &replyError{status: int(r.GetStatus().GetCode()), header: http.Header{}, body: string(r.GetBody())}
	for _, h := range r.GetHeaders().GetSetHeaders() {
		local.header.Set(h.GetHeader().GetKey(), string(h.GetHeader().GetRawValue()))
	}
	return local
}

func (f *filter) headerMap(pseudo []string, header http.Header) *corev3.HeaderMap {
	m := new(corev3.HeaderMap)
	add := func(name, value string) {
		h := &corev3.HeaderValue{Key: strings.ToLower(name), RawValue: []byte(value)}
		if f.Old {
			h.Value, h.RawValue = value, nil
		}
		m.Headers = append(m.Headers, h)
	}
	for i := 0; i < len(pseudo); i += 2 {
		add(pseudo[i], pseudo[i+1])
	}
	for name, values := range header {
		for _, value := range values {
			add(name, value)
		}
	}
	return m
}

func (f *filter) headers(d *direction, p *part) *message {
	h := &extprocv3.HttpHeaders{Headers: f.headerMap(p.pseudo, p.header), EndOfStream: p.length == 0}
	if d.isRequest {
		return &message{Request: &extprocv3.ProcessingRequest_RequestHeaders{RequestHeaders: h}}
	}
	return &message{Request: &extprocv3.ProcessingRequest_ResponseHeaders{ResponseHeaders: h}}
}

func chunk(d *direction, data []byte, last bool) *message {
	b := &extprocv3.HttpBody{Body: data, EndOfStream: last}
	if d.isRequest {
		return &message{Request: &extprocv3.ProcessingRequest_RequestBody{RequestBody: b}}
	}
	return &message{Request: &extprocv3.ProcessingRequest_ResponseBody{ResponseBody: b}}
}

func (f *filter) trailerMessage(d *direction, p *part) *message {
	t := &extprocv3.HttpTrailers{Trailers: f.headerMap(nil, *p.trailer)}
	if d.isRequest {
		return &message{Request: &extprocv3.ProcessingRequest_RequestTrailers{RequestTrailers: t}}
	}
	return &message{Request: &extprocv3.ProcessingRequest_ResponseTrailers{ResponseTrailers: t}}
}
