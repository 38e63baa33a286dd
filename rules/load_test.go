package rules_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/sidehook/sidehook/rules"
)

func TestMistakesNameTheirLineAndFix(t *testing.T) {
	// rule puts its argument on line 4, in a rule that is otherwise whole.
	rule := func(line string) string {
		text := "rules:\n  - name: r\n\n    " + line + "\n"
		if !strings.HasPrefix(line, "match:") && !strings.HasPrefix(line, "poll:") {
			text += "    match: {method: PUT, path: \"/a/{id}\"}\n"
		}
		if !strings.HasPrefix(line, "emit:") {
			text += "    emit: [{type: a}]\n"
		}
		return text
	}
	for _, c := range []struct{ text, want string }{
		{rule(`whne: true`), `:4: unknown key "whne": did you mean "when"?`},
		{rule(`when: respnse.status == 200`), `:4: unknown name respnse (text needs quotes): did you mean response?`},
		{rule(`when: response.staus == 200`), `:4: response has no staus: did you mean status?`},
		{rule(`when: response.jsn("a") == 1`), `:4: unknown function .jsn(): did you mean json?`},
		{rule(`when: response.json.id == 1`), `:4: json is a function`},
		{rule(`when: response.form("a") == 1`), `:4: response has no .form()`},
		{rule(`when: response.header() == 1`), `:4: header takes 1 arguments, not 0`},
		{rule(`when: response.status = 200`), `compare with ==`},
		{rule(`when: 200`), `:4: 200 is not a condition`},
		{rule(`when: "{{ true }}"`), `:4: this is an expression, not a template`},
		{rule(`when: !found`), `:4: YAML takes a leading ! for a tag`},
		{rule(`when:`), `:4: the expression is empty`},
		{rule(`when: any([1], # > 0)`), `YAML takes a # after a space for a comment`},
		{rule(`when: response.html("a[") != nil`), `:4: html("a[")`},
		{rule(`when: response.xml("//[") != nil`), `:4: xml("//[")`},
		{rule(`when: capture("a", "(") != nil`), `:4: capture("(")`},
		{rule(`when: intvl(path.id) > 0`), `:4: unknown function intvl: did you mean intval?`},
		{rule(`when: item > 0`), `:4: item exists only in a rule with each`},
		{rule(`key: "{{ path.idd }}"`), `:4: path has no idd: did you mean id?`},
		{rule(`key: "{{ path.id"`), `:4: a {{ has no matching }}`},
		{rule(`key: {{ path.id }}`), `quotes`},
		{rule(`limit: often`), `:4: limit: write a count and a period`},
		{rule(`ignore: true`), `:6: emit does nothing in this rule`},
		{rule(`match: {path: a}`), `:4: the path "a" must start with /`},
		{rule(`match: {path: "/a?b=c"}`), `move that to match.query`},
		{rule(`match: {path: /a/*}`), `write {name} for one segment`},
		{rule(`match: {path: "/a/:id"}`), `write {name} for one segment`},
		{rule(`match: {path: "/{...}/a"}`), `{...} must come last`},
		{rule(`match: {path: "/{a}/{a}"}`), `{a} needs a name of its own`},
		{rule(`match: {path: "/{a"}`), `do not pair up`},
		{rule(`match: {path: "/{a:(}"}`), `:4: error parsing regexp`},
		{rule(`match: {method: "POST, PUT"}`), `write several as [POST, PUT]`},
		{rule(`match: {field: {a: }}`), `:4: a needs a value`},
		{rule(`match: {if: response.status == 200}`), `:4: match.if can read only the request`},
		{rule(`before: {get: /a}`), `:4: give each value a name`},
		{rule(`before: {old: {get: "http://other/a"}}`), `:4: a look-up goes to the upstream only`},
		{rule(`before: {old: {get: /a, next: true}}`), `:4: next needs items`},
		{rule(`before: {old: response.status}`), `:4: old is worked out before the request is forwarded`},
		{rule(`before: {a: b, b: a}`), `:4: a depends on itself`},
		{rule(`after: {old: {get: /a}, x: old.title}`), `:4: a look-up has no title`},
		{rule(`after: {request: 1}`), `:4: the name "request" is taken`},
		{rule("each: response.json()\n    before: {old: item}"), `:4: a value under before mentions item`},
		{rule(`emit: [{type: sidehook.mine}]`), `:4: types that start with sidehook are reserved`},
		{rule(`emit: [{type: "a b"}]`), `:4: event type "a b"`},
		{rule(`emit: [{data: {}}]`), `:4: an entry of emit needs exactly one of`},
		{rule(`emit: [{type: a, data: response.json()}]`), `:4: data must be a mapping`},
		{rule(`emit: [{remember: 1}]`), `:4: remember needs a key`},
		{rule(`emit: [{use: event(1)}]`) + "define: {events(a): [{type: a}]}", `:4: event is not a list of events under define: did you mean events?`},
		{rule(`emit: [{use: events()}]`) + "define: {events(a): [{type: a}]}", `:4: call it as events(a)`},
		{rule(`poll: {get: /a}`), `:2: a poll needs poll.items`},
		{rule("poll: {get: /a, items: reply.json(), state: {}}\n    key: \"{{ item }}\""), `:5: a poll's key must start with fixed text`},
		{rule(`when: true`) + "  - {name: r, match: {}, ignore: true}", `:7: the rule at rules.yaml:2 is also named r`},
		{"rules: [{match: {}}]", `:1: the rule needs a name`},
		{"rules: [{name: a/b}]", `:1: a rule's name is one line`},
		{"define:\n  len(a): a", `:2: len is a built-in function`},
		{"normalize:\n  rewrite: [{path: /a, to: \"/{b}\"}]", `:2: {b} in ` + "`to`"},
		{"normalize:\n  method: {from: _method}", `:2: write query.NAME`},
		{"normalize:\n  charset: klingon", `:2: `},
		{"presets: [rets]", `:1: there is no preset "rets": did you mean rest?`},
		{"presets: [rest, rest]", `:1: preset rest is listed twice`},
		{"presets:\n  - rest: {path: /a}", `:2: write {name: rest, params: {...}}`},
		{"presets:\n  - {name: rest, params: {pth: /a}}", `:2: preset rest has no parameter "pth": did you mean path?`},
		{"presets:\n  - {name: rest, params: {path: [/a]}}", `:2: params.path should be like its default`},
		{"presets:\n  - {name: rest, params: {table: reqest.path}}", `:2: preset rest, with these settings: presets/rest.yaml:`},
		{"presets:\n  - {name: rest, disable: delted}", `:2: preset rest has no rule "delted": did you mean deleted?`},
		{"presets:\n  - name: rest\n    rules: [{name: r, match: {if: tabel}, ignore: true}]", `:3: unknown name tabel`},
	} {
		_, err := rules.Parse("rules.yaml", []byte(c.text), rules.Options{})
		if err == nil || !strings.HasPrefix(err.Error(), "rules.yaml:") || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s\ngot  %v\nwant %s", c.text, err, c.want)
		}
	}
}

