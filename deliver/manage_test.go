package deliver

import (
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httputil"
	"strings"
	"testing"
	"time"

	"github.com/sidehook/sidehook/outbox"
)

func refused(t *testing.T, err, kind error, text string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v; want %q with %q", err, kind, text)
	}
}

func errorOf[T any](_ T, err error) error { return err }

func TestLifeOfAWebhook(t *testing.T) {
	simulateConfig(t, "", func(t *testing.T, r *rig) {
		ctx := t.Context()
		created := must(r.Create(ctx, Webhook{Name: "My build", URL: "http://a.test/hook"}))
		r.burst(1)
		equal(t, "verified", verifies(created.Secret, r.one("a")), true)
		r.restart()
		equal(t, "secret afterwards", r.show("My build").Secret, Mask)
		refused(t, errorOf(r.RevealSecret(ctx, created.ID)), ErrConflict, "shown already")

		must(r.Update(ctx, created.ID, func(w *Webhook) error { *w = Webhook{URL: "http://b.test"}; return nil }))
		r.burst(1)
		equal(t, "verified at the new URL", verifies(created.Secret, r.one("b")), true)

		must(r.Pause(ctx, created.ID, ""))
		r.burst(2)
		refused(t, r.Delete(ctx, created.ID, false), ErrConflict, "backlog of 2")
		ok(r.Delete(ctx, created.ID, true))
		r.burst(1)
		equal(t, "skipped", r.stats(created.ID).Skipped, 2)
		equal(t, "backlog", r.stats(created.ID).Backlog(), 0)
		equal(t, "webhooks", len(must(r.List(ctx))), 0)
		refused(t, errorOf(r.Pause(ctx, created.ID, "")), ErrNotFound, created.ID)
	})
}

func TestRefusals(t *testing.T) {
	simulate(t, "secret: "+testSecret, func(t *testing.T, r *rig) {
		ctx := t.Context()
		refused(t, errorOf(r.Update(ctx, "a", func(*Webhook) error { return nil })), ErrFromFile, "edit it there")
		refused(t, r.Delete(ctx, "a", true), ErrFromFile, "remove it there")
		refused(t, errorOf(r.RotateSecret(ctx, "a", Rotation{})), ErrFromFile, "previous_secret")
		refused(t, errorOf(r.RevealSecret(ctx, "a")), ErrFromFile, "secret is there")
		refused(t, errorOf(r.Create(ctx, Webhook{URL: "https://127.0.0.1/"})), ErrInvalid, "delivery.allow_networks")
		refused(t, errorOf(r.Create(ctx, Webhook{URL: "https://b.test", Proxy: "http://localhost"})), ErrInvalid, "proxy: ")
		refused(t, errorOf(r.Create(ctx, Webhook{URL: "https://b.test/" + Mask})), ErrInvalid, "url: is masked")
		refused(t, errorOf(r.Create(ctx, Webhook{URL: "https://b.test", Secret: "short"})), ErrInvalid, "secret: ")
		equal(t, "webhooks", len(must(r.List(ctx))), 1)

		must(r.Create(ctx, Webhook{Name: "twin", URL: "https://b.test"}))
		must(r.Create(ctx, Webhook{Name: "twin", URL: "https://b.test"}))
		refused(t, errorOf(r.Get(ctx, "twin")), ErrConflict, "use the id")
	})
}

func TestTighterPolicyBindsStoredWebhooks(t *testing.T) {
	simulateConfig(t, "", func(t *testing.T, r *rig) {
		id := must(r.Create(t.Context(), Webhook{URL: "http://a.test"})).ID
		r.restart()
		equal(t, "warned under the old policy", strings.Contains(r.logText(), "WARN"), false)
		r.reload("delivery: {allow_http: false}")
		contains(t, r.logText(), "needs attention")
		contains(t, r.delivery(r.emit("a", "", `{}`)).LastError, "delivery.allow_http")
		contains(t, r.show(id).Warnings[0], "delivery.allow_http")
		equal(t, "requests", len(r.got("a")), 0)
	})
}

