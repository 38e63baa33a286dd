package learn

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

type wordPress struct {
	*harness.WordPress
	comments int
}

func TestClassicWordPress(t *testing.T) {
	t.Parallel()
	wp := harness.StartWordPress(t)
	wp.Plugin(t, `add_filter('use_block_editor_for_post', '__return_false', 100); add_filter('wp_is_comment_flood', '__return_false', 100);`)
	learnAndUse(t, &wordPress{WordPress: wp})
}

func (w *wordPress) upstream() string                { return w.Upstream }
func (w *wordPress) moveTo(t *testing.T, url string) { w.SetURL(t, url) }

func (w *wordPress) logIn(t *testing.T, v *harness.Visitor, password string) harness.Response {
	return v.Form(t, "/wp-login.php", "#loginform").Set("log="+harness.WordPressAdmin, "pwd="+password, "wp-submit=Log In").Submit(t)
}

func (w *wordPress) click(t *testing.T, v *harness.Visitor, page, link string) harness.Response {
	return v.Send(t, "GET", v.Find(t, page, link).AttrOr("href", ""), "", "Referer: "+v.Site+strings.TrimPrefix(page, v.Site))
}

func (w *wordPress) comment(t *testing.T, v *harness.Visitor, post string) harness.Response {
	w.comments++
	return v.NewForm("/wp-comments-post.php").Set(fmt.Sprint("comment=", typed, w.comments), "comment_post_ID="+post,
		"comment_parent=0", "author=Ann", "email=ann@example.com").Submit(t)
}

func (w *wordPress) teach(t *testing.T, v *harness.Visitor, refusals bool) {
	if refusals {
		w.logIn(t, v, wrongPassword)
	}
	w.logIn(t, v, harness.WordPressPassword).Expect(t, 302)
	form := v.Form(t, "/wp-admin/post-new.php", "form#post").Set("post_title="+typed, "content="+typed)
	v.NewForm("/wp-admin/admin-ajax.php").Set("action=heartbeat", "screen_id=post").Submit(t)
	editor := follow(t, v, form.Set("save=Save Draft").Submit(t))
	form = v.Form(t, editor, "form#post").Set("content=" + typed + " again")
	if refusals {
		form.Set("_wpnonce=stale").Submit(t).Expect(t, 403)
		form.Set("wp-preview=dopreview").Submit(t).Expect(t, 302)
	}
	follow(t, v, form.Set("publish=Publish").Submit(t))
	w.comment(t, v, form.Value("post_ID")).Expect(t, 302)
	follow(t, v, w.click(t, v, editor, "a.submitdelete"))
}

func (w *wordPress) use(t *testing.T, site string, expect func(...string)) {
	v, stranger := harness.NewVisitor(site), harness.NewVisitor(site)
	v.Get(t, "/").Expect(t, 200)
	w.logIn(t, v, wrongPassword).Expect(t, 200)
	expect()
	w.logIn(t, v, harness.WordPressPassword).Expect(t, 302)
	expect(`auth.login {"username":"admin"}`)

	form := v.Form(t, "/wp-admin/post-new.php", "form#post").Set("post_title=Later")
	id := form.Value("post_ID")
	expect()
	editor := follow(t, v, form.Set("publish=Publish").Submit(t))
	expect(`content.created {"id":` + id + `,"title":"Later"}`)

	form = v.Form(t, editor, "form#post").Set("post_title=Changed")
	form.Set("_wpnonce=stale").Submit(t).Expect(t, 403)
	form.Set("wp-preview=dopreview").Submit(t).Expect(t, 302)
	stranger.NewForm("/wp-admin/post.php").Set("action=editpost", "post_ID="+id, "post_title=Forged").Submit(t).Expect(t, 302)
	stranger.Get(t, "/wp-admin/post.php?action=trash&trashed=1&post="+id).Expect(t, 302)
	w.comment(t, stranger, "99999").Expect(t, 200)
	expect()
	form.Set("save=Update").Submit(t).Expect(t, 302)
	expect(`content.updated {"id":` + id + `,"title":"Changed"}`)

	w.comment(t, stranger, id).Expect(t, 302)
	expect(`comment.created {"id":` + w.SQL(t, "SELECT MAX(comment_ID) FROM wp_comments")[0][0] + `}`)
	w.click(t, v, "/wp-admin/edit.php", "#post-"+id+" a.submitdelete").Expect(t, 302)
	expect(`content.trashed {"id":` + id + `}`)
}
