// Package serve_test covers the life of the server process: starting, reloading and stopping.
package serve_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

// A cms accepts everything. It holds a request for /slow until released.
type cms struct {
	url      string
	entered  chan struct{}
	released chan struct{}
}

func startCMS(t *testing.T) *cms {
	c := &cms{entered: make(chan struct{}, 1), released: make(chan struct{})}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		if r.URL.Path == "/slow" {
			c.entered <- struct{}{}
			select {
			case <-c.released:
			case <-r.Context().Done():
			}
		}
		fmt.Fprint(w, `{"id":1}`)
	}))
	t.Cleanup(server.Close)
	c.url = server.URL
	return c
}

func rule(eventType string) string {
	return "rules:\n  - {name: any, match: {method: POST}, emit: {type: " + eventType + "}}\n"
}

func (c *cms) config(more string) string { return "upstream: " + c.url + "\n" + more }

// A connection is one client's, kept open between requests.
type connection struct {
	net.Conn
	replies *bufio.Reader
}

func connect(t *testing.T, s *harness.Sidehook) connection {
	conn, err := net.Dial("tcp", s.Addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return connection{conn, bufio.NewReader(conn)}
}

func (c connection) post(path string) {
	fmt.Fprintf(c, "POST %s HTTP/1.1\r\nHost: site\r\nContent-Length: 0\r\n\r\n", path)
}

func (c connection) expectOK(t *testing.T) {
	t.Helper()
	resp, err := http.ReadResponse(c.replies, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	if _, err := io.ReadAll(resp.Body); err != nil || resp.StatusCode != http.StatusOK {
		t.Fatalf("status %d, %v", resp.StatusCode, err)
	}
}

func expectEvent(t *testing.T, s *harness.Sidehook, eventType string) {
	t.Helper()
	if events := s.NewEvents(t); len(events) != 1 || events[0].Type != eventType {
		t.Fatalf("events: %v; want one %s", events, eventType)
	}
}

func TestReload(t *testing.T) {
	t.Parallel()
	site, receiver := startCMS(t), harness.NewReceiver(t)
	s := harness.Serve(t, site.config(rule("first")))
	client := connect(t, s) // must outlive every reload
	writeGives := func(eventType string) {
		t.Helper()
		client.post("/")
		client.expectOK(t)
		expectEvent(t, s, eventType)
	}
	reload := func(result string, cause func()) {
		t.Helper()
		count := func() float64 { return s.Metric(t, "sidehook_config_reloads_total", `result="`+result+`"`) }
		before := count()
		cause()
		testenv.Wait(t, "a reload that is "+result, func() bool { return count() > before })
	}
	writeGives("first")

	reload("applied", func() { s.Configure(t, site.config("log: {level: debug}\n"+rule("second")+receiver.Config())) })
	writeGives("second")
	if got := receiver.Wait(t, 1); got[0].Type != "second" {
		t.Errorf("the new webhook got %s", got[0].Type)
	}

	for bad, logged := range map[string]string{
		"webhook: []":            "did you mean",
		"data_dir: elsewhere":    "changing data_dir needs a restart",
		"tls: {cert: a, key: b}": "no such file",
	} {
		reload("refused", func() { s.Configure(t, site.config(rule("never")+bad+"\n")) })
		s.WaitLog(t, logged)
		writeGives("second")
	}

	ruleFile := filepath.Join(s.Dir, "rules.yaml")
	reload("refused", func() { s.Configure(t, site.config("rule_files: rules.yaml\n")) })
	reload("applied", func() { harness.WriteFile(t, ruleFile, rule("third")) })
	writeGives("third")

	// With its size and time kept, only the signal can bring this change in.
	info, err := os.Stat(ruleFile)
	if err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(ruleFile, []byte(rule("later")), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Chtimes(ruleFile, info.ModTime(), info.ModTime()); err != nil {
		t.Fatal(err)
	}
	reload("applied", func() { s.Signal(t, syscall.SIGHUP) })
	writeGives("later")
}

func TestShutdownFinishesWritesInFlight(t *testing.T) {
	t.Parallel()
	site := startCMS(t)
	s := harness.Serve(t, site.config(rule("saved")))
	client := connect(t, s)
	client.post("/slow")
	<-site.entered
	s.Signal(t, syscall.SIGTERM)
	s.WaitLog(t, "stopping")
	close(site.released)
	client.expectOK(t)
	if code := s.Wait(t); code != 0 {
		t.Fatalf("exit code %d", code)
	}
	s.Start(t)
	expectEvent(t, s, "saved")
}

func TestShutdownTimeoutLeavesANotice(t *testing.T) {
	t.Parallel()
	site := startCMS(t)
	s := harness.Serve(t, site.config("shutdown_timeout: 50ms\n"+rule("saved")))
	connect(t, s).post("/slow")
	<-site.entered
	s.Stop(t)
	s.WaitLog(t, "outlasted shutdown_timeout")
	s.Start(t)
	expectEvent(t, s, "sidehook.outcome_unknown")
}

func TestLogSettings(t *testing.T) {
	t.Parallel()
	s := harness.Serve(t, startCMS(t).config("log: {format: json, level: warn}\n"))
	s.Stop(t)
	lines := 0
	for line := range strings.Lines(s.Log()) {
		var record struct{ Level string }
		if err := json.Unmarshal([]byte(line), &record); err != nil || record.Level != "WARN" {
			t.Errorf("log line %q: %v", line, err)
		}
		lines++
	}
	if lines == 0 {
		t.Error("no warning that there are no rules")
	}
}

func TestPortInUse(t *testing.T) {
	t.Parallel()
	s := harness.Serve(t, startCMS(t).config(rule("saved")))
	second := harness.Run(t, s.Command(t, "serve"))
	if second.Code == 0 || !strings.Contains(second.Stderr, "is in use: stop the program that has it, or change listen") {
		t.Errorf("a second server gave %+v", second)
	}
}
