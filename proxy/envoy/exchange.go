package envoy

import (
	"cmp"
	"io"
	"net/http"
	"strconv"
	"time"

	filterv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_proc/v3"
	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"

	"github.com/sidehook/sidehook/rules"
)

const (
	// smallestBuffer is the lowest buffer limit in common use, Envoy Gateway's.
	smallestBuffer = 32 << 10
	// usualBuffer is Envoy's default limit. No streamed chunk comes near it.
	usualBuffer = 1 << 20
)

func (s *stream) requestHeaders(h head) *filterv3.ProcessingMode {
	if s.request.began {
		return nil
	}
	s.request.began = true
	request := rules.Request{
		Method: h.pseudo[":method"], Target: h.pseudo[":path"], Host: cmp.Or(h.pseudo[":authority"], h.header.Get("Host")), Header: h.header,
	}
	if request.Method == "" || request.Target == "" && request.Method != http.MethodConnect {
		s.faults.report("no_request", "a request passed unobserved, as Envoy sent no :method or :path: check the filter's forward_rules")
		return nothingMore
	}
	if request.Method == http.MethodGet && h.header["Upgrade"] != nil {
		h.length = 0 // what follows is no body, and starts only after the response
	}
	if s.exchange = s.flow.Begin(request, h.length); s.exchange == nil {
		if glance := s.flow.Glance(request); glance != nil {
			glance.Report(0)
		}
		return nothingMore
	}
	if d := &s.request; s.exchange.Request != nil && h.length != 0 {
		d.kept, d.holding, d.asked = s.exchange.Request, true, d.requestMode(h.length)
	} else if s.admit(); s.exchange == nil {
		return nothingMore
	}
	return watching(s.request.asked, modeNone)
}

// requestMode chooses how to be sent a request body. Buffering keeps even the
// headers from the CMS until the intent is stored, but shows only what fits.
func (d *direction) requestMode(length int64) bodyMode {
	switch {
	case d.configured != modeNone:
		return d.configured // so it does not matter whether Envoy obeys
	case length > 0 && length <= smallestBuffer:
		return modePartial
	}
	return modeStreamed
}

// requestBody admits the request before the reply that would complete it at the CMS.
func (s *stream) requestBody(chunk *extprocv3.HttpBody) {
	if d := &s.request; s.exchange != nil && d.kept != nil && !d.add(chunk) && d.holding {
		s.admit()
	}
}

// add gives a chunk to the rules' copy, and reports whether more is worth waiting for.
func (d *direction) add(chunk *extprocv3.HttpBody) (more bool) {
	size, last := len(chunk.GetBody()), chunk.GetEndOfStream()
	if d.chunks++; d.chunks == 1 && size == 0 && chunk == endOfBody {
		return false // trailers, after a body that we were not shown
	}
	buffered := d.asked == modeBuffered || d.asked == modePartial
	// A buffered body is one message, but we may have asked for that in vain.
	only := buffered && (d.told && d.configured != modeStreamed && !d.duplex() || size >= usualBuffer)
	// Short of the buffer limit, only trailers can be what follows.
	if last || only && (d.asked == modeBuffered || size < smallestBuffer/2) {
		return d.kept.Add(chunk.GetBody(), io.EOF)
	}
	if only { // the rest passes unseen, so trailers must not make this seem whole
		return d.kept.Add(chunk.GetBody(), io.ErrUnexpectedEOF)
	}
	return d.kept.Add(chunk.GetBody(), nil)
}

func (s *stream) admit() {
	s.request.holding = false
	if s.refusal = s.exchange.Admit(); !s.exchange.Watched() {
		s.finish()
	}
}

func (s *stream) responseHeaders(h head) *filterv3.ProcessingMode {
	if !s.request.began {
		s.faults.report("no_request", "Envoy sent a response without its request: unless it was an error page of Envoy's own, set request_header_mode to SEND")
	}
	if s.exchange == nil || s.response.began {
		return nothingMore
	}
	d := &s.response
	d.began = true
	disobeyed := s.admitLate()
	status, _ := strconv.Atoi(h.pseudo[":status"])
	if status == http.StatusServiceUnavailable && !d.told {
		s.exchange.Fail("the answer was 503, which an older Envoy also gives when the CMS's connection breaks")
	}
	if d.kept = s.exchange.Respond(status, h.header, h.length); d.kept == nil || d.configured == modeNone && (disobeyed || s.fixedModes()) {
		s.finish()
		return nothingMore
	}
	// Only buffering keeps the status from the client until the commit.
	d.holding, d.asked, s.deadline = true, modePartial, time.Now().Add(s.exchange.HoldLimit())
	if d.configured == modeBuffered {
		d.asked = modeBuffered
	}
	return watching(s.request.asked, d.asked)
}

// fixedModes reports, to the operator too, that a body that is not configured cannot be asked for.
func (s *stream) fixedModes() bool {
	if s.duplex() {
		s.faults.report("no_body", "Envoy did not send a body that a rule needs: full duplex allows no overrides, so set both body modes in the ext_proc filter")
	}
	return s.duplex()
}

// admitLate deals with a request that got past us while we waited for its body.
// It reports whether that proves that Envoy ignores mode overrides.
func (s *stream) admitLate() (disobeyed bool) {
	d := &s.request
	if !d.holding {
		return false
	}
	d.holding = false
	s.exchange.AdmitLate()
	if disobeyed = s.response.began && d.asked == modePartial && d.chunks == 0; disobeyed && !s.fixedModes() {
		s.faults.report("no_body", "Envoy did not send a request body that a rule needs: set allow_mode_override to true in the ext_proc filter")
	}
	return disobeyed
}

// responseBody commits before the reply that would complete the response at the client.
func (s *stream) responseBody(chunk *extprocv3.HttpBody) {
	if d := &s.response; d.holding && !d.add(chunk) {
		s.finish()
	}
}

func (s *stream) finish() {
	x := s.exchange
	s.exchange, s.response.holding = nil, false
	defer x.Close()
	s.refusal = cmp.Or(s.refusal, x.Finish())
}

// close settles an exchange whose stream was cut short.
func (s *stream) close() {
	x := s.exchange
	if x == nil {
		return
	}
	defer x.Close()
	if !s.response.began {
		s.admitLate()
		x.Fail("Envoy ended the stream before the CMS answered: the client left, or the CMS could not be reached or timed out")
		return
	}
	if s.response.chunks == 0 {
		s.faults.report("no_body", "the stream ended before a response body that a rule needs: unless the client left, set allow_mode_override to true in the ext_proc filter")
	}
	x.Finish() // with the status and what there is of the body
}
