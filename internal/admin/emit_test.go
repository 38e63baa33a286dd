package admin

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/unicode"

	"github.com/sidehook/sidehook/internal/redact"
	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/outbox"
)

func TestManualEventIsStoredAsSent(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	id := f.emit(t, `{"type": "order.created", "key": 18446744073709551615, "data": {"z": 9007199254740993, "a": 1.0, "s": "<é>&"}}`)
	f.get(t, "events/"+id).has("type", `"order.created"`, "key", `"18446744073709551615"`, "origin", `"manual"`,
		"data", `{"z":9007199254740993,"a":1.0,"s":"<é>&"}`)
	f.get(t, "events/"+f.emit(t, `{"type": "ping"}`)).has("data", "{}")
}

func TestManualEventLosesItsSecrets(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	f.settings.Store(&Settings{Config: testTokens, Redactor: redact.New(redact.Config{Words: []string{"iban"}, Keep: []string{"category_key"}})})
	r := f.do(t, "POST events", `{"type": "a", "data": {"user": {"Password": "x"}, "iban": "y", "category_key": 3}}`).has("dropped", `["iban","user.Password"]`)
	f.get(t, "events/"+r.text("id")).has("data", `{"user":{},"category_key":3}`, "trail.dropped", `["user.Password","iban"]`)
}

func TestArrayIsStoredWholeOrNotAtAll(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	f.do(t, "POST events", `[{"type": "a"}, {"type": "b c"}]`).refused(http.StatusBadRequest, "event 2 of the array")
	f.get(t, "events").has("items", "[]")
	r := f.do(t, "POST events", `[{"type": "a"}, {"type": "b"}]`).is(http.StatusAccepted).has("id", "")
	f.get(t, "events?oldest=true").has("items.#.type", `["a","b"]`, "items.#.id", r.text("ids"))
}

func TestIdempotencyKey(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	first := f.do(t, "POST events", `{"type": "a", "data": {"n": 1}}`, "Idempotency-Key", "k").has("duplicate", "")
	f.do(t, "POST events", `{"data":{"n":1},"type":"a"}`, "Idempotency-Key", "k").is(http.StatusAccepted).has("id", `"`+first.text("id")+`"`, "duplicate", "true")
	f.do(t, "POST events", `{"type": "a", "data": {"n": 2}}`, "Idempotency-Key", "k").refused(http.StatusConflict, "idempotency key")
	f.do(t, "POST events", `{"type": "a"}`, "Idempotency-Key", strings.Repeat("k", 1025)).refused(http.StatusRequestEntityTooLarge, "1024")
	f.get(t, "events").has("items.#", "1")
}

func TestTraceparentReachesTheWebhook(t *testing.T) {
	const trace = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"
	f := newFixture(t, outbox.Config{})
	f.configure(t, `[{name: a, url: RECEIVER}]`)
	f.do(t, "POST events", `{"type": "a"}`, "Traceparent", trace)
	f.await(t, "deliveries", "items.0.status", `"success"`)
	if got := f.received.Load().Get("Traceparent"); !strings.HasPrefix(got, trace[:36]) {
		t.Errorf("the receiver got traceparent %q", got)
	}
	for _, bad := range []string{"hello", strings.ToUpper(trace), trace + "-1", "00-00000000000000000000000000000000-00f067aa0ba902b7-01"} {
		id := f.do(t, "POST events", `{"type": "a"}`, "Traceparent", bad).is(http.StatusAccepted).text("id")
		f.get(t, "events/"+id).has("traceparent", "")
	}
}

func encoded(t *testing.T, e encoding.Encoding, text string) string {
	t.Helper()
	out, err := e.NewEncoder().String(text)
	if err != nil {
		t.Fatal(err)
	}
	return out
}

