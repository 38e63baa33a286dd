package examples

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

// A site is sidehook running a config from examples/formats.
type site struct {
	*harness.Sidehook
	receiver *sink
}

// replaced changes text, and fails if there is nothing to change.
func replaced(t *testing.T, text string, oldNew ...string) string {
	t.Helper()
	for pair := range slices.Chunk(oldNew, 2) {
		if !strings.Contains(text, pair[0]) {
			t.Fatalf("the example no longer has %q", pair[0])
		}
		text = strings.ReplaceAll(text, pair[0], pair[1])
	}
	return text
}

func newSite(t *testing.T) site {
	s := site{harness.New(t), newSink(t)}
	s.Env = []string{"WEBHOOK_URL=" + s.receiver.URL, "WEBHOOK_SECRET=as typed"}
	return s
}

func (s site) run(t *testing.T, name, upstream string, oldNew ...string) {
	t.Helper()
	s.Configure(t, replaced(t, read(t, example(t, "formats/"+name+".yaml")), append(oldNew, "http://127.0.0.1:8081", upstream)...))
	s.Start(t)
}

func (s site) emit(t *testing.T, types ...string) {
	for _, eventType := range types {
		s.CLI(t, "emit", eventType, "id:=7")
	}
}

// expect checks that exactly these types arrive, and returns the last data of each.
func (s site) expect(t *testing.T, want string) map[string]gjson.Result {
	t.Helper()
	testenv.Wait(t, "an empty backlog", func() bool { return s.Metric(t, "sidehook_backlog") == 0 })
	data := map[string]gjson.Result{}
	for _, r := range s.receiver.wait(t, 0) {
		if eventType := r.Header.Get("X-Webhook-Event"); eventType != "" {
			data[eventType] = r.body
		} else {
			data[cmp.Or(r.body.Get("event").Str, r.body.Get("type").Str)] = r.body.Get("data")
		}
	}
	if got, want := slices.Sorted(maps.Keys(data)), slices.Sorted(strings.FieldsSeq(want)); !slices.Equal(got, want) {
		t.Errorf("types\n got %v\nwant %v", got, want)
	}
	return data
}

func expectJSON(t *testing.T, value gjson.Result, path, want string) {
	t.Helper()
	if got := value.Get(path).Raw; got != want {
		t.Errorf("%s is %s, want %s, in %s", path, got, want, value.Raw)
	}
}

// editWordPress does one of everything that the examples report.
func editWordPress(t *testing.T, url, authorization string) {
	rest := func(method, path, body string) string {
		t.Helper()
		r := harness.Send(t, method, url+"/wp-json/wp/v2/"+path, body, authorization, "Content-Type: application/json")
		if r.Status/100 != 2 {
			t.Fatalf("%s %s: %d %s", method, path, r.Status, r.Body)
		}
		return r.JSON("id").Raw
	}
	for _, kind := range []string{"pages", "posts"} {
		id := rest("POST", kind, `{"title":"First","content":"a","status":"draft"}`)
		item := kind + "/" + id
		rest("POST", item, `{"status":"publish"}`)
		if kind == "posts" {
			rest("POST", item, `{"sticky":true}`)
			rest("POST", item+"/autosaves", `{"content":"b"}`)
			comment := "comments/" + rest("POST", "comments", `{"post":`+id+`,"content":"Hello"}`)
			rest("POST", comment, `{"status":"hold"}`)
			rest("POST", comment, `{"status":"approved"}`)
			rest("DELETE", comment, "")
		}
		rest("POST", item, `{"status":"draft"}`)
		rest("POST", item, `{"title":"Second","status":"future","date":"2099-01-01T00:00:00"}`)
		rest("DELETE", item, "")
		rest("DELETE", item+"?force=true", "")
	}
	category := "categories/" + rest("POST", "categories", `{"name":"News"}`)
	rest("POST", category, `{"name":"Olds"}`)
	rest("DELETE", category+"?force=true", "")
	user := rest("POST", "users", `{"username":"ann","email":"ann@example.com","password":"a long one"}`)
	rest("DELETE", "users/"+user+"?force=true&reassign=1", "")
}

func TestWordPressInOtherFormats(t *testing.T) {
	wp := harness.StartWordPress(t)
	edit := func(t *testing.T, name string) site {
		s := newSite(t)
		s.Env = append(s.Env, "WP_APP_PASSWORD="+wp.LookupPassword)
		wp.SetURL(t, s.URL)
		s.run(t, name, wp.Upstream)
		editWordPress(t, s.URL, wp.Authorization())
		return s
	}
	t.Run("goldstandard", func(t *testing.T) {
		s := edit(t, "goldstandard")
		s.emit(t, "category.reordered", "user.subscribed", "user.unsubscribed")
		data := s.expect(t, `article.created article.published article.updated article.deleted article.archived article.featured
			category.created category.updated category.deleted category.reordered
			comment.created comment.approved comment.rejected comment.deleted user.subscribed user.unsubscribed`)
		expectJSON(t, data["article.published"], "previous_status", `"draft"`)
		expectJSON(t, data["article.featured"], "previous_status", `"publish"`)
		expectJSON(t, data["article.updated"], "changes.title.[old,new]", `["First","Second"]`)
	})
	t.Run("modulacms", func(t *testing.T) {
		s := edit(t, "modulacms")
		s.emit(t, "locale.published")
		s.expect(t, `content.published content.unpublished content.updated content.scheduled content.deleted locale.published version.created
			admin.content.published admin.content.unpublished admin.content.updated admin.content.deleted`)
	})
	t.Run("sonicjs", func(t *testing.T) {
		data := edit(t, "sonicjs").expect(t, "content.created content.updated content.published workflow.transition user.created")
		expectJSON(t, data["content.updated"], "[action,changes.title]", `["updated","Second"]`)
		id := data["content.updated"].Get("id").Raw
		expectJSON(t, data["workflow.transition"], "[id,content_id,action,from_state,to_state]", "["+id+","+id+`,"transition","future","trash"]`)
	})
}

