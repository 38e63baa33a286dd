//go:build unix

// Package cluster tests real sidecars on real NATS servers.
package cluster

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
	"github.com/sidehook/sidehook/test/harness/natsserver"
)

// siteConfig starts a CMS that accepts every write, and returns a config for it.
func siteConfig(t *testing.T) string {
	cms := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "ok") }))
	t.Cleanup(cms.Close)
	return "upstream: " + cms.URL + `
rules:
  - name: saved
    match: {method: POST, path: "/articles/{id}/{revision}"}
    emit:
      - type: content.updated
        key: "article/{{ path.id }}"
        data: {id: "{{ path.id }}", revision: "{{ path.revision }}"}
`
}

// An editor reads and writes through one sidecar all the time, a few articles in turn.
type editor struct {
	*harness.Sidehook
	name         string
	acknowledged atomic.Int64
	slowest      time.Duration
	doomed       atomic.Bool
	idling       atomic.Bool // while NATS holds elections, where more load would only be more to wait for
	stop         func()
}

const articles = 4

func startEditor(t *testing.T, s *harness.Sidehook, name string) *editor {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	e := &editor{Sidehook: s, name: name, stop: func() { cancel(); running.Wait() }}
	t.Cleanup(e.stop)
	running.Go(func() {
		for n := int64(0); ctx.Err() == nil; n++ {
			started := time.Now()
			err := request(http.MethodPost, fmt.Sprintf("%s/articles/%s%d/%d", s.URL, name, n%articles, n))
			if e.slowest = max(e.slowest, time.Since(started)); err == nil {
				e.acknowledged.Add(1)
				err = request(http.MethodGet, s.URL+"/")
			}
			if err != nil {
				if !e.doomed.Load() {
					t.Errorf("the site was not served through sidecar %s: %v", name, err)
				}
				return
			}
			time.Sleep(10 * time.Millisecond) // bounds the load
			for i := 0; i < 20 && e.idling.Load(); i++ {
				time.Sleep(10 * time.Millisecond)
			}
		}
	})
	return e
}

func request(method, url string) error {
	req, err := http.NewRequest(method, url, nil)
	if err != nil {
		return err
	}
	resp, err := harness.Client.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if body, _ := io.ReadAll(resp.Body); string(body) != "ok" {
		return fmt.Errorf("%s: %s", resp.Status, body)
	}
	return nil
}

func (e *editor) writesMore(t *testing.T, n int64) {
	t.Helper()
	goal := e.acknowledged.Load() + n
	e.Until(t, "more writes", func() bool { return e.acknowledged.Load() >= goal })
}

// arrivals lists, for one editor, the revisions in the order of their first arrival.
func arrivals(r *harness.Receiver, editor string) (revisions []int64, duplicates int) {
	seen := map[string]bool{}
	for _, d := range r.Deliveries() {
		if d.Type != "content.updated" || !strings.HasPrefix(d.Get("id").String(), editor) {
			continue
		}
		if seen[d.EventID] {
			duplicates++
		} else {
			revisions = append(revisions, d.Get("revision").Int())
		}
		seen[d.EventID] = true
	}
	return revisions, duplicates
}

// delivered waits until all that the editor has been promised so far has arrived.
func (e *editor) delivered(t *testing.T, r *harness.Receiver, count int64) {
	t.Helper()
	testenv.Wait(t, fmt.Sprintf("%d writes through sidecar %s", count, e.name), func() bool {
		revisions, _ := arrivals(r, e.name)
		slices.Sort(revisions)
		return count == 0 || int64(len(revisions)) >= count && revisions[count-1] == count-1
	})
}

// inspect looks at JetStream from outside.
func inspect(t *testing.T, urls string) jetstream.JetStream {
	nc, err := nats.Connect(urls, nats.MaxReconnects(-1), nats.ReconnectWait(100*time.Millisecond))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(nc.Close)
	js, err := jetstream.New(nc, jetstream.WithDefaultTimeout(time.Second))
	if err != nil {
		t.Fatal(err)
	}
	return js
}

func streamLeader(t *testing.T, js jetstream.JetStream, servers []*natsserver.Server) (leader *natsserver.Server) {
	testenv.Wait(t, "the stream's leader", func() bool {
		stream, err := js.Stream(t.Context(), "sidehook_deliveries")
		if err != nil {
			return false
		}
		info := stream.CachedInfo()
		if info.Config.Replicas != 3 {
			t.Fatalf("the stream has %d replicas", info.Config.Replicas)
		}
		i := slices.IndexFunc(servers, func(s *natsserver.Server) bool { return s.Name == info.Cluster.Leader })
		if i >= 0 {
			leader = servers[i]
		}
		return leader != nil
	})
	return leader
}

