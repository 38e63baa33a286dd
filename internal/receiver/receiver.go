// Package receiver is a webhook endpoint for trying things out: it verifies
// each request and reports it.
package receiver

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/tidwall/gjson"

	"github.com/sidehook/sidehook/internal/terminal"
)

const maxBody = 32 << 20

// A Request is one webhook as it arrived.
type Request struct {
	Time     time.Time       `json:"time"`
	Type     string          `json:"type,omitempty"`
	Verified bool            `json:"verified"`
	Error    string          `json:"error,omitempty"` // why it was refused
	Body     json.RawMessage `json:"body,omitempty"`
}

// String gives the request in a form that is safe to print.
func (r Request) String() string {
	at := r.Time.Format(time.TimeOnly)
	if r.Error != "" {
		return fmt.Sprintf("%s  REFUSED  %s", at, terminal.Line(r.Error))
	}
	verdict := "unverified"
	if r.Verified {
		verdict = "verified"
	}
	return fmt.Sprintf("%s  %s  %s\n          %s", at, verdict, terminal.Line(r.Type), terminal.Line(string(r.Body)))
}

// A Receiver answers 204 to webhooks that verify and 401 to the rest.
type Receiver struct {
	secret string

	mu     sync.Mutex
	report func(Request)
}

// New returns a Receiver that calls report for one request at a time. With an
// empty secret it accepts every request, unverified.
func New(secret string, report func(Request)) *Receiver {
	return &Receiver{secret: secret, report: report}
}

func (r *Receiver) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	if req.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		http.Error(w, "this is a webhook receiver: send it a POST", http.StatusMethodNotAllowed)
		return
	}
	got := Request{Time: time.Now()}
	body, status, err := r.read(w, req)
	if err != nil {
		got.Error = err.Error()
		http.Error(w, got.Error, status)
	} else {
		got.Type, got.Verified, got.Body = eventType(req.Header, body), r.secret != "", body
		w.WriteHeader(status)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.report(got)
}

func (r *Receiver) read(w http.ResponseWriter, req *http.Request) (body []byte, status int, err error) {
	body, err = io.ReadAll(http.MaxBytesReader(w, req.Body, maxBody))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, http.StatusRequestEntityTooLarge, errors.New("the body is over the limit of 32MiB")
	} else if err != nil {
		return nil, http.StatusBadRequest, fmt.Errorf("read the body: %w", err)
	}
	if r.secret != "" {
		if err := verify(r.secret, req.Header, body); err != nil {
			return nil, http.StatusUnauthorized, err
		}
	}
	if !json.Valid(body) {
		return nil, http.StatusBadRequest, errors.New("the body is not JSON")
	}
	return body, http.StatusNoContent, nil
}

// eventType looks where the built-in formats put it.
func eventType(header http.Header, body []byte) string {
	for name := range header {
		if strings.HasSuffix(name, "-Event") {
			return header.Get(name)
		}
	}
	return cmp.Or(gjson.GetBytes(body, "type").Str, gjson.GetBytes(body, "event").Str)
}
