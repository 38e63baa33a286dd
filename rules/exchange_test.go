package rules_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/sidehook/sidehook/internal/payload"
	"github.com/sidehook/sidehook/rules"
)

func load(t testing.TB, text string) *rules.Set {
	t.Helper()
	set, err := rules.Parse("rules.yaml", []byte(text), rules.Options{Explain: true})
	if err != nil {
		t.Fatal(err)
	}
	return set
}

func newRequest(method, target string) rules.Request {
	return rules.Request{Method: method, Target: target, Host: "example.com", Header: http.Header{}}
}

func reply(status int, body string) rules.Response {
	return rules.Response{Status: status, Header: http.Header{}, Body: rules.NewBody(nil, []byte(body), 0)}
}

// upstream is an Env that has no state.
type upstream func(context.Context, rules.Lookup) (rules.Response, error)

func (u upstream) Lookup(ctx context.Context, l rules.Lookup) (rules.Response, error) {
	return u(ctx, l)
}
func (upstream) State(context.Context, string) (json.RawMessage, error) { return nil, nil }

func play(t testing.TB, set *rules.Set, request rules.Request, body *rules.Body, response rules.Response, env upstream) (rules.Plan, rules.Result) {
	t.Helper()
	x := set.Match(request)
	if x == nil {
		t.Fatalf("no rule matches %s", request.Target)
	}
	plan := x.Before(t.Context(), body, env)
	return plan, x.After(t.Context(), body, response, env)
}

func TestPlanAsksOnlyForWhatRulesRead(t *testing.T) {
	set := load(t, `
define: {id_of(message): message.json("id")}
rules:
  - {name: plain, match: {path: "/plain/{id}"}, when: response.status == 302, emit: [{type: a, key: "k/{{ path.id }}"}]}
  - {name: reads, match: {method: POST, path: /reads}, key: "k/{{ id_of(response) }}", emit: [{type: a, data: {a: '{{ request.json("a") }}'}}]}
  - {name: login, match: {method: POST, path: /login}, unknown: false, emit: [{type: a}]}
  - {name: other, match: {path: /other, if: request.query("a") != nil}, emit: [{type: a}]}
`)
	for target, want := range map[string]rules.Plan{
		"/plain/7": {Watch: true, Intent: true, Rule: "plain", Key: "k/7"},
		"/reads":   {Watch: true, Intent: true, Rule: "reads", ReadsResponseBody: true},
		"/login":   {Watch: true, Rule: "login"},
		"/other":   {},
	} {
		x := set.Match(newRequest("POST", target))
		if plan := x.Before(t.Context(), nil, nil); plan != want || x.ReadsRequestBody() != (target == "/reads") {
			t.Errorf("%s: plan = %+v, want %+v; reads the request: %t", target, plan, want, x.ReadsRequestBody())
		}
	}
}

func TestFieldsBehindALongUpload(t *testing.T) {
	set := load(t, `
rules:
  - name: upload
    match: {field: {action: upload}}
    before: {first: request.form("first"), last: request.form("last")}
    emit: [{type: a, data: {first: "{{ first }}", early: "{{ last }}", late: '{{ request.form("last") }}'}}]
  - {name: other, match: {field: {action: other}}, emit: [{type: b}]}
`)
	field := func(name, value string) string {
		return "--B\r\nContent-Disposition: form-data; name=\"" + name + "\"\r\n\r\n" + value + "\r\n"
	}
	for _, whole := range []bool{true, false} {
		request := newRequest("POST", "/")
		request.Header.Set("Content-Type", "multipart/form-data; boundary=B")
		recorder := payload.NewRecorder(request.Header, 1024)
		fmt.Fprint(recorder, field("first", "1"), field(`file"; filename="a`, strings.Repeat("x", 1<<16)))
		x := set.Match(request)
		if plan := x.Before(t.Context(), recorder.Body(), nil); !plan.Watch || !plan.Intent {
			t.Fatalf("plan = %+v", plan)
		}
		if whole {
			fmt.Fprint(recorder, field("action", "upload"), field("last", "2"), "--B--\r\n")
			recorder.End(nil)
		}
		result := x.After(t.Context(), recorder.Body(), reply(200, ""), nil)
		if whole && (len(result.Events) != 1 || string(result.Events[0].Data) != `{"first":"1","late":"2","incomplete":true}` || result.Unknown != nil) {
			t.Errorf("whole: %+v", result)
		}
		if !whole && (result.Events != nil || len(result.Unknown) != 1) {
			t.Errorf("cut off: %+v", result)
		}
	}
}

