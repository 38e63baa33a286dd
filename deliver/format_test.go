package deliver

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"io"
	"os/exec"
	"strings"
	"testing"
	"time"

	cloudevents "github.com/cloudevents/sdk-go/v2"
	"github.com/google/uuid"
	"pgregory.net/rapid"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/outbox"
)

const awkward = "{\"id\":7,\"title\":\"Café 🎉 <b>&</b> a/b \u2028\",\"price\":1.0}"

func mac(secret, signed string) []byte {
	m := hmac.New(sha256.New, []byte(secret))
	m.Write([]byte(signed))
	return m.Sum(nil)
}

func TestBuiltInFormats(t *testing.T) {
	for keys, c := range map[string]struct {
		body    string
		headers []string
	}{
		"format: newmeta": {`DATA`, []string{
			"User-Agent: newmeta-CMS/3.0 Webhook", "X-Webhook-Event: content.updated", "X-Webhook-Signature: HEX", "X-Delivery-ID: DELIVERY"}},
		"format: modulacms": {`{"id":"EVENT","event":"content.updated","occurred_at":"TIME","data":DATA}`, []string{
			"User-Agent: ModulaCMS-Webhook/1.0", "X-ModulaCMS-Event: content.updated", "X-ModulaCMS-Signature: HEX"}},
		"format: core-notify": {`{"event":"content.updated","data":DATA,"timestamp":"TIME"}`, []string{
			"User-Agent: Host UK Notify Webhook", "X-Request-Source: sidehook", "X-Signature: HEX"}},
		"format: core-notify, params: {application: Shop, signature_prefix: sha256=}": {`{"event":"content.updated","data":DATA,"timestamp":"TIME"}`, []string{
			"User-Agent: Host UK Notify Webhook", "X-Request-Source: Shop", "X-Signature: sha256=HEX"}},
		"format: sonicjs": {`{"id":"UUID","event":"content.updated","timestamp":946684800000,"data":{"action":"updated",` +
			strings.Replace(awkward[1:], "1.0", "1", 1) + `,"webhook_id":"a"}`, []string{
			"User-Agent: SonicJS-Webhooks/1.0", "X-SonicJS-Event: content.updated", "X-SonicJS-Delivery: UUID",
			"X-SonicJS-Timestamp: 946684800000", "X-SonicJS-Signature: sha256=HEX"}},
		"format: goldstandard, params: {site_url: 'https://x.test'}": {`{"id":"evt_EVENT","type":"content.updated","created_at":"TIME","data":DATA,` +
			`"metadata":{"module":"goldstandard","version":"1.0.0","site_url":"https://x.test"}}`, []string{
			"User-Agent: sidehook", "X-GoldStandard-Event: content.updated", "X-GoldStandard-Delivery: evt_EVENT", "X-GoldStandard-Signature: sha256=HEX"}},
	} {
		t.Run(keys, func(t *testing.T) {
			simulate(t, keys+", secret: "+testSecret, func(t *testing.T, r *rig) {
				id := r.emit("content.updated", "post/7", awkward)
				got := r.one("a")
				fill := strings.NewReplacer("DATA", awkward, "EVENT", id, "DELIVERY", r.delivery(id).ID, "UUID", got.get("id").Str,
					"TIME", "2000-01-01T00:00:00.000Z", "HEX", hex.EncodeToString(mac(testSecret, got.body))).Replace
				equal(t, "body", got.body, fill(c.body))
				for _, line := range append(c.headers, "Content-Type: application/json") {
					name, value, _ := strings.Cut(line, ": ")
					equal(t, name, got.Header.Get(name), fill(value))
				}
				equal(t, "number of headers", len(got.Header), len(c.headers)+2)
			})
		})
	}
}

func TestCoreNotifyRetriesAndTests(t *testing.T) {
	simulate(t, "format: core-notify, events: [subscriber.*]", func(t *testing.T, r *rig) {
		r.answer(500)
		r.emit("subscriber.created", "", `{}`)
		r.pass(6 * time.Minute)
		equal(t, "X-Retry-Attempt", r.got("a")[1].Header.Get("X-Retry-Attempt"), "2")
		r.pass(4 * time.Hour)
		equal(t, "resumes itself after five failures", r.show("a").Paused.Auto, false)

		r.got("a")
		must(r.Test(t.Context(), "a"))
		got := r.one("a")
		equal(t, "X-Test-Webhook", got.Header.Get("X-Test-Webhook"), "true")
		equal(t, "test event", got.get("[event,data]").Raw,
			`["test",{"webhook_id":"a","webhook_name":"a","message":"This is a test from sidehook.","subscribed_events":["subscriber.*"]}]`)
	})
}

