package deliver

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sidehook/sidehook/outbox"
)

func TestBadConfigs(t *testing.T) {
	hook := func(keys string) string { return "webhooks: [{name: a, url: 'https://a.test', " + keys + "}]" }
	format := func(keys string) string { return "formats: [{name: f, body: x, " + keys + "}]" }
	for config, want := range map[string]string{
		"webhooks:\n- name: a\n  url: http://a.test":                       "config.yaml:3: webhooks.0.url: is not https: to send events unencrypted, set delivery.allow_http",
		"webhooks: [{name: a, url: 'http://localhost:9'}]":                 "add 127.0.0.1/32 to delivery.allow_networks",
		"webhooks: [{name: a}]":                                            "url: is required",
		"webhooks: [{name: a, url: a.test/hook}]":                          "must start with https://",
		"webhooks: [{name: a, url: 'https://a.test:99999'}]":               "port",
		"webhooks: [{url: 'https://a.test'}]":                              "name: is required",
		"webhooks: [{name: wh_1, url: 'https://a.test'}]":                  "through the API",
		"webhooks: [&a {name: a, url: 'https://a.test'}, *a]":              "already a webhook",
		"delivery: {allow_networks: [10.0.0.0/33]}":                        "not an IP address or a range",
		"delivery: {proxy_resolves: true}":                                 "needs delivery.proxy",
		"formats: [{name: standard, body: x}]":                             "already a format",
		"formats: [{name: f}]":                                             "body: is required",
		format("signature: {prefix: v1=}"):                                 "signature.header: is required",
		format("signature: {header: X-Sig}, headers: {x-sig: y}"):          "carries the signature",
		format("headers: {X-A: '{{ params.nope }}'}"):                      `unknown parameter "nope"`,
		hook("format: sonic"):                                              `did you mean "sonicjs"`,
		hook("secret: 12345678"):                                           "secret: this format needs whsec_",
		hook("signing: ed25519, format: newmeta"):                          "HMAC only",
		hook("previous_secret: x, format: newmeta"):                        "one signature only",
		hook("events: []"):                                                 "leave it out",
		hook("events: [content*]"):                                         "must stand alone",
		hook("filter: status == live"):                                     "unknown name",
		hook("filter: type"):                                               "expected bool",
		hook("body: {a: '{{ data'}"):                                       "no matching }}",
		hook("body: {'{{ type }}': 1}"):                                    "cannot hold an expression",
		hook("body: {a: {{ type }}}"):                                      "quote",
		hook("params: {sauce: x}, format: cloudevents"):                    `did you mean "source"`,
		hook("rename: {a.b: 'c.*'}"):                                       "exactly one on each side",
		hook(`headers: {X-A: "a\nb"}`):                                     "line break",
		hook("headers: {X-A: a, x-a: b}"):                                  "given twice",
		hook("headers: {Content-Length: 1}"):                               "set by HTTP",
		hook("retry: [], attempts: 2"):                                     "at least one wait",
		hook("concurrency: -1"):                                            "from 1 to 256",
		hook("timeout: 1h"):                                                "at most 5m",
		hook("rate_limit: 0"):                                              "not a rate",
		hook("breaker: {resume: manually}"):                                `did you mean "manual"`,
		hook("debounce: {max_wait: 1m}"):                                   "debounce.wait: is required",
		hook("debounce: {wait: 1m, max_wait: 1s}"):                         "not be less than wait",
		hook("batch: {size: 5}, format: sonicjs"):                          "one event in a request",
		hook("tls: {ca: ca.pem}"):                                          "${file:PATH}",
		hook("proxy: 'ftp://p.test'"):                                      "socks5://",
		hook("description: " + strings.Repeat("x", maxTextSize+1)):         "more than 8192 bytes",
		hook("body: [" + strings.Repeat("x", maxTemplateSize) + ", more]"): "larger than 65536 bytes",
	} {
		if _, err := decodeConfig(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.100s\n got %v\nwant %s", config, err, want)
		}
	}
}

func TestWarnings(t *testing.T) {
	c := parseConfig(t, "webhooks: [{name: a, url: 'https://[::1]'}, {name: b, url: 'https://b.test'}]")
	equal(t, "warnings", c.Warnings(), []string{
		"webhook a: url: ::1 is a loopback address: to let webhooks reach it, add ::1/128 to delivery.allow_networks",
	})
}

func TestRates(t *testing.T) {
	for text, want := range map[string]float64{`10`: 10, `"0.5"`: 0.5, `"120/m"`: 2, `"1 / 4s"`: 0.25, `"86400/d"`: 1} {
		var r Rate
		ok(json.Unmarshal([]byte(text), &r))
		equal(t, text, float64(must(r.limit())), want)
	}
	for _, r := range []Rate{"-1", "NaN", "1/0", "1/", "fast", "1/2d"} {
		equal(t, string(r)+" is refused", errorOf(r.limit()) != nil, true)
	}
}

func TestReload(t *testing.T) {
	simulate(t, "", func(t *testing.T, r *rig) {
		r.burst(1)
		refused(t, r.Configure(t.Context(), Config{Webhooks: []Webhook{{Name: "b"}}}), ErrInvalid, "url")
		r.reload("webhooks: [{name: a, url: 'http://a.test/hook'}, {name: b, url: 'http://b.test', events: none}]")
		r.burst(1)
		equal(t, "requests", len(r.got("a")), 2)
		equal(t, "connections", r.dials.Load(), 1)
	})
}

