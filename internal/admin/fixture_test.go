package admin

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/tidwall/gjson"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/internal/yamlfile"
	"github.com/sidehook/sidehook/outbox"
)

var testTokens = Config{Token: "admin-token", EmitToken: "emit-token", MetricsToken: "metrics-token"}

// A fixture is the admin port on a real outbox and dispatcher, with a receiver.
// Every response is held against the OpenAPI document.
type fixture struct {
	url        string
	store      *outbox.Outbox
	dispatcher *deliver.Dispatcher
	settings   atomic.Pointer[Settings]
	stop       func() // as at shutdown

	receiver string
	answer   atomic.Int32 // the receiver's status
	received atomic.Pointer[http.Header]

	succeeded sync.Map // of operations, by id
}

func newFixture(t *testing.T, storage outbox.Config, options ...func(*Options)) *fixture {
	t.Helper()
	f := new(fixture)
	f.settings.Store(&Settings{Config: testTokens})
	f.answer.Store(http.StatusOK)
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		f.received.Store(&r.Header)
		w.WriteHeader(int(f.answer.Load()))
		_, _ = io.WriteString(w, "thanks")
	}))
	t.Cleanup(receiver.Close)
	f.receiver = receiver.URL

	metrics := prometheus.NewRegistry()
	f.startOutbox(t, storage, metrics)
	stopping := make(chan struct{})
	f.stop = sync.OnceFunc(func() { close(stopping) })
	opts := Options{
		Outbox: f.store, Dispatcher: f.dispatcher, Gatherer: metrics, Version: "1.2.3", Ready: f.store.Writable, Stopping: stopping,
		Settings: func() Settings { return *f.settings.Load() },
	}
	for _, change := range options {
		change(&opts)
	}
	server := httptest.NewServer(New(opts))
	t.Cleanup(server.Close)
	t.Cleanup(f.stop)
	f.url = server.URL
	return f
}

func (f *fixture) startOutbox(t *testing.T, storage outbox.Config, metrics prometheus.Registerer) {
	t.Helper()
	var err error
	if f.store, err = outbox.Open(t.TempDir(), storage, outbox.Options{Metrics: metrics}); err != nil {
		t.Fatal(err)
	}
	f.dispatcher = deliver.New(f.store, deliver.Options{Metrics: metrics})
	f.configure(t, "[]")
	f.store.SetRouter(f.dispatcher.Route)
	if _, err := f.store.Recover(t.Context()); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { f.dispatcher.Run(ctx) })
	t.Cleanup(func() {
		cancel()
		running.Wait()
		f.store.Close()
	})
}

// configure sets the config file's webhooks. RECEIVER stands for the receiver's URL.
func (f *fixture) configure(t *testing.T, webhooks string) {
	t.Helper()
	text := "delivery: {allow_http: true, allow_networks: [127.0.0.0/8]}\nwebhooks: " + strings.ReplaceAll(webhooks, "RECEIVER", f.receiver)
	var config deliver.Config
	root, err := yamlfile.Parse("config.yaml", []byte(text))
	if err == nil {
		err = yamlfile.Decode("config.yaml", root, &config)
	}
	if err == nil {
		err = f.dispatcher.Configure(t.Context(), config)
	}
	if err != nil {
		t.Fatal(err)
	}
}

type response struct {
	t      *testing.T
	status int
	header http.Header
	body   string
}

// request makes "METHOD /path", with the admin token unless the headers, which
// are names and values in turn, say otherwise.
func (f *fixture) request(t *testing.T, call, body string, headers ...string) *http.Request {
	t.Helper()
	method, path, _ := strings.Cut(call, " ")
	if !strings.HasPrefix(path, "/") {
		path = Prefix + "/" + path
	}
	req, err := http.NewRequestWithContext(t.Context(), method, f.url+path, strings.NewReader(strings.ReplaceAll(body, "RECEIVER", f.receiver)))
	if err != nil {
		t.Fatal(err)
	}
	req.Header.Set("Authorization", "Bearer "+testTokens.Token)
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	return req
}

func (f *fixture) send(t *testing.T, req *http.Request) response {
	t.Helper()
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		t.Fatal(err)
	}
	r := response{t, resp.StatusCode, resp.Header, string(body)}
	if operation := checkResponse(req, r); r.status < 300 {
		f.succeeded.Store(operation, true)
	}
	return r
}

// do takes a path below the API's prefix, unless it starts with a slash.
func (f *fixture) do(t *testing.T, call, body string, headers ...string) response {
	t.Helper()
	return f.send(t, f.request(t, call, body, headers...))
}

func (f *fixture) get(t *testing.T, path string) response {
	t.Helper()
	return f.do(t, "GET "+path, "").is(http.StatusOK)
}

func (f *fixture) emit(t *testing.T, event string) (id string) {
	t.Helper()
	return f.do(t, "POST events", event).is(http.StatusAccepted).text("id")
}

// await repeats a GET until the JSON at a gjson path is want.
func (f *fixture) await(t *testing.T, path, field, want string) (r response) {
	t.Helper()
	testenv.Wait(t, path+" to have "+field+" = "+want, func() bool {
		r = f.get(t, path)
		return gjson.Get(r.body, field).Raw == want
	})
	return r
}

func (r response) is(status int) response {
	r.t.Helper()
	if r.status != status {
		r.t.Fatalf("status %d, want %d: %.500s", r.status, status, r.body)
	}
	return r
}

// has compares the JSON at gjson paths: path and value in turn, "" for absent.
func (r response) has(pairs ...string) response {
	r.t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		if got := gjson.Get(r.body, pairs[i]).Raw; got != pairs[i+1] {
			r.t.Errorf("%s = %s, want %s, in %.1000s", pairs[i], got, pairs[i+1], r.body)
		}
	}
	return r
}

func (r response) refused(status int, cause string) {
	r.t.Helper()
	if detail := r.is(status).text("detail"); !strings.Contains(detail, cause) {
		r.t.Errorf("detail %q does not say %q", detail, cause)
	}
}

func (r response) text(path string) string { return gjson.Get(r.body, path).String() }
