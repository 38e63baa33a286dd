package admin

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/outbox"
)

// A Problem is an RFC 9457 problem document.
type Problem struct { //nolint:errname // the standard's own name for it
	Type   string `json:"type"`
	Title  string `json:"title"`
	Status int    `json:"status"`
	Detail string `json:"detail"`
}

func (p *Problem) Error() string { return p.Detail }

func refuse(status int, format string, args ...any) *Problem {
	return &Problem{Type: "about:blank", Title: http.StatusText(status), Status: status, Detail: fmt.Sprintf(format, args...)}
}

func badRequest(format string, args ...any) *Problem {
	return refuse(http.StatusBadRequest, format, args...)
}

var statuses = []struct {
	err    error
	status int
}{
	{deliver.ErrInvalid, http.StatusBadRequest},
	{deliver.ErrNotFound, http.StatusNotFound},
	{deliver.ErrConflict, http.StatusConflict},
	{deliver.ErrFromFile, http.StatusConflict},
	{outbox.ErrInvalid, http.StatusBadRequest},
	{outbox.ErrNotFound, http.StatusNotFound},
	{outbox.ErrConflict, http.StatusConflict},
	{outbox.ErrTooLarge, http.StatusRequestEntityTooLarge},
	{outbox.ErrFull, http.StatusServiceUnavailable},
	{outbox.ErrUnavailable, http.StatusServiceUnavailable},
	{outbox.ErrClosed, http.StatusServiceUnavailable},
}

func asProblem(err error) *Problem {
	if p, ok := errors.AsType[*Problem](err); ok {
		return refuse(p.Status, "%v", err)
	}
	for _, known := range statuses {
		if errors.Is(err, known.err) {
			return refuse(known.status, "%v", err)
		}
	}
	return refuse(http.StatusInternalServerError, "%v", err)
}

func (s *server) fail(w http.ResponseWriter, r *http.Request, err error) {
	p := asProblem(err)
	switch p.Status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", `Bearer realm="sidehook"`)
	case http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "10")
	case http.StatusInternalServerError:
		if r.Context().Err() == nil {
			s.Logger.Error("an admin request failed", "method", r.Method, "route", r.Pattern, "error", err)
		}
	}
	if r.ContentLength != 0 {
		limitBodyTime(w) // the server reads on through a refused body
	}
	w.Header().Set("Content-Type", "application/problem+json")
	writeJSON(w, p.Status, p)
}
