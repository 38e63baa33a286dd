package admin

import (
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/google/go-cmp/cmp"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/internal/learn"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/rules"
)

// document is the OpenAPI document as served, but made strict: a field that it
// does not describe is an error.
var document = sync.OnceValue(func() *openapi3.T {
	served, err := openAPI(nil)
	if err != nil {
		panic(err)
	}
	forbidOtherFields(served)
	text, err := json.Marshal(served)
	if err != nil {
		panic(err)
	}
	doc, err := openapi3.NewLoader().LoadFromData(text)
	if err != nil {
		panic(err)
	}
	return doc
})

func forbidOtherFields(v any) {
	if object, ok := v.(map[string]any); ok {
		if object["type"] == "object" && object["properties"] != nil {
			object["additionalProperties"] = false
		}
		for _, child := range object {
			forbidOtherFields(child)
		}
	}
}

var documentedPaths = sync.OnceValue(func() *http.ServeMux {
	mux := http.NewServeMux()
	for path := range document().Paths.Map() {
		mux.Handle(path, http.NotFoundHandler())
	}
	return mux
})

// checkResponse validates a response against its operation, and returns that operation's id.
func checkResponse(req *http.Request, r response) string {
	r.t.Helper()
	_, path := documentedPaths().Handler(req)
	item := document().Paths.Value(path)
	if item == nil || item.GetOperation(req.Method) == nil {
		return ""
	}
	operation := item.GetOperation(req.Method)
	if r.status < 400 && operation.Responses.Status(r.status) == nil {
		r.t.Errorf("%s: status %d is not documented", operation.OperationID, r.status)
	}
	err := openapi3filter.ValidateResponse(req.Context(), &openapi3filter.ResponseValidationInput{
		RequestValidationInput: &openapi3filter.RequestValidationInput{Request: req, Route: &routers.Route{Spec: document(), Operation: operation}},
		Status:                 r.status, Header: r.header, Body: io.NopCloser(strings.NewReader(r.body)),
		Options: &openapi3filter.Options{ExcludeResponseBody: r.header.Get("Content-Type") == "text/event-stream"},
	})
	if err != nil {
		r.t.Errorf("%s: %.1500v", operation.OperationID, err)
	}
	return operation.OperationID
}

func TestDocumentIsValid(t *testing.T) {
	if err := document().Validate(t.Context()); err != nil {
		t.Fatal(err)
	}
}

func TestDocumentHasTheRoutesAndNoOthers(t *testing.T) {
	served, documented := map[string]bool{}, map[string]bool{}
	for _, r := range new(server).routes() {
		served[r.method+" "+r.path] = r.access == anyone
	}
	for path, item := range document().Paths.Map() {
		for method, operation := range item.Operations() {
			documented[method+" "+path] = operation.Security != nil && len(*operation.Security) == 0
		}
	}
	if diff := cmp.Diff(documented, served); diff != "" {
		t.Errorf("routes, and whether they are public (-documented +served):\n%s", diff)
	}
}

func TestDocumentHasEveryWebhookSetting(t *testing.T) {
	var fields []string
	for field := range reflect.TypeFor[deliver.Webhook]().Fields() {
		fields = append(fields, field.Tag.Get("yaml"))
	}
	documented := slices.Sorted(maps.Keys(document().Components.Schemas["Definition"].Value.Properties))
	if diff := cmp.Diff(documented, slices.Sorted(slices.Values(fields))); diff != "" {
		t.Errorf("-documented +real:\n%s", diff)
	}
}

// The refusal of an unknown parameter lists the known ones.
func TestDocumentHasEveryQueryParameter(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	for path, item := range document().Paths.Map() {
		for method, operation := range item.Operations() {
			var documented []string
			for _, p := range operation.Parameters {
				if p.Value.In == "query" {
					documented = append(documented, p.Value.Name)
				}
			}
			if len(documented) == 0 {
				continue
			}
			detail := f.do(t, method+" "+path+"?zzzzzzzz=1", "").is(http.StatusBadRequest).text("detail")
			_, known, _ := strings.Cut(detail, "the keys at this level are ")
			taken := strings.Split(known, ", ")
			if operation.OperationID == "listWebhookDeliveries" {
				documented = append(documented, "webhook") // which the path overrides
			}
			if diff := cmp.Diff(slices.Sorted(slices.Values(documented)), slices.Sorted(slices.Values(taken))); diff != "" {
				t.Errorf("%s (-documented +taken):\n%s", operation.OperationID, diff)
			}
		}
	}
}

