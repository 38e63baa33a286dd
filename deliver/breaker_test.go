package deliver

import (
	"fmt"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/sidehook/sidehook/outbox"
)

// watched is a config in which "admin" hears about "a", which has the given keys.
func watched(keys string) string {
	return "webhooks: [{name: admin, url: 'http://admin.test', events: sidehook.*}, {name: a, url: 'http://a.test', " + keys + "}]"
}

func TestBreakerPausesProbesAndDrains(t *testing.T) {
	simulateConfig(t, watched("retry: [1s], breaker: {failures: 3, probe: 30s, drain: 1/2s}"), func(t *testing.T, r *rig) {
		r.answer(503)
		for range 5 {
			r.burst(1)
		}
		equal(t, "requests before the pause", len(r.got("a")), 3)
		const reason = "3 failures in a row; the last: the receiver answered 503 Service Unavailable"
		equal(t, "notice", r.one("admin").get("[type,data]").Raw,
			`["sidehook.webhook.paused",{"webhook":"a","name":"a","by":"breaker","reason":"`+reason+`","resume":"auto"}]`)

		r.restart()
		equal(t, "pause", r.show("a").Paused, &Pause{By: "breaker", Reason: reason, Since: time.Now(), Auto: true})
		r.pass(10 * time.Minute)
		equal(t, "probes", len(r.got("a")), 20)
		equal(t, "backlog", r.metric("sidehook_backlog"), 5)
		equal(t, "its age", r.metric("sidehook_backlog_age_seconds"), 600)
		equal(t, "paused", r.metric("sidehook_webhook_paused"), 1)

		r.answer(200)
		r.pass(time.Minute)
		expectGaps(t, r.got("a"), "0s 2s 2s 2s")
		equal(t, "notice", r.one("admin").get("type").Str, NoticeResumed)
		equal(t, "delivered", r.stats("a").Success, 5)
		r.burst(5)
		equal(t, "requests at once, after the drain", len(r.got("a")), 5)
	})
}

func TestSuccessResetsTheCount(t *testing.T) {
	simulate(t, "attempts: 1, breaker: {failures: 2}", func(t *testing.T, r *rig) {
		for _, status := range []int{500, 200, 500, 200, 500} {
			r.answer(status)
			r.burst(1)
		}
		r.restart()
		equal(t, "failures", r.show("a").Failures, 1)
		equal(t, "pause", r.show("a").Paused, nil)
	})
}

func TestRequestsOpenAtThePauseUseNoAttempts(t *testing.T) {
	simulate(t, "attempts: 1, breaker: {failures: 2}", func(t *testing.T, r *rig) {
		r.handle(func(w http.ResponseWriter, _ request) { time.Sleep(time.Second); w.WriteHeader(http.StatusBadGateway) })
		r.burst(10)
		r.pass(2 * time.Second)
		equal(t, "failed", r.stats("a").Failed, 2)
		equal(t, "backlog", r.stats("a").Backlog(), 8)
	})
}

func TestOneBadEventDoesNotFailEveryProbe(t *testing.T) {
	simulate(t, "retry: [1s], attempts: 5, breaker: {failures: 2}", func(t *testing.T, r *rig) {
		r.handle(func(w http.ResponseWriter, req request) {
			if req.get("type").Str == "bad" {
				w.WriteHeader(http.StatusBadRequest)
			}
		})
		r.emit("bad", "", `{}`)
		r.pass(10 * time.Second)
		good := r.emit("good", "", `{}`)
		r.pass(3 * time.Minute)
		equal(t, "status", r.delivery(good).Status, outbox.Success)
	})
}

func TestPausesThatWaitForAPerson(t *testing.T) {
	for by, c := range map[string]struct {
		keys   string
		status int
	}{
		"breaker":  {"breaker: {failures: 1, resume: manual}", 500},
		"gone":     {"attempts: 1", 410},
		"operator": {"", 0},
	} {
		t.Run(by, func(t *testing.T) {
			simulateConfig(t, watched(c.keys), func(t *testing.T, r *rig) {
				if r.answer(c.status); c.status == 0 {
					must(r.Pause(t.Context(), "a", ""))
				}
				r.burst(1)
				r.burst(2)
				r.got("a")
				r.answer(200)
				r.restart()
				r.pass(time.Hour)
				equal(t, "requests while paused", len(r.got("a")), 0)
				equal(t, "notice", r.one("admin").get("data.[by,resume]").Raw, `["`+by+`","manual"]`)

				equal(t, "pause after Resume", must(r.Resume(t.Context(), "a", false)).Paused, nil)
				r.pass(time.Second)
				equal(t, "delivered", r.stats("a").Success, 3)
				equal(t, "notice", r.one("admin").get("[type,data.by]").Raw, `["sidehook.webhook.resumed","operator"]`)
			})
		})
	}
}