func TestSonicJSKeepsItsDeliveryID(t *testing.T) {
	simulate(t, "format: sonicjs", func(t *testing.T, r *rig) {
		r.answer(500)
		r.burst(1)
		r.pass(5 * time.Second)
		got := r.got("a")
		equal(t, "id of the retry", uuid.MustParse(got[1].get("id").Str), uuid.MustParse(got[0].get("id").Str))
	})
}

func TestCloudEventsBatch(t *testing.T) {
	simulate(t, "format: cloudevents, batch: {size: 2}, params: {source: 'urn:blog'}", func(t *testing.T, r *rig) {
		r.burst(2)
		got := r.one("a")
		got.Body = io.NopCloser(strings.NewReader(got.body))
		events := must(cloudevents.NewEventsFromHTTPRequest(got.Request))
		equal(t, "events", len(events), 2)
		ok(events[1].Validate())
		equal(t, "source", events[1].Source(), "urn:blog")
		equal(t, "has an empty subject", got.get("0.subject").Exists(), false)
	})
}

func TestUserDefinedFormat(t *testing.T) {
	const config = `
formats:
  - name: mine
    params: {tenant: none}
    content_type: application/vnd.mine+json
    body: {kind: "{{ type }}", tenant: "{{ params.tenant }}"}
    headers: {X-Title: "{{ data.title }}", X-Team: format}
    signature: {header: X-Sig, prefix: "t={{ delivery.unix }},v1=", signed_prefix: "{{ delivery.unix }}.", encoding: base64}
    timeout: 2s
    retry: [1s]
    backoff: 3
    attempts: 3
webhooks: [{name: a, url: 'http://a.test', format: mine, secret: "0123", params: {tenant: acme}, headers: {x-team: own}}]`
	simulateConfig(t, config, func(t *testing.T, r *rig) {
		r.answer(500)
		r.emit("a.b", "", `{"title":"x\r\nX-Injected: 1"}`)
		r.pass(time.Minute)
		got := r.got("a")
		expectGaps(t, got, "1s 3s")
		equal(t, "body", got[0].body, `{"kind":"a.b","tenant":"acme"}`)
		for name, want := range map[string]string{
			"Content-Type": "application/vnd.mine+json", "X-Title": "x  X-Injected: 1", "X-Team": "own",
			"X-Sig": "t=946684800,v1=" + b64.EncodeToString(mac("0123", "946684800."+got[0].body)),
		} {
			equal(t, name, got[0].Header.Values(name), []string{want})
		}
		equal(t, "last format", r.Formats()[7], "mine")
	})
}

// render returns the body that a webhook with these keys makes of an event.
func render(t testing.TB, keys, eventType, data string) string {
	c := parseConfig(t, "webhooks: [{name: a, url: 'https://a.test', "+keys+"}]")
	h := must(compileHook("a", definition{Webhook: c.Webhooks[0]}, nil, policy{}))
	event := outbox.Event{ID: "E", Type: eventType, Key: "post/7", Site: "my blog", Origin: outbox.OriginRule, Data: json.RawMessage(data)}
	return string(must(h.compose(&outbox.Work{Event: event}, false)).body)
}

func TestTemplates(t *testing.T) {
	const data = `{"title":"a \"b\"\n}, \"x\": {{ id }}","big":9007199254740993,"huge":99999999999999999999,"post":{"z":1.0,"a":[1,2]}}`
	for template, want := range map[string]string{
		`{z: 1.50, a: [true, ~, 007, "1"], "": {}}`:               `{"z":1.50,"a":[true,null,"007","1"],"":{}}`,
		`"New: {{ data.title }}"`:                                 `"New: a \"b\"\n}, \"x\": {{ id }}"`,
		`"{{ data.post }}"`:                                       `{"z":1.0,"a":[1,2]}`,
		`["{{ data.big + 1 }}", "{{ data.huge ?? 0 }}"]`:          `[9007199254740994,99999999999999999999]`,
		`["{{ data.no.such }}", "<{{ data.no.such }}>"]`:          `[null,"<>"]`,
		`"{{ data.no[0].such ?? 'none' }}"`:                       `"none"`,
		`"{{ data.post.a }} {{ len(data.post.a) > 1 }}"`:          `"[1,2] true"`,
		`"{{ {'a': {'b': '}}<'}} }}"`:                             `{"a":{"b":"}}<"}}`,
		`"{{ id }} {{ key }} {{ origin }} {{ urlescape(site) }}"`: `"E post/7 rule my%20blog"`,
	} {
		equal(t, template, render(t, "body: "+template, "a.b", data), want)
	}
	equal(t, "data", render(t, `format: newmeta, data: {article: "{{ data.post.z }}"}`, "a.b", data), `{"article":1.0}`)
	equal(t, "source", strings.Contains(render(t, "format: cloudevents", "a.b", data), `"source":"/sidehook/my%20blog"`), true)
}

