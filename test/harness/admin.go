package harness

import (
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
)

// Event is a stored event, as the admin API lists it.
type Event struct {
	ID, Type, Key, Origin string
	Data                  json.RawMessage
	JSON                  gjson.Result `json:"-"` // all of it, with the trail
}

// Get returns the value at a gjson path in the event's data.
func (e Event) Get(path string) gjson.Result { return gjson.GetBytes(e.Data, path) }

func (e Event) String() string { return e.Type + " " + string(e.Data) }

// API calls a path under /api/v1 with the admin token. The body is JSON, or empty.
func (s *Sidehook) API(t testing.TB, method, path, body string, headers ...string) Response {
	t.Helper()
	headers = append([]string{"Authorization: Bearer " + s.Token, "Content-Type: application/json"}, headers...)
	return Send(t, method, s.AdminURL+"/api/v1"+path, body, headers...)
}

// Events returns every stored event, oldest first.
//
// Events are stored before the response to a write is released. Once a client
// has its response, this list is therefore final for that write, and a test
// needs no sleep to know that no further event came.
func (s *Sidehook) Events(t testing.TB) []Event {
	t.Helper()
	return s.eventsExcept(t, nil)
}

// NewEvents returns the events stored since its last call, oldest first.
func (s *Sidehook) NewEvents(t testing.TB) []Event {
	t.Helper()
	events := s.eventsExcept(t, s.seen)
	for _, e := range events {
		s.seen[e.ID] = true
	}
	return events
}

// eventsExcept reads from the newest event back to the first page that holds a known one.
func (s *Sidehook) eventsExcept(t testing.TB, known map[string]bool) []Event {
	t.Helper()
	var events []Event
	query := url.Values{"limit": {"10"}} // most calls find only a few new events
	for more := true; more; query.Set("limit", "100") {
		page := s.API(t, http.MethodGet, "/events?"+query.Encode(), "").Expect(t, http.StatusOK)
		query.Set("cursor", page.JSON("next").String())
		more = query.Get("cursor") != ""
		for _, item := range page.JSON("items").Array() {
			e := Event{JSON: item}
			if err := json.Unmarshal([]byte(item.Raw), &e); err != nil {
				t.Fatalf("reading event %s: %v", item.Raw, err)
			}
			if known[e.ID] {
				more = false
			} else {
				events = append(events, e)
			}
		}
	}
	slices.Reverse(events)
	return events
}

// Metric returns the sum of a metric's samples that have all the labels, which
// are written as in the exposition: `rule="login"`.
func (s *Sidehook) Metric(t testing.TB, name string, labels ...string) float64 {
	t.Helper()
	page := Send(t, http.MethodGet, s.AdminURL+"/metrics", "", "Authorization: Bearer "+s.Token).Expect(t, http.StatusOK)
	var sum float64
	for line := range strings.Lines(page.Body) {
		lacks := func(label string) bool { return !strings.Contains(line, label) }
		if !strings.HasPrefix(line, name+" ") && !strings.HasPrefix(line, name+"{") || slices.ContainsFunc(labels, lacks) {
			continue
		}
		value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
		if err != nil {
			t.Fatalf("reading metric %q: %v", line, err)
		}
		sum += value
	}
	return sum
}
