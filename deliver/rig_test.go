package deliver

import (
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/tidwall/gjson"

	"github.com/sidehook/sidehook/internal/yamlfile"
	"github.com/sidehook/sidehook/outbox"
)

// A rig is a dispatcher on a real outbox under a fake clock. Every URL leads,
// over in-memory connections, to one HTTP server that records its requests.
type rig struct {
	*Dispatcher
	t       *testing.T
	dir     string
	store   *faultyStore
	config  Config
	metrics *prometheus.Registry
	stop    func()
	conns   chan net.Conn
	dials   atomic.Int64

	mu       sync.Mutex
	logged   strings.Builder
	requests []request
	handler  func(http.ResponseWriter, request)
}

type request struct {
	*http.Request
	at   time.Time
	body string
}

func (r request) get(path string) gjson.Result { return gjson.Get(r.body, path) }

// simulate runs a test on a rig whose one webhook, "a", has the given extra keys.
func simulate(t *testing.T, keys string, test func(*testing.T, *rig)) {
	simulateConfig(t, "webhooks: [{name: a, url: 'http://a.test/hook', "+keys+"}]", test)
}

func simulateConfig(t *testing.T, config string, test func(*testing.T, *rig)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, dir: t.TempDir(), config: parseConfig(t, config), conns: make(chan net.Conn)}
		server := &http.Server{Handler: r}
		go server.Serve(&pipeListener{conns: r.conns, closed: make(chan struct{})}) //nolint:errcheck // ends with Close
		r.start(nil)
		defer func() {
			r.stop()
			server.Close()
			time.Sleep(time.Hour) // for handlers that play slow
		}()
		test(t, r)
	})
}

func decodeConfig(text string) (c Config, err error) {
	root, err := yamlfile.Parse("config.yaml", []byte(text))
	if err == nil {
		err = yamlfile.Decode("config.yaml", root, &c)
	}
	return c, err
}

func parseConfig(t testing.TB, text string) Config {
	t.Helper()
	if !strings.Contains(text, "delivery:") {
		text = "delivery: {allow_http: true}\n" + text
	}
	return must(decodeConfig(text))
}

// start opens the store, which fails as fault says, and runs a dispatcher on it.
func (r *rig) start(fault error) {
	r.store = &faultyStore{Outbox: must(outbox.Open(r.dir, outbox.Config{}, outbox.Options{Site: "blog", NoCompaction: true}))}
	r.store.fail(fault)
	r.metrics = prometheus.NewRegistry()
	d, stop := r.node(Options{Site: "blog", Metrics: r.metrics}, r.config)
	r.Dispatcher = d
	r.store.SetRouter(d.Route)
	r.stop = sync.OnceFunc(func() {
		stop()
		ok(r.store.Close())
	})
}

// node runs one more dispatcher on the same store.
func (r *rig) node(options Options, c Config) (_ *Dispatcher, stop func()) {
	options.Logger = slog.New(slog.NewTextHandler(r, &slog.HandlerOptions{Level: slog.LevelDebug}))
	options.dial = func(context.Context, string, string) (net.Conn, error) {
		r.dials.Add(1)
		client, server := net.Pipe()
		r.conns <- server
		return client, nil
	}
	d := New(r.store, options)
	ok(d.Configure(r.t.Context(), c))
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { d.Run(ctx) })
	synctest.Wait()
	return d, func() { cancel(); running.Wait() }
}

func (r *rig) restart() { r.stop(); r.start(nil) }

func (r *rig) reload(config string) {
	r.config = parseConfig(r.t, config)
	ok(r.Configure(r.t.Context(), r.config))
	synctest.Wait()
}

func (r *rig) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.logged.Write(p)
}

func (r *rig) logText() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.logged.String()
}

func (r *rig) ServeHTTP(w http.ResponseWriter, hr *http.Request) {
	body, _ := io.ReadAll(hr.Body)
	req := request{hr, time.Now(), string(body)}
	r.mu.Lock()
	r.requests = append(r.requests, req)
	handler := r.handler
	r.mu.Unlock()
	if handler != nil {
		handler(w, req)
	}
}

func (r *rig) handle(handler func(http.ResponseWriter, request)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.handler = handler
}

// answer sets the status of a.test. Other hosts answer 200.
func (r *rig) answer(status int) {
	r.handle(func(w http.ResponseWriter, req request) {
		if req.Host == "a.test" {
			w.WriteHeader(status)
		}
	})
}

// got returns the requests to a host since the last call for it.
func (r *rig) got(host string) (requests []request) {
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.requests = slices.DeleteFunc(r.requests, func(req request) bool {
		if req.Host == host+".test" {
			requests = append(requests, req)
		}
		return req.Host == host+".test"
	})
	return requests
}

