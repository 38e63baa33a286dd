package proxy_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/proxy/internal/proxytest"
)

// padded returns a JSON object of size bytes.
func padded(object string, size int) string { return object + strings.Repeat(" ", size-len(object)) }

func TestUnmatchedBodiesStreamBothWays(t *testing.T) {
	r := start(t, proxy.Config{}, func(w http.ResponseWriter, req *http.Request) {
		control := http.NewResponseController(w)
		_ = control.EnableFullDuplex()
		w.Header().Set("Content-Length", "8")
		for range 2 {
			_, _ = io.CopyN(w, req.Body, 4)
			_ = control.Flush()
		}
	})
	c := r.dial("POST /echo HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nping\r\n")
	body := c.expect(200)
	expectRead(t, body, "ping")
	fmt.Fprint(c, "4\r\npong\r\n0\r\n\r\n")
	expectRead(t, body, "pong")
}

func TestBodiesAroundTheLimit(t *testing.T) {
	const limit = 100 << 10
	for _, size := range []int{100, 64 << 10, 64<<10 + 1, limit, limit + 1, 5 * limit} {
		for _, chunked := range []bool{false, true} {
			t.Run(fmt.Sprint(size, chunked), func(t *testing.T) {
				request, response := padded(post, size), padded(accepted, size)
				r := start(t, proxy.Config{Capture: proxy.Capture{MaxBody: limit}}, func(w http.ResponseWriter, req *http.Request) {
					if got, _ := io.ReadAll(req.Body); string(got) != request {
						t.Errorf("the CMS got %d bytes", len(got))
					}
					if !chunked {
						w.Header().Set("Content-Length", fmt.Sprint(size))
					}
					fmt.Fprint(w, response)
				})
				raw := head("POST", "/items/1", size) + request
				if chunked {
					raw = fmt.Sprintf("POST /items/1 HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n", size, request)
				}
				if got, err := io.ReadAll(r.dial(raw).expect(200)); string(got) != response {
					t.Errorf("the client got %d bytes, %v", len(got), err)
				}
				if size <= limit {
					r.box.Expect(t, saved)
				} else {
					r.expectNotice("body")
					r.expectMetric("sidehook_capture_gaps_total", "body_size", 1)
				}
				testenv.Wait(t, "the memory's return", func() bool { return r.metric("sidehook_capture_memory_bytes", "") == 0 })
			})
		}
	}
}

func TestFieldAfterAHugeFile(t *testing.T) {
	r := start(t, proxy.Config{Capture: proxy.Capture{MaxBody: 100 << 10}}, accept)
	body := "--b\r\nContent-Disposition: form-data; name=f; filename=a.bin\r\n\r\n" + strings.Repeat("x", 2<<20) +
		"\r\n--b\r\nContent-Disposition: form-data; name=caption\r\n\r\nA cat\r\n--b--\r\n"
	r.do("POST", "/upload", body, "Content-Type", "multipart/form-data; boundary=b").expect(t, 200)
	r.box.Expect(t, `media.uploaded {"caption":"A cat"}`)
	r.expectMetric("sidehook_capture_gaps_total", "", 0)
}

func TestLargeWritesTakeTurnsWithinMaxMemory(t *testing.T) {
	const size, writers = 256 << 10, 8
	var r *rig
	ready := make(chan struct{})
	r = start(t, proxy.Config{Capture: proxy.Capture{MaxBody: size, MaxMemory: 2 * size}}, func(w http.ResponseWriter, req *http.Request) {
		<-ready
		if used := r.metric("sidehook_capture_memory_bytes", ""); used == 0 || used > 2*size {
			t.Errorf("%v bytes are in use", used)
		}
		accept(w, req)
	})
	close(ready)
	var all sync.WaitGroup
	var want []string
	for range writers {
		all.Go(func() { r.do("POST", "/items/1", padded(post, size)) })
		want = append(want, saved)
	}
	all.Wait()
	r.box.Expect(t, want...)
}

func TestSlowUploadsCannotStarveOtherWrites(t *testing.T) {
	t.Parallel()
	const size = 256 << 10
	r := start(t, proxy.Config{Capture: proxy.Capture{MaxBody: size, MaxMemory: size}}, accept)
	r.dial(head("POST", "/items/2", size) + padded(post, size-1))
	testenv.Wait(t, "the memory to be taken", func() bool { return r.metric("sidehook_capture_memory_bytes", "") > 0 })

	r.do("POST", "/items/1", post).expect(t, 200)
	r.box.Expect(t, saved)
	r.do("POST", "/items/1", padded(post, size)).expect(t, 200)
	r.expectMetric("sidehook_capture_gaps_total", "memory", 1)
	if events := r.box.Events(); len(events) < 2 {
		t.Error("the large write left no trace")
	}
}

func TestSlowResponseIsHeldOnlySoLong(t *testing.T) {
	more := make(chan struct{})
	r := start(t, proxy.Config{Timeouts: proxy.Timeouts{Hold: brief}}, func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, "10%")
		w.(http.Flusher).Flush()
		<-more
		fmt.Fprint(w, "100%")
	})
	body := r.dial(head("POST", "/items/1", len(post)) + post).expect(200)
	expectRead(t, body, "10%")
	r.expectNotice("cut off")
	close(more)
	if rest, err := io.ReadAll(body); string(rest) != "100%" {
		t.Errorf("then read %q, %v", rest, err)
	}
}