func TestPresetRulesCanBeDisabledReplacedAndAddedTo(t *testing.T) {
	set := load(t, `
presets:
  - name: rest
    base: /v2
    disable: "up*"
    rules:
      - {name: deleted, match: {method: DELETE, path: "{{ params.path }}"}, emit: [{type: "gone.{{ table }}", description: Ours.}]}
rules:
  - {name: robots, match: {header: {User-Agent: robot}}, ignore: true}
`)
	var names []string
	for _, info := range set.Rules() {
		names = append(names, info.Name)
	}
	if want := []string{"rest/created", "rest/deleted", "robots"}; !slices.Equal(names, want) {
		t.Fatalf("rules = %v, want %v", names, want)
	}
	want := rules.Info{
		Name: "rest/deleted", Preset: "rest", File: "rules.yaml", Line: 7, Route: "DELETE /api/{table}/{id}",
		Types: []rules.EventType{{Type: "gone.*", Description: "Ours."}},
	}
	if diff := cmp.Diff(want, set.Rules()[1]); diff != "" {
		t.Error(diff)
	}
	request := newRequest("DELETE", "/v2/api/posts/1")
	if _, result := play(t, set, request, nil, reply(200, ""), nil); len(result.Events) != 1 || result.Events[0].Type != "gone.posts" {
		t.Errorf("events = %+v", result.Events)
	}
	request.Header.Set("User-Agent", "robot")
	if plan, _ := play(t, set, request, nil, reply(200, ""), nil); plan.Watch || !plan.Ignored {
		t.Errorf("the user's ignore rule did not bind the preset: %+v", plan)
	}
}

func TestWarnings(t *testing.T) {
	text := []byte("about: {credentials: Make a token.}\nrules: [{name: r, match: {path: /a}, emit: [{type: a}]}]")
	for credentials, want := range map[bool][]string{
		true:  {"rules.yaml:2: rule r has no method and no condition, so page views give events too"},
		false: {"rules.yaml has no lookup credentials. Make a token.", "rules.yaml:2: rule r has no method and no condition, so page views give events too"},
	} {
		set, err := rules.Parse("rules.yaml", text, rules.Options{HasCredentials: credentials})
		if err != nil || !slices.Equal(set.Warnings(), want) {
			t.Errorf("warnings = %q, %v; want %q", set.Warnings(), err, want)
		}
	}
}

// FuzzParse checks that no rule file panics, and that each error has a place.
func FuzzParse(f *testing.F) {
	f.Add("define: {e(a): [{remember: '{{ try(a.b, 1) }}'}]}\nrules: [{name: r, key: k, match: {path: '/{a:b}.c'}, emit: {use: e(request)}}]")
	f.Add(bulkRules)
	f.Add("params: {a: {default: [1]}}\nrules: [{name: p, key: 'a{{ item }}', poll: {get: /, items: reply, state: {}, sources: params.a}, emit: {type: a}}]")
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := rules.Parse("f", []byte(text), rules.Options{Explain: true}); err != nil && !strings.HasPrefix(err.Error(), "f:") {
			t.Errorf("the error has no place: %v", err)
		}
	})
}
