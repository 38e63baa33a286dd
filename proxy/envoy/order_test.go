package envoy

import (
	"context"
	"errors"
	"io"
	"strconv"
	"strings"
	"testing"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/proxy"
)

func headersOf(pairs ...string) *extprocv3.HttpHeaders {
	h := &extprocv3.HttpHeaders{Headers: new(corev3.HeaderMap)}
	for i := 0; i < len(pairs); i += 2 {
		h.Headers.Headers = append(h.Headers.Headers, &corev3.HeaderValue{Key: pairs[i], RawValue: []byte(pairs[i+1])})
	}
	return h
}

func requestHead(mode bodyMode, path string, pairs ...string) *message {
	return &message{
		ProtocolConfig: &extprocv3.ProtocolConfiguration{RequestBodyMode: mode, ResponseBodyMode: mode},
		Request:        &extprocv3.ProcessingRequest_RequestHeaders{RequestHeaders: headersOf(append(pairs, ":method", "POST", ":path", path)...)},
	}
}

func responseHead(pairs ...string) *message {
	return &message{Request: &extprocv3.ProcessingRequest_ResponseHeaders{ResponseHeaders: headersOf(append(pairs, ":status", "200")...)}}
}

func requestChunk(text string, last bool) *message {
	return &message{Request: &extprocv3.ProcessingRequest_RequestBody{RequestBody: &extprocv3.HttpBody{Body: []byte(text), EndOfStream: last}}}
}

func responseChunk(text string, last bool) *message {
	return &message{Request: &extprocv3.ProcessingRequest_ResponseBody{ResponseBody: &extprocv3.HttpBody{Body: []byte(text), EndOfStream: last}}}
}

var (
	requestTrailers  = &message{Request: &extprocv3.ProcessingRequest_RequestTrailers{}}
	responseTrailers = &message{Request: &extprocv3.ProcessingRequest_ResponseTrailers{}}
)

func kindOf(m protoreflect.ProtoMessage, oneof protoreflect.Name) protoreflect.Name {
	r := m.ProtoReflect()
	return r.WhichOneof(r.Descriptor().Oneofs().ByName(oneof)).Name()
}

// The stand-in waits for each reply. Here all messages are sent before any is read.
func TestPipelinedAndInterleavedMessages(t *testing.T) {
	const item, length = "/items/1", "content-length"
	postSize, acceptedSize := strconv.Itoa(len(post)), strconv.Itoa(len(accepted))
	form := []string{"content-type", "application/x-www-form-urlencoded"}
	prefix := "filler=" + strings.Repeat("x", smallestBuffer) + "&caption=A+c"
	const incomplete = `media.uploaded {"incomplete":true}`
	for name, c := range map[string]struct {
		messages []*message
		replies  int // before sidehook ends the stream
		want     string
	}{
		"empty chunks, and an empty last one": {[]*message{
			requestHead(modeStreamed, item), requestChunk(post[:5], false), requestChunk("", false), requestChunk(post[5:], false), requestChunk("", true),
			responseHead(), responseChunk("", false), responseChunk(accepted, false), responseChunk("", true),
		}, 9, saved},
		"both ends count bytes before the last chunk": {[]*message{
			requestHead(modeStreamed, item, length, postSize), requestChunk(post, false),
			responseHead(length, acceptedSize), requestChunk("", true), responseChunk(accepted, false), responseChunk("", true),
		}, 5, saved},
		"a response before the end of the upload": {[]*message{
			requestHead(modeStreamed, item), requestChunk(post[:5], false),
			responseHead(), responseChunk(accepted[:5], false), requestChunk(post[5:], true), responseChunk(accepted[5:], true),
		}, 6, saved},
		"trailers end both": {[]*message{
			requestHead(modeStreamed, item), requestChunk(post, false), requestTrailers, responseHead(), responseChunk(accepted, false), responseTrailers,
		}, 6, saved},
		"trailers do not make a prefix whole": {[]*message{
			requestHead(modePartial, "/upload", form...), requestChunk(prefix, false), requestTrailers, responseHead(),
		}, 4, incomplete},
		"nor does a small buffer": {[]*message{
			requestHead(modePartial, "/upload", append(form, length, "99")...), requestChunk("caption=A+c", false), responseHead(),
		}, 3, incomplete},
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, Config{}, proxy.Config{}, accept)
			ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
			defer cancel()
			stream, err := extprocv3.NewExternalProcessorClient(r.dial(nil)).Process(ctx)
			check(t, err)
			for _, m := range c.messages {
				_ = stream.Send(m) // Recv tells why the stream ended
			}
			for i, m := range c.messages[:c.replies] {
				got, err := stream.Recv()
				if check(t, err); kindOf(got, "response") != kindOf(m, "request") {
					t.Fatalf("message %d, %s, was answered with %v", i, kindOf(m, "request"), got)
				}
			}
			r.box.Expect(t, c.want)
			if got, err := stream.Recv(); !errors.Is(err, io.EOF) {
				t.Errorf("in place of the stream's end came %v, %v", got, err)
			}
		})
	}
}