func TestResponseThatBreaksOffDoesSoForTheClientToo(t *testing.T) {
	r := start(t, proxy.Config{}, func(w http.ResponseWriter, req *http.Request) {
		fmt.Fprint(w, accepted)
		w.(http.Flusher).Flush()
		hangUp(w, req)
	})
	if got, err := io.ReadAll(r.dial(head("POST", "/items/1", len(post)) + post).expect(200)); string(got) != accepted || err == nil {
		t.Errorf("read %q, %v", got, err)
	}
	r.expectNotice("cut off")
}

func TestEarlyRefusalOfAnUploadReachesTheClient(t *testing.T) {
	r := start(t, proxy.Config{}, func(w http.ResponseWriter, _ *http.Request) {
		c, _, _ := http.NewResponseController(w).Hijack()
		fmt.Fprint(c, "HTTP/1.1 413 Too Large\r\nContent-Length: 3\r\n\r\nbig")
		c.Close()
	})
	for range 10 {
		for _, target := range []string{"/upload", "/other"} {
			c := r.dial(head("POST", target, 1<<30))
			go func() {
				for chunk, err := make([]byte, 256<<10), error(nil); err == nil; {
					_, err = c.Write(chunk)
				}
			}()
			expectRead(t, c.expect(413), "big")
			c.Close()
		}
	}
	r.box.Expect(t)
}

func TestEarlyResponseDoesNotEndTheUpload(t *testing.T) {
	const size = 100_000
	r := start(t, proxy.Config{}, func(w http.ResponseWriter, req *http.Request) {
		control := http.NewResponseController(w)
		_ = control.EnableFullDuplex()
		_ = control.Flush()
		n, _ := io.Copy(io.Discard, req.Body)
		fmt.Fprint(w, n)
	})
	c := r.dial(head("PUT", "/touch/1", size) + "0123456789")
	body := c.expect(200)
	fmt.Fprint(c, strings.Repeat("x", size-10))
	expectRead(t, body, fmt.Sprint(size))
	r.box.Expect(t, touched)
}

func TestStalledUpload(t *testing.T) {
	cfg := proxy.Config{Timeouts: proxy.Timeouts{Stall: brief}}
	t.Run("held back", func(t *testing.T) {
		r := start(t, cfg, func(http.ResponseWriter, *http.Request) { t.Error("the CMS got half a request") })
		c := r.dial(head("POST", "/items/1", 100) + post)
		c.expect(408)
		c.expectClosed()
		r.box.Expect(t)
	})
	t.Run("under way", func(t *testing.T) {
		r := start(t, cfg, accept)
		r.dial(head("PUT", "/touch/1", 100) + post).expect(408)
		r.expectNotice("upload broke off")
	})
	t.Run("answered early", func(t *testing.T) {
		t.Parallel()
		r := start(t, proxy.Config{}, accept)
		r.box.SetFull(io.ErrShortWrite)
		c := r.dial(head("PUT", "/touch/1", 100) + post)
		c.expect(503)
		c.expectClosed()
	})
}

func TestNoDeadlineBoundsAWholeExchange(t *testing.T) {
	t.Parallel()
	const limit = proxy.Duration(time.Second)
	r := start(t, proxy.Config{Timeouts: proxy.Timeouts{Header: limit, Idle: limit, Stall: limit}}, func(w http.ResponseWriter, req *http.Request) {
		accept(w, req)
		w.(http.Flusher).Flush()
		time.Sleep(limit.Std() * 3 / 2)
		fmt.Fprint(w, "end")
	})
	c := r.dial(head("POST", "/other", 30))
	for range 30 {
		time.Sleep(limit.Std() / 20)
		fmt.Fprint(c, "x")
	}
	expectRead(t, c.expect(200), accepted+"end")
}

func TestClientThatStopsReadingIsDropped(t *testing.T) {
	dropped := make(chan struct{})
	r := start(t, proxy.Config{Timeouts: proxy.Timeouts{Stall: brief}}, func(w http.ResponseWriter, _ *http.Request) {
		for chunk, err := make([]byte, 256<<10), error(nil); err == nil; {
			_, err = w.Write(chunk)
		}
		close(dropped)
	})
	r.dial(head("GET", "/big", 0))
	<-dropped
}

func TestSilentConnectionsAreClosed(t *testing.T) {
	start(t, proxy.Config{Timeouts: proxy.Timeouts{Header: brief}}, accept).dial("GET / HTTP/1.1\r\nHo").expectClosed()
	c := start(t, proxy.Config{Timeouts: proxy.Timeouts{Idle: brief}}, accept).dial(head("GET", "/", 0))
	c.expect(200)
	c.expectClosed()
}

func TestStallOverHTTP2IsTheClientsAlone(t *testing.T) {
	t.Parallel()
	const stall = 500 * time.Millisecond
	cert := proxytest.NewCertificate(t)
	cfg := proxy.Config{TLS: proxy.TLS{Cert: cert.CertFile, Key: cert.KeyFile}, Timeouts: proxy.Timeouts{Stall: proxy.Duration(stall)}}
	r := start(t, cfg, func(w http.ResponseWriter, req *http.Request) {
		accept(w, req)
		w.(http.Flusher).Flush()
		time.Sleep(2 * stall)
		fmt.Fprint(w, "end")
	})
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: cert.Pool}, ForceAttemptHTTP2: true}}
	silent, writer := io.Pipe()
	defer writer.Close()
	for want, body := range map[string]io.Reader{"HTTP/2.0 200 " + accepted + "end": strings.NewReader(post), "HTTP/2.0 408": silent} {
		res, err := client.Post("https://"+r.addr+"/other", "", body)
		check(t, err)
		text, err := io.ReadAll(res.Body)
		res.Body.Close()
		if got := fmt.Sprintf("%s %d %s", res.Proto, res.StatusCode, text); err != nil || !strings.HasPrefix(got, want) {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
}
