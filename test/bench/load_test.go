package bench

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/test/harness"
)

const (
	connections = 32
	loadTimeout = 10 * time.Minute
)

// article is 1 KiB of JSON.
var article = func() string {
	const start = `{"id":7,"title":"A day in the life","status":"live","author":{"id":3,"role":"editor"},"tags":["a","b"],"body":"`
	return start + strings.Repeat("lorem ipsum ", 100)[:1024-len(start)-2] + `"}`
}()

func event(eventType string) string { return `{"type":"` + eventType + `","data":` + article + `}` }

// A call is one request, ready for the wire. Sending it costs little, which
// matters when the load shares its cores with the server.
type call struct {
	addr    string
	request []byte
}

func newCall(method, addr, path, body, token string) call {
	return call{addr, fmt.Appendf(nil,
		"%s %s HTTP/1.1\r\nHost: %s\r\nAuthorization: Bearer %s\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s",
		method, path, addr, token, len(body), body)}
}

func emitCall(s *harness.Sidehook, body string) call {
	return newCall(http.MethodPost, s.AdminAddr, "/api/v1/events", body, s.Token)
}

// A line is a connection that repeats one call.
type line struct {
	net.Conn
	request []byte
	replies *bufio.Reader
}

func (c call) dial(b *testing.B) line {
	conn, err := net.Dial("tcp", c.addr)
	if err == nil {
		err = conn.SetDeadline(time.Now().Add(loadTimeout))
	}
	if err != nil {
		b.Fatal(err)
	}
	return line{conn, c.request, bufio.NewReader(conn)}
}

func (l line) send() error {
	if _, err := l.Write(l.request); err != nil {
		return err
	}
	resp, err := http.ReadResponse(l.replies, nil)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode >= http.StatusMultipleChoices {
		body, _ := io.ReadAll(resp.Body)
		return fmt.Errorf("%s: %s", resp.Status, body)
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return err
}

// repeat makes the call n times over some connections.
func (c call) repeat(b *testing.B, n, lines int) {
	var (
		sent  atomic.Int64
		group errgroup.Group
	)
	for range lines {
		l := c.dial(b)
		group.Go(func() (err error) {
			defer l.Close()
			for err == nil && sent.Add(1) <= int64(n) {
				err = l.send()
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		b.Fatal(err)
	}
}

func perSecond(n int, work func()) float64 {
	start := time.Now()
	work()
	return float64(n) / time.Since(start).Seconds()
}

func milliseconds(work func()) float64 { return 1000 / perSecond(1, work) }

// A sink is a receiver that only counts.
type sink struct {
	url     string
	missing atomic.Int64
	done    chan struct{}
}

func newSink(b *testing.B) *sink {
	s := &sink{done: make(chan struct{}, 1)}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		if s.missing.Add(-1) == 0 {
			s.done <- struct{}{}
		}
		w.WriteHeader(http.StatusNoContent)
	}))
	b.Cleanup(server.Close)
	s.url = server.URL
	return s
}

// webhook returns a config's list entry for this sink, with default settings but for more.
func (s *sink) webhook(name, more string) string {
	return fmt.Sprintf("  - {name: %s, url: '%s', secret: %s, %s}\n", name, s.url, deliver.GenerateSecret(), more)
}

// await runs cause and returns once n webhooks have arrived.
func (s *sink) await(b *testing.B, n int, cause func()) {
	s.missing.Store(int64(n))
	cause()
	select {
	case <-s.done:
	case <-time.After(loadTimeout):
		b.Fatalf("%d of %d webhooks did not arrive", s.missing.Load(), n)
	}
}

// startCMS starts a CMS that accepts every write at once.
func startCMS(b *testing.B) (config string) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header().Set("Content-Type", "application/json")
		_, _ = io.WriteString(w, article)
	}))
	b.Cleanup(server.Close)
	return "upstream: " + server.URL + `
rules:
  - name: saved
    match: {method: PUT, path: "/articles/{id}"}
    emit:
      - type: content.updated
        key: "article/{{ path.id }}"
        data: {id: '{{ response.json("id") }}', article: "{{ response.json() }}"}
  - name: uploaded
    match: {method: POST, path: /media}
    emit:
      - type: media.uploaded
        data: {title: '{{ request.form("title") }}', size: '{{ request.file("file").size }}'}
`
}

func saveCall(s *harness.Sidehook) call {
	return newCall(http.MethodPut, s.Addr, "/articles/7", article, "editor")
}