func TestBodiesAsToolsSendThem(t *testing.T) {
	const event = `{"type": "a", "data": {"t": "§ 5° ±"}}`
	f := newFixture(t, outbox.Config{})
	for name, c := range map[string]struct{ body, contentType string }{
		"curl -d":                  {event, "application/x-www-form-urlencoded"},
		"no type":                  {event, ""},
		"malformed type":           {event, "json;;"},
		"BOM and CRLF":             {"\ufeff" + strings.ReplaceAll(event, ", ", ",\r\n\t") + "\r\n\x1a", "text/plain"},
		"BOM against the label":    {"\ufeff" + event, "application/json; charset=iso-8859-1"},
		"PowerShell's > file":      {encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), event+"\r\n"), "application/json; charset=utf-8"},
		"UTF-16 against the label": {encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), event), "application/json; charset=iso-8859-1"},
		"UTF-16 without BOM":       {encoded(t, unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), event), "application/json"},
		"declared code page":       {encoded(t, charmap.Windows1252, event), `application/json; charset="Windows-1252"`},
		"declared Shift JIS":       {encoded(t, japanese.ShiftJIS, event), "application/json;charset=shift_jis"},
		"capitalised names":        {`{"Type": "a", "Key": null, "Data": {"t": "§ 5° ±"}}`, "application/json"},
	} {
		t.Run(name, func(t *testing.T) {
			id := f.do(t, "POST events", c.body, "Content-Type", c.contentType).is(http.StatusAccepted).text("id")
			f.get(t, "events/"+id).has("type", `"a"`, "data", `{"t":"§ 5° ±"}`)
		})
	}
}

func TestBadEventsAreRefusedWithTheCause(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	nested := func(n int) string {
		return `{"type": "a", "data": ` + strings.Repeat("[", n) + strings.Repeat("]", n) + "}"
	}
	for body, cause := range map[string]string{
		``:                                "want an event such as",
		`"{\"type\": \"a\"}"`:             "want an event such as",
		`[]`:                              "no events",
		`{"data": {}}`:                    `"type" must be a string`,
		`{"type": "Sidehook.fake"}`:       "reserved",
		`{"type": "content.*"}`:           `has '*'`,
		`{"type": "a", "key": []}`:        `"key" must be`,
		`{"type": "a", "type": "b"}`:      "given twice",
		`{"type": "a", "dta": {}}`:        `did you mean "data"?`,
		`{"type": "a", "customer": 1}`:    `go inside "data"`,
		`'{type: a}'`:                     "cmd.exe",
		`{type: a}`:                       "lacks its double quotes",
		`{'type': 'a'}`:                   "straight double quotes",
		`{“type”: “a”}`:                   "straight double quotes",
		`type=a&data=b`:                   "form fields",
		`System.Collections.Hashtable`:    "ConvertTo-Json",
		`%7B%22type%22`:                   "URL-encoded",
		`@event.json`:                     "a file's name",
		"--x\r\nContent-Disposition: f":   "multipart",
		"{\"type\":\"a\"}\n{}":            "one array",
		"{\n  \"type\": \"é\",}":          "line 2, column 15",
		`{"type": "a", "key": "C:\data"}`: "backslash",
		`{"type": "a"`:                    "ends too early",
		"\xff\xfe{":                       "--data-binary",
		"{\u00a0}":                        "no-break spaces",
		"{\"type\": \"caf\xe9\"}":         "charset=windows-1252",
		nested(maxDepth):                  "256 levels",
		nested(500_000):                   "256 levels",
	} {
		t.Run(fmt.Sprintf("%.30s", body), func(t *testing.T) { f.do(t, "POST events", body).refused(http.StatusBadRequest, cause) })
	}
	f.do(t, "POST events", "{}", "Content-Type", "text/json; charset=klingon").refused(http.StatusUnsupportedMediaType, "klingon")
	f.do(t, "POST events", "{}", "Content-Encoding", "gzip").refused(http.StatusUnsupportedMediaType, "gzip")
	f.do(t, "POST events", "\"\x81\"", "Content-Type", "text/json; charset=shift_jis").refused(http.StatusBadRequest, "not valid shift_jis")
	f.get(t, "events").has("items", "[]")

	f.emit(t, nested(maxDepth-1))
	f.emit(t, `{"type": "a", "data": "\"`+strings.Repeat("[", 1000)+`"}`)
}

