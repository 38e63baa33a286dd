package wordpress

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

// TestCosts runs without polls, so that every look-up belongs to an exchange.
func TestCosts(t *testing.T) {
	t.Parallel()
	s := startSite(t, setup{preset: "disable: [poll-*]", config: "capture: {max_body: 200KiB}\n"})
	s.runAll(t, savesCostFewLookups, visitorsCostNoLookups, inventedCookiesCostFew, failedLoginsAreCapped,
		failingLookups, hugePosts, editorsCredentials, editBeatsThePoll, heartbeatHasNoIntent)
	s.finish(t)
}

// checkLookups fails if do causes more than limit look-ups.
func (s *site) checkLookups(t *testing.T, limit int, do func()) {
	t.Helper()
	from := len(s.wp.Lookups(t))
	do()
	if made := s.wp.Lookups(t)[from:]; len(made) > limit {
		t.Errorf("%d look-ups, want at most %d:\n%s", len(made), limit, strings.Join(made, "\n"))
	}
}

func (b *session) heartbeat(t *testing.T, query string) *http.Request {
	t.Helper()
	form := encode("action", "heartbeat", "_nonce", b.nonce("heartbeat-nonce"), "data[wp-refresh-post-lock][post_id]", "1")
	return harness.NewRequest(t, http.MethodPost, b.site.url+"/wp-admin/admin-ajax.php"+query, form, formType)
}

func savesCostFewLookups(t *testing.T, s *site) {
	var id string
	s.checkLookups(t, 0, func() {
		id = s.newPost(t, "pages", "draft")
		says(t, harness.Do(t, s.admin.client, s.admin.heartbeat(t, "")), "server_time")
		s.admin.get(t, listScreen).Expect(t, http.StatusOK)
	})
	s.checkLookups(t, 1, func() { s.admin.apiFetch(t, http.MethodPut, "pages/"+id, object{"title": s.title()}) })
	s.expect(t, updated)
	s.checkLookups(t, 2, func() { classicForm{s.admin, id, "page"}.submit(t, "draft") })
	s.expect(t, updated)
}

// tryEverything sends requests that look like writes, with no right to make them.
func (s *site) tryEverything(t *testing.T, each func(send func()), headers ...string) {
	many := strings.Repeat("1,", 50) + "2"
	for _, path := range []string{
		"/wp-json/wp/v2/posts/1?_method=DELETE", "/wp-json/wp/v2/posts/1/autosaves", "/wp-json/wp/v2/users/1",
		"/wp-json/batch/v1?requests[0][path]=/wp/v2/posts/1&requests[1][path]=/wp/v2/pages/2",
		"/wp-admin/post.php?action=editpost&post_ID=999999", "/wp-admin/post.php?action=delete&post=999999",
		"/wp-admin/edit.php?action=trash&ids=" + many, "/wp-admin/edit.php?delete_all=1&post_status=publish",
		"/wp-admin/edit-comments.php?action=spam&ids=" + many, "/wp-admin/comment.php?action=spamcomment&c=1",
		"/wp-admin/users.php?action=dodelete&users[]=1", "/wp-admin/user-edit.php?action=update&user_id=1",
		"/wp-admin/edit-tags.php?action=delete&taxonomy=category&tag_ID=1", "/wp-admin/admin-ajax.php?action=add-category",
		"/wp-admin/admin-ajax.php?action=inline-save&post_ID=1", "/wp-admin/admin-ajax.php?action=edit-comment&comment_ID=1",
		"/wp-admin/admin-ajax.php?action=heartbeat&data[wp_autosave][post_id]=1", "/wp-comments-post.php", "/",
	} {
		each(func() { harness.Send(t, http.MethodPost, s.url+path, "", headers...) })
	}
	s.expect(t)
}

func visitorsCostNoLookups(t *testing.T, s *site) {
	s.tryEverything(t, func(send func()) { s.checkLookups(t, 0, send) })
}

func inventedCookiesCostFew(t *testing.T, s *site) {
	s.tryEverything(t, func(send func()) { s.checkLookups(t, 5, send) }, s.inventedCookie())
}

