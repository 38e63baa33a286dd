// Package admin tests the commands that need ids from one another, and the
// dashboard in Chromium, on the real binary.
package admin

import (
	"net/http"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

const articleRule = `
rules:
  - name: article-saved
    match: {method: PUT, path: "/articles/{id}"}
    emit:
      - type: content.published
        key: "article/{{ path.id }}"
        data: {id: '{{ response.json("id") }}', title: '{{ response.json("title") }}', password: '{{ response.json("password") }}'}
      - {type: content.deleted, if: "false"}
      - {type: media.uploaded, if: "false"}
`

func wantText(t *testing.T, got string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(got, want) {
			t.Errorf("%q is missing from:\n%s", want, got)
		}
	}
}

func TestFollowAFailedDeliveryAndRetryIt(t *testing.T) {
	receiver := harness.NewReceiver(t)
	receiver.Answer(http.StatusServiceUnavailable)
	s := harness.Serve(t, "upstream: "+echoSite(t)+articleRule+receiver.Config()+"    attempts: 1\n")
	harness.Send(t, "PUT", s.URL+"/articles/7", `{"id": 7, "title": "Hello", "password": "hunter2"}`)
	var delivery, event string
	testenv.Wait(t, "the delivery to fail", func() bool {
		r := s.API(t, "GET", "/deliveries?status=failed", "")
		delivery, event = r.JSON("items.0.id").Str, r.JSON("items.0.event_id").Str
		return delivery != ""
	})
	wantText(t, s.CLI(t, "events", "show", event), "PUT /articles/7, answered 200", "article-saved", "Dropped as secret  password", `"title": "Hello"`, delivery)
	wantText(t, s.CLI(t, "deliveries", "show", delivery), "failed", "503", "Last request")

	receiver.Answer(http.StatusOK)
	s.CLI(t, "deliveries", "retry", delivery)
	testenv.Wait(t, "the retry to succeed", func() bool { return strings.Contains(s.CLI(t, "deliveries", "show", delivery), "success") })
	if again := harness.Run(t, s.Command(t, "deliveries", "retry", delivery)); again.Code == 0 {
		t.Error("a successful delivery was retried")
	}
	wantText(t, s.CLI(t, "events", "replay", event, "--webhook", "receiver"), "Queued for receiver")
	if got := receiver.Wait(t, 2); got[1].EventID != event {
		t.Errorf("replayed %s, want %s", got[1].EventID, event)
	}
}

func TestTailMissesNothingAcrossARestart(t *testing.T) {
	s := harness.Serve(t, "upstream: "+echoSite(t)+"\n")
	emit := func(name string) string { return strings.TrimSpace(s.CLI(t, "emit", name)) }
	before := emit("wanted.before")
	tail := harness.Start(t, s.Command(t, "tail", "--type", "wanted.*", "--json", "--count", "3"))
	tail.WaitLog(t, "Waiting for events")
	emit("unwanted")
	tail.WaitLog(t, emit("wanted.one"))

	s.Restart(t) // which an open stream must not hold up
	emit("wanted.two")
	emit("wanted.three")
	if code := tail.Wait(t); code != 0 {
		t.Errorf("tail ended with %d", code)
	}
	wantText(t, tail.Log(), `"type":"wanted.one"`, "Reconnecting", `"type":"wanted.two"`, `"type":"wanted.three"`)
	if log := tail.Log(); strings.Contains(log, "unwanted") || strings.Contains(log, "wanted.before") {
		t.Errorf("tail printed too much:\n%s", log)
	}
	wantText(t, s.CLI(t, "tail", "--after", before, "--count", "1"), "unwanted")
}
