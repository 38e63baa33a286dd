package wordpress

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

const (
	postScreen = "/wp-admin/post.php"
	listScreen = "/wp-admin/edit.php"
	toLogin    = "wp-login.php?redirect_to="
)

// classicForm is the classic editor's form for one post. Later fields override earlier ones.
type classicForm struct {
	b            *session
	id, postType string
}

func openClassic(t *testing.T, b *session, postType string) classicForm {
	t.Helper()
	return classicForm{b, b.openEditor(t, "/wp-admin/post-new.php", "post_type", postType, "classic", "1"), postType}
}

func (f classicForm) submit(t *testing.T, was string, fields ...string) harness.Response {
	t.Helper()
	return f.b.post(t, postScreen, append([]string{
		"action", "editpost", "_wpnonce", f.b.nonce("update-post_" + f.id), "post_ID", f.id, "post_type", f.postType,
		"original_post_status", was, "post_status", strings.TrimPrefix(was, "auto-"), "post_title", f.b.site.title(), "content", "Text",
	}, fields...)...)
}

func classicEditor(t *testing.T, s *site) {
	f := openClassic(t, s.admin, "post")
	redirects(t, f.submit(t, "auto-draft", "save", "Save Draft"), "message=10")
	checkFields(t, s.expect(t, created)[0], "actor", `"admin"`)
	redirects(t, f.submit(t, "draft"), "message=4")
	s.expect(t, updated)
	redirects(t, f.submit(t, "draft", "publish", "Publish"), "message=6")
	s.expect(t, updated, published)
	redirects(t, f.submit(t, "publish", "save", "Update"), "message=1")
	s.expect(t, updated)
	redirects(t, f.submit(t, "draft", "publish", "Publish"), "message=6") // from a tab that was opened earlier
	s.expect(t, updated)

	f.submit(t, "publish", "save", "Update", "_wpnonce", badNonce).Expect(t, http.StatusForbidden)
	redirects(t, classicForm{s.visitor, f.id, "post"}.submit(t, "draft", "publish", "Publish"), toLogin)
	redirects(t, s.visitor.post(t, postScreen+"?post="+f.id+"&message=6", "action", "editpost", "post_ID", f.id), toLogin)
	s.expect(t)
	classicForm{s.contributor, f.id, "post"}.submit(t, "publish", "save", "Update").Expect(t, http.StatusInternalServerError)
	s.expectOr(t, []string{unknown})

	redirects(t, f.submit(t, "publish", "publish", "Update", "visibility", "private"), "message=6")
	s.expect(t, updated, unpublished)

	redirects(t, openClassic(t, s.admin, "page").submit(t, "auto-draft", "publish", "Schedule",
		"aa", "2099", "mm", "01", "jj", "01", "hh", "12", "mn", "00", "ss", "00", "hidden_aa", "2020"), "message=9")
	s.expect(t, created, scheduled)
	redirects(t, openClassic(t, s.contributor, "post").submit(t, "auto-draft", "publish", "Submit for Review"), "message=8")
	checkFields(t, s.expect(t, created)[0], "status", `"pending"`)
}

func classicCustomTypes(t *testing.T, s *site) {
	for postType, want := range map[string][]string{"book": {created, published}, "memo": {created, published}, "setting": nil} {
		f := openClassic(t, s.admin, postType)
		redirects(t, f.submit(t, "auto-draft", "publish", "Publish"), "message=6")
		s.expect(t, want...)
		redirects(t, s.admin.link(t, "trash", f.id), "trashed=1")
		s.expect(t, times(len(want)/2, trashed)...)
		redirects(t, s.admin.bulk(t, "delete", []string{f.id}, "post_type", postType), "deleted=1")
		s.expect(t, times(len(want)/2, deleted)...)
	}
}

