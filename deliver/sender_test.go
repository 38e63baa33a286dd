package deliver

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/sidehook/sidehook/outbox"
)

const testSecret = "whsec_c2lkZWhvb2sgdGVzdCBzZWNyZXQsIG5vdCByZWFs"

func verifies(secret string, r request) bool {
	return must(standardwebhooks.NewWebhook(secret)).VerifyIgnoringTimestamp([]byte(r.body), r.Header) == nil
}

func TestDelivery(t *testing.T) {
	simulate(t, "secret: "+testSecret+", headers: {X-Team: web, user-agent: mine, Webhook-Signature: forged}", func(t *testing.T, r *rig) {
		r.handle(func(w http.ResponseWriter, _ request) { io.WriteString(w, "thanks") }) //nolint:errcheck // checked below
		const data, trace = `{"z":9007199254740993,"a":1.0}`, "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
		committed := time.Now()
		id := r.commit(outbox.Event{Type: "content.created", Data: json.RawMessage(data), Traceparent: trace})[0]

		got := r.one("a")
		equal(t, "delay", got.at.Sub(committed), 0)
		equal(t, "body", got.body, `{"id":"`+id+`","type":"content.created","timestamp":"2000-01-01T00:00:00.000Z","data":`+data+`}`)
		equal(t, "verified", verifies(testSecret, got), true)
		equal(t, "signatures", len(got.Header.Values("Webhook-Signature")), 1)
		for _, name := range []string{"Webhook-Signature", "Content-Length"} {
			got.Header.Del(name)
		}
		equal(t, "headers", got.Header, http.Header{
			"Content-Type": {"application/json"}, "User-Agent": {"mine"}, "X-Team": {"web"}, "Traceparent": {trace},
			"Webhook-Id": {id}, "Webhook-Timestamp": {"946684800"},
		})
		d := r.delivery(id)
		equal(t, "status", d.Status, outbox.Success)
		equal(t, "attempts", d.History, []outbox.Attempt{{Time: committed, Status: 200, RequestBody: got.body, ResponseBody: "thanks"}})
		contains(t, r.show("a").Warnings[0], "Webhook-Signature: is ignored")
	})
}

func TestSuccessIsCheap(t *testing.T) {
	simulate(t, "", func(t *testing.T, r *rig) {
		writes := r.store.writes.Load()
		r.burst(300)
		equal(t, "delivered", r.stats("a").Success, 300)
		equal(t, "writes to the webhook", r.store.writes.Load()-writes, 0)
		equal(t, "counted", r.metric("sidehook_attempts_total"), 300)
		if dials := r.dials.Load(); dials > defaultConcurrency+1 {
			t.Errorf("%d connections were opened", dials)
		}
	})
}

func TestSchedules(t *testing.T) {
	for keys, want := range map[string]string{
		"":                               "5s 5m 30m 2h 5h 10h 14h 20h 24h",
		"format: newmeta":                "30s 2m 8m 32m 2h",
		"format: modulacms":              "1m 5m",
		"format: modulacms, attempts: 4": "1m 5m 30m",
		"format: core-notify":            "5m 15m 45m 2h15m",
		"format: sonicjs":                "4s 8s 16s",
		"format: sonicjs, attempts: 6":   "4s 8s 16s 32s 64s",
		"format: goldstandard":           "1m 5m 30m 2h 8h 24h",
		"retry: [1s, 7s], attempts: 4":   "1s 7s 7s",
		"retry: []":                      "",
	} {
		t.Run(keys, func(t *testing.T) {
			simulate(t, keys, func(t *testing.T, r *rig) {
				r.answer(500)
				id := r.emit("content.created", "", `{}`)
				r.restart()
				for !r.delivery(id).Status.Finished() {
					r.pass(time.Until(r.delivery(id).NextAttempt))
				}
				expectGaps(t, r.got("a"), want)
				equal(t, "status", r.delivery(id).Status, outbox.Failed)
			})
		})
	}
}