func TestValuesCannotChangeALookupsRoute(t *testing.T) {
	set := load(t, `
rules:
  - name: r
    match: {method: PUT, path: "/own/{id}"}
    before:
      a: {get: '/items/{{ request.query("v") }}/x?q={{ request.query("v") }}&fixed=1'}
      b: {get: "{{ request.path }}"}
    emit: [{type: a}]
`)
	pieces := rapid.SampledFrom([]string{"/", "\\", ".", "..", "?", "#", "&", "=", "%", "%2e", "%2F", ";", " ", "+", "a", "é", "\x00", "\r\n", "@"})
	rapid.Check(t, func(rt *rapid.T) {
		value := strings.Join(rapid.SliceOfN(pieces, 0, 5).Draw(rt, "value"), "")
		env := func(_ context.Context, l rules.Lookup) (rules.Response, error) {
			u, err := url.ParseRequestURI(l.Target)
			if err != nil || l.Host != "example.com" || strings.Contains(u.Path+"/", "/../") || strings.Contains(u.Path+"/", "/./") {
				t.Errorf("%q gave %q: %v", value, l.Target, err)
				return reply(200, ""), nil
			}
			want, query := []string{"", "own", url.PathEscape("n" + value), ""}, url.Values{}
			if strings.HasPrefix(l.Target, "/items") {
				want, query = []string{"", "items", url.PathEscape(value), "x"}, url.Values{"q": {value}, "fixed": {"1"}}
			}
			if u.EscapedPath() != strings.Join(want, "/") || u.Query().Encode() != query.Encode() {
				t.Errorf("%q gave %q", value, l.Target)
			}
			return reply(200, ""), nil
		}
		play(t, set, newRequest("PUT", "/own/n"+url.PathEscape(value)+"/?v="+url.QueryEscape(value)), nil, reply(200, ""), env)
	})
}

func TestLookupByPost(t *testing.T) {
	set := load(t, `
normalize: {base: /my site}
rules:
  - name: r
    match: {method: PUT}
    after:
      a:
        post: /graphql
        body: {query: "{ post }", variables: {id: '{{ request.query("id") }}'}}
        headers: {X-User: '{{ request.query("id") }}', X-None: '{{ request.query("none") }}'}
        missing: reply.json("data") == nil
      private: {get: /private, credentials: true}
    emit: [{type: a, data: {missing: "{{ a.missing }}", private: "{{ private.found }}"}}]
`)
	var sent []string
	_, result := play(t, set, newRequest("PUT", `/my%20site?id=%22`), nil, reply(200, ""), func(_ context.Context, l rules.Lookup) (rules.Response, error) {
		sent = append(sent, fmt.Sprint(l.Method, l.Target, l.Header, string(l.Body)))
		return reply(200, "{}"), nil
	})
	want := `[POST/my%20site/graphqlmap[Content-Type:[application/json] X-User:["]]{"query":"{ post }","variables":{"id":"\""}}]`
	if fmt.Sprint(sent) != want || string(result.Events[0].Data) != `{"missing":true,"incomplete":true}` || result.Trace[0].Error != "" {
		t.Errorf("sent %s\ngot %s", sent, result.Events[0].Data)
	}
}