func classicPreviewAndAutosave(t *testing.T, s *site) {
	f := openClassic(t, s.admin, "post")
	autosave := func(nonce string) harness.Response {
		return s.admin.ajax(t, "heartbeat", "_nonce", s.admin.nonce("heartbeat-nonce"), "data[wp_autosave][post_id]", f.id,
			"data[wp_autosave][post_type]", "post", "data[wp_autosave][post_title]", s.title(), "data[wp_autosave][_wpnonce]", nonce)
	}
	nonce := s.admin.nonce("update-post_" + f.id)
	says(t, autosave(badNonce), `"success":false`)
	s.expect(t)
	says(t, autosave(nonce), `"success":true`)
	s.expect(t, created)
	says(t, autosave(nonce), `"success":true`)
	s.expectOr(t, nil, updated)
	redirects(t, f.submit(t, "draft", "wp-preview", "dopreview"), "preview=true")
	s.expect(t, updated)
	f.submit(t, "draft", "publish", "Publish")
	s.expect(t, updated, published)

	// Once it is published, both only write a revision.
	says(t, autosave(nonce), `"success":true`)
	redirects(t, f.submit(t, "publish", "wp-preview", "dopreview"), "preview_id=")
	s.expect(t)

	revision := s.wp.SQL(t, "SELECT MIN(ID) FROM wp_posts WHERE post_type = 'revision' AND post_parent = "+f.id)[0][0]
	restore := func(nonce string) harness.Response {
		return s.admin.get(t, "/wp-admin/revision.php", "action", "restore", "revision", revision, "_wpnonce", nonce)
	}
	restore(badNonce).Expect(t, http.StatusForbidden)
	s.expect(t)
	redirects(t, restore(s.admin.nonce("restore-post_"+revision)), "message=5")
	s.expect(t, updated)
}

func quickDraft(t *testing.T, s *site) {
	id := openClassic(t, s.admin, "post").id
	save := func(nonce string) harness.Response {
		return s.admin.post(t, postScreen, "action", "post-quickdraft-save", "post_ID", id, "post_type", "post",
			"post_title", s.title(), "content", "Text", "_wpnonce", nonce)
	}
	says(t, save(badNonce), "Unable to submit")
	s.expect(t)
	says(t, save(s.admin.nonce("add-post")), "quick-press")
	s.expect(t, created)
}

func quickEdit(t *testing.T, s *site) {
	id := s.newPost(t, "posts", "draft")
	save := func(b *session, status, nonce string) harness.Response {
		return b.ajax(t, "inline-save", "post_ID", id, "post_type", "post", "post_title", s.title(), "_status", status,
			"screen", "edit-post", "post_view", "list", "_inline_edit", nonce)
	}
	nonce := s.admin.nonce("inlineeditnonce")
	says(t, save(s.admin, "publish", nonce), "status-publish")
	s.expect(t, updated, published)
	says(t, save(s.admin, "pending", nonce), "status-pending")
	s.expect(t, updated, unpublished)

	save(s.admin, "publish", badNonce).Expect(t, http.StatusForbidden)
	save(s.visitor, "publish", nonce).Expect(t, http.StatusBadRequest)
	s.wp.SQL(t, "DELETE FROM wp_postmeta WHERE meta_key = '_edit_lock'")
	s.lock(t, id)
	says(t, save(s.admin, "publish", nonce), "Saving is disabled")
	s.expect(t)
}

// link follows a post's Trash, Restore or Delete link.
func (b *session) link(t *testing.T, action, id string, more ...string) harness.Response {
	t.Helper()
	return b.get(t, postScreen, append([]string{"post", id, "action", action, "_wpnonce", b.nonce(action + "-post_" + id)}, more...)...)
}

