package envoy

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	filterv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_proc/v3"

	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/test/fakeenvoy"
)

func withModes(request, response bodyMode, override bool) func(*fakeenvoy.Config) {
	return func(c *fakeenvoy.Config) {
		c.Filter.ProcessingMode, c.Filter.AllowModeOverride = watching(request, response), override
	}
}

// setups are the filter configs under which every write gives its events.
func setups() map[string]func(*fakeenvoy.Config) {
	all := map[string]func(*fakeenvoy.Config){
		"generated":           nil,
		"generated, old":      func(c *fakeenvoy.Config) { c.Old = true },
		"STREAMED, old":       func(c *fakeenvoy.Config) { withModes(modeStreamed, modeStreamed, false)(c); c.Old = true },
		"BUFFERED, old":       func(c *fakeenvoy.Config) { withModes(modeBuffered, modeBuffered, false)(c); c.Old = true },
		"STREAMED, overrides": withModes(modeStreamed, modeStreamed, true),
		"BUFFERED, overrides": withModes(modeBuffered, modeBuffered, true),
		"STREAMED, with length": func(c *fakeenvoy.Config) {
			withModes(modeStreamed, modeStreamed, false)(c)
			c.Filter.AllowContentLengthHeader = true
		},
	}
	modes := []bodyMode{modeStreamed, modeBuffered, modePartial, modeDuplex}
	for _, request := range modes {
		for _, response := range modes {
			all[fmt.Sprint(request, "+", response)] = withModes(request, response, false)
		}
	}
	return all
}

func TestEveryBodyMode(t *testing.T) {
	for name, setup := range setups() {
		t.Run(name, func(t *testing.T) {
			var r *rig
			var intents atomic.Int32
			r = start(t, Config{}, proxy.Config{}, func(w http.ResponseWriter, req *http.Request) {
				body, _ := io.ReadAll(req.Body)
				if strings.HasPrefix(string(body), post) && req.URL.Path == "/items/1" {
					open, _ := r.box.Intents()
					intents.Add(int32(len(open)))
				}
				if req.Trailer != nil {
					w.Header().Set("Trailer", "Sum")
					defer w.Header().Set("Sum", "2")
				} else {
					w.Header().Set("Content-Length", strconv.Itoa(max(len(body), len(accepted))))
				}
				fmt.Fprint(w, padded(accepted, max(len(body), len(accepted))))
			})
			e := r.envoy(setup)
			// A slow commit shows up a response that did not wait for it.
			r.box.OnCommit(func(outbox.Commit) error { time.Sleep(5 * time.Millisecond); return nil })
			const large = 200 << 10
			r.send(e, "POST", "/other", padded(post, large), "200 "+padded(accepted, large))
			r.send(e, "POST", "/items/1", `{"beat":true}`, "200 "+accepted)
			r.send(e, "POST", "/items/1", post, "200 "+accepted)
			r.box.Expect(t, saved)
			r.send(e, "POST", "/items/1", padded(post, large), "200 "+padded(accepted, large))
			r.box.Expect(t, saved, saved)

			trailed := newRequest(t.Context(), e, "POST", "/items/1", post)
			trailed.ContentLength, trailed.Trailer = -1, http.Header{"Sum": {"1"}}
			if got := do(trailed); got != "200 "+accepted {
				t.Errorf("with trailers: %q", got)
			}
			r.send(e, "DELETE", "/items/1", "", "200 ")
			r.box.Expect(t, saved, saved, saved, `item.deleted {"old":7}`)
			if intents.Load() != 3 || strings.Contains(r.log.String(), "level=ERROR") {
				t.Errorf("%d of 3 writes had an intent when the CMS got them", intents.Load())
			}

			r.box.SetFull(outbox.ErrFull)
			r.send(e, "POST", "/items/1", post, "503 Your change was not saved")
			r.send(e, "GET", "/", "", "200 ")
		})
	}
}

func TestOnlyWhatRulesReadIsAskedFor(t *testing.T) {
	r := start(t, Config{}, proxy.Config{}, func(w http.ResponseWriter, req *http.Request) {
		if req.ContentLength < 0 {
			t.Error("the CMS lost Content-Length")
		}
		accept(w, req)
	})
	e := r.envoy(nil)
	for _, c := range []struct {
		method, target, body string
		messages, bytes      int
	}{
		{"POST", "/other", post, 1, 0},
		{"PUT", "/touch/1", post, 2, 0},
		{"POST", "/items/1", `{"beat":true}`, 2, len(`{"beat":true}`)},
		{"POST", "/items/1", post, 4, len(post + accepted)},
	} {
		r.send(e, c.method, c.target, c.body, "200 ")
		if messages, bytes := e.Messages.Swap(0), e.BodyBytes.Swap(0); messages != int64(c.messages) || bytes != int64(c.bytes) {
			t.Errorf("%s %s took %d messages with %d body bytes", c.method, c.target, messages, bytes)
		}
	}
}

