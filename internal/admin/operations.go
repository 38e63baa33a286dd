package admin

import (
	"fmt"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/outbox"
)

func (s *server) healthz(w http.ResponseWriter, _ *http.Request) error {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	fmt.Fprintln(w, "ok")
	return nil
}

func (s *server) readyz(w http.ResponseWriter, r *http.Request) error {
	if err := s.Ready(); err != nil {
		return refuse(http.StatusServiceUnavailable, "%v", err)
	}
	return s.healthz(w, r)
}

func (s *server) metrics() handler {
	// One collector that fails, as on a full disk, must not hide the others.
	metrics := promhttp.HandlerFor(s.Gatherer, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError})
	return func(w http.ResponseWriter, r *http.Request) error {
		metrics.ServeHTTP(w, r)
		return nil
	}
}

const maxBuckets = 1500

func (s *server) activity(r *http.Request) (page outbox.Page[outbox.Bucket], err error) {
	q := struct {
		Since moment
		Step  units.Duration
	}{moment{time.Now().Add(-24 * time.Hour)}, units.Duration(time.Hour)}
	if err := decodeQuery(r, &q); err != nil {
		return page, err
	}
	switch step := q.Step.Std(); {
	case step < time.Minute || step%time.Minute != 0:
		return page, badRequest("step must be a whole number of minutes")
	case time.Since(q.Since.time)/step > maxBuckets:
		return page, badRequest("that is over the limit of %d steps: use a later since or a longer step", maxBuckets)
	}
	buckets, err := s.Outbox.Activity(r.Context(), q.Since.time, q.Step.Std())
	return pageOf(buckets, ""), err
}

func (s *server) backup(w http.ResponseWriter, r *http.Request) error {
	w.Header().Set("Content-Type", "application/octet-stream")
	out := newPacedWriter(w)
	err := s.Outbox.Backup(r.Context(), out)
	if err != nil && out.started {
		s.Logger.Warn("a backup was cut short", "error", err)
		panic(http.ErrAbortHandler) // a clean end would pass for a whole backup
	}
	return err
}
