package envoy

import (
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	filterv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_proc/v3"
	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sidehook/sidehook/proxy/internal/capture"
)

// processor speaks ext_proc. What the messages mean is in exchange.go.
type processor struct {
	extprocv3.UnimplementedExternalProcessorServer
	flow   *capture.Flow
	faults *faults
}

// A stream is one exchange as Envoy shows it.
type stream struct {
	*processor
	grpc extprocv3.ExternalProcessor_ProcessServer
	// next is set while a Recv is under way that outlasted its deadline.
	next chan received

	request, response direction
	exchange          *capture.Exchange // nil unless one is watched or may yet be
	refusal           *capture.Refusal
	deadline          time.Time // for the end of a held response
}

// A direction is the request or the response.
type direction struct {
	// configured is the body mode in Envoy's own config. Older Envoys do not tell.
	configured bodyMode
	told       bool
	// asked is the mode we chose. Envoy may have ignored that, and does not say.
	asked bodyMode

	began   bool
	kept    *capture.Copy
	holding bool // the rules wait for more of the body
	chunks  int
	queue   []*reply // in full duplex, what is withheld while holding
}

func (d *direction) duplex() bool { return d.configured == modeDuplex }

func (s *stream) duplex() bool { return s.request.duplex() || s.response.duplex() }

// Process handles one exchange. Ending the stream without an error tells Envoy to carry on alone.
func (p *processor) Process(grpc extprocv3.ExternalProcessor_ProcessServer) (err error) {
	s := &stream{processor: p, grpc: grpc}
	defer func() {
		// Unlike net/http, gRPC would let a panic end the process.
		if cause := recover(); cause != nil {
			p.faults.log.Error("the Envoy front panicked; please report this", "kind", fmt.Sprintf("%T", cause), "stack", string(debug.Stack()))
			err = status.Error(codes.Internal, "sidehook failed")
		}
	}()
	defer s.close()
	for first := true; first || s.hasWork(); first = false {
		m, err := s.receive()
		switch {
		case errors.Is(err, errHoldLimit):
			s.finish()
			err = s.flush(&s.response)
		case err != nil:
			return nil //nolint:nilerr // Envoy cancels streams that ended well too, and nobody is left to tell
		case first:
			if err := s.accept(m); err != nil {
				return err
			}
			fallthrough
		default:
			err = s.handle(m)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// hasWork is true to the end in full duplex, where leaving would lose the
// chunks that are on their way to us.
func (s *stream) hasWork() bool {
	return s.refusal == nil && (s.exchange != nil || s.duplex())
}

// accept reads the filter's settings from the first message.
func (s *stream) accept(m *message) error {
	if config := m.GetProtocolConfig(); config != nil {
		s.request = direction{configured: config.GetRequestBodyMode(), told: true}
		s.response = direction{configured: config.GetResponseBodyMode(), told: true}
	}
	var problem string
	switch {
	case m.GetObservabilityMode():
		problem = "observability_mode does not wait for events to be stored: turn it off"
	case max(s.request.configured, s.response.configured) >= filterv3.ProcessingMode_GRPC:
		problem = "its body mode is not for HTTP bodies: set request_body_mode and response_body_mode to NONE"
	default:
		return nil
	}
	s.faults.report("refused_mode", "refused a stream from Envoy's ext_proc filter", "problem", problem)
	return status.Error(codes.FailedPrecondition, problem)
}

type received struct {
	*message
	err error
}

var errHoldLimit = errors.New("the response was held for as long as allowed")

// receive returns the next message. Only in full duplex can it give up on a
// response's end: in the other modes it is Envoy that holds the bytes.
func (s *stream) receive() (*message, error) {
	var limit <-chan time.Time
	if s.response.holding && s.response.duplex() {
		limit = time.After(time.Until(s.deadline))
	} else if s.next == nil {
		return s.grpc.Recv()
	}
	if s.next == nil {
		next := make(chan received, 1)
		s.next = next
		go func() {
			m, err := s.grpc.Recv() // ends with the stream
			next <- received{m, err}
		}()
	}
	select {
	case r := <-s.next:
		s.next = nil
		return r.message, r.err
	case <-limit:
		return nil, errHoldLimit
	}
}

// handle does what m calls for, and only then replies to it.
func (s *stream) handle(m *message) error {
	var override *filterv3.ProcessingMode
	d := &s.request
	switch part := m.GetRequest().(type) {
	case *extprocv3.ProcessingRequest_RequestHeaders:
		override = s.requestHeaders(parseHead(part.RequestHeaders))
	case *extprocv3.ProcessingRequest_RequestBody:
		s.requestBody(part.RequestBody)
	case *extprocv3.ProcessingRequest_RequestTrailers:
		s.requestBody(endOfBody)
	case *extprocv3.ProcessingRequest_ResponseHeaders:
		d, override = &s.response, s.responseHeaders(parseHead(part.ResponseHeaders))
	case *extprocv3.ProcessingRequest_ResponseBody:
		d = &s.response
		s.responseBody(part.ResponseBody)
	case *extprocv3.ProcessingRequest_ResponseTrailers:
		d = &s.response
		s.responseBody(endOfBody)
	default:
		return nil // such as a flow-control update, which takes no reply
	}
	r := replyTo(m, d.duplex())
	if !s.duplex() {
		r.ModeOverride = override
	}
	d.queue = append(d.queue, r)
	return s.flush(d)
}

var endOfBody = &extprocv3.HttpBody{EndOfStream: true}

func (s *stream) flush(d *direction) error {
	if s.refusal != nil {
		return s.grpc.Send(refusalReply(s.refusal))
	}
	if d.holding && d.duplex() {
		return nil
	}
	queue := d.queue
	d.queue = nil
	for _, r := range queue {
		if err := s.grpc.Send(r); err != nil {
			return err
		}
	}
	return nil
}
