package envoy

import (
	"net/http"
	"strconv"
	"strings"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	filterv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_proc/v3"
	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"

	"github.com/sidehook/sidehook/proxy/internal/capture"
)

type (
	message  = extprocv3.ProcessingRequest
	reply    = extprocv3.ProcessingResponse
	bodyMode = filterv3.ProcessingMode_BodySendMode
)

const (
	modeNone     = filterv3.ProcessingMode_NONE
	modeStreamed = filterv3.ProcessingMode_STREAMED
	modeBuffered = filterv3.ProcessingMode_BUFFERED
	modePartial  = filterv3.ProcessingMode_BUFFERED_PARTIAL
	modeDuplex   = filterv3.ProcessingMode_FULL_DUPLEX_STREAMED
)

// A head is one direction's headers.
type head struct {
	pseudo map[string]string // :path and the like
	header http.Header
	length int64 // of the body; -1 if unknown
}

func parseHead(h *extprocv3.HttpHeaders) head {
	all := h.GetHeaders().GetHeaders()
	parsed := head{pseudo: make(map[string]string, 4), header: make(http.Header, len(all)), length: -1}
	for _, field := range all {
		value := field.GetValue() // older Envoys
		if raw := field.GetRawValue(); len(raw) > 0 {
			value = string(raw)
		}
		if strings.HasPrefix(field.GetKey(), ":") {
			parsed.pseudo[field.GetKey()] = value
		} else {
			parsed.header.Add(field.GetKey(), value)
		}
	}
	if n, err := strconv.ParseInt(parsed.header.Get("Content-Length"), 10, 64); err == nil && n >= 0 {
		parsed.length = n
	}
	if h.GetEndOfStream() {
		parsed.length = 0
	}
	return parsed
}

// replyTo returns the reply that lets m's part of the exchange go on unchanged.
// In full duplex Envoy keeps no copy of a chunk, so the reply must carry it.
func replyTo(m *message, duplex bool) *reply {
	body := func(chunk *extprocv3.HttpBody) *extprocv3.BodyResponse {
		if !duplex {
			return &extprocv3.BodyResponse{}
		}
		echo := &extprocv3.StreamedBodyResponse{Body: chunk.GetBody(), EndOfStream: chunk.GetEndOfStream()}
		mutation := &extprocv3.BodyMutation{Mutation: &extprocv3.BodyMutation_StreamedResponse{StreamedResponse: echo}}
		return &extprocv3.BodyResponse{Response: &extprocv3.CommonResponse{BodyMutation: mutation}}
	}
	switch part := m.GetRequest().(type) {
	case *extprocv3.ProcessingRequest_RequestHeaders:
		return &reply{Response: &extprocv3.ProcessingResponse_RequestHeaders{RequestHeaders: &extprocv3.HeadersResponse{}}}
	case *extprocv3.ProcessingRequest_RequestBody:
		return &reply{Response: &extprocv3.ProcessingResponse_RequestBody{RequestBody: body(part.RequestBody)}}
	case *extprocv3.ProcessingRequest_RequestTrailers:
		return &reply{Response: &extprocv3.ProcessingResponse_RequestTrailers{RequestTrailers: &extprocv3.TrailersResponse{}}}
	case *extprocv3.ProcessingRequest_ResponseHeaders:
		return &reply{Response: &extprocv3.ProcessingResponse_ResponseHeaders{ResponseHeaders: &extprocv3.HeadersResponse{}}}
	case *extprocv3.ProcessingRequest_ResponseBody:
		return &reply{Response: &extprocv3.ProcessingResponse_ResponseBody{ResponseBody: body(part.ResponseBody)}}
	case *extprocv3.ProcessingRequest_ResponseTrailers:
		return &reply{Response: &extprocv3.ProcessingResponse_ResponseTrailers{ResponseTrailers: &extprocv3.TrailersResponse{}}}
	}
	return nil
}

// watching is the mode of an exchange whose outcome is wanted. Trailers are
// asked for because a body that has them ends with no other sign.
func watching(request, response bodyMode) *filterv3.ProcessingMode {
	return &filterv3.ProcessingMode{
		RequestHeaderMode: filterv3.ProcessingMode_SEND, ResponseHeaderMode: filterv3.ProcessingMode_SEND,
		RequestBodyMode: request, ResponseBodyMode: response,
		RequestTrailerMode: filterv3.ProcessingMode_SEND, ResponseTrailerMode: filterv3.ProcessingMode_SEND,
	}
}

var nothingMore = &filterv3.ProcessingMode{
	ResponseHeaderMode: filterv3.ProcessingMode_SKIP,
	RequestTrailerMode: filterv3.ProcessingMode_SKIP, ResponseTrailerMode: filterv3.ProcessingMode_SKIP,
}

func refusalReply(r *capture.Refusal) *reply {
	headers := new(extprocv3.HeaderMutation)
	for name, values := range r.Header() {
		headers.SetHeaders = append(headers.SetHeaders, &corev3.HeaderValueOption{
			Header:       &corev3.HeaderValue{Key: strings.ToLower(name), RawValue: []byte(values[0])},
			AppendAction: corev3.HeaderValueOption_OVERWRITE_IF_EXISTS_OR_ADD,
		})
	}
	return &reply{Response: &extprocv3.ProcessingResponse_ImmediateResponse{ImmediateResponse: &extprocv3.ImmediateResponse{
		Status: &typev3.HttpStatus{Code: typev3.StatusCode(r.Status)}, Headers: headers, Body: []byte(r.Text), Details: "sidehook_cannot_store",
	}}}
}
