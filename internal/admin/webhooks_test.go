package admin

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/outbox"
)

func TestSecretsAreShownOnceAndSurviveEdits(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	created := f.do(t, "POST webhooks", `{"url": "RECEIVER/hook?k=in-the-url", "headers": {"X-Key": "in-a-header"}}`).is(http.StatusCreated)
	path, secret := created.header.Get("Location"), created.text("secret")
	if !strings.HasPrefix(secret, "whsec_") {
		t.Fatalf("secret %q", secret)
	}
	fetched := f.get(t, path)
	for _, r := range []response{
		fetched, f.get(t, "webhooks"), f.get(t, "status"),
		f.do(t, "PUT "+path, fetched.body).is(http.StatusOK),
		f.do(t, "PATCH "+path, `{"name": "b"}`).is(http.StatusOK),
		f.do(t, "POST "+path+"/test", "").has("ok", "true", "status", "200"),
	} {
		for _, hidden := range []string{secret, "in-the-url", "in-a-header"} {
			if strings.Contains(r.body, hidden) {
				t.Errorf("%s shows in %s", hidden, r.body)
			}
		}
	}
	if got := f.received.Load().Get("X-Key"); got != "in-a-header" {
		t.Errorf("after the edits the header is %q", got)
	}
	rotated := f.do(t, "POST "+path+"/rotate-secret", `{"overlap": 0}`).is(http.StatusOK).has("rotating_until", "").text("secret")
	if rotated == secret || !strings.HasPrefix(rotated, "whsec_") {
		t.Errorf("rotated to %q", rotated)
	}
}

func TestPatchMergesAndPutReplaces(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	f.do(t, "POST webhooks", `{"name": "a", "url": "RECEIVER", "events": "x.*", "retry": [], "timeout": "5s", "rate_limit": 10,
		"headers": {"A": "1", "B": 2}, "debounce": {"wait": "1s", "by": "key"}, "body": {"z": 1.0, "old": "{{ type }}"}}`).is(http.StatusCreated)
	f.do(t, "PATCH webhooks/a", `{"timeout": null, "headers": {"A": null, "C": "3"}, "debounce": {"wait": "2s"}}`).is(http.StatusOK).has(
		"events", `["x.*"]`, "retry", "[]", "timeout", "", "rate_limit", `"10"`, "headers.@keys", `["B","C"]`,
		"debounce", `{"wait":"2s","by":"key"}`, "body", `{"z":1.0,"old":"{{ type }}"}`)
	f.do(t, "PATCH webhooks/a", `{"body": {"z": 9007199254740993, "a": null, "yes": "true"}}`).has("body", `{"z":9007199254740993,"a":null,"yes":"true"}`)
	f.do(t, "PATCH webhooks/a", `{"body": null}`).is(http.StatusOK).has("body", "")
	f.do(t, "PUT webhooks/a", `{"name": "a", "url": "RECEIVER"}`).is(http.StatusOK).has("events", "", "headers", "", "debounce", "")
}

func TestBadDefinitionsAreRefused(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	for body, cause := range map[string]string{
		`{}`:                                     "url",
		`[]`:                                     "must be a JSON object",
		`{"url": "RECEIVER", "evnts": ["a"]}`:    `did you mean "events"?`,
		`{"url": "RECEIVER", "enabled": true}`:   `unknown key "enabled": the keys at this level are`,
		`{"url": "RECEIVER", "timeout": 30}`:     "timeout: ",
		`{"url": "RECEIVER", "url": "RECEIVER"}`: "given twice",
		`{"url": "RECEIVER", "paused": true}`:    "/pause",
		`{"url": "RECEIVER", "format": "x"}`:     "format",
	} {
		t.Run(body, func(t *testing.T) { f.do(t, "POST webhooks", body).refused(http.StatusBadRequest, cause) })
	}
	f.get(t, "webhooks").has("items", "[]")
}

func TestWebhookFromTheFileIsEditedOnlyThere(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	f.configure(t, `[{name: a, url: RECEIVER}]`)
	for _, method := range []string{"PUT", "PATCH", "DELETE"} {
		f.do(t, method+" webhooks/a", `{"url": "RECEIVER"}`).refused(http.StatusConflict, "config file")
	}
	f.do(t, "POST webhooks/a/pause", `{"reason": "moving house"}`).has("paused.reason", `"moving house"`)
	f.do(t, "POST webhooks/a/resume?skip_backlog=true", "").refused(http.StatusBadRequest, "in the body")
	f.do(t, "POST webhooks/a/resume", "").is(http.StatusOK).has("paused", "")
	f.do(t, "POST webhooks/a/reveal-secret", "").is(http.StatusOK)
	f.do(t, "POST webhooks/a/reveal-secret", "").refused(http.StatusConflict, "shown already")
}

func TestBacklogIsNeverDroppedUnasked(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	id := f.do(t, "POST webhooks", `{"name": "a", "url": "RECEIVER", "events": ["x"]}`).text("id")
	f.do(t, "POST webhooks/a/pause", "")
	f.emit(t, `{"type": "x"}`)
	f.do(t, "POST webhooks/a/resume", `{"skip_backlog": true}`).is(http.StatusOK)
	f.do(t, "POST webhooks/a/pause", "")
	f.emit(t, `{"type": "x"}`)
	if age := f.get(t, "webhooks/a").has("stats.backlog", "1", "stats.skipped", "1").text("stats.backlog_age_ns"); age == "0" {
		t.Error("the backlog has no age")
	}
	f.do(t, "DELETE webhooks/a", "").refused(http.StatusConflict, "backlog of 1")
	f.do(t, "DELETE webhooks/a?skip_backlog=true", "").is(http.StatusNoContent)
	f.get(t, "webhooks/"+id+"/deliveries").has("items.#.status", `["skipped","skipped"]`)
}

func TestReplayReachesBackBeforeTheWebhook(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	event := f.emit(t, `{"type": "x.one"}`)
	f.emit(t, `{"type": "y.two"}`)
	f.do(t, "POST events/"+event+"/replay", "").is(http.StatusAccepted).has("webhooks", "[]")
	f.configure(t, `[{name: a, url: RECEIVER}, {name: b, url: RECEIVER, events: [z]}]`)
	f.do(t, "POST webhooks/a/replay", "").refused(http.StatusBadRequest, "how far back")
	f.do(t, "POST webhooks/a/replay", `{"since": "2h", "until": "1h"}`).has("deliveries", "0")
	f.do(t, "POST webhooks/a/replay", `{"since": "1h", "types": "x.*"}`).has("deliveries", "1")
	f.do(t, "POST events/"+event+"/replay", `{"webhook": "b"}`).has("webhooks", `["b"]`)
	f.await(t, "deliveries?status=success", "items.#.event_type", `["x.one","x.one"]`)
}

type breakingBackup struct {
	Outbox
	after int
}

func (b breakingBackup) Backup(_ context.Context, w io.Writer) error {
	if b.after > 0 {
		_, _ = w.Write(make([]byte, b.after))
	}
	return errors.New("bad sector")
}

func TestFailedBackupCannotPassForAWholeOne(t *testing.T) {
	failing := func(after int) *fixture {
		return newFixture(t, outbox.Config{}, func(o *Options) { o.Outbox = breakingBackup{o.Outbox, after} })
	}
	failing(0).do(t, "GET backup", "").refused(http.StatusInternalServerError, "bad sector")
	resp, err := http.DefaultClient.Do(failing(1<<20).request(t, "GET backup", ""))
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	if _, err := io.Copy(io.Discard, resp.Body); err == nil {
		t.Error("the download ended cleanly")
	}
}