func TestRename(t *testing.T) {
	const keys = `body: "{{ original_type }} {{ type }}", rename: {content.*: article.*, content.trashed: article.archived, "*.deleted": gone, "item.*.created": "new.*"}`
	for _, want := range []string{
		"content.published article.published", "content.trashed article.archived", "media.deleted gone",
		"item.a.b.created new.a.b", "auth.login auth.login",
	} {
		equal(t, "renamed", render(t, keys, strings.Fields(want)[0], `{}`), `"`+want+`"`)
	}
}

func TestSonicJSData(t *testing.T) {
	for data, want := range map[string]string{
		`{"text":"T","changes":{"title":{"old":"a","new":"b"},"text":{"changed":true},"gone":{"changed":true},"n":5}}`: `{"id":"7","action":"updated","text":"T","changes":{"title":"b","text":"T","n":5}}`,
		`{"action":"mine","content_id":3}`:                               `{"id":3,"action":"mine","content_id":3}`,
		`[9007199254740992,9007199254740993,-0,1e21,1.5e-7,1e999]`:       `{"id":"7","action":"updated","value":[9007199254740992,"9007199254740993",0,1e+21,1.5e-7,"1e999"]}`,
		`{"id":1,"10":0,"9":0,"09":0,"a":"\u00e9\/\u2028","a":"\u0001"}`: `{"9":0,"10":0,"action":"updated","id":1,"09":0,"a":"\u0001"}`,
	} {
		equal(t, data, render(t, `format: sonicjs, body: "{{ data }}"`, "content.updated", data), want)
	}
}

// jsonText draws JSON that is spelled in many of the ways that JSON allows.
func jsonText(depth int) *rapid.Generator[string] {
	return rapid.Custom(func(t *rapid.T) string {
		str := rapid.OneOf(
			rapid.Map(rapid.String(), func(s string) string { return string(must(json.Marshal(s))) }),
			rapid.SampledFrom([]string{`"0"`, `"2"`, `"10"`, `"-1"`, `"01"`, `"4294967294"`, `"4294967295"`, `"__proto__"`, `"\ud800"`, `"\/\u007f\b"`}))
		switch kind := rapid.IntRange(0, min(3+2*depth, 5)).Draw(t, "kind"); kind {
		case 0:
			return str.Draw(t, "string")
		case 1:
			return rapid.StringMatching(`-?(0|[1-9][0-9]{0,24})(\.[0-9]{1,20})?([eE][-+]?[0-9]{1,3})?`).Draw(t, "number")
		case 2, 3:
			return rapid.SampledFrom([]string{"null", "true", "1.0", "0.000001", "100000000000000000000"}).Draw(t, "literal")
		default:
			items := rapid.SliceOfN(jsonText(depth-1), 0, 6).Draw(t, "items")
			if kind == 4 {
				return "[ " + strings.Join(items, ", ") + "]"
			}
			for i := range items {
				items[i] = str.Draw(t, "key") + ": " + items[i]
			}
			return "{" + strings.Join(items, ",\n") + "}"
		}
	})
}

func TestJavaScriptEncodingSurvivesNode(t *testing.T) {
	node := testenv.Need(t, "node", "apt-get install nodejs")
	var lines [][]byte
	for seed := range 2000 {
		lines = append(lines, must(asJavaScript([]byte(jsonText(3).Example(seed)))))
	}
	cmd := exec.Command(node, "-e", `process.stdout.write(require("fs").readFileSync(0, "utf8").split("\n").map(l => JSON.stringify(JSON.parse(l))).join("\n"))`)
	cmd.Stdin = bytes.NewReader(bytes.Join(lines, []byte("\n")))
	equal(t, "after the round trip", bytes.Split(must(cmd.Output()), []byte("\n")), lines)
}

func FuzzTemplate(f *testing.F) {
	f.Add(`{"a":"{{ data.a }}","b":["x {{ {'k': '}}'} }}\"",1]}`, `{"a":{"changes":{"b":{"new":1}}}}`)
	f.Fuzz(func(t *testing.T, source, data string) {
		var template Template
		if template.UnmarshalJSON([]byte(source)) != nil || !json.Valid([]byte(data)) {
			return
		}
		h, err := compileHook("a", definition{Webhook: Webhook{URL: "https://a.test", Format: "sonicjs", Data: template}}, nil, policy{})
		if err != nil {
			return
		}
		if m, err := h.compose(&outbox.Work{Event: outbox.Event{Data: []byte(data)}}, false); err == nil && !json.Valid(m.body) {
			t.Errorf("not JSON: %s", m.body)
		}
	})
}