const bulkRules = `
rules:
  - name: bulk
    match: {path: /bulk}
    each: 1..intval(request.query("n"))
    before: {old: {get: "/posts/{{ item }}"}, shared: {get: /site}}
    after: {new: {get: "/posts/{{ item }}"}}
    when: response.status == 302
    emit: [{type: saved, key: "post/{{ item }}", data: {old: "{{ old.status }}", new: "{{ new.status }}"}}]
`

// slowCMS counts look-ups, and how many are made at once.
type slowCMS struct {
	delay              time.Duration
	total, now, atOnce atomic.Int32
}

func (c *slowCMS) lookup(ctx context.Context, _ rules.Lookup) (rules.Response, error) {
	c.total.Add(1)
	defer c.now.Add(-1)
	if n := c.now.Add(1); n > c.atOnce.Load() {
		c.atOnce.Store(n)
	}
	select {
	case <-time.After(c.delay):
		return reply(200, "{}"), nil
	case <-ctx.Done():
		return rules.Response{}, ctx.Err()
	}
}

func (c *slowCMS) bulk(t *testing.T, set *rules.Set, items, status int) (lookups, complete int, result rules.Result) {
	_, result = play(t, set, newRequest("GET", fmt.Sprint("/bulk?n=", items)), nil, reply(status, ""), c.lookup)
	for i, event := range result.Events {
		if event.Key != fmt.Sprint("post/", i+1) {
			t.Fatalf("event %d has the key %s", i, event.Key)
		}
		if !event.Incomplete {
			complete++
		}
	}
	return int(c.total.Swap(0)), complete, result
}

func TestBulkActionsAndTheirCaps(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		set, cms := load(t, bulkRules), &slowCMS{delay: 50 * time.Millisecond}
		for range 10 { // accepted ones must not use up the allowance
			if lookups, complete, _ := cms.bulk(t, set, 200, 302); lookups != 401 || complete != 200 {
				t.Fatalf("200 items took %d look-ups and gave %d complete events", lookups, complete)
			}
		}
		if n := cms.atOnce.Load(); n < 2 || n > 4 {
			t.Errorf("%d look-ups ran at once", n)
		}
		if lookups, complete, result := cms.bulk(t, set, 800, 302); lookups != 1000 || complete != 199 || len(result.Events) != 800 {
			t.Errorf("800 items took %d look-ups and gave %d events, %d complete", lookups, len(result.Events), complete)
		}
		if lookups, _, result := cms.bulk(t, set, 1001, 302); lookups != 1 || len(result.Unknown) != 1 {
			t.Errorf("1001 items took %d look-ups and gave %+v", lookups, result)
		}
		cms.delay = time.Hour
		start := time.Now()
		if _, complete, result := cms.bulk(t, set, 200, 302); time.Since(start) != time.Minute || complete != 0 || len(result.Events) != 200 {
			t.Errorf("a CMS that hangs took %s and gave %d events", time.Since(start), len(result.Events))
		}
	})
}

func TestStrangersCannotLoadTheCMS(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		set, cms := load(t, bulkRules), &slowCMS{}
		total := 0
		for range 100 {
			lookups, _, _ := cms.bulk(t, set, 500, 403)
			total += lookups
		}
		if total != 1000+3*100 {
			t.Errorf("100 refused requests caused %d look-ups", total)
		}
		if _, complete, _ := cms.bulk(t, set, 1, 302); complete != 1 {
			t.Error("an editor's single write suffered")
		}
		time.Sleep(4 * time.Minute)
		if _, complete, _ := cms.bulk(t, set, 200, 302); complete != 200 {
			t.Errorf("the allowance did not refill: %d complete events", complete)
		}
	})
}

func TestAPanicSpoilsOnlyItsValue(t *testing.T) {
	_, result := play(t, load(t, bulkRules), newRequest("GET", "/bulk?n=9"), nil, reply(302, ""), func(context.Context, rules.Lookup) (rules.Response, error) {
		panic(errors.New("boom"))
	})
	if len(result.Events) != 9 || !result.Events[8].Incomplete || result.Trace[0].Error == "" {
		t.Errorf("result = %+v", result)
	}
}