func TestResumeCanSkipTheBacklog(t *testing.T) {
	simulate(t, "", func(t *testing.T, r *rig) {
		equal(t, "reason", must(r.Pause(t.Context(), "a", "moving")).Paused.Reason, "moving")
		r.burst(3)
		must(r.Resume(t.Context(), "a", true))
		id := r.emit("later", "", `{}`)
		r.pass(time.Second)
		equal(t, "sent", r.one("a").get("id").Str, id)
		equal(t, "skipped", r.stats("a").Skipped, 3)
	})
}

func TestFailedDeliveryIsAnnouncedAndCanBeRetried(t *testing.T) {
	simulateConfig(t, watched("retry: [1s]"), func(t *testing.T, r *rig) {
		r.answer(500)
		id := r.emit("content.created", "", `{}`)
		r.pass(time.Minute)
		equal(t, "notice", r.one("admin").get("[type,data.event,data.attempts,data.status]").Raw, `["sidehook.delivery.failed","`+id+`",2,500]`)
		equal(t, "counted", r.metric("sidehook_deliveries_failed_total"), 1)

		r.answer(200)
		must(r.store.Retry(t.Context(), r.delivery(id).ID))
		equal(t, "delivered", r.stats("a").Success, 1)
	})
}

func TestNoticesCannotLoop(t *testing.T) {
	const hook = "url: 'http://a.test', retry: [1s], breaker: {failures: 1, probe: 1s}"
	for name, failing := range map[string]func(seen int) bool{
		"dead receivers":     func(int) bool { return true },
		"flapping receivers": func(seen int) bool { return seen%2 == 1 },
	} {
		t.Run(name, func(t *testing.T) {
			config := "webhooks: [{name: a, " + hook + "}, {name: b, " + hook + "}, {name: c, url: 'http://a.test', attempts: 1}, {name: d, url: 'http://a.test', attempts: 1}]"
			simulateConfig(t, config, func(t *testing.T, r *rig) {
				var mu sync.Mutex
				seen := map[string]int{}
				r.handle(func(w http.ResponseWriter, req request) {
					mu.Lock()
					defer mu.Unlock()
					if seen[req.body]++; failing(seen[req.body]) {
						w.WriteHeader(http.StatusInternalServerError)
					}
				})
				count := func() int { return len(must(r.store.Events(t.Context(), outbox.EventQuery{Limit: 1000})).Items) }
				r.burst(1)
				r.pass(30 * time.Second)
				settled := count()
				r.pass(30 * time.Second)
				equal(t, "events", count(), settled)
			})
		})
	}
}

func TestBreakerWorksWhileTheStoreIsFull(t *testing.T) {
	simulateConfig(t, watched("breaker: {failures: 1}"), func(t *testing.T, r *rig) {
		r.store.fail(outbox.ErrFull)
		r.answer(500)
		r.burst(1)
		equal(t, "paused", r.show("a").Paused != nil, true)
		r.answer(200)
		r.pass(2 * time.Minute)
		equal(t, "delivered", r.stats("a").Success, 1)

		r.store.fail(nil)
		r.pass(time.Minute)
		notices := must(r.store.Events(t.Context(), outbox.EventQuery{Type: "sidehook.*", Oldest: true})).Items
		equal(t, "late notices", []string{notices[0].Type, notices[1].Type}, []string{NoticePaused, NoticeResumed})
	})
}

// An outage that spans two restarts loses nothing and keeps each key's order.
func TestThreeDayOutage(t *testing.T) {
	simulateConfig(t, watched("ordered: true, breaker: {probe: 15m}"), func(t *testing.T, r *rig) {
		const events, keys = 72 * 3, 7
		r.answer(503)
		for n := range events {
			r.emit("content.updated", fmt.Sprint("post/", n%keys), fmt.Sprintf(`{"n":%d}`, n))
			r.pass(20 * time.Minute)
			if n%100 == 99 {
				r.restart()
			}
		}
		r.got("a")
		r.answer(200)
		r.pass(time.Hour)

		lanes := make([][]int64, keys)
		arrived := r.got("a")
		for _, req := range arrived {
			n := req.get("data.n").Int()
			lanes[n%keys] = append(lanes[n%keys], n)
		}
		for key, lane := range lanes {
			if !slices.IsSorted(lane) {
				t.Errorf("post/%d arrived as %v", key, lane)
			}
		}
		equal(t, "requests", len(arrived), events)
		equal(t, "delivered", r.stats("a").Success, events)
		equal(t, "notices", values(r.got("admin"), "type"), NoticePaused+" "+NoticeResumed)
	})
}