func TestRetriesAreSpreadAndSignedAfresh(t *testing.T) {
	simulate(t, "secret: "+testSecret+", retry: [100s], breaker: {failures: 100}", func(t *testing.T, r *rig) {
		r.answer(500)
		r.burst(10)
		first := map[string]string{}
		for _, req := range r.got("a") {
			first[req.Header.Get("Webhook-Id")] = req.body
		}
		r.pass(2 * time.Minute)
		times := map[time.Time]bool{}
		for _, req := range r.got("a") {
			times[req.at] = true
			equal(t, "body", req.body, first[req.Header.Get("Webhook-Id")])
			equal(t, "timestamp", req.Header.Get("Webhook-Timestamp"), fmt.Sprint(req.at.Unix()))
			equal(t, "verified", verifies(testSecret, req), true)
		}
		if len(times) < 8 {
			t.Errorf("10 retries came at %d moments", len(times))
		}
	})
}

func TestRetryAfter(t *testing.T) {
	for value, want := range map[string]string{
		"120": "2m", "Sat, 01 Jan 2000 00:03:00 GMT": "3m", "99999999999999999999": "10m", "1": "5s", "soon": "5s", "-4": "5s",
	} {
		t.Run(value, func(t *testing.T) {
			const config = "delivery: {allow_http: true, max_retry_after: 10m}\nwebhooks: [{name: a, url: 'http://a.test', retry: 5s}]"
			simulateConfig(t, config, func(t *testing.T, r *rig) {
				r.handle(func(w http.ResponseWriter, _ request) {
					w.Header().Set("Retry-After", value)
					w.WriteHeader(http.StatusInternalServerError)
				})
				r.burst(1)
				r.pass(time.Hour)
				expectGaps(t, r.got("a"), want)
			})
		})
	}
}

func TestTooManyRequestsHoldsTheWholeWebhook(t *testing.T) {
	simulate(t, "", func(t *testing.T, r *rig) {
		r.handle(func(w http.ResponseWriter, _ request) {
			w.Header().Set("Retry-After", "60")
			w.WriteHeader(http.StatusTooManyRequests)
		})
		r.burst(1)
		r.answer(200)
		r.burst(1)
		r.pass(time.Hour)
		expectGaps(t, r.got("a"), "60s 0s")
	})
}

func TestBadResponses(t *testing.T) {
	for name, c := range map[string]struct {
		handler func(http.ResponseWriter, request)
		status  outbox.Status
		error   string
	}{
		"slow": {func(http.ResponseWriter, request) { time.Sleep(time.Minute) }, outbox.Failed, "timeout of 3s"},
		"redirect": {func(w http.ResponseWriter, r request) {
			http.Redirect(w, r.Request, "http://b.test/", http.StatusTemporaryRedirect)
		}, outbox.Failed, "redirects are not followed"},
		"hang-up": {func(http.ResponseWriter, request) { panic(http.ErrAbortHandler) }, outbox.Failed, "EOF"},
		"endless": {func(w http.ResponseWriter, _ request) {
			for err := error(nil); err == nil; {
				_, err = io.WriteString(w, strings.Repeat("\xff!", 1000))
			}
		}, outbox.Success, ""},
		"stalled body": {func(w http.ResponseWriter, _ request) {
			w.(http.Flusher).Flush()
			time.Sleep(time.Minute)
		}, outbox.Success, ""},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, "timeout: 3s, attempts: 1", func(t *testing.T, r *rig) {
				r.handle(c.handler)
				id := r.emit("content.created", "", `{}`)
				r.pass(3 * time.Second)
				d := r.delivery(id)
				equal(t, "status", d.Status, c.status)
				contains(t, d.LastError, c.error)
				equal(t, "response is capped", len(d.History[0].ResponseBody) <= maxRecordedBody, true)
				equal(t, "requests elsewhere", len(r.got("b")), 0)
			})
		})
	}
}

