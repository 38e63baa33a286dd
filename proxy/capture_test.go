package proxy_test

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/andybalholm/brotli"
	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/klauspost/compress/zstd"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/proxy"
)

func TestIntentPrecedesTheRequestAndCommitTheResponse(t *testing.T) {
	cms := newGate()
	r := start(t, proxy.Config{}, cms.serve)
	committing, synced := make(chan struct{}), make(chan struct{})
	r.box.OnCommit(func(outbox.Commit) error { close(committing); <-synced; return nil })
	c := r.dial(head("POST", "/items/1?nonce=s3cret", len(post)) + post)

	<-cms.arrived
	want := `{"rule":"save","method":"POST","path":"/items/1","key":"item/1","reason":"sidehook stopped before the outcome was stored"}`
	if open, _ := r.box.Intents(); len(open) != 1 || string(open[0].Data) != want {
		t.Errorf("intents when the CMS has the request: %+v", open)
	}
	close(cms.open)
	<-committing
	check(t, c.SetReadDeadline(time.Now().Add(brief.Std())))
	if _, err := c.reader.Peek(1); err == nil {
		t.Error("the response left before the commit")
	}
	ctx, cancel := context.WithTimeout(t.Context(), brief.Std())
	defer cancel()
	if r.Settled(ctx) == nil {
		t.Error("Settled did not wait for the commit")
	}
	close(synced)
	check(t, c.SetReadDeadline(time.Now().Add(testenv.Patience)))
	expectRead(t, c.expect(200), accepted)
	check(t, r.Settled(t.Context()))

	r.box.Expect(t, saved)
	e := r.box.Events()[0]
	if want := (outbox.Trail{Rule: "save", Method: "POST", Path: "/items/1", Status: 200}); !cmp.Equal(e.Trail, want) || e.Key != "item/1" || e.Origin != outbox.OriginRule {
		t.Errorf("event: %+v", e)
	}
	if r.RuleStats()["save"].Hits != 1 || strings.Contains(r.log.String(), "s3cret") {
		t.Errorf("stats: %+v", r.RuleStats())
	}
	r.expectMetric("sidehook_exchanges_total", "events", 1)
}

func TestRefusedWriteGivesNothing(t *testing.T) {
	r := start(t, proxy.Config{}, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, `{"ok":false}`) })
	r.do("POST", "/items/1", post).expect(t, 200)
	r.box.Expect(t)
}

func TestIgnoredRequestsStoreNothing(t *testing.T) {
	r := start(t, proxy.Config{}, accept)
	r.box.OnCommit(func(outbox.Commit) error { t.Error("a commit was made"); return nil })
	r.do("POST", "/items/1", `{"beat":true}`).expect(t, 200)
	if _, total := r.box.Intents(); total != 0 {
		t.Error("an intent was stored")
	}
}

func compress(t *testing.T, encoding, text string) string {
	var out bytes.Buffer
	zstdWriter, err := zstd.NewWriter(&out, zstd.WithEncoderConcurrency(1))
	check(t, err)
	w := map[string]io.WriteCloser{"gzip": gzip.NewWriter(&out), "deflate": zlib.NewWriter(&out), "br": brotli.NewWriter(&out), "zstd": zstdWriter}[encoding]
	fmt.Fprint(w, text)
	check(t, w.Close())
	return out.String()
}

func TestCompressedBodiesAreReadAndPassAsTheyCame(t *testing.T) {
	for _, encoding := range []string{"gzip", "deflate", "br", "zstd"} {
		t.Run(encoding, func(t *testing.T) {
			request, response := compress(t, encoding, post), compress(t, encoding, accepted)
			r := start(t, proxy.Config{}, func(w http.ResponseWriter, req *http.Request) {
				if got, _ := io.ReadAll(req.Body); string(got) != request {
					t.Error("the request body changed")
				}
				w.Header().Set("Content-Encoding", encoding)
				fmt.Fprint(w, response)
			})
			if r.do("POST", "/items/1", request, "Content-Encoding", encoding).body != response {
				t.Error("the response body changed")
			}
			r.box.Expect(t, saved)
		})
	}
}

func TestMatchedRequestIsNeverSentTwice(t *testing.T) {
	for name, c := range map[string]struct {
		method, target, body string
		headers              []string
	}{
		"GET":                  {"GET", "/touch/1", "", nil},
		"GET with a body":      {"GET", "/touch/1", post, nil},
		"idempotency key":      {"PUT", "/touch/1", "", []string{"Idempotency-Key", "k"}},
		"held body with a key": {"POST", "/items/1", post, []string{"X-Idempotency-Key", "k"}},
		"held body":            {"POST", "/items/1", post, nil},
	} {
		t.Run(name, func(t *testing.T) {
			var seen atomic.Int32
			r := start(t, proxy.Config{}, func(w http.ResponseWriter, req *http.Request) {
				if req.URL.Path != "/warm" {
					seen.Add(1)
					hangUp(w, req)
				}
			})
			r.do("GET", "/warm", "").expect(t, 200) // leaves a connection to reuse
			r.do(c.method, c.target, c.body, c.headers...).expect(t, 502)
			if seen.Load() != 1 {
				t.Errorf("the CMS got the request %d times", seen.Load())
			}
			r.expectNotice("broke after the request was sent")
		})
	}
}