func TestFailures(t *testing.T) {
	t.Parallel()
	servers, urls := natsserver.StartCluster(t)
	r := harness.NewReceiver(t)
	config := siteConfig(t) + fmt.Sprintf("site: blog\ncluster: {nats: %q, replicas: 3, lease: 3s}\n", urls) + r.Config() + "    ordered: true\n"
	started := time.Now()
	var editors []*editor
	for _, name := range []string{"a", "b", "c"} {
		e := startEditor(t, harness.Serve(t, config), name)
		e.writesMore(t, 10)
		e.idling.Store(true)
		e.delivered(t, r, 10) // so a has the lease before the others start
		editors = append(editors, e)
	}
	t.Logf("started after %.1fs", time.Since(started).Seconds())
	doomed, survivors := editors[0], editors[1:]
	// Each failure strikes under full load.
	phase := func(name string, failure func()) {
		for _, e := range editors {
			e.idling.Store(false)
		}
		survivors[0].writesMore(t, 20)
		failure()
		started := time.Now()
		for _, e := range survivors {
			e.writesMore(t, 5)
			e.idling.Store(true)
		}
		for _, e := range survivors {
			e.delivered(t, r, e.acknowledged.Load())
		}
		t.Logf("%s: caught up after %.1fs", name, time.Since(started).Seconds())
	}

	phase("sender killed for good", func() {
		doomed.doomed.Store(true)
		doomed.Kill()
		doomed.stop()
	})
	leader := streamLeader(t, inspect(t, urls), servers)
	phase("stream leader killed", leader.Kill)
	phase("NATS started again", func() {
		for _, s := range servers {
			s.Kill()
		}
		for _, e := range survivors {
			e.Until(t, "a backlog of 100", func() bool { return e.Metric(t, "sidehook_cluster_relay_backlog") >= 100 })
			if !e.Ready() || e.Metric(t, "sidehook_cluster_connected") != 0 {
				t.Fatalf("sidecar %s is not ready, or its metrics miss the outage", e.name)
			}
		}
		for _, s := range servers {
			s.Start(t)
		}
	})

	for _, e := range survivors {
		e.stop()
		e.delivered(t, r, e.acknowledged.Load())
	}
	var history []harness.Event
	testenv.Wait(t, "one history on both nodes", func() bool {
		history = survivors[0].Events(t)
		return slices.EqualFunc(history, survivors[1].Events(t), func(a, b harness.Event) bool { return a.ID == b.ID })
	})
	r.WaitFor(t, history) // includes all that the dead sidecar had relayed
	for _, e := range editors {
		revisions, duplicates := arrivals(r, e.name)
		t.Logf("sidecar %s: %d acknowledged, %d delivered, %d duplicates, slowest write %v", e.name, e.acknowledged.Load(), len(revisions), duplicates, e.slowest.Round(time.Millisecond))
		for article := range int64(articles) {
			own := slices.DeleteFunc(slices.Clone(revisions), func(n int64) bool { return n%articles != article })
			if !slices.IsSorted(own) {
				t.Errorf("article %s%d came out of order: %v", e.name, article, own)
			}
		}
	}
}

func TestAStoreJoinsAndAWorkerDelivers(t *testing.T) {
	t.Parallel()
	server, r, site := natsserver.New(t, "n", ""), harness.NewReceiver(t), siteConfig(t)+"site: blog\n"
	sidecar := harness.Serve(t, site)
	webhook := fmt.Sprintf(`{"name":"made-by-api","url":%q,"secret":%q,"events":["content.*"],"sites":["blog"]}`, r.URL, r.Secret)
	path := "/webhooks/" + sidecar.API(t, http.MethodPost, "/webhooks", webhook).Expect(t, http.StatusCreated).JSON("id").String()
	sidecar.API(t, http.MethodPost, path+"/pause", "").Expect(t, http.StatusOK)
	write := func(s *harness.Sidehook, revision int) {
		harness.Send(t, http.MethodPost, s.URL+"/articles/a/"+strconv.Itoa(revision), "").Expect(t, http.StatusOK)
	}
	write(sidecar, 0)

	// It starts, and takes edits, before NATS is there.
	sidecar.Stop(t)
	sidecar.Configure(t, site+fmt.Sprintf("cluster: {nats: %q, relay_only: true}\n", server.URL()))
	sidecar.Start(t)
	write(sidecar, 1)
	server.Start(t)
	cluster := fmt.Sprintf("cluster: {nats: %q}\n", server.URL())
	worker, shop := harness.Serve(t, cluster), harness.Serve(t, siteConfig(t)+"site: shop\n"+cluster)
	worker.Until(t, "the backlog on the worker", func() bool {
		return worker.API(t, http.MethodGet, path+"/deliveries", "").JSON("items.#").Int() == 2
	})
	write(shop, 99)
	shop.Stop(t)
	write(sidecar, 2)
	sidecar.Stop(t) // which relays what is left

	worker.API(t, http.MethodPost, path+"/resume", "").Expect(t, http.StatusOK)
	r.Wait(t, 3)
	revisions, _ := arrivals(r, "a")
	if slices.Sort(revisions); !slices.Equal(revisions, []int64{0, 1, 2}) {
		t.Fatalf("delivered revisions %v", revisions)
	}
	if made := worker.API(t, http.MethodGet, path+"/deliveries", "").JSON("items.#").Int(); made != 3 {
		t.Fatalf("the webhook for one site has %d deliveries", made)
	}
}
