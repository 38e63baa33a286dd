package poll

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/rules"
)

const testRules = `
define:
  summary(a): {id: "{{ a.id }}", title: "{{ a.title }}"}
  article(id): {get: "/articles/{{ id }}"}
  events(old, new):
    - {if: old == nil, type: created, data: "{{ new }}"}
    - {if: new == nil, type: deleted, data: "{{ old }}"}
    - {if: old != nil && new != nil, type: updated, data: "{{ new }}"}
rules:
  - name: remembering
    match: {method: PUT, path: "/articles/{id}"}
    key: "article/{{ path.id }}"
    emit:
      - {type: updated, data: "{{ summary(response.json()) }}"}
      - remember: "{{ summary(response.json()) }}"
  - name: plain
    match: {method: PATCH, path: "/articles/{id}"}
    emit: {type: updated, key: "article/{{ path.id }}", data: "{{ summary(response.json()) }}"}
  - name: articles
    key: "article/{{ item.id }}"
    emit: {use: "events(old, new)"}
    poll:
      get: /articles?page={{ page }}&since={{ since }}
      items: reply.json("items")
      next: reply.json("more")
      mark: item.modified
      state: "{{ summary(item) }}"
      gone: article(old.id).missing
`

type article struct {
	ID       int    `json:"id"`
	Title    string `json:"title"`
	Modified int    `json:"modified"`
}

// A cms is a site with its proxy and a real outbox, on synctest's clock.
type cms struct {
	t      *testing.T
	box    *outbox.Outbox
	set    *rules.Set
	poller *Poller
	stop   func()
	read   int // events already taken

	inFlight sync.WaitGroup

	mu       sync.Mutex
	articles map[int]article
	clock    int
	pageSize int
	requests []string
	// onList runs once a page has been read, before it is returned.
	onList func(page int, since string) error
}

func newCMS(t *testing.T, articles int) *cms {
	box, err := outbox.Open(t.TempDir(), outbox.Config{}, outbox.Options{NoCompaction: true})
	if err != nil {
		t.Fatal(err)
	}
	box.SetRouter(func(*outbox.Event) []outbox.Route { return nil })
	c := &cms{t: t, box: box, articles: map[int]article{}, pageSize: 10, stop: func() {}}
	t.Cleanup(func() {
		c.stop()
		c.inFlight.Wait()
		box.Close()
	})
	for id := 1; id <= articles; id++ {
		c.write(id, "first")
	}
	return c
}

// start runs a poller, in place of any earlier one, through its first round.
func (c *cms) start(text string, config Config, cluster bool) {
	c.stop()
	var err error
	if c.set, err = rules.Parse("rules.yaml", []byte(text), rules.Options{}); err != nil {
		c.t.Fatal(err)
	}
	c.poller = New(c.box, Options{Cluster: cluster, Metrics: prometheus.NewRegistry()})
	c.poller.Configure(config, c.set)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { c.poller.Run(ctx, c) })
	c.stop = func() { cancel(); running.Wait() }
	c.wait(time.Second)
}

func (c *cms) wait(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (c *cms) with(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
}

// write changes an article behind the proxy's back.
func (c *cms) write(id int, title string) (a article) {
	c.with(func() {
		c.clock++
		a = article{id, title, c.clock}
		c.articles[id] = a
	})
	return a
}

// edit changes an article through the proxy, which stores the result after delay.
func (c *cms) edit(method string, id int, title string, delay time.Duration) {
	ctx := context.Background()
	x := c.set.Match(rules.Request{Method: method, Target: fmt.Sprint("/articles/", id)})
	x.Before(ctx, nil, c)
	written := c.write(id, title)
	time.Sleep(delay)
	result := x.After(ctx, nil, answer(200, written), c)
	e := result.Events[0]
	commit := outbox.Commit{State: result.State, Events: []outbox.Event{{Type: e.Type, Key: e.Key, Data: e.Data, Origin: outbox.OriginRule}}}
	if _, err := c.box.Commit(ctx, commit); err != nil {
		c.t.Error(err)
	}
}

func (c *cms) Settled(context.Context) error {
	c.inFlight.Wait()
	return nil
}

func (c *cms) State(ctx context.Context, key string) (json.RawMessage, error) {
	state, err := c.box.State(ctx, key)
	return state.Value, err
}

func answer(status int, value any) rules.Response {
	body, _ := json.Marshal(value)
	return rules.Response{Status: status, Body: rules.NewBody(nil, body, 0)}
}

var errDown = errors.New("connection refused")

func (c *cms) Lookup(_ context.Context, l rules.Lookup) (rules.Response, error) {
	u, _ := url.Parse(l.Target)
	c.mu.Lock()
	c.requests = append(c.requests, l.Target)
	var id int
	if _, err := fmt.Sscanf(u.Path, "/articles/%d", &id); err == nil {
		defer c.mu.Unlock()
		if a, ok := c.articles[id]; ok {
			return answer(200, a), nil
		}
		return answer(404, nil), nil
	}
	page, _ := strconv.Atoi(u.Query().Get("page"))
	since, _ := strconv.Atoi(u.Query().Get("since"))
	items := []article{}
	for _, id := range slices.Sorted(maps.Keys(c.articles)) {
		if a := c.articles[id]; a.Modified > since {
			items = append(items, a)
		}
	}
	start, end := min((page-1)*c.pageSize, len(items)), min(page*c.pageSize, len(items))
	onList := c.onList
	c.mu.Unlock()
	response := answer(200, map[string]any{"items": items[start:end], "more": end < len(items)})
	if onList != nil {
		return response, onList(page, u.Query().Get("since"))
	}
	return response, nil
}

// onList sets what happens while a page is on its way.
func (c *cms) whileListing(hook func(page int, since string) error) {
	c.with(func() { c.onList = hook })
}

func (c *cms) takeRequests() (requests []string) {
	c.with(func() { requests, c.requests = c.requests, nil })
	return requests
}

// events returns the new events, each as "origin type id title".
func (c *cms) events() (lines []string) {
	query := outbox.EventQuery{Oldest: true}
	for {
		page, err := c.box.Events(c.t.Context(), query)
		if err != nil {
			c.t.Fatal(err)
		}
		for _, e := range page.Items {
			var a article
			_ = json.Unmarshal(e.Data, &a)
			lines = append(lines, fmt.Sprintf("%s %s %d %s", e.Origin, e.Type, a.ID, a.Title))
		}
		if query.Cursor = page.Next; page.Next == "" {
			break
		}
	}
	lines, c.read = lines[c.read:], len(lines)
	return lines
}

// expect lets rounds pass, and checks the new events.
func (c *cms) expect(rounds int, want ...string) {
	c.t.Helper()
	c.wait(time.Duration(rounds) * time.Minute)
	if got := c.events(); !slices.Equal(got, want) {
		c.t.Errorf("events = %q, want %q", got, want)
	}
}