func postLinks(t *testing.T, s *site) {
	for _, route := range []string{"posts", "pages"} {
		id := s.newPost(t, route, "publish")
		redirects(t, s.visitor.link(t, "trash", id, "trashed", "1"), toLogin)
		s.admin.link(t, "trash", id, "_wpnonce", badNonce).Expect(t, http.StatusForbidden)
		s.expect(t)
		s.contributor.link(t, "trash", id).Expect(t, http.StatusInternalServerError)
		s.expectOr(t, []string{unknown})

		redirects(t, s.admin.link(t, "trash", id, "_wp_http_referer", listScreen+"?deleted=1&updated=1"), "trashed=1")
		s.expect(t, trashed)
		redirects(t, s.admin.link(t, "untrash", id), "untrashed=1")
		s.expect(t, restored)
		redirects(t, s.admin.link(t, "delete", id, "meta-box-loader", "1", "meta-box-loader-nonce", s.admin.nonce("meta-box-loader")), "deleted=1")
		s.expect(t, deleted)
	}

	id := s.newPost(t, "posts", "draft")
	redirects(t, s.admin.get(t, postScreen+"/anything", "post", id+"abc", "action", "trash", "_wpnonce", s.admin.nonce("trash-post_"+id)), "trashed=1")
	s.expect(t, trashed)
	says(t, s.admin.ajax(t, "untrash-post", "id", id, "_ajax_nonce", s.admin.nonce("untrash-post_"+id)), "1")
	s.expect(t, restored)
	says(t, s.contributor.ajax(t, "trash-post", "id", id, "_ajax_nonce", s.contributor.nonce("trash-post_"+id)), "-1")
	s.expect(t)
}

// bulk applies an action to the checked rows of a list of posts.
func (b *session) bulk(t *testing.T, action string, ids []string, more ...string) harness.Response {
	t.Helper()
	return b.get(t, listScreen, slices.Concat([]string{"action", action, "_wpnonce", b.nonce("bulk-posts")}, repeat("post[]", ids...), more)...)
}

func bulkActions(t *testing.T, s *site) {
	ids := []string{s.newPost(t, "posts", "publish"), s.newPost(t, "posts", "draft"), s.newPost(t, "posts", "draft")}
	redirects(t, s.visitor.bulk(t, "trash", ids, "trashed", "3"), toLogin)
	s.admin.bulk(t, "trash", ids, "_wpnonce", badNonce).Expect(t, http.StatusForbidden)
	s.admin.bulk(t, "trash", nil).Expect(t, http.StatusFound)
	s.admin.bulk(t, "edit", ids, "_wp_http_referer", listScreen+"?updated=3").Expect(t, http.StatusFound)
	// With filter_action WordPress does nothing, and redirects to the request's own URL.
	redirects(t, s.contributor.bulk(t, "trash", ids, "filter_action", "1", "trashed", "3", "_wp_http_referer", "x"), "trashed=3")
	s.expect(t)

	redirects(t, s.admin.bulk(t, "edit", ids, "bulk_edit", "Update", "_status", "publish", "post_author", s.editor.userID), "updated=3")
	s.expectOr(t, times(3, updated), updated, updated, updated, published, published)
	redirects(t, s.admin.bulk(t, "trash", ids[:2]), "trashed=2")
	s.expect(t, trashed, trashed)
	redirects(t, s.admin.bulk(t, "untrash", nil, "ids", ids[0]+","+ids[1], "doaction", "undo"), "untrashed=2")
	s.expectOr(t, times(2, restored), times(2, restored, published)...)

	s.lock(t, ids[1])
	redirects(t, s.admin.bulk(t, "trash", ids), "locked=1")
	s.expectOr(t, []string{unknown}, trashed, trashed)
	// WordPress restores the first, then stops at the second, which is not in the trash.
	s.admin.bulk(t, "untrash", ids).Expect(t, http.StatusInternalServerError)
	s.expectOr(t, []string{unknown}, restored)
}

// A translation plugin leaves posts in other languages out of listings.
func bulkActionOnHiddenPosts(t *testing.T, s *site) {
	ids := []string{s.newPost(t, "posts", "draft"), s.newPost(t, "posts", "draft")}
	s.wp.Plugin(t, `add_filter('rest_post_query', fn($args) => isset($_GET['include']) ? ['post__in' => [`+ids[0]+`]] + $args : $args);`)
	redirects(t, s.admin.bulk(t, "trash", ids), "trashed=2")
	s.expect(t, trashed, trashed)
	redirects(t, s.admin.bulk(t, "delete", ids), "deleted=2")
	s.expect(t, deleted, deleted)
}