func TestUploadPastEveryLimit(t *testing.T) {
	body := "--b\r\nContent-Disposition: form-data; name=f; filename=a.bin\r\n\r\n" + strings.Repeat("x", 1<<20) +
		"\r\n--b\r\nContent-Disposition: form-data; name=caption\r\n\r\nA cat\r\n--b--\r\n"
	for name, setup := range map[string]func(*fakeenvoy.Config){"generated": nil, "duplex": withModes(modeDuplex, modeDuplex, false)} {
		t.Run(name, func(t *testing.T) {
			r := start(t, Config{}, proxy.Config{Capture: proxy.Capture{MaxBody: 100 << 10}}, func(w http.ResponseWriter, req *http.Request) {
				got, _ := io.ReadAll(req.Body)
				fmt.Fprint(w, string(got) == body)
			})
			req := newRequest(t.Context(), r.envoy(setup), "POST", "/upload", body)
			req.Header.Set("Content-Type", "multipart/form-data; boundary=b")
			if got := do(req); got != "200 true" {
				t.Error(got)
			}
			r.box.Expect(t, `media.uploaded {"caption":"A cat"}`)
		})
	}
}

func TestResponsePastEnvoysBufferPassesWithANotice(t *testing.T) {
	page := padded(accepted, 100<<10)
	r := start(t, Config{}, proxy.Config{}, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, page) })
	r.send(r.envoy(func(c *fakeenvoy.Config) { c.BufferLimit = smallestBuffer }), "POST", "/items/1", post, "200 "+page)
	if len(r.box.Events()) == 0 {
		t.Error("the response came before the commit")
	}
	r.expectNotice("cut off")
}

func TestEndlessResponsesFlow(t *testing.T) {
	for kind, setup := range map[string]func(*fakeenvoy.Config){"text/event-stream": nil, "application/x-ndjson": withModes(modeDuplex, modeDuplex, false)} {
		t.Run(kind, func(t *testing.T) {
			site := proxy.Config{Timeouts: proxy.Timeouts{Hold: proxy.Duration(50 * time.Millisecond)}}
			more := make(chan struct{})
			r := start(t, Config{}, site, func(w http.ResponseWriter, req *http.Request) {
				w.Header().Set("Content-Type", kind)
				accept(w, req)
				w.(http.Flusher).Flush()
				<-more
				fmt.Fprint(w, "end")
			})
			res, err := client.Do(newRequest(t.Context(), r.envoy(setup), "POST", "/items/1", post))
			close(more)
			check(t, err)
			defer res.Body.Close()
			if body, err := io.ReadAll(res.Body); string(body) != accepted+"end" {
				t.Errorf("read %q, %v", body, err)
			}
			r.expectNotice("cut off")
		})
	}
}

func TestStreamCutShortIsAnUnknownOutcome(t *testing.T) {
	t.Run("the client leaves", func(t *testing.T) {
		ctx, leave := context.WithCancel(t.Context())
		defer leave()
		r := start(t, Config{}, proxy.Config{}, func(_ http.ResponseWriter, req *http.Request) {
			_, _ = io.Copy(io.Discard, req.Body)
			leave()
			<-req.Context().Done()
		})
		do(newRequest(ctx, r.envoy(nil), "POST", "/items/1", post))
		r.expectNotice("Envoy ended the stream")
	})
	for old, reason := range map[bool]string{false: "Envoy ended the stream", true: "older Envoy"} {
		t.Run("the CMS resets: "+reason, func(t *testing.T) {
			r := start(t, Config{}, proxy.Config{}, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
			r.send(r.envoy(func(c *fakeenvoy.Config) { c.Old = old }), "POST", "/items/1", post, "503 upstream")
			r.expectNotice(reason)
		})
	}
}

func TestFailedCommitWithholdsSuccess(t *testing.T) {
	r := start(t, Config{}, proxy.Config{}, accept)
	r.box.OnCommit(func(outbox.Commit) error { return io.ErrShortWrite })
	r.send(r.envoy(nil), "POST", "/items/1", post, "500 Your change was probably saved")
}

func TestMisconfiguredFilterIsNamedInTheLog(t *testing.T) {
	for want, c := range map[string]struct {
		change func(*fakeenvoy.Config)
		answer string
		notice bool
	}{
		"set allow_mode_override": {withModes(modeNone, modeNone, false), "200 ", true},
		"before a response body":  {withModes(modeStreamed, modeNone, false), "200 ", true},
		"set both body modes":     {withModes(modeDuplex, modeNone, true), "200 ", true},
		"observability_mode":      {func(c *fakeenvoy.Config) { c.Filter.ObservabilityMode = true }, "500 ", false},
		"not for HTTP bodies":     {withModes(filterv3.ProcessingMode_GRPC, modeNone, true), "500 ", false},
		"set request_header_mode": {func(c *fakeenvoy.Config) { c.Filter.ProcessingMode.RequestHeaderMode = filterv3.ProcessingMode_SKIP }, "200 ", false},
	} {
		t.Run(want, func(t *testing.T) {
			r := start(t, Config{}, proxy.Config{}, accept)
			r.send(r.envoy(c.change), "POST", "/items/1", post, c.answer)
			if r.awaitLog(want); c.notice {
				r.expectNotice("cut off")
			}
		})
	}
}