func TestSecretsStayHidden(t *testing.T) {
	simulateConfig(t, watched(""), func(t *testing.T, r *rig) {
		ctx := t.Context()
		secrets := []string{"botuser", "pass/word", "T0001", "xoxbtoken", "query+token", "bearer/token", "plainkey", testSecret[6:], "Ym90dXNlcjpwYXNzL3dvcmQ"}
		id := must(r.Create(ctx, Webhook{
			URL: "http://botuser:pass%2Fword@b.test/services/T0001/xoxbtoken?t=query%2Btoken", Secret: testSecret, Attempts: 1,
			Headers: map[string]string{"X-Auth": "Bearer bearer/token", "X-Key": "plainkey"},
		})).ID
		r.handle(func(w http.ResponseWriter, req request) {
			if req.Host == "b.test" { // an error page that repeats all it knows, and is cut within a secret
				w.WriteHeader(http.StatusNotFound)
				page := fmt.Sprint(string(must(httputil.DumpRequest(req.Request, false))), req.URL.Query(), `bearer\/token`, testSecret)
				fmt.Fprint(w, page, strings.Repeat(".", maxRecordedBody-len(page)-7), "plainkey")
			}
		})

		// A form sends back what it was shown.
		form := must(json.Marshal(r.show(id).Webhook))
		info := must(r.Update(ctx, id, func(w *Webhook) error { *w = Webhook{}; return json.Unmarshal(form, w) }))
		equal(t, "shown URL", info.URL, "http://********@b.test/services/********/********?********")
		event := r.emit("a", "", `{}`)
		got := r.one("b")
		user, password, _ := got.BasicAuth()
		equal(t, "what is sent", []string{got.RequestURI, user, password, got.Header.Get("X-Key")},
			[]string{"/services/T0001/xoxbtoken?t=query%2Btoken", "botuser", "pass/word", "plainkey"})
		equal(t, "verified", verifies(testSecret, got), true)

		_, moved := r.Update(ctx, id, func(w *Webhook) error { w.URL = strings.Replace(w.URL, "b.test", "c.test", 1); return nil })
		refused(t, moved, ErrInvalid, "url: is masked")
		_, renamed := r.Update(ctx, id, func(w *Webhook) error { w.Headers["X-New"] = Mask; return nil })
		refused(t, renamed, ErrInvalid, "headers.X-New: is masked")
		_, badURL := r.Create(ctx, Webhook{URL: "https://botuser:pass/word@b.test/xoxbtoken"})
		_, badHeader := r.Create(ctx, Webhook{URL: "https://b.test", Headers: map[string]string{"X-Key: plainkey": "plainkey\n"}})

		deliveries := must(r.store.Deliveries(ctx, outbox.DeliveryQuery{Event: event, Webhook: id})).Items
		attempt := must(r.store.Delivery(ctx, deliveries[0].ID))
		contains(t, attempt.History[0].ResponseBody, "POST /services/")
		shown := fmt.Sprint(string(must(json.Marshal([]any{must(r.List(ctx)), attempt, must(r.Test(ctx, id))}))),
			r.logText(), r.one("admin").body, badURL.Error(), badHeader.Error())
		for _, secret := range append(secrets, "plainke", `bearer\\/token`, "query%2Btoken") {
			if strings.Contains(shown, secret) {
				t.Errorf("%q is shown", secret)
			}
		}
	})
}

func TestGeneratedSecretOfAFileWebhook(t *testing.T) {
	simulate(t, "", func(t *testing.T, r *rig) {
		equal(t, "unseen", r.show("a").SecretUnseen, true)
		contains(t, r.logText(), "sidehook webhooks secret a")
		secret := must(r.RevealSecret(t.Context(), "a")).Secret
		refused(t, errorOf(r.RevealSecret(t.Context(), "a")), ErrConflict, "rotate")

		r.reload("")
		r.restart()
		r.reload("webhooks: [{name: a, url: 'http://a.test'}]")
		r.burst(1)
		equal(t, "verified after it was away", verifies(secret, r.one("a")), true)
		equal(t, "logged", strings.Contains(r.logText(), secret[6:]), false)
	})
}

func TestRotation(t *testing.T) {
	simulate(t, "", func(t *testing.T, r *rig) {
		rotate := func(rotation Rotation) string { return must(r.RotateSecret(t.Context(), "a", rotation)).Secret }
		accepted := func(secrets ...string) (ok []bool) {
			r.burst(1)
			req := r.one("a")
			for _, secret := range secrets {
				ok = append(ok, verifies(secret, req))
			}
			return ok
		}
		first := rotate(Rotation{})
		equal(t, "default overlap", r.show("a").RotatingUntil, time.Now().Add(24*time.Hour))
		second := rotate(Rotation{Overlap: new(Duration(time.Hour))})
		r.restart()
		equal(t, "in the overlap", accepted(first, second), []bool{true, true})
		r.pass(time.Hour + time.Second)
		equal(t, "after it", accepted(first, second), []bool{false, true})
		rotate(Rotation{Secret: testSecret, Overlap: new(Duration(0))})
		equal(t, "with none", accepted(second, testSecret), []bool{false, true})

		r.reload("webhooks: [{name: a, url: 'http://a.test', secret: '" + first + "', previous_secret: '" + second + "'}]")
		equal(t, "in the file", accepted(first, second, testSecret), []bool{true, true, false})

		r.reload("webhooks: [{name: a, url: 'http://a.test', format: newmeta}]")
		refused(t, errorOf(r.RotateSecret(t.Context(), "a", Rotation{Overlap: new(Duration(1))})), ErrInvalid, "one signature")

		r.reload("webhooks: [{name: a, url: 'http://a.test'}]")
		rotate(Rotation{})
		r.reload("webhooks: [{name: a, url: 'http://a.test', format: newmeta}]")
		equal(t, "an overlap after a change of format", r.show("a").RotatingUntil, time.Time{})
	})
}

