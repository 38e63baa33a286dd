package harness

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	"github.com/tidwall/gjson"

	"github.com/sidehook/sidehook/internal/testenv"
)

// Receiver is a webhook endpoint that verifies every request with the official
// Standard Webhooks library. A bad signature fails the test.
type Receiver struct {
	URL, Secret string

	mu         sync.Mutex
	status     int
	deliveries []Delivery
}

// Delivery is a verified request that the receiver accepted.
type Delivery struct {
	EventID, Type string
	Header        http.Header
	Body          string
}

// Get returns the value at a gjson path in the event's data.
func (d Delivery) Get(path string) gjson.Result { return gjson.Get(d.Body, "data").Get(path) }

// NewReceiver starts a receiver with a secret of its own.
func NewReceiver(t testing.TB) *Receiver {
	t.Helper()
	r := &Receiver{Secret: "whsec_" + base64.StdEncoding.EncodeToString([]byte(rand.Text())), status: http.StatusNoContent}
	verifier, err := standardwebhooks.NewWebhook(r.Secret)
	if err != nil {
		t.Fatal(err)
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		body, err := io.ReadAll(req.Body)
		if err != nil {
			return // the sender was killed
		}
		if err := verifier.Verify(body, req.Header); err != nil {
			t.Errorf("the receiver refused %s: %v", body, err)
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		w.WriteHeader(r.record(req.Header, string(body)))
	}))
	t.Cleanup(server.Close)
	r.URL = server.URL
	return r
}

func (r *Receiver) record(header http.Header, body string) (status int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.status < http.StatusMultipleChoices {
		r.deliveries = append(r.deliveries, Delivery{
			EventID: gjson.Get(body, "id").Str, Type: gjson.Get(body, "type").Str, Header: header, Body: body,
		})
	}
	return r.status
}

// Config returns the lines of a config that send every event to this receiver,
// as the webhook "receiver". Further keys may follow, indented by four spaces.
func (r *Receiver) Config() string {
	return fmt.Sprintf("\nwebhooks:\n  - name: receiver\n    url: %s\n    secret: %s\n    events: ['*']\n", r.URL, r.Secret)
}

// Answer sets the status of later responses. Only a 2xx counts as a delivery.
func (r *Receiver) Answer(status int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.status = status
}

// Deliveries returns what has arrived so far, in order and with any repeats.
func (r *Receiver) Deliveries() []Delivery {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.deliveries)
}

// Wait waits for at least n deliveries and returns all.
func (r *Receiver) Wait(t testing.TB, n int) []Delivery {
	t.Helper()
	testenv.Wait(t, fmt.Sprintf("%d deliveries", n), func() bool { return len(r.Deliveries()) >= n })
	return r.Deliveries()
}

// WaitFor waits until each of the events has arrived, and returns a delivery for each, in their order.
func (r *Receiver) WaitFor(t testing.TB, events []Event) []Delivery {
	t.Helper()
	var found []Delivery
	testenv.Wait(t, fmt.Sprintf("the delivery of %d events", len(events)), func() bool {
		arrived := map[string]Delivery{}
		for _, d := range r.Deliveries() {
			arrived[d.EventID] = d
		}
		for _, e := range events[len(found):] {
			d, ok := arrived[e.ID]
			if !ok {
				return false
			}
			found = append(found, d)
		}
		return true
	})
	return found
}