// hugePosts are larger than what sidehook keeps of a body.
func hugePosts(t *testing.T, s *site) {
	text := strings.Repeat("Some words. ", 20_000)
	id := s.newPost(t, "posts", "draft")
	s.lookups = false // nor does a look-up's reply fit
	defer func() { s.lookups = true }()
	s.rest(t, http.MethodPut, "posts/"+id, object{"content": text}).Expect(t, http.StatusOK)
	s.expect(t, updated)
	redirects(t, classicForm{s.admin, id, "post"}.submit(t, "draft", "content", text, "publish", "Publish"), "message=6")
	s.expect(t, updated, published)
}

func emptyTrash(t *testing.T, s *site) {
	ids := []string{s.newPost(t, "books", "publish"), s.newPost(t, "books", "draft"), s.newPost(t, "books", "draft")}
	empty := func(more ...string) harness.Response {
		return s.admin.bulk(t, "-1", nil, append([]string{"post_type", "book", "post_status", "trash", "delete_all", "Empty Trash"}, more...)...)
	}
	redirects(t, s.admin.bulk(t, "trash", ids[:2], "post_type", "book"), "trashed=2")
	empty("_wpnonce", badNonce).Expect(t, http.StatusForbidden)
	s.expect(t, trashed, trashed)
	redirects(t, empty(), "deleted=2")
	s.expectOr(t, []string{unknown}, deleted, deleted)
	empty().Expect(t, http.StatusFound)
	s.expect(t)
}

// crashAfterWrite has a plugin fail once the post is saved, so the editor sees a 500.
func crashAfterWrite(t *testing.T, s *site) {
	f := openClassic(t, s.admin, "post")
	f.submit(t, "auto-draft", "publish", "Publish", "post_title", "Crash").Expect(t, http.StatusInternalServerError)
	s.expectOr(t, []string{unknown}, created, published)
}

const firstSeeded = 1001

// seedPosts returns SQL that adds n published posts, with ids from firstSeeded on.
func seedPosts(n int) string {
	rows := make([]string, n)
	for i := range rows {
		rows[i] = fmt.Sprintf("(%[1]d, 1, 'Seeded %[1]d', 'seeded-%[1]d', 'publish', @t, @t, @t, @t)", firstSeeded+i)
	}
	return `SET sql_mode = '', @t = '2020-01-01 12:00:00';
		INSERT INTO wp_posts (ID, post_author, post_title, post_name, post_status, post_date, post_date_gmt, post_modified, post_modified_gmt)
		VALUES ` + strings.Join(rows, ",") + `;
		INSERT INTO wp_term_relationships (object_id, term_taxonomy_id) SELECT ID, 1 FROM wp_posts WHERE post_name LIKE 'seeded-%';`
}

func TestBulkActionOn200Posts(t *testing.T) {
	t.Parallel()
	const n = 200
	s := startSite(t, setup{seed: seedPosts(n), preset: "disable: [poll-*]"})
	var ids []string
	for i := range n {
		ids = append(ids, fmt.Sprint(firstSeeded+i))
	}
	s.lock(t, ids[150])
	redirects(t, s.admin.bulk(t, "trash", ids), "locked=1")
	s.expect(t, times(n-1, trashed)...)
	if lookups := s.wp.Lookups(t); len(lookups) != 4 {
		t.Errorf("%d look-ups, want two pages before and two after", len(lookups))
	}
	redirects(t, s.admin.bulk(t, "-1", nil, "post_status", "trash", "delete_all", "Empty Trash"), "deleted=199")
	s.expect(t, times(n-1, deleted)...)
	s.finish(t)
}
