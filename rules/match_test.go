package rules_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/rules"
)

// manyRules has n rules, half on paths of their own and half on one script, and
// every preset.
func manyRules(t testing.TB, n int) *rules.Set {
	var text strings.Builder
	text.WriteString("presets:\n")
	for _, preset := range rules.Presets() {
		fmt.Fprintf(&text, "  - %s\n", preset.Name)
	}
	text.WriteString("rules:\n")
	for i := range n / 2 {
		fmt.Fprintf(&text, "  - {name: p%d, match: {method: POST, path: '/blog/kind%d/{id}'}, emit: {type: a}}\n", i, i)
		fmt.Fprintf(&text, "  - {name: f%d, match: {path: /view.php, field: {task: save%d}}, emit: {type: a}}\n", i, i)
	}
	return load(t, text.String())
}

func TestUnmatchedPagesAllocateNothing(t *testing.T) {
	set := manyRules(t, 1000)
	request := newRequest("GET", "/blog/2026/a-post/")
	if n := testing.AllocsPerRun(100, func() {
		if set.Match(request) != nil {
			t.Fatal("it matched")
		}
	}); n > 0 {
		t.Errorf("Match allocated %v times", n)
	}
	if set.Match(newRequest("GET", "/view.php?task=save499")) == nil || set.Match(newRequest("GET", "/view.php?task=show")) != nil {
		t.Error("the index of fields is wrong")
	}
}

func BenchmarkUnmatched(b *testing.B) {
	for _, n := range []int{2, 1000} {
		set := manyRules(b, n)
		for name, target := range map[string]string{"page": "/blog/2026/a-post/", "query": "/view.php?task=show&id=4"} {
			b.Run(fmt.Sprintf("%s/rules=%d", name, n), func(b *testing.B) {
				b.ReportAllocs()
				request := newRequest("GET", target)
				for b.Loop() {
					set.Match(request)
				}
			})
		}
	}
}

func BenchmarkCapturedWrite(b *testing.B) {
	set := load(b, `
rules:
  - name: saved
    match: {method: PUT, path: "/api/articles/{id}"}
    when: response.status == 200
    emit: [{type: content.updated, key: "article/{{ path.id }}", data: {id: '{{ response.json("id") }}', text: '{{ response.json("text") }}'}}]
`)
	body := `{"id":7,"text":"` + strings.Repeat("x", 1000) + `"}`
	b.ReportAllocs()
	for b.Loop() {
		play(b, set, newRequest("PUT", "/api/articles/7"), nil, reply(200, body), nil)
	}
}

// FuzzMatch checks that no request panics the presets or gives them an event
// when the CMS says that there is no such page.
func FuzzMatch(f *testing.F) {
	set := manyRules(f, 2)
	f.Add("POST", "/api/a%2Fb/../x?a[]=1", "a=1&do[save]=2")
	f.Add("GET", "*", "")
	f.Fuzz(func(t *testing.T, method, target, form string) {
		request := newRequest(method, target)
		request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		if set.Match(request) == nil {
			return
		}
		_, result := play(t, set, request, rules.NewBody(request.Header, []byte(form), 0), reply(404, ""), func(context.Context, rules.Lookup) (rules.Response, error) {
			return reply(404, ""), nil
		})
		if len(result.Events) > 0 || strings.Contains(fmt.Sprint(result.Trace), "internal error") {
			t.Errorf("%+v", result)
		}
	})
}

func BenchmarkLoadPresets(b *testing.B) {
	b.ReportAllocs()
	for b.Loop() {
		manyRules(b, 0)
	}
}