func TestBacklogOfAWebhookThatIsGone(t *testing.T) {
	for name, c := range map[string]struct {
		act  func(*rig) int
		sent string
	}{
		"adopted": {func(r *rig) int { return must(r.Adopt(r.t.Context(), "b", "a")) }, "0 1 2"},
		"skipped": {func(r *rig) int { return must(r.Skip(r.t.Context(), "a")) }, ""},
		"back":    {func(r *rig) int { r.reload("webhooks: [{name: a, url: 'http://b.test'}]"); return 3 }, "0 1 2"},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, "ordered: true", func(t *testing.T, r *rig) {
				r.answer(500)
				for n := range 3 {
					r.emit("content.updated", "post/1", fmt.Sprint(n))
				}
				refused(t, errorOf(r.Adopt(t.Context(), "a", "a")), ErrConflict, "still exists")
				r.reload("webhooks: [{name: b, url: 'http://b.test', ordered: true}]")
				r.restart()
				equal(t, "orphans", must(r.Orphans(t.Context())), []Orphan{{"a", 3}})
				equal(t, "metric", r.metric("sidehook_backlog_orphaned"), 3)
				contains(t, r.logText(), "sidehook webhooks adopt NEW a")

				equal(t, "deliveries", c.act(r), 3)
				r.pass(time.Minute)
				equal(t, "sent", values(r.got("b"), "data"), c.sent)
				equal(t, "orphans", must(r.Orphans(t.Context())), []Orphan{})
			})
		})
	}
}

func TestStartWithoutAStore(t *testing.T) {
	for _, fault := range []error{outbox.ErrFull, outbox.ErrUnavailable} {
		t.Run(fault.Error(), func(t *testing.T) {
			simulateConfig(t, "webhooks: [{name: old, url: 'http://old.test'}]", func(t *testing.T, r *rig) {
				r.stop()
				r.config = parseConfig(t, "webhooks: [{name: a, url: 'http://a.test'}, {name: b, url: 'http://b.test', secret: "+testSecret+"}]")
				r.start(fault)
				r.burst(1)
				r.pass(time.Minute)
				equal(t, "sent with a secret that is not stored", len(r.got("a")), 0)
				equal(t, "sent with the file's secret", len(r.got("b")), 1)
				refused(t, errorOf(r.Pause(t.Context(), "a", "")), fault, "")

				r.store.fail(nil)
				r.pass(time.Minute)
				equal(t, "verified", verifies(must(r.RevealSecret(t.Context(), "a")).Secret, r.one("a")), true)
				equal(t, "sent to the removed webhook", len(r.got("old")), 0)
				equal(t, "webhooks", len(must(r.List(t.Context()))), 2)
			})
		})
	}
}

func TestSharedStore(t *testing.T) {
	const declared = "formats: [{name: mine, body: 'got {{ type }}'}]\nwebhooks: [{name: a, url: 'http://a.test', format: mine}]"
	simulateConfig(t, "", func(t *testing.T, r *rig) {
		ctx := t.Context()
		join := func(site, config string) (*Dispatcher, func()) {
			return r.node(Options{Site: site, Shared: true}, parseConfig(t, config))
		}
		exists := func() bool { r.pass(0); return len(must(r.List(ctx))) == 1 }
		blog, stopBlog := join("blog", declared)
		shop, stopShop := join("shop", declared)
		worker, stopWorker := join("blog", "")
		_, stopOther := join("other", "webhooks: []")
		r.burst(1)
		equal(t, "body", r.one("a").body, `"got content.updated"`)

		must(worker.Pause(ctx, "a", ""))
		r.burst(1)
		equal(t, "requests while paused", len(r.got("a")), 0)
		must(shop.Resume(ctx, "a", false))
		r.one("a")

		ok(shop.Configure(ctx, parseConfig(t, "")))
		equal(t, "exists while one site declares it", exists(), true)
		stopBlog()
		stopShop()
		stopOther()
		r.burst(1)
		equal(t, "sent by a node without the format", r.one("a").body, `"got content.updated"`)

		ok(blog.Configure(ctx, parseConfig(t, "")))
		equal(t, "exists when none does", exists(), false)
		stopWorker()
	})
}

func TestTooManyMatchesDoNotCostTheEvent(t *testing.T) {
	d, v := New(nil, Options{}), &view{}
	for i := range outbox.MaxRoutes + 1 {
		v.entries = append(v.entries, &entry{hook: &hook{id: fmt.Sprint(i)}})
	}
	d.view.Store(v)
	equal(t, "routes", len(d.Route(&outbox.Event{Type: "a"})), outbox.MaxRoutes)
}

func TestFailedListingIsMadeUpFor(t *testing.T) {
	simulate(t, "", func(t *testing.T, r *rig) {
		r.store.fail(outbox.ErrUnavailable)
		refused(t, errorOf(r.List(t.Context())), outbox.ErrUnavailable, "list webhooks")
		r.pass(time.Minute)
		r.store.fail(nil)
		before := r.store.listings.Load()
		r.pass(time.Minute)
		equal(t, "listed again, unasked", r.store.listings.Load() > before, true)
	})
}
