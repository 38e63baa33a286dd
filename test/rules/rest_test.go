// Package rules_test drives the rest preset and a poll through the real binary.
package rules_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

type post struct {
	ID    int    `json:"id"`
	Title string `json:"title"`
}

// An api is a JSON CRUD API whose reads need a token.
type api struct {
	mu    sync.Mutex
	posts map[int]post
	ids   []int // in order
	lists int
}

func newAPI(t testing.TB, posts int) (*api, string) {
	a := &api{posts: map[int]post{}}
	for id := 1; id <= posts; id++ {
		a.posts[id] = post{id, "first"}
	}
	server := httptest.NewServer(a)
	t.Cleanup(server.Close)
	return a, server.URL
}

func (a *api) with(change func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	change()
}

func (a *api) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	a.mu.Lock()
	defer a.mu.Unlock()
	var p post
	_ = json.NewDecoder(r.Body).Decode(&p)
	_, _ = fmt.Sscanf(r.URL.Path, "/api/posts/%d", &p.ID)
	switch stored, exists := a.posts[p.ID]; {
	case r.Method == http.MethodGet && r.Header.Get("X-Token") != "right":
		w.WriteHeader(http.StatusUnauthorized)
	case r.Method == http.MethodGet && p.ID == 0:
		page, _ := strconv.Atoi(r.URL.Query().Get("page"))
		_ = json.NewEncoder(w).Encode(a.page(page))
	case r.Method == http.MethodPost || r.Method == http.MethodPut && exists:
		a.posts[p.ID] = p
		if p.Title == "crash" {
			panic(http.ErrAbortHandler)
		}
		_ = json.NewEncoder(w).Encode(p)
	case !exists:
		w.WriteHeader(http.StatusNotFound)
	case r.Method == http.MethodDelete:
		delete(a.posts, p.ID)
		w.WriteHeader(http.StatusNoContent)
	default:
		_ = json.NewEncoder(w).Encode(stored)
	}
}

func (a *api) page(n int) []post {
	if a.lists++; n == 1 {
		a.ids = slices.Sorted(maps.Keys(a.posts))
	}
	posts := []post{}
	for _, id := range a.ids[min((n-1)*100, len(a.ids)):min(n*100, len(a.ids))] {
		if p, ok := a.posts[id]; ok {
			posts = append(posts, p)
		}
	}
	return posts
}

func config(upstream, interval, token string) string {
	return fmt.Sprintf(`
upstream: %s
poll: {interval: %s}
lookup: {headers: {X-Token: %s}}
presets: [rest]
define:
  post(id): {get: "/api/posts/{{ id }}"}
rules:
  - name: posts
    poll:
      get: /api/posts?page={{ page }}
      items: reply.json()
      next: len(reply.json()) == 100
      state: "{{ item }}"
      gone: post(old.id).missing
    key: item/posts/{{ item.id }}
    emit:
      - {if: old == nil, type: item.posts.created, data: {record: "{{ new }}"}}
      - {if: new == nil, type: item.posts.deleted, data: {record: "{{ old }}"}}
      - {if: old != nil && new != nil, type: item.posts.updated, data: {record: "{{ new }}", changes: "{{ changes(old, new) }}"}}
`, upstream, interval, token)
}

func awaitRounds(t testing.TB, s *harness.Sidehook, n float64) {
	t.Helper()
	rounds := func() float64 { return s.Metric(t, "sidehook_poll_rounds_total", `result="ok"`) }
	target := rounds() + n
	s.Until(t, "poll rounds", func() bool { return rounds() >= target })
}

func expect(t *testing.T, s *harness.Sidehook, want ...string) {
	t.Helper()
	var got []string
	for _, e := range s.NewEvents(t) {
		got = append(got, strings.TrimSpace(fmt.Sprint(e.Origin, " ", e.Type, " ", e.Get("record.title"), e.Get("changes.title.old"))))
	}
	if !slices.Equal(got, want) {
		t.Errorf("events = %q, want %q", got, want)
	}
}

func TestRestPresetBesideAPoll(t *testing.T) {
	cms, upstream := newAPI(t, 150)
	s := harness.Serve(t, config(upstream, "100ms", "right"))
	s.WaitLog(t, "poll baseline stored")

	harness.Send(t, "POST", s.URL+"/api/posts", `{"id": 9007199254740993, "title": "new"}`).Expect(t, 200)
	harness.Send(t, "PUT", s.URL+"/api/posts/2", `{"title": "second"}`).Expect(t, 200)
	harness.Send(t, "PUT", s.URL+"/api/posts/999", `{"title": "none"}`).Expect(t, 404)
	harness.Send(t, "DELETE", s.URL+"/api/posts/3", "").Expect(t, 204)
	awaitRounds(t, s, 3)
	expect(t, s, "rule item.posts.created new", "rule item.posts.updated second first", "rule item.posts.deleted first")

	s.Stop(t)
	cms.with(func() {
		cms.posts[2] = post{2, "third"}
		delete(cms.posts, 9007199254740993)
	})
	s.Start(t)
	awaitRounds(t, s, 3)
	expect(t, s, "poll item.posts.updated third second", "poll item.posts.deleted new")
}

func TestAnUnknownOutcomeStartsAPoll(t *testing.T) {
	_, upstream := newAPI(t, 1)
	s := harness.Serve(t, config(upstream, "1h", "right"))
	s.WaitLog(t, "poll baseline stored")
	harness.Send(t, "PUT", s.URL+"/api/posts/1", `{"title": "crash"}`).Expect(t, 502)
	s.Until(t, "the poll's event", func() bool { return len(s.Events(t)) == 2 })
	expect(t, s, "notice sidehook.outcome_unknown", "poll item.posts.updated crash first")
}

func TestProbeTriesTheCredentials(t *testing.T) {
	_, upstream := newAPI(t, 1)
	s := harness.New(t)
	for token, works := range map[string]bool{"right": true, "wrong": false} {
		s.Configure(t, config(upstream, "1h", token))
		if out, err := s.Command(t, "check", "--probe").CombinedOutput(); (err == nil) != works {
			t.Errorf("with the %s token: %v\n%s", token, err, out)
		}
	}
}

// BenchmarkPollBaseline stores 50,000 items from an API that answers at once.
func BenchmarkPollBaseline(b *testing.B) {
	cms, upstream := newAPI(b, 50_000)
	for b.Loop() {
		s := harness.Serve(b, config(upstream, "1h", "right"))
		s.WaitLog(b, "items=50000")
		b.ReportMetric(s.Metric(b, "go_memstats_heap_inuse_bytes")/(1<<20), "heap-MiB")
		s.Stop(b)
	}
	b.ReportMetric(float64(cms.lists)/float64(b.N), "requests/op")
}