func TestConcurrencyAndIsolation(t *testing.T) {
	const config = "webhooks: [{name: a, url: 'http://a.test', concurrency: 3}, {name: b, url: 'http://b.test'}]"
	simulateConfig(t, config, func(t *testing.T, r *rig) {
		r.handle(func(_ http.ResponseWriter, req request) {
			if req.Host == "a.test" {
				time.Sleep(10 * time.Second)
			}
		})
		r.burst(7)
		equal(t, "requests to the quick webhook", len(r.got("b")), 7)
		r.pass(time.Minute)
		expectGaps(t, r.got("a"), "0s 0s 10s 0s 0s 10s")
	})
}

func TestRateLimit(t *testing.T) {
	simulate(t, "rate_limit: 30/m", func(t *testing.T, r *rig) {
		r.pass(time.Hour) // saves up nothing
		r.burst(6)
		r.pass(5 * time.Second)
		equal(t, "skipped while waiting", must(r.Skip(t.Context(), "a")), 3)
		r.pass(time.Minute)
		expectGaps(t, r.got("a"), "2s 2s")
	})
}

func TestOrdered(t *testing.T) {
	simulate(t, "ordered: true, retry: [1m]", func(t *testing.T, r *rig) {
		r.answer(500)
		r.emit("content.updated", "post/1", `{"n":1}`)
		r.answer(200)
		r.emit("content.updated", "post/1", `{"n":2}`)
		r.emit("content.updated", "post/2", `{"n":3}`)
		r.commit(outbox.Event{Type: "content.updated", Key: "post/1", Site: "shop", Data: json.RawMessage(`{"n":4}`)})
		r.restart()
		r.emit("content.updated", "post/1", `{"n":5}`)
		r.pass(time.Hour)
		equal(t, "arrivals", values(r.got("a"), "data.n"), "1 3 4 1 2 5")
	})
}

func TestDebounce(t *testing.T) {
	t.Run("fifty saves", func(t *testing.T) {
		simulate(t, "debounce: {wait: 10s}", func(t *testing.T, r *rig) {
			var ids []string
			for i := range 50 {
				ids = append(ids, r.emit("content.updated", fmt.Sprint("post/", i), fmt.Sprintf(`{"n":%d}`, i)))
				r.pass(time.Second)
			}
			r.restart()
			r.pass(time.Minute)
			equal(t, "sent", r.one("a").get("data.n").Int(), 49)
			equal(t, "replaced by", r.delivery(ids[48]).ReplacedBy, r.delivery(ids[49]).ID)
		})
	})
	t.Run("max_wait", func(t *testing.T) {
		simulate(t, "debounce: {wait: 10s, max_wait: 20s}", func(t *testing.T, r *rig) {
			for i := range 4 {
				r.emit("content.updated", "", fmt.Sprintf(`{"n":%d}`, i))
				r.pass(7 * time.Second)
			}
			r.pass(time.Minute)
			equal(t, "sent", values(r.got("a"), "data.n"), "2 3")
		})
	})
	t.Run("by", func(t *testing.T) {
		simulate(t, "debounce: {wait: 10s, by: key}", func(t *testing.T, r *rig) {
			for i, key := range []string{"post/1", "post/2", "", "post/1", ""} {
				r.emit("content.updated", key, fmt.Sprintf(`{"n":%d}`, i))
				r.pass(time.Second)
			}
			r.pass(time.Minute)
			equal(t, "sent", values(r.got("a"), "data.n"), "2 4 1 3")
		})
	})
}