func TestWritesShareAConnectionUntilItIsIdle(t *testing.T) {
	peer := func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.RemoteAddr) }
	r := start(t, proxy.Config{Timeouts: proxy.Timeouts{UpstreamIdle: proxy.Duration(time.Hour)}}, peer)
	first := r.do("PUT", "/touch/1", post).body
	if r.do("PUT", "/touch/1", "").body != first {
		t.Error("a write that cannot be replayed paid for a new connection")
	}
	r.config.Timeouts.UpstreamIdle = proxy.Duration(time.Millisecond)
	check(t, r.Reload(r.config, nil))
	first = r.do("GET", "/", "").body
	testenv.Wait(t, "a new connection", func() bool { return r.do("GET", "/", "").body != first })
}

func TestUnreachableCMSIsAKnownNonWrite(t *testing.T) {
	r := start(t, proxy.Config{Upstream: "http://" + testenv.FreeAddr(t)}, nil)
	r.do("POST", "/items/1", post).expect(t, 502)
	r.do("GET", "/", "").expect(t, 502)
	r.box.Expect(t)
	r.expectMetric("sidehook_exchanges_total", "unsent", 1)
	r.expectMetric("sidehook_upstream_errors_total", "", 2)
}

func TestResponseTimeoutIsAnUnknownOutcome(t *testing.T) {
	r := start(t, proxy.Config{Timeouts: proxy.Timeouts{Response: brief}}, newGate().serve)
	r.do("POST", "/items/1", post).expect(t, 504)
	r.expectNotice("timeouts.response")
}

func TestServerErrorIsAnUnknownOutcome(t *testing.T) {
	r := start(t, proxy.Config{}, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusGatewayTimeout) })
	r.do("PUT", "/touch/1", "").expect(t, 504)
	r.expectNotice("504")
}

func TestWriteIsFollowedAfterItsClientLeft(t *testing.T) {
	cms := newGate()
	r := start(t, proxy.Config{}, cms.serve)
	c := r.dial(head("POST", "/items/1", len(post)) + post)
	<-cms.arrived
	c.Close()
	time.Sleep(brief.Std()) // a chance to cancel the request wrongly
	close(cms.open)
	r.box.Await(t, 1)
	r.box.Expect(t, saved)
}

func TestResponseIsReadToItsEndAfterItsClientLeft(t *testing.T) {
	gone, wrote := make(chan struct{}), make(chan error, 1)
	r := start(t, proxy.Config{Capture: proxy.Capture{MaxBody: 64 << 20}}, func(w http.ResponseWriter, _ *http.Request) {
		w.(http.Flusher).Flush()
		<-gone
		_, err := w.Write(make([]byte, 32<<20)) // more than the sockets hold
		wrote <- err
	})
	c := r.dial(head("PUT", "/touch/1", 0))
	c.expect(200)
	c.Close()
	close(gone)
	check(t, <-wrote)
}

func TestFollowingHasAnEnd(t *testing.T) {
	cms := newGate()
	r := start(t, proxy.Config{Timeouts: proxy.Timeouts{Follow: brief}}, cms.serve)
	c := r.dial(head("PUT", "/touch/1", 0))
	<-cms.arrived
	c.Close()
	r.expectNotice("timeouts.follow")
}

func TestFullStore(t *testing.T) {
	var seen atomic.Int32
	cms := func(w http.ResponseWriter, r *http.Request) { seen.Add(1); accept(w, r) }
	r := start(t, proxy.Config{}, cms)
	r.box.SetFull(outbox.ErrFull)
	if a := r.do("POST", "/items/1", post).expect(t, 503); a.header.Get("Retry-After") == "" || seen.Load() != 0 {
		t.Errorf("headers %v; the CMS got %d requests", a.header, seen.Load())
	}
	r.expectMetric("sidehook_exchanges_total", "rejected", 1)
	r.do("GET", "/", "").expect(t, 200)
	r.do("POST", "/items/1", `{"beat":true}`).expect(t, 200)

	r.config.WhenFull = "pass"
	pass := start(t, r.config, nil)
	pass.box.SetFull(outbox.ErrFull)
	pass.do("POST", "/items/1", post).expect(t, 200)
	pass.box.Expect(t)
	pass.expectMetric("sidehook_exchanges_total", "uncaptured", 1)

	r.box.SetFull(nil)
	r.do("POST", "/items/1", post).expect(t, 200)
	r.box.Expect(t, saved)
}