func TestUnusableStoredSecretLosesNoEvent(t *testing.T) {
	simulate(t, "format: newmeta", func(t *testing.T, r *rig) {
		must(r.RotateSecret(t.Context(), "a", Rotation{Secret: "short"}))
		r.reload("webhooks: [{name: a, url: 'http://a.test'}]")
		r.burst(1)
		contains(t, r.show("a").Warnings[0], "secret: ")
		contains(t, must(r.Test(t.Context(), "a")).Error, "not sent: secret: ")
		secret := must(r.RotateSecret(t.Context(), "a", Rotation{})).Secret
		equal(t, "verified", verifies(secret, r.one("a")), true)
	})
}

func TestEd25519(t *testing.T) {
	simulate(t, "signing: ed25519", func(t *testing.T, r *rig) {
		old := r.show("a").PublicKey
		current := must(r.RotateSecret(t.Context(), "a", Rotation{})).PublicKey
		r.burst(1)
		req := r.one("a")
		signed := req.Header.Get("Webhook-Id") + "." + req.Header.Get("Webhook-Timestamp") + "." + req.body
		signatures := strings.Fields(req.Header.Get("Webhook-Signature"))
		for i, public := range []string{current, old} {
			key := must(b64.DecodeString(strings.TrimPrefix(public, "whpk_")))
			signature := must(b64.DecodeString(strings.TrimPrefix(signatures[i], "v1a,")))
			equal(t, "verified", ed25519.Verify(key, []byte(signed), signature), true)
		}
	})
}

func TestPing(t *testing.T) {
	simulate(t, "events: content.*, breaker: {failures: 1}", func(t *testing.T, r *rig) {
		r.handle(func(w http.ResponseWriter, _ request) {
			time.Sleep(time.Second)
			http.Error(w, "no", http.StatusGone)
		})
		got := must(r.Test(t.Context(), "a"))
		req := r.one("a")
		equal(t, "type", req.get("type").Str, "webhook.test")
		equal(t, "result", got, TestResult{Status: 410, Duration: Duration(time.Second), Error: "the receiver answered 410 Gone", RequestBody: req.body, ResponseBody: "no\n"})
		equal(t, "pause", r.show("a").Paused, nil)

		r.answer(204)
		must(r.Pause(t.Context(), "a", ""))
		equal(t, "ok while paused", must(r.Test(t.Context(), "a")).OK, true)
	})
}

func TestReplay(t *testing.T) {
	simulateConfig(t, "", func(t *testing.T, r *rig) {
		ctx, start := t.Context(), time.Now()
		var ids []string
		for n, eventType := range []string{"content.created", "content.updated", "auth.login", "media.deleted", "content.updated", "content.deleted"} {
			ids = append(ids, r.emit(eventType, "post/1", fmt.Sprintf(`{"n":%d}`, n)))
			r.pass(time.Minute)
		}
		r.burst(2*pageSize + 1)
		r.reload("webhooks: [{name: a, url: 'http://a.test', events: [content.*, media.*], ordered: true}]")

		n := must(r.Replay(ctx, "a", Replay{Since: start.Add(time.Minute), Until: start.Add(5 * time.Minute), Types: []string{"*.updated", "auth.*", "media.*"}}))
		equal(t, "replayed", fmt.Sprint(n, ": ", values(r.got("a"), "data.n")), "3: 1 3 4")
		equal(t, "everything", must(r.Replay(ctx, "a", Replay{})), 2*pageSize+6)
		equal(t, "requests", len(r.got("a")), 2*pageSize+6)

		equal(t, "an event that no webhook wants", must(r.ReplayEvent(ctx, ids[2], "")), []string{})
		equal(t, "the same, for one webhook", must(r.ReplayEvent(ctx, ids[2], "a")), []string{"a"})
		equal(t, "its id", r.one("a").Header.Get("Webhook-Id"), ids[2])
		refused(t, errorOf(r.Replay(ctx, "a", Replay{Since: start.Add(time.Hour), Until: start})), ErrInvalid, "until")
	})
}

func TestReplayDoesNotReplaceANewerEvent(t *testing.T) {
	simulate(t, "debounce: {wait: 10s}", func(t *testing.T, r *rig) {
		old := r.emit("a", "", `1`)
		r.pass(time.Minute)
		r.emit("a", "", `2`)
		must(r.ReplayEvent(t.Context(), old, ""))
		r.pass(time.Second)
		must(r.Replay(t.Context(), "a", Replay{Until: time.Now().Add(-time.Minute)}))
		r.pass(time.Minute)
		equal(t, "sent", values(r.got("a"), "data"), "1 1 2 1")
	})
}
