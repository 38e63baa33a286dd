package admin

import (
	"bufio"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/rules"
)

func TestEventFilters(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	old := time.Now().Add(-72 * time.Hour)
	_, err := f.store.Commit(t.Context(), outbox.Commit{Events: []outbox.Event{{Type: "content.old", Time: old, Data: []byte("{}"), Origin: outbox.OriginRule, Site: "shop"}}})
	if err != nil {
		t.Fatal(err)
	}
	f.emit(t, `{"type": "content.published", "key": "post/1", "data": {"title": "Café Menu"}}`)
	f.emit(t, `{"type": "media.deleted"}`)
	east := old.Add(time.Hour).In(time.FixedZone("", 2*3600)).Format(time.RFC3339)
	for query, want := range map[string]string{
		"":                           "media.deleted content.published content.old",
		"type=&key=&limit=":          "media.deleted content.published content.old",
		"type=content.*&oldest=true": "content.old content.published",
		"key=post/1":                 "content.published",
		"origin=rule":                "content.old",
		"site=shop":                  "content.old",
		"search=caf%C3%A9+menu":      "content.published",
		"since=1d":                   "media.deleted content.published",
		"until=" + east:              "content.old",
		"until=" + time.Now().Add(-24*time.Hour).Format(time.DateOnly): "content.old",
	} {
		t.Run(query, func(t *testing.T) {
			f.get(t, "events?"+query).has("items.#.type", `["`+strings.ReplaceAll(want, " ", `","`)+`"]`)
		})
	}
	first := f.get(t, "events?limit=2").has("items.#", "2")
	f.get(t, "events?limit=2&cursor="+url.QueryEscape(first.text("next"))).has("items.#.type", `["content.old"]`, "next", `""`)
}

func TestBadQueriesAreRefused(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	for path, cause := range map[string]string{
		"events?tpye=a":             `did you mean "type"?`,
		"events?type=a&type=b":      "given twice",
		"events?type=a*":            "must stand alone",
		"events?origin=cron":        "want one of",
		"events?limit=1001":         "want 1 to 1000",
		"events?since=01/02/2026":   "is not a time",
		"events?since=1h&until=2h":  "earlier than until",
		"events?cursor=nonsense":    "cursor",
		"events?search=%zz":         "query string",
		"deliveries?status=done":    "want one of",
		"activity?step=90s":         "whole number of minutes",
		"activity?since=7d&step=1m": "1500 steps",
	} {
		t.Run(path, func(t *testing.T) { f.do(t, "GET "+path, "").refused(http.StatusBadRequest, cause) })
	}
	for _, path := range []string{"events/x", "deliveries/x", "webhooks/x", "webhooks/x/deliveries", "deliveries?webhook=x"} {
		f.do(t, "GET "+path, "").is(http.StatusNotFound)
	}
}

func TestFailedDeliveryIsShownAndRetried(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	f.configure(t, `[{name: a, url: RECEIVER, events: [x], attempts: 1}]`)
	f.get(t, "webhooks/a/stats").has("total", "0", "success_rate", "null")
	f.answer.Store(http.StatusBadGateway)
	event := f.emit(t, `{"type": "x", "data": {"n": 1}}`)
	id := f.await(t, "deliveries?status=failed&event="+event, "items.#", "1").text("items.0.id")
	r := f.get(t, "deliveries/"+id).has("history.0.status", "502", "history.0.response_body", `"thanks"`)
	if sent := r.text("history.0.request_body"); gjson.Get(sent, "data").Raw != `{"n":1}` {
		t.Errorf("request body: %s", sent)
	}
	f.await(t, "webhooks/a/stats", "failures_in_a_row", "1").has("failed", "1", "success_rate", "0")

	f.answer.Store(http.StatusOK)
	f.do(t, "POST deliveries/"+id+"/retry", "").is(http.StatusAccepted)
	f.await(t, "deliveries/"+id, "status", `"success"`).has("history.#.status", "[502,200]")
	f.do(t, "POST deliveries/"+id+"/retry", "").is(http.StatusConflict)
	f.get(t, "webhooks/a/stats").has("total", "1", "success", "1", "failed", "0", "attempts", "2", "success_rate", "0.5")

	var successes, failures int64
	for _, bucket := range gjson.Get(f.get(t, "activity?since=1h&step=5m").body, "items").Array() {
		successes, failures = successes+bucket.Get("successes").Int(), failures+bucket.Get("failures").Int()
	}
	if successes != 1 || failures != 1 {
		t.Errorf("activity has %d successes and %d failures", successes, failures)
	}
}

func TestCatalogueGroupsByOrigin(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	updated := rules.EventType{Type: "content.updated"}
	f.settings.Store(&Settings{Config: testTokens, EventTypes: []EventType{{"a.done", "When it is done"}}, Rules: []rules.Info{
		{Name: "sweep", Poll: true, Types: []rules.EventType{updated}},
		{Name: "form", Types: []rules.EventType{{Type: "item.*.created"}, updated}},
		{Name: "rest", Types: []rules.EventType{{Type: updated.Type, Description: "Saved"}}},
	}})
	f.get(t, "event-types").has(
		"items.0", `{"type":"content.updated","origin":"rule","description":"Saved","rules":["form","rest"]}`,
		"items.1.type", `"item.*.created"`,
		"items.2", `{"type":"content.updated","origin":"poll","rules":["sweep"]}`,
		"items.3", `{"type":"a.done","origin":"manual","description":"When it is done"}`,
		"items.4.origin", `"notice"`)
}

// stream opens the event stream. next returns a field's next value, or "" at the end.
func (f *fixture) stream(t *testing.T, query string, headers ...string) (next func(field string) string) {
	t.Helper()
	resp, err := http.DefaultClient.Do(f.request(t, "GET events/stream?"+query, "", headers...))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { resp.Body.Close() })
	lines := bufio.NewScanner(resp.Body)
	return func(field string) string {
		for lines.Scan() {
			if value, found := strings.CutPrefix(lines.Text(), field+": "); found {
				return value
			}
		}
		return ""
	}
}

func TestStreamFiltersResumesAndEnds(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	expect := func(next func(string) string, ids ...string) {
		t.Helper()
		for _, want := range ids {
			if got := gjson.Get(next("data"), "id").Str; got != want {
				t.Fatalf("got event %q, want %q", got, want)
			}
		}
	}
	before := f.emit(t, `{"type": "a.before"}`)
	live := f.stream(t, "type=a.*")
	start := live("id")
	f.emit(t, `{"type": "b.other"}`)
	first, second := f.emit(t, `{"type": "a.one", "data": "x\n\ndata: forged"}`), f.emit(t, `{"type": "a.two"}`)
	expect(live, first, second)

	resumed, fromStart := f.stream(t, "type=a.*", "Last-Event-ID", first), f.stream(t, "type=a.*", "Last-Event-ID", max(start, before))
	third := f.emit(t, `{"type": "a.three"}`)
	expect(resumed, second, third)
	expect(fromStart, first, second, third)

	f.stop()
	expect(resumed, "")
	f.do(t, "GET events/stream", "", "Last-Event-ID", "7").refused(http.StatusBadRequest, "Last-Event-ID")
}