func TestFailedCommitIsStoredLater(t *testing.T) {
	for name, c := range map[string]struct {
		whenFull, target string
		status           int
		event            string
	}{
		"the client is not told of success": {"reject", "/items/1", 500, saved},
		"unless the operator chose that":    {"pass", "/items/1", 200, saved},
		"or it is a login":                  {"reject", "/login", 200, "auth.login {}"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := start(t, proxy.Config{WhenFull: c.whenFull}, accept)
			r.box.OnCommit(func(outbox.Commit) error { return errors.New("input/output error") })
			if c.target == "/login" {
				r.box.SetFull(outbox.ErrFull)
			}
			r.do("POST", c.target, post).expect(t, c.status)
			r.do("POST", c.target, post).expect(t, c.status)
			r.expectMetric("sidehook_capture_gaps_total", "commit_failed", 2)
			r.box.OnCommit(nil)
			check(t, r.Settled(t.Context()))
			r.box.Expect(t, c.event, c.event)
		})
	}
}

func TestShutdownLeavesTheIntentOfAnUnstoredOutcome(t *testing.T) {
	r := start(t, proxy.Config{}, accept)
	r.box.OnCommit(func(outbox.Commit) error { return outbox.ErrFull })
	r.do("POST", "/items/1", post).expect(t, 500)
	check(t, r.Shutdown(t.Context()))
	if open, _ := r.box.Intents(); len(open) != 1 {
		t.Errorf("%d intents are open", len(open))
	}
	r.expectMetric("sidehook_capture_gaps_total", "commit_dropped", 1)
}

func TestEventsThatCannotBeStoredBecomeANotice(t *testing.T) {
	r := start(t, proxy.Config{}, accept)
	r.do("POST", "/items/1", `{"title":"`+strings.Repeat("x", outbox.MaxEventSize)+`"}`).expect(t, 200)
	r.expectNotice("900KiB")

	r = start(t, proxy.Config{}, accept)
	r.box.OnCommit(func(c outbox.Commit) error {
		if c.Events[0].Origin == outbox.OriginRule {
			return outbox.ErrTooLarge
		}
		return nil
	})
	r.do("POST", "/items/1", post).expect(t, 200)
	r.expectNotice("too large")
}

func TestRuleErrorLeavesTheResponseAlone(t *testing.T) {
	const page = "<p>s3cret"
	r := start(t, proxy.Config{}, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, page) })
	if a := r.do("POST", "/items/1", post).expect(t, 200); a.body != page {
		t.Errorf("body %q", a.body)
	}
	r.expectNotice("JSON")
	r.expectMetric("sidehook_rule_errors_total", "save", 1)
	if stat := r.RuleStats()["save"]; stat.Errors != 1 || !strings.Contains(stat.LastError, "JSON") {
		t.Errorf("stats: %+v", stat)
	}
	if log := r.log.String(); !strings.Contains(log, "a rule met an error") || strings.Contains(log, "s3cret") {
		t.Error("want the error logged, without the body")
	}
}

func TestOnlyAValidTraceparentIsKept(t *testing.T) {
	const valid = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"
	r := start(t, proxy.Config{}, accept)
	for _, value := range []string{valid, valid + "x", "00-00000000000000000000000000000000-00f067aa0ba902b7-01"} {
		r.do("PUT", "/touch/1", "", "Traceparent", value).expect(t, 200)
	}
	if e := r.box.Events(); e[0].Traceparent != valid || e[1].Traceparent != "" || e[2].Traceparent != "" {
		t.Errorf("events: %+v", e)
	}
}

func TestMissesHoldNamesOnly(t *testing.T) {
	r := start(t, proxy.Config{}, func(w http.ResponseWriter, req *http.Request) {
		_, _ = io.Copy(io.Discard, req.Body)
		fmt.Fprint(w, `{"ok":false}`)
	})
	r.do("GET", "/page", "")
	r.do("POST", "/items/1", `{"beat":true}`)
	r.do("POST", "/shop?do=buy&s3cret", "sku[]=1&pass=hunter2&a%40b.test=1", "Content-Type", "application/x-www-form-urlencoded")
	r.do("POST", "/items/1", post)
	r.mu.Lock()
	defer r.mu.Unlock()
	want := []proxy.Miss{
		{Method: "POST", Path: "/shop", Query: []string{"do"}, Fields: []string{"sku[]", "pass"}, Body: "form", Status: 200},
		{Method: "POST", Path: "/items/1", Fields: []string{"title"}, Body: "json", Status: 200, Rule: "save"},
	}
	if diff := cmp.Diff(want, r.misses, cmpopts.IgnoreFields(proxy.Miss{}, "Time", "Reason")); diff != "" {
		t.Fatal(diff)
	}
	if r.misses[0].Reason != "no rule matches" || !strings.Contains(r.misses[1].Reason, `response.json("ok")`) {
		t.Errorf("reasons: %+v", r.misses)
	}
}
