package learn

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/proxy"
)

func TestRoutesHoldNoIDsOrTokens(t *testing.T) {
	for path, want := range map[string]string{
		"/":                              "/",
		"/api/v2//posts/17/":             "/api/v2/posts/{id:[0-9]+}",
		"/posts/17/comments/item-4.json": "/posts/{id:[0-9]+}/comments/item-{id2:[0-9]+}.json",
		"/d/123e4567-e89b-12d3-a456-426614174000": "/d/{id}",
		"/d/a23e4567-e89b-12d3-a456-426614174000": "/d/{id}",
		"/hook/01ARZ3NDEKTSV4RRFFQ69G5FAV":        "/hook/{id}",
		"/hook/eyJhbGciOiJIUzI1NiJ9.e30.abc":      "/hook/{id}",
		"/hook/aBcDeFgHiJkL":                      "/hook/{id}",
		"/users/ann@example.com":                  "/users/{id}",
		"/password-reset/opensesame":              "/password-reset/{token}",
		"/token/refresh":                          "/token/refresh",
		"/shop.jsp;jsessionid=AB12":               "/{id}",
		"/wp-admin/admin-ajax.php":                "/wp-admin/admin-ajax.php",
		strings.Repeat("/a", 100):                 strings.Repeat("/a", maxSegments) + "/{id...}",
	} {
		if got := routeOf(path).pattern; got != want {
			t.Errorf("%s became %s, want %s", path, got, want)
		}
	}
}

func TestMissedCountsKindsAndIsBounded(t *testing.T) {
	var m Missed
	for i := range 3 * maxEntries {
		m.Record(proxy.Miss{Method: "POST", Path: "/form", Fields: []string{fmt.Sprint("f_", i)}})
		m.Record(proxy.Miss{Method: "PUT", Path: fmt.Sprint("/posts/", 7000+i), Fields: []string{"title", "a9f3c2e81b7d"}, Status: 200})
	}
	list := m.List()
	if len(list) != maxEntries || list[0].Count != 3*maxEntries || list[1].Fields[0] != "f_299" {
		t.Errorf("%d entries, starting %+v", len(list), list[:2])
	}
	if shown, _ := json.Marshal(list[0]); strings.Contains(string(shown), "7299") || strings.Contains(string(shown), "a9f3") {
		t.Errorf("a value is shown: %s", shown)
	}
}

func TestSuggestionsWork(t *testing.T) {
	for _, c := range []struct {
		miss       proxy.Miss
		then, want string
	}{
		{
			proxy.Miss{Method: "PUT", Path: "/api/posts/7", Fields: []string{"title", "password"}, Body: "json", Status: 200},
			`PUT /api/posts/8 {"title":"A"} => 200`, `content.updated {"id":"8","title":"A"}`,
		},
		{
			proxy.Miss{Method: "POST", Path: "/edit.php", Query: []string{"action"}, Fields: []string{"id", "subject"}, Body: "form", Status: 302},
			`POST /edit.php?action=save id=8&subject=A => 302`, `content.updated {"id":"8","title":"A"}`,
		},
		{
			proxy.Miss{Method: "POST", Path: "/login", Fields: []string{"user", "pass"}, Body: "form", Status: 403, Rule: "close"},
			`POST /login user=ann&pass=x => 200`, `auth.login {"username":"ann"}`,
		},
		{proxy.Miss{Method: "POST", Path: "/ping", Status: 200}, `POST /ping => 200`, `content.updated {}`},
		{proxy.Miss{Method: "<b>", Path: "/%zz/{{x}}"}, `POST /a/b => 200`, ``},
	} {
		var m Missed
		m.Record(c.miss)
		text := m.List()[0].Suggestion
		if got := eventsOf(t, compile(t, text), c.then); got != c.want {
			t.Errorf("%s gave %s, want %s, with\n%s", c.then, got, c.want, text)
		}
	}
}
