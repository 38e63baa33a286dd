package wordpress

import (
	"net/http"
	"slices"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

const (
	commented      = "comment.created"
	approved       = "comment.approved"
	rejected       = "comment.rejected"
	commentDeleted = "comment.deleted"
)

func (s *site) newComment(t *testing.T, status string) string {
	t.Helper()
	return s.newItem(t, "comments", object{"post": 1, "content": s.title(), "status": status}, commented)
}

func commentForm(t *testing.T, s *site) {
	const address = "visitor@example.com"
	s.secrets = append(s.secrets, address)
	comment := func(b *session, text string, more ...string) harness.Response {
		return b.post(t, "/wp-comments-post.php", append([]string{"comment_post_ID", "1", "author", "Vi", "email", address, "comment", text}, more...)...)
	}
	redirects(t, comment(s.visitor, "First"), "unapproved=")
	checkFields(t, s.expect(t, commented)[0], "status", `"hold"`, "post_id", "1", "actor", "")
	redirects(t, comment(s.editor, "Approved at once"), "#comment-")
	s.expect(t, commented)
	redirects(t, comment(s.newSession(), "Held, but the redirect does not say so", "wp-comment-cookies-consent", "yes"), "#comment-")
	s.expect(t, commented)
	redirects(t, comment(s.visitor, "Poses as another", "redirect_to", s.url+"/#comment-1"), "#comment-1#comment-")
	s.expect(t, commented)

	comment(s.visitor, "First").Expect(t, http.StatusConflict)
	comment(s.visitor, "No such post", "comment_post_ID", "999999").Expect(t, http.StatusOK)
	comment(s.visitor, "").Expect(t, http.StatusOK)
	s.expect(t)

	// WordPress saves this one, then redirects to a page that does not name it.
	redirects(t, comment(s.visitor, "Elsewhere", "redirect_to", "https://elsewhere.example/"), "/wp-admin/")
	checkTypes(t, s.sidehook.NewEvents(t), []string{unknown})
	s.forget(t)
}

func commentModeration(t *testing.T, s *site) {
	b, id := s.admin, s.newComment(t, "hold")
	dim := func(b *session, to string) harness.Response {
		return b.ajax(t, "dim-comment", "id", id, "new", to, "_ajax_nonce", b.nonce("approve-comment_"+id))
	}
	move := func(verb string) harness.Response {
		return b.ajax(t, "delete-comment", "id", id, verb, "1", "_ajax_nonce", b.nonce("delete-comment_"+id))
	}
	says(t, dim(s.contributor, "approved"), "-1")
	dim(b, "unapproved").Expect(t, http.StatusOK) // a bare timestamp: it already is
	s.expect(t)
	says(t, dim(b, "approved"), "<wp_ajax>")
	s.expect(t, approved)
	says(t, dim(b, "unapproved"), "<wp_ajax>")
	s.expect(t, rejected)
	for _, step := range [][]string{{"spam", rejected}, {"spam"}, {"unspam"}, {"trash", commentDeleted}, {"untrash"}, {"trash", commentDeleted}} {
		move(step[0]).Expect(t, http.StatusOK)
		s.expect(t, step[1:]...)
	}
	move("delete").Expect(t, http.StatusOK)
	checkFields(t, s.expect(t, commentDeleted)[0], "permanent", "true")
	says(t, dim(b, "approved"), "wp_error")
	s.expect(t)
}

func commentLinks(t *testing.T, s *site) {
	id := s.newComment(t, "approved")
	link := func(b *session, verb, nonce string) harness.Response {
		return b.get(t, "/wp-admin/comment.php", "action", verb+"comment", "c", id, "_wpnonce", b.nonce(nonce+"-comment_"+id))
	}
	redirects(t, link(s.visitor, "unapprove", "approve"), toLogin)
	link(s.admin, "unapprove", "wrong").Expect(t, http.StatusForbidden)
	says(t, link(s.contributor, "unapprove", "approve"), "not allowed")
	s.expect(t)
	redirects(t, link(s.admin, "unapprove", "approve"), "unapproved=1")
	s.expect(t, rejected)
	redirects(t, link(s.admin, "approve", "approve"), "approved=1")
	s.expect(t, approved)
	redirects(t, link(s.admin, "spam", "delete"), "spammed=1")
	s.expect(t, rejected)
	redirects(t, link(s.admin, "unspam", "delete"), "unspammed=1")
	s.expectOr(t, nil, approved)
	redirects(t, link(s.admin, "trash", "delete"), "trashed=1")
	s.expect(t, commentDeleted)
	redirects(t, link(s.admin, "delete", "delete"), "deleted=1")
	s.expect(t, commentDeleted)
}

func commentRepliesAndEdits(t *testing.T, s *site) {
	b, id := s.admin, s.newComment(t, "hold")
	nonce := b.nonce("replyto-comment")
	reply := func(text string) harness.Response {
		return b.ajax(t, "replyto-comment", "comment_post_ID", "1", "comment_ID", id, "approve_parent", "1", "content", text, "_ajax_nonce-replyto-comment", nonce)
	}
	says(t, reply(""), "Please type")
	s.expect(t)
	says(t, reply(s.title()), "parent_approved")
	s.expect(t, approved, commented)

	says(t, b.ajax(t, "edit-comment", "comment_ID", id, "content", "Only the text", "status", "1", "_ajax_nonce-replyto-comment", nonce), "edit_comment")
	s.expect(t)
	redirects(t, b.post(t, "/wp-admin/comment.php", "action", "editedcomment", "comment_ID", id, "comment_post_ID", "1",
		"content", "Spam", "comment_status", "spam", "_wpnonce", b.nonce("update-comment_"+id)), "#comment-"+id)
	s.expectOr(t, nil, rejected)
}

func commentsInBulk(t *testing.T, s *site) {
	s.wp.SQL(t, "DELETE FROM wp_comments WHERE comment_approved = 'spam'")
	s.forget(t)
	ids := []string{s.newComment(t, "hold"), s.newComment(t, "hold"), s.newComment(t, "approved")}
	bulk := func(b *session, action string, more ...string) harness.Response {
		return b.get(t, "/wp-admin/edit-comments.php", slices.Concat([]string{"action", action, "_wpnonce", b.nonce("bulk-comments")},
			repeat("delete_comments[]", ids...), more)...)
	}
	bulk(s.contributor, "approve").Expect(t, http.StatusFound)
	s.expect(t)
	redirects(t, bulk(s.admin, "approve"), "approved=3")
	s.expectOr(t, times(3, approved), approved, approved)
	redirects(t, bulk(s.admin, "spam"), "spammed=3")
	s.expect(t, times(3, rejected)...)
	redirects(t, bulk(s.admin, "-1", "delete_all", "Empty Spam", "comment_status", "spam", "pagegen_timestamp", "2099-01-01 00:00:00"), "deleted=3")
	s.expectOr(t, []string{unknown}, times(3, commentDeleted)...)
}

func commentsOverREST(t *testing.T, s *site) {
	comment := "comments/" + s.newComment(t, "hold")
	s.visitor.send(t, http.MethodPost, "/wp-json/wp/v2/comments", toJSON(object{"post": 1, "content": "No"}), jsonType).Expect(t, http.StatusUnauthorized)
	s.rest(t, http.MethodPut, comment, object{"content": "Only the text"}).Expect(t, http.StatusOK)
	s.expect(t)
	s.rest(t, http.MethodPut, comment, object{"status": "approved"}).Expect(t, http.StatusOK)
	s.expect(t, approved)
	s.rest(t, http.MethodDelete, comment, nil).Expect(t, http.StatusOK)
	s.expect(t, commentDeleted)
	s.rest(t, http.MethodDelete, comment+"?force=true", nil).Expect(t, http.StatusOK)
	s.expect(t, commentDeleted)
}