func TestEveryOperationAnswersAsDocumented(t *testing.T) {
	f := newFixture(t, outbox.Config{}, func(o *Options) {
		o.RuleStats = func() map[string]proxy.RuleStat {
			return map[string]proxy.RuleStat{"saved": {Hits: 3, Errors: 1, LastHit: time.Now(), LastError: "no id", LastErrorAt: time.Now()}}
		}
		missed := new(learn.Missed)
		missed.Record(proxy.Miss{Time: time.Now(), Method: "POST", Path: "/save", Fields: []string{"title"}, Body: "form", Status: 302, Reason: "no rule matches"})
		o.Misses = missed.List
	})
	f.settings.Store(&Settings{Config: testTokens, Site: "blog", Warnings: []string{"mind this"}, Rules: []rules.Info{
		{Name: "saved", File: "config.yaml", Line: 3, Route: "PUT /a", Types: []rules.EventType{{Type: "content.updated"}}}, {Name: "quiet"},
	}})
	f.configure(t, `[{name: old, url: RECEIVER}]`)
	f.do(t, "POST webhooks/old/reveal-secret", "")
	f.do(t, "POST webhooks/old/pause", "")
	f.do(t, "POST webhooks", `{"name": "a", "url": "RECEIVER", "events": ["x.*"], "attempts": 1, "signing": "ed25519"}`)
	f.answer.Store(http.StatusTeapot)
	event := f.emit(t, `{"type": "x.y", "key": "k", "data": {"token": 1}}`)
	delivery := f.await(t, "webhooks/a/deliveries", "items.0.status", `"failed"`).text("items.0.id")
	f.configure(t, "[]")

	f.get(t, "status").has("version", `"1.2.3"`, "site", `"blog"`, "ready", "true", "rules", "2", "warnings", `["mind this"]`, "orphans.0.webhook", `"old"`)
	f.get(t, "rules").has("items.#.hits", "[3,0]", "items.0.last_error", `"no id"`)
	f.get(t, "missed-writes").has("items.0.path", `"/save"`, "items.0.fields", `["title"]`)
	for _, call := range []string{
		"GET /healthz", "GET /readyz", "GET /metrics", "GET openapi.json", "GET activity", "GET backup", "GET formats", "GET event-types",
		"GET events", "GET events/" + event, "POST events/" + event + "/replay",
		"GET deliveries", "GET deliveries/" + delivery, "POST deliveries/" + delivery + "/retry",
		"POST webhooks/a/test", "POST webhooks/a/rotate-secret", "POST webhooks/a/pause",
		`POST webhooks/a/adopt {"from":"old"}`, `POST webhooks/a/replay {"since":"1h"}`,
		"GET webhooks", "GET webhooks/a", "GET webhooks/a/stats", "POST webhooks/a/skip", "POST webhooks/a/resume",
		`PATCH webhooks/a {"timeout":"3s"}`, `PUT webhooks/a {"name":"a","url":"RECEIVER"}`, "DELETE webhooks/a?skip_backlog=true",
		"POST sign-in-links", `POST session {"token":"admin-token"}`, "DELETE session",
	} {
		parts := strings.SplitN(call+" ", " ", 3)
		if r := f.do(t, parts[0]+" "+parts[1], parts[2]); r.status >= 300 {
			t.Errorf("%s: %s", call, r.body)
		}
	}
	f.stop()
	f.get(t, "events/stream")

	for _, item := range document().Paths.Map() {
		for _, operation := range item.Operations() {
			if _, ok := f.succeeded.Load(operation.OperationID); !ok {
				t.Errorf("%s never succeeded", operation.OperationID)
			}
		}
	}
}