func TestSizeLimits(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	ofSize := func(n int) string { return `{"type":"a","data":"` + strings.Repeat("x", n-2) + `"}` }
	array := func(event string, n int) string { return "[" + strings.Repeat(event+",", n-1) + event + "]" }
	f.do(t, "POST events", array(ofSize(outbox.MaxEventSize), 2)).is(http.StatusAccepted)
	f.do(t, "POST events", array(`{"type":"a"}`, 1000)).is(http.StatusAccepted).has("ids.#", "1000")

	const tooLarge = http.StatusRequestEntityTooLarge
	f.do(t, "POST events", ofSize(outbox.MaxEventSize+1)).refused(tooLarge, "900KiB")
	f.do(t, "POST events", array(`{"type":"a"}`, 1001)).refused(tooLarge, "1000 events")
	f.do(t, "POST events", `{"type":"a","key":"`+strings.Repeat("k", 1025)+`"}`).refused(tooLarge, "1024 bytes")

	chunked := f.request(t, "POST events", "")
	chunked.Body, chunked.ContentLength = io.NopCloser(strings.NewReader(ofSize(MaxBodySize))), -1
	f.send(t, chunked).refused(tooLarge, "2MiB")
}

func TestHugeBodyIsRefusedBeforeItIsSent(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	conn, err := net.Dial("tcp", strings.TrimPrefix(f.url, "http://"))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	fmt.Fprintf(conn, "POST %s/events HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer emit-token\r\nContent-Length: %d\r\n\r\n", Prefix, units.GiB)
	if line, _ := bufio.NewReader(conn).ReadString('\n'); !strings.Contains(line, "413") {
		t.Errorf("got %q", line)
	}
}

func TestFullStoreAnswers503(t *testing.T) {
	f := newFixture(t, outbox.Config{MinFree: 1000 * units.TiB})
	r := f.do(t, "POST events", `{"type": "a"}`)
	r.refused(http.StatusServiceUnavailable, "storage is full")
	if r.header.Get("Retry-After") == "" {
		t.Error("no Retry-After")
	}
	f.do(t, "GET /readyz", "").refused(http.StatusServiceUnavailable, "storage is full")
	f.get(t, "/healthz")
	f.get(t, "/metrics")
	if problem := f.get(t, "status").has("ready", "false").text("problems.0"); !strings.Contains(problem, "storage is full") {
		t.Errorf("problem: %q", problem)
	}
}

// discardingOutbox leaves the handler's own cost.
type discardingOutbox struct{ Outbox }

func (discardingOutbox) Commit(_ context.Context, c outbox.Commit) (outbox.Receipt, error) {
	return outbox.Receipt{IDs: make([]string, len(c.Events))}, nil
}

func emitHandler() func(body []byte) *httptest.ResponseRecorder {
	handler := New(Options{Outbox: discardingOutbox{}, Settings: func() Settings { return Settings{Config: testTokens} }})
	return func(body []byte) *httptest.ResponseRecorder {
		req, _ := http.NewRequest(http.MethodPost, Prefix+"/events", bytes.NewReader(body)) // the URL is constant
		req.Header.Set("Authorization", "Bearer "+testTokens.Token)
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, req)
		return w
	}
}

func BenchmarkEmit(b *testing.B) {
	post, body := emitHandler(), []byte(`{"type":"order.created","key":"order/7","data":{"id":7,"text":"`+strings.Repeat("x", 960)+`"}}`)
	b.ReportAllocs()
	for b.Loop() {
		if w := post(body); w.Code != http.StatusAccepted {
			b.Fatal(w.Body)
		}
	}
}

func FuzzEmit(f *testing.F) {
	for _, seed := range []string{`{"type":"a","key":1,"data":{"token":[1,"\""]}}`, `[{"type":"a"},{"Type":"b"}]`, "\xff\xfe{\x00", `{"type":"a",}`, "x"} {
		f.Add([]byte(seed))
	}
	post := emitHandler()
	f.Fuzz(func(t *testing.T, body []byte) {
		if w := post(body); w.Code >= http.StatusInternalServerError {
			t.Errorf("%d %s", w.Code, w.Body)
		}
	})
}
