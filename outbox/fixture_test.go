package outbox

import (
	"bytes"
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"testing/synctest"
	"time"
)

var newFixture = flag.Bool("new-fixture", false, "write testdata/format-N for the present format, which must not exist yet")

// TestEarlierStores opens the stores and backups that released versions wrote.
// Those files are never changed: a new format gets a fixture beside them. The
// simulated clock keeps retention away from their history.
func TestEarlierStores(t *testing.T) {
	if *newFixture {
		synctest.Test(t, writeFixture)
	}
	for version := 1; version <= formatVersion; version++ {
		fixture := fixtureDir(version)
		want, err := os.ReadFile(filepath.Join(fixture, "contents.json"))
		must(t, err)
		backup, err := os.ReadFile(filepath.Join(fixture, "backup.gz"))
		must(t, err)
		copied, restored := t.TempDir(), t.TempDir()
		must(t, os.CopyFS(copied, os.DirFS(filepath.Join(fixture, "store"))))
		synctest.Test(t, func(t *testing.T) {
			must(t, Restore(restored, bytes.NewReader(backup)))
			for _, dir := range []string{copied, restored} {
				o := start(t, dir, Config{}, simulated)
				var stored contents
				must(t, json.Unmarshal(want, &stored))
				same(t, "contents", string(mustJSON(t, readContents(t, o))), string(mustJSON(t, stored)))
			}
		})
		for _, dir := range []string{copied, restored} {
			synctest.Test(t, func(t *testing.T) { goOn(t, start(t, dir, Config{}, simulated)) })
		}
	}
}

func fixtureDir(version int) string {
	return filepath.Join("testdata", "format-"+strconv.Itoa(version))
}

type contents struct {
	Events     []Event
	Deliveries []Delivery
	Webhooks   []Webhook
	States     []State
	Stats      map[string]Stats
}

func mustJSON(t *testing.T, c contents) []byte {
	text, err := json.MarshalIndent(c, "", " ")
	must(t, err)
	return append(text, '\n')
}

func readContents(t *testing.T, o *Outbox) (c contents) {
	events, err := o.Events(t.Context(), EventQuery{Oldest: true})
	must(t, err)
	c.Events = events.Items
	deliveries, err := o.Deliveries(t.Context(), DeliveryQuery{Oldest: true})
	must(t, err)
	for _, d := range deliveries.Items {
		d, err = o.Delivery(t.Context(), d.ID)
		must(t, err)
		c.Deliveries = append(c.Deliveries, d)
	}
	for s, err := range o.States(t.Context(), "") {
		must(t, err)
		c.States = append(c.States, s)
	}
	c.Webhooks, err = o.Webhooks(t.Context())
	must(t, err)
	c.Stats, err = o.Stats(t.Context())
	must(t, err)
	return c
}

func fixtureRoutes(e *Event) []Route {
	switch e.Type {
	case "content.updated":
		return []Route{{Webhook: "ordered", Lane: e.Key}}
	case "content.published":
		return []Route{{Webhook: "build", Debounce: "site", Wait: time.Minute, MaxWait: time.Hour}}
	}
	return []Route{{Webhook: "other"}}
}

func fixtureCommit(eventType string, count int) Commit {
	c := Commit{State: states("post/7", `{"title":"Grüße"}`)}
	for i := range count {
		c.Events = append(c.Events, Event{
			Type: eventType, Key: "post/7", Origin: OriginRule, Site: "blog", Data: []byte(`{"id":7,"revision":` + strconv.Itoa(i) + `}`),
			Traceparent: "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01",
			Trail:       Trail{Rule: "saved", Method: "POST", Path: "/posts/7", Status: 200, Dropped: []string{"token"}, Incomplete: true},
		})
	}
	return c
}

func writeFixture(t *testing.T) {
	fixture := fixtureDir(formatVersion)
	must(t, os.MkdirAll("testdata", 0o755))
	must(t, os.Mkdir(fixture, 0o755))
	o := start(t, filepath.Join(fixture, "store"), Config{}, simulated)
	o.SetRouter(fixtureRoutes)
	must(t, o.UpdateWebhook(t.Context(), "ordered", func(w *Webhook) error { w.Spec = []byte(`{"opaque":true}`); return nil }))
	keyed := fixtureCommit("content.updated", 4)
	keyed.IdempotencyKey = "key"
	commit(t, o, keyed)
	commit(t, o, fixtureCommit("content.published", 2))
	commit(t, o, fixtureCommit("content.deleted", 1))
	_, err := o.Skip(t.Context(), "other")
	must(t, err)
	for _, status := range []Status{Success, Failed, Retrying} {
		work, err := o.Claim(t.Context(), "ordered", 1)
		must(t, err)
		a := &Attempt{Time: time.Now(), Duration: time.Second, Status: 503, Error: "busy", RequestBody: "[" + string(work[0].Event.Data) + "]", ResponseBody: "later"}
		if status == Success {
			a.Status, a.Error = 200, ""
		}
		must(t, o.Settle(t.Context(), Outcome{Delivery: work[0].Delivery.ID, Status: status, Attempt: a, NextAttempt: time.Now().Add(time.Hour)}))
	}
	_, err = o.Intend(t.Context(), Event{Type: "sidehook.outcome_unknown", Origin: OriginNotice, Data: []byte(`{}`)})
	must(t, err)
	var backup bytes.Buffer
	must(t, o.Backup(t.Context(), &backup))
	must(t, os.WriteFile(filepath.Join(fixture, "backup.gz"), backup.Bytes(), 0o644))
	must(t, os.WriteFile(filepath.Join(fixture, "contents.json"), mustJSON(t, readContents(t, o)), 0o644))
	must(t, o.Close())
	must(t, os.Remove(filepath.Join(fixture, "store", "DISCARD"))) // 1 MiB of zeros, which Badger makes anew
}

// goOn uses what the fixture holds beyond its lists: indexes, lanes, debounce
// groups, idempotency keys, intents and activity.
func goOn(t *testing.T, o *Outbox) {
	o.SetRouter(fixtureRoutes)
	buckets, err := o.Activity(t.Context(), time.Now(), time.Minute)
	must(t, err)
	same(t, "activity", buckets, []Bucket{{Start: time.Now().UTC(), Events: 7, Successes: 1, Failures: 2}})
	for want, q := range map[int]EventQuery{7: {Key: "post/7"}, 2: {Type: "*.published"}} {
		page, err := o.Events(t.Context(), q)
		must(t, err)
		same(t, "events found", len(page.Items), want)
	}
	keyed := fixtureCommit("content.updated", 4)
	keyed.IdempotencyKey = "key"
	ids := append(commit(t, o, keyed), commit(t, o, fixtureCommit("content.updated", 1))...)
	build := commit(t, o, fixtureCommit("content.published", 1))
	same(t, "debounced", drain(t, o, "build", 1, Success), build)
	same(t, "lane", drain(t, o, "ordered", 3, Success), ids[2:])
	n, err := o.Recover(t.Context())
	must(t, err)
	same(t, "intents", n, 1)
}