func TestBatch(t *testing.T) {
	simulate(t, "secret: "+testSecret+", batch: {size: 3, wait: 4s}, retry: [1m]", func(t *testing.T, r *rig) {
		r.burst(4)
		equal(t, "a full batch leaves at once", r.one("a").get("#.data.n").Raw, "[0,1,2]")
		r.answer(500)
		r.pass(time.Second)
		id := r.emit("content.updated", "", `{"n":4}`)
		r.pass(3 * time.Second)
		first := r.one("a")
		equal(t, "after the wait", first.get("#.data.n").Raw, "[3,4]")
		equal(t, "verified", verifies(testSecret, first), true)

		r.answer(200)
		r.pass(2 * time.Minute)
		equal(t, "id of the retry", r.one("a").Header.Get("Webhook-Id"), first.Header.Get("Webhook-Id"))
		equal(t, "recorded body", r.delivery(id).History[1].RequestBody, first.get("1").Raw)

		large := outbox.Event{Type: "content.updated", Data: json.RawMessage(`"` + strings.Repeat("x", 400<<10) + `"`)}
		r.commit(large, large, large)
		equal(t, "a large batch is split", len(r.got("a")), 2)
	})
}

func TestStopping(t *testing.T) {
	simulate(t, "attempts: 1", func(t *testing.T, r *rig) {
		r.handle(func(_ http.ResponseWriter, req request) {
			time.Sleep(time.Duration(req.get("data").Int()) * time.Second)
		})
		quick, slow := r.emit("a", "", `2`), r.emit("a", "", `12`)
		r.got("a")
		r.answer(200)
		began := time.Now()
		r.restart()
		equal(t, "time to stop", time.Since(began), stopGrace)
		equal(t, "sent again", r.one("a").get("id").Str, slow)
		for _, id := range []string{quick, slow} {
			equal(t, "status", r.delivery(id).Status, outbox.Success)
			equal(t, "attempts used", r.delivery(id).Attempts, 1)
		}
	})
}

func TestUnrenderableEventFailsAlone(t *testing.T) {
	simulate(t, `body: {n: "{{ data.n + 1 }}"}, breaker: {failures: 1}, ordered: true`, func(t *testing.T, r *rig) {
		bad := r.emit("a", "post/1", `{}`)
		r.emit("a", "post/1", `{"n":1}`)
		equal(t, "body", r.one("a").body, `{"n":2}`)
		equal(t, "status", r.delivery(bad).Status, outbox.Failed)
		contains(t, r.delivery(bad).LastError, `not sent: body: in "data.n + 1"`)
	})
}

func TestSelection(t *testing.T) {
	const keys = `events: [content.*, "*.deleted"], sites: [blog], filter: 'data.post.status == "live" || data.rank > 5'`
	simulate(t, keys, func(t *testing.T, r *rig) {
		const live = `{"post":{"status":"live"}}`
		r.emit("content.updated", "", live)
		r.emit("auth.login", "", live)
		r.emit("media.deleted", "", `{"rank":6}`)
		r.emit("content.created", "", `{"rank":5}`)
		r.emit("content.moved", "", `{}`)
		r.commit(outbox.Event{Type: "content.trashed", Site: "shop", Data: json.RawMessage(live)})
		equal(t, "sent", values(r.got("a"), "type"), "content.updated media.deleted")
		equal(t, "filter errors", r.metric("sidehook_filter_errors_total"), 1)
		contains(t, r.logText(), "filter failed")
	})
}

func TestFailedExpressionLogsNoQuotedText(t *testing.T) {
	simulate(t, `filter: 'int(data.code) > 0 && data.code != "hunter2"'`, func(t *testing.T, r *rig) {
		r.emit("a", "", `{"code":"x"}`)
		contains(t, r.logText(), "int(data.code) > 0")
		equal(t, "the text is logged", strings.Contains(r.logText(), "hunter2"), false)
	})
}

func TestFilterOnAMissingFieldIsFalse(t *testing.T) {
	simulate(t, `filter: '{{ data.post.featured }}'`, func(t *testing.T, r *rig) {
		r.emit("a", "", `{}`)
		r.emit("b", "", `{"post":{"featured":true}}`)
		equal(t, "sent", values(r.got("a"), "type"), "b")
		equal(t, "filter errors", r.metric("sidehook_filter_errors_total"), 0)
	})
}