func failedLoginsAreCapped(t *testing.T, s *site) {
	for range 12 {
		says(t, s.visitor.post(t, loginScreen, "log", strings.Repeat("é", 500), "pwd", password), "login_error")
	}
	checkFields(t, s.expect(t, times(10, loginFailed)...)[0], "username", `"`+strings.Repeat("é", 100)+`"`)
	s.login(t, "editor", password)
}

// failLookups answers every look-up with 503 until the test ends.
func (s *site) failLookups(t *testing.T) {
	t.Helper()
	s.wp.Plugin(t, fmt.Sprintf(`if (($_SERVER['PHP_AUTH_USER'] ?? '') === %q) { http_response_code(503); exit; }`, harness.WordPressLookupUser))
	s.lookups = false
	t.Cleanup(func() { s.lookups = true })
}

// failingLookups never block an edit or hide it.
func failingLookups(t *testing.T, s *site) {
	id, other := s.newPost(t, "posts", "draft"), s.newPost(t, "posts", "draft")
	s.failLookups(t)
	expectIncomplete := func(want ...string) {
		t.Helper()
		for _, e := range s.expect(t, want...) {
			if !isIncomplete(e) {
				t.Errorf("%s is not marked incomplete", e)
			}
		}
	}

	s.rest(t, http.MethodPut, "posts/"+id, object{"status": "publish"}).Expect(t, http.StatusOK)
	expectIncomplete(updated, published)
	f := openClassic(t, s.admin, "post")
	redirects(t, f.submit(t, "auto-draft", "publish", "Publish"), "message=6")
	expectIncomplete(created, published)
	redirects(t, s.admin.bulk(t, "trash", []string{id, other, f.id}), "trashed=3")
	expectIncomplete(trashed, trashed, trashed)
	redirects(t, s.admin.link(t, "delete", id), "deleted=1")
	expectIncomplete(deleted)
	redirects(t, s.admin.link(t, "untrash", other), "untrashed=1")
	expectIncomplete(restored)
}

// editorsCredentials serve for all but users.
func editorsCredentials(t *testing.T, s *site) {
	setRole := func(role string) {
		s.wp.Eval(t, fmt.Sprintf("get_user_by('login', %q)->set_role(%q);", harness.WordPressLookupUser, role))
		s.forget(t)
	}
	setRole("editor")
	defer setRole("administrator")
	s.runAll(t, emptyTrash, commentsInBulk, categoriesEdited)
}

// heartbeatHasNoIntent kills sidehook in the middle of a heartbeat and a save. Only the save leaves a notice.
func heartbeatHasNoIntent(t *testing.T, s *site) {
	id := s.newPost(t, "posts", "draft")
	s.holdResponses(t)
	var clients sync.WaitGroup
	heartbeat := s.admin.heartbeat(t, "?hold=heartbeat")
	clients.Go(func() { sendAndForget(s.admin.client, heartbeat) })
	s.awaitHeld(t, "heartbeat")
	save := harness.NewRequest(t, http.MethodPut, s.url+"/wp-json/wp/v2/posts/"+id+"?hold=save", `{"sticky":true}`, jsonType, s.wp.Authorization())
	clients.Go(func() { sendAndForget(harness.Client, save) })
	s.awaitHeld(t, "save")

	s.sidehook.Kill()
	clients.Wait()
	s.sidehook.Start(t)
	checkFields(t, s.expect(t, unknown)[0], "rule", `"wordpress/rest"`, "key", `"post/`+id+`"`)
}

// holdResponses makes WordPress do the work of a request with ?hold=NAME, then stall until the test ends.
func (s *site) holdResponses(t *testing.T) {
	t.Helper()
	s.wp.Plugin(t, `if (isset($_GET['hold'])) {
		ob_start();
		add_action('shutdown', function () {
			add_option("held_$_GET[hold]", '1');
			for (; file_exists(__FILE__); clearstatcache()) usleep(20000);
		}, 0);
	}`)
}

func (s *site) awaitHeld(t *testing.T, name string) {
	t.Helper()
	testenv.Wait(t, "WordPress to hold the "+name, func() bool {
		return len(s.wp.SQL(t, "SELECT 1 FROM wp_options WHERE option_name = 'held_"+name+"'")) > 0
	})
}

func sendAndForget(client *http.Client, req *http.Request) {
	if resp, err := client.Do(req); err == nil {
		resp.Body.Close()
	}
}
