// Package admin serves the admin port: the API, the dashboard, health and
// metrics. It translates HTTP; the logic is in the packages that it calls.
package admin

import (
	"context"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/internal/dashboard"
	"github.com/sidehook/sidehook/internal/learn"
	"github.com/sidehook/sidehook/internal/redact"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/rules"
)

// Prefix starts the path of every API route.
const Prefix = "/api/v1"

// Outbox is what the API needs from the local or the clustered outbox.
type Outbox interface {
	Commit(context.Context, outbox.Commit) (outbox.Receipt, error)
	Event(ctx context.Context, id string) (outbox.Event, error)
	Events(context.Context, outbox.EventQuery) (outbox.Page[outbox.Event], error)
	Tail(context.Context) <-chan outbox.Event
	Delivery(ctx context.Context, id string) (outbox.Delivery, error)
	Deliveries(context.Context, outbox.DeliveryQuery) (outbox.Page[outbox.Delivery], error)
	Retry(ctx context.Context, deliveryID string) (outbox.Delivery, error)
	Stats(context.Context) (map[string]outbox.Stats, error)
	Activity(ctx context.Context, since time.Time, step time.Duration) ([]outbox.Bucket, error)
	Usage(context.Context) (outbox.Usage, error)
	Backup(context.Context, io.Writer) error
}

// Options connect the admin port to the rest of the server.
type Options struct {
	Outbox     Outbox
	Dispatcher *deliver.Dispatcher
	Gatherer   prometheus.Gatherer
	Logger     *slog.Logger // may be nil
	Version    string
	// Settings returns the settings in force. It is called for every request.
	Settings func() Settings
	// Ready returns why writes cannot be captured now, or nil.
	Ready func() error
	// RuleStats and Misses report on the traffic. They are nil on a node that sees none.
	RuleStats func() map[string]proxy.RuleStat
	Misses    func() []learn.Entry
	// Stopping, once closed, ends the event streams, which would otherwise
	// hold up a graceful shutdown.
	Stopping <-chan struct{}
}

// Settings are what a reload can change.
type Settings struct {
	// Config holds the tokens. An empty token admits nobody.
	Config     Config
	EventTypes []EventType
	Redactor   *redact.Redactor
	Site       string
	Rules      []rules.Info
	// Warnings are shown by the status command and the dashboard.
	Warnings []string
}

type server struct {
	Options
	started          time.Time
	links, signedOut expiringSet
}

// New returns the handler of the admin port. Its server must set no
// WriteTimeout, since streams and backups take as long as they take.
func New(opts Options) http.Handler {
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	s := &server{Options: opts, started: time.Now().UTC()}
	paths := map[string]map[string]route{}
	for _, r := range s.routes() {
		if paths[r.path] == nil {
			paths[r.path] = map[string]route{}
		}
		paths[r.path][r.method] = r
	}
	mux := http.NewServeMux()
	for path, methods := range paths {
		mux.Handle(path, s.resource(methods))
	}
	dashboard.Register(mux)
	mux.Handle("/", s.resource(nil))
	return mux
}

// resource serves the routes of one path. The mux could choose the method
// itself, but its refusals are not problem documents.
func (s *server) resource(methods map[string]route) http.HandlerFunc {
	refusal := route{access: anyone, handle: func(w http.ResponseWriter, r *http.Request) error {
		if len(methods) == 0 {
			return refuse(http.StatusNotFound, "there is no route %.200q: GET %s/openapi.json lists them", r.URL.Path, Prefix)
		}
		allowed := strings.Join(slices.Sorted(maps.Keys(methods)), ", ")
		w.Header().Set("Allow", allowed)
		return refuse(http.StatusMethodNotAllowed, "this route takes %s, not %.20s", allowed, r.Method)
	}}
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Cache-Control"], w.Header()["X-Content-Type-Options"] = noStore, noSniff
		route, ok := methods[r.Method]
		if !ok && r.Method == http.MethodHead && !methods[http.MethodGet].streams {
			route, ok = methods[http.MethodGet]
		}
		if !ok {
			route = refusal
		}
		err := s.authorize(r, route.access)
		if err == nil {
			err = route.handle(w, r)
		}
		if err != nil {
			s.fail(w, r, err)
		}
	}
}

// Header values that every response shares, to spare the allocations.
var (
	noStore  = []string{"no-store"}
	noSniff  = []string{"nosniff"}
	jsonType = []string{"application/json"}
)