func TestTraceExplainsWithoutSecrets(t *testing.T) {
	const secret = "hunter2"
	for _, c := range []struct{ when, reason, values string }{
		{`response.status == 200 && request.query("op") == "save"`, `when is false: request.query("op") == "save"`, `request.query("op") is "view"`},
		{`request.query("n") == 5 || response.status > 200`, `when is false`, `request.query("n") is "5", response.status is 200`},
		{`request.query("pwd") == "x"`, `when is false`, `request.query("pwd") is text of 7 bytes (hidden)`},
		{`session == "x"`, `when is false`, `session is text of 7 bytes (hidden)`},
		{`request.query() == nil`, `when is false`, `request.query() is an object`},
		{`int(request.query("pwd")) > 0`, "rules.yaml:5: `int(request.query(\"pwd\")) > 0`: a function or operator was given", ``},
		{`date(session) > now()`, `a function or operator was given`, ``},
		{`request.query("pwd") > 0`, `invalid operation: string > int`, ``},
		{`request.query("pwd")`, `a condition must be true or false, not text of 7 bytes`, ``},
		{`response.json("a") != 1`, `reading response: `, ``},
	} {
		set := load(t, "define: {session: request.cookie(\"s\")}\nrules:\n  - name: r\n    match: {}\n    when: "+c.when+"\n    emit: {type: a}")
		request := newRequest("GET", "/?op=view&n=5&pwd="+secret)
		request.Header.Set("Cookie", "s="+secret)
		_, result := play(t, set, request, nil, reply(200, secret), nil)
		step := result.Trace[0]
		if !strings.Contains(step.Reason, c.reason) || step.Values != c.values || strings.Contains(fmt.Sprint(result), secret) {
			t.Errorf("%s: %+v", c.when, result)
		}
	}
}

func TestSecretsInARulesOwnTextAreConcealed(t *testing.T) {
	set, err := rules.Parse("rules.yaml", []byte(`
rules:
  - {name: a, match: {method: POST, header: {X-Key: hunter2}}, when: 'request.query("k") == "hunter2"', emit: {type: a}}
  - {name: b, match: {method: POST}, when: 'response.json("k") == "hunter2"', emit: {type: b}}
  - {name: c, match: {method: POST}, key: '{{ request.query("hunter2") }}', emit: {type: c}}
  - {name: d, key: "d/{{ item }}", poll: {get: "/d?key=hunter2", items: reply.json(), state: {}}, emit: {type: d}}
`), rules.Options{Explain: true, Conceal: strings.NewReplacer("hunter2", "${KEY}").Replace})
	if err != nil {
		t.Fatal(err)
	}
	request := newRequest(http.MethodPost, "/")
	request.Header.Set("X-Key", "hunter2")
	_, result := play(t, set, request, nil, reply(200, "no JSON"), nil)
	if shown := fmt.Sprint(result.Trace, result.Unknown, set.Rules()); strings.Contains(shown, "hunter2") || strings.Count(shown, "${KEY}") < 6 {
		t.Error(shown)
	}
}

func TestCopiedJSONStaysAsSent(t *testing.T) {
	set := load(t, `rules: [{name: r, match: {method: PUT}, emit: {type: a, data: {z: '{{ response.json("a") }}', a: 1}}}]`)
	_, result := play(t, set, newRequest("PUT", "/"), nil, reply(200, `{"a": {"y": 1.0, "token": 1, "x": "<&>"}}`), nil)
	if e := result.Events[0]; string(e.Data) != `{"z":{"y":1.0,"x":"<&>"},"a":1}` || fmt.Sprint(e.Dropped) != "[z.token]" {
		t.Errorf("data = %s, dropped = %v", e.Data, e.Dropped)
	}
	_, result = play(t, set, newRequest("PUT", "/"), nil, reply(200, `<html>`), nil)
	if fault := result.Trace[0].Error; !strings.Contains(fault, "`response.json(\"a\")`") {
		t.Errorf("the fault does not quote the rule: %s", fault)
	}
}