// one returns the only request to a host since the last call.
func (r *rig) one(host string) request {
	r.t.Helper()
	requests := r.got(host)
	if len(requests) != 1 {
		r.t.Fatalf("%s got %d requests, want 1: %v\n%s", host, len(requests), values(requests, "@this"), r.logText())
	}
	return requests[0]
}

func (r *rig) commit(events ...outbox.Event) []string {
	for i := range events {
		events[i].Origin = outbox.OriginManual
	}
	ids := must(r.store.Outbox.Commit(r.t.Context(), outbox.Commit{Events: events})).IDs
	synctest.Wait()
	return ids
}

func (r *rig) emit(eventType, key, data string) string {
	return r.commit(outbox.Event{Type: eventType, Key: key, Data: json.RawMessage(data)})[0]
}

// burst commits n events at once, whose data is {"n": i}.
func (r *rig) burst(n int) {
	events := make([]outbox.Event, n)
	for i := range events {
		events[i] = outbox.Event{Type: "content.updated", Data: must(json.Marshal(map[string]int{"n": i}))}
	}
	r.commit(events...)
}

func (r *rig) pass(d time.Duration) { time.Sleep(d); synctest.Wait() }

func (r *rig) stats(id string) outbox.Stats {
	synctest.Wait()
	return must(r.store.Stats(r.t.Context()))[id]
}

func (r *rig) show(id string) Info {
	synctest.Wait()
	return must(r.Get(r.t.Context(), id))
}

// delivery returns an event's latest delivery, with its attempts.
func (r *rig) delivery(eventID string) outbox.Delivery {
	synctest.Wait()
	page := must(r.store.Deliveries(r.t.Context(), outbox.DeliveryQuery{Event: eventID}))
	return must(r.store.Delivery(r.t.Context(), page.Items[0].ID))
}

// metric sums the samples of a counter or gauge.
func (r *rig) metric(name string) (sum float64) {
	for _, family := range must(r.metrics.Gather()) {
		for _, m := range family.GetMetric() {
			if family.GetName() == name {
				sum += m.GetCounter().GetValue() + m.GetGauge().GetValue()
			}
		}
	}
	return sum
}

type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error   { close(l.closed); return nil }
func (l *pipeListener) Addr() net.Addr { return &net.TCPAddr{} }

// A faultyStore refuses a dispatcher's writes on request. With ErrUnavailable
// it refuses to list webhooks too.
type faultyStore struct {
	*outbox.Outbox
	fault    atomic.Pointer[error]
	writes   atomic.Int64 // of webhooks
	listings atomic.Int64
}

func (s *faultyStore) fail(err error) { s.fault.Store(&err) }

func (s *faultyStore) Webhooks(ctx context.Context) ([]outbox.Webhook, error) {
	if err := *s.fault.Load(); err == outbox.ErrUnavailable { //nolint:errorlint // set by the test
		return nil, err
	}
	s.listings.Add(1)
	return s.Outbox.Webhooks(ctx)
}

func (s *faultyStore) UpdateWebhook(ctx context.Context, id string, change func(*outbox.Webhook) error) error {
	if err := *s.fault.Load(); err != nil {
		return err
	}
	s.writes.Add(1)
	return s.Outbox.UpdateWebhook(ctx, id, change)
}

func (s *faultyStore) Commit(ctx context.Context, c outbox.Commit) (outbox.Receipt, error) {
	if err := *s.fault.Load(); err != nil {
		return outbox.Receipt{}, err
	}
	return s.Outbox.Commit(ctx, c)
}

func must[T any](value T, err error) T {
	ok(err)
	return value
}

func ok(err error) {
	if err != nil {
		panic(err)
	}
}

func equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

func contains(t testing.TB, text, want string) {
	t.Helper()
	if !strings.Contains(text, want) {
		t.Errorf("%q is not in: %s", want, text)
	}
}

// values joins what each request has at a gjson path.
func values(requests []request, path string) string {
	var all []string
	for _, r := range requests {
		all = append(all, r.get(path).String())
	}
	return strings.Join(all, " ")
}

// expectGaps checks the time between requests, which jitter may stretch by a tenth.
func expectGaps(t *testing.T, requests []request, want string) {
	t.Helper()
	waits := strings.Fields(want)
	if len(requests) != len(waits)+1 {
		t.Fatalf("%d requests, want %d", len(requests), len(waits)+1)
	}
	for i, text := range waits {
		least, gap := must(time.ParseDuration(text)), requests[i+1].at.Sub(requests[i].at)
		if gap < least || gap > least+least/10+time.Millisecond {
			t.Errorf("wait %d is %v, want %v", i+1, gap, least)
		}
	}
}