// startAPI stands in for an application that accepts every write.
func startAPI(t *testing.T) string {
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case strings.HasPrefix(r.URL.Path, "/click/"):
			http.Redirect(w, r, "/", http.StatusFound)
		case r.Method == http.MethodDelete:
			w.WriteHeader(http.StatusNoContent)
		default:
			io.WriteString(w, `{"id":7,"title":"As it was","username":"ann"}`) //nolint:errcheck // the test would notice
		}
	}))
	t.Cleanup(api.Close)
	return api.URL
}

func (s site) send(t *testing.T, requests ...string) {
	for _, request := range requests {
		method, target, _ := strings.Cut(request, " ")
		harness.Send(t, method, s.URL+target, `{"table":"news","id":7,"form":"contact"}`, "Content-Type: application/json")
	}
}

func TestNewmeta(t *testing.T) {
	s := newSite(t)
	s.run(t, "newmeta", startAPI(t))
	s.send(t, "POST /api/backend/item", "PATCH /api/backend/item", "DELETE /api/backend/item",
		"POST /api/backend/page/7/publish", "DELETE /api/backend/page/7/draft", "POST /api/backend/media", "DELETE /api/backend/media/7",
		"POST /api/auth/login", "POST /api/auth/logout", "POST /api/auth/register",
		"POST /api/shop/order", "POST /api/form/submit", "POST /api/newsletter/subscribe")
	s.emit(t, "deployment.completed")
	data := s.expect(t, `item.news.created item.news.updated item.news.deleted page.published page.draft_discarded media.uploaded media.deleted
		auth.login auth.logout order.created form.submitted user.registered emailmarketing.subscribed deployment.completed`)
	expectJSON(t, data["item.news.deleted"], "record.title", `"As it was"`)
}

func TestCoreNotify(t *testing.T) {
	s := newSite(t)
	s.run(t, "core-notify", startAPI(t))
	s.send(t, "POST /api/subscribers", "PUT /api/subscribers/7", "DELETE /api/subscribers/7", "POST /api/campaigns/3/send", "GET /click/3/7")
	s.emit(t, "campaign.completed", "notification.delivered", "notification.failed")
	s.expect(t, `subscriber.created subscriber.updated subscriber.deleted campaign.sent campaign.completed
		notification.delivered notification.clicked notification.failed`)
}

func TestSlack(t *testing.T) {
	s := newSite(t)
	s.Env = append(s.Env, "SLACK_WEBHOOK_URL="+s.receiver.URL+"/services/T1/B2/pathtoken")
	s.run(t, "slack", startAPI(t))
	s.CLI(t, "emit", "content.published", `title=A "title" <!channel>`, "url=https://www.example.com/a")
	other := s.API(t, "POST", "/webhooks", fmt.Sprintf(`{"url":%q,"events":["none"]}`, s.receiver.URL)).Expect(t, 201).JSON("id").Str
	s.CLI(t, "webhooks", "pause", other, "--reason", "moving")

	got := s.receiver.wait(t, 2)
	expectJSON(t, got[0].body, "blocks.0.text", `{"type":"plain_text","text":"Published: A \"title\" <!channel> https://www.example.com/a"}`)
	expectJSON(t, got[1].body, "blocks.0.text.text", `"sidehook.webhook.paused: `+other+` moving"`)
	if shown := s.Log() + s.CLI(t, "webhooks", "show", "slack"); got[0].URL.Path != "/services/T1/B2/pathtoken" || strings.Contains(shown, "pathtoken") {
		t.Errorf("sent to %s; shown:\n%s", got[0].URL.Path, shown)
	}
}

func TestGitHubDispatch(t *testing.T) {
	s := newSite(t)
	s.Env = append(s.Env, "GITHUB_TOKEN=test-token")
	s.run(t, "github-dispatch", startAPI(t), "https://api.github.com", s.receiver.URL, "wait: 30s", "wait: 300ms")
	var saves []string
	for id := range 50 {
		saves = append(saves, fmt.Sprintf(`{"type":"content.updated","data":{"id":%d,"title":"T","status":"publish"}}`, id))
	}
	s.API(t, "POST", "/events", "["+strings.Join(saves, ",")+`,{"type":"content.updated","data":{"status":"draft"}}]`).Expect(t, 202)
	testenv.Wait(t, "an empty backlog", func() bool { return s.Metric(t, "sidehook_backlog") == 0 })

	got := s.receiver.wait(t, 1)
	if len(got) != 1 || got[0].Header.Get("Authorization") != "Bearer test-token" {
		t.Errorf("%d requests; the first has the headers %v", len(got), got[0].Header)
	}
	expectJSON(t, got[0].body, "[event_type,client_payload.id]", `["content-changed",49]`)
}
