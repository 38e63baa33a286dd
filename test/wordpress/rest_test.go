package wordpress

import (
	"cmp"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

const farFuture = "2099-01-01T12:00:00"

func restLifecycle(t *testing.T, s *site) {
	for _, route := range []string{"posts", "pages", "books"} {
		post := route + "/" + s.newPost(t, route, "draft")
		save := func(fields object) { s.rest(t, http.MethodPut, post, fields).Expect(t, http.StatusOK) }

		save(object{"status": "publish"})
		s.expect(t, updated, published)
		save(object{"title": s.title(), "status": "publish"})
		s.expect(t, updated)
		save(object{"status": "draft"})
		s.expect(t, updated, unpublished)
		save(object{"status": "publish", "date": farFuture})
		s.expect(t, updated, scheduled)

		s.rest(t, http.MethodDelete, post, nil).Expect(t, http.StatusOK)
		s.expect(t, trashed)
		s.rest(t, http.MethodDelete, post, nil).Expect(t, http.StatusGone)
		s.expect(t)
		save(object{"status": "draft"})
		s.expect(t, restored)
		s.rest(t, http.MethodDelete, post+"?force=true", nil).Expect(t, http.StatusOK)
		s.expect(t, deleted)
		s.rest(t, http.MethodDelete, post+"?force=true", nil).Expect(t, http.StatusNotFound)
		s.expect(t)
	}
	s.newItem(t, "posts", object{"title": s.title(), "status": "publish", "date": farFuture}, created, scheduled)
	s.newItem(t, "setting", object{"title": s.title(), "status": "publish"})
}

func eventData(t *testing.T, s *site) {
	const secret = "the-password-of-a-post"
	s.secrets = append(s.secrets, secret)
	id := s.newItem(t, "posts", object{"title": "Before", "content": "Old text", "password": secret}, created)
	s.rest(t, http.MethodPatch, "posts/"+id, object{"title": "After", "content": "New text", "status": "publish", "slug": "after"})
	for _, e := range s.expect(t, updated, published) {
		checkFields(t, e, "type", `"post"`, "url", `"`+s.url+`/after/"`, "actor", `"admin"`, "previous_status", `"draft"`,
			"changes.title.old", `"Before"`, "changes.title.new", `"After"`, "changes.content.changed", "true", "changes.author", "")
		if e.Key != "post/"+id {
			t.Errorf("key %q, want post/%s", e.Key, id)
		}
	}
	s.editor.apiFetch(t, http.MethodDelete, "posts/"+id, nil)
	checkFields(t, s.expect(t, trashed)[0], "actor", `"editor"`, "previous_status", `"publish"`, "changes.url.old", `"`+s.url+`/after/"`)
}

// restSpellings sends one update in every way that WordPress takes it, first without the right to.
func restSpellings(t *testing.T, s *site) {
	id, other := s.newPost(t, "posts", "publish"), s.newPost(t, "posts", "publish")
	route := "/wp/v2/posts/" + id
	spellings := []struct{ method, path, form, header string }{
		{method: "POST", path: "/wp-json" + route},
		{method: "PATCH", path: "/wp-json" + route + "/"},
		{method: "PUT", path: "/wp-json/WP/V2/Posts/" + id},
		{method: "PUT", path: "/wp-json/wp/v2/posts/00" + id},
		{method: "POST", path: "/index.php/wp-json" + route},
		{method: "POST", path: "/?rest_route=" + route},
		{method: "POST", path: "/index.php?rest_route=" + url.QueryEscape(route)},
		{method: "POST", path: "/hello-world/?rest_route=" + route},
		{method: "POST", path: "/wp-json/wp/v2/tags?rest_route=" + route},
		{method: "POST", path: "/", form: "rest_route=" + route},
		{method: "GET", path: "/wp-json" + route + "?_method=put"},
		{method: "HEAD", path: "/wp-json" + route + "?_method=PUT"},
		{method: "GET", path: "/wp-json" + route, header: "X-HTTP-Method-Override: PUT"},
		{method: "GET", path: "/wp-json" + route, header: "X_HTTP_Method_Override: PUT"},
		{method: "POST", path: "/wp-json" + route + "?_method=PUT", header: "X-HTTP-Method-Override: GET"},
		{method: "POST", path: "/wp-json" + route + "?_fields=slug"},
		{method: "POST", path: "/wp-json" + route, form: "_fields=id"},
		{method: "POST", path: "/wp-json" + route + "?_envelope"},
		{method: "POST", path: "/wp-json" + route + "?_envelope=1&_fields=slug"},
		{method: "POST", path: "/wp-json" + route + "?_jsonp=callback"},
		{method: "POST", path: "/wp-json/wp/v2/posts/" + other + "?id=" + id},
	}
	for _, c := range spellings {
		s.run(t, c.method+" "+c.path+" "+c.form+c.header, func(t *testing.T, s *site) {
			send := func(headers ...string) {
				body, label := toJSON(object{"title": s.title()}), jsonType
				if c.form != "" {
					body, label = c.form+"&"+encode("title", s.title()), formType
				}
				harness.Send(t, c.method, s.url+c.path, body, append(headers, label, cmp.Or(c.header, label))...)
			}
			send()
			s.expect(t)
			send(s.wp.Authorization())
			s.expect(t, updated)
		})
	}
}

func restOddWrites(t *testing.T, s *site) {
	s.api(t, http.MethodPost, "/wp-json/wp/v2/posts?_fields=slug", toJSON(object{"title": s.title()})).Expect(t, http.StatusCreated)
	s.expect(t, created)
	s.api(t, http.MethodPost, "/wp-json/wp/v2/posts?_fields=slug&_envelope", toJSON(object{"title": s.title()})).Expect(t, http.StatusOK)
	s.expect(t, created)

	post := "/wp-json/wp/v2/posts/" + s.newPost(t, "posts", "publish")
	s.api(t, http.MethodGet, post+"?_method=DELETE&_fields=slug", "").Expect(t, http.StatusOK)
	s.expect(t, trashed)
	s.api(t, http.MethodGet, post+"?_method=DELETE&_fields=slug&force=1", "").Expect(t, http.StatusOK)
	s.expect(t, deleted)
}

// restNonWrites get the same 200 as a write.
func restNonWrites(t *testing.T, s *site) {
	route := "/wp/v2/posts/" + s.newPost(t, "posts", "publish")
	for _, c := range [][]string{
		{"POST", "/wp-json" + route + "?_method=GET&context=edit", jsonType},
		{"POST", "/wp-json" + route, "X-HTTP-Method-Override: GET"},
		{"POST", "/wp-json" + route, "X-HTTP_Method-Override: GET"},
		{"DELETE", "/wp-json" + route + "?_method=OPTIONS", jsonType},
		{"POST", "/wp-json/wp/v2/posts?_method=GET", jsonType},
		{"POST", "/wp-json" + route + "?_envelope&status=nonsense", jsonType},
		{"GET", "/readme.html?_method=DELETE&rest_route=" + route, jsonType},
		{"GET", "/wp-includes/theme.json?_method=DELETE&_envelope&rest_route=" + route, jsonType},
	} {
		s.api(t, c[0], c[1], "", c[2]).Expect(t, http.StatusOK)
		s.expect(t)
	}
	s.rest(t, http.MethodPost, "posts", object{"status": "nonsense"}).Expect(t, http.StatusBadRequest)
	s.api(t, http.MethodPost, "/wp-json"+route, `{"title":`).Expect(t, http.StatusBadRequest)
	s.contributor.apiFetch(t, http.MethodPost, "posts", object{"title": "No", "status": "publish"}).Expect(t, http.StatusForbidden)
	s.expect(t)
}

// restDisguises are a visitor's requests that a proxy could read otherwise than PHP does.
func restDisguises(t *testing.T, s *site) {
	s.wp.Plugin(t, `add_action('rest_api_init', fn() => register_rest_route('contact/v1', 'send',
		['methods' => 'POST', 'callback' => fn() => ['id' => 1], 'permission_callback' => '__return_true']));`)
	const post = "/wp/v2/posts/1"
	for _, query := range []string{"", "&_fields=id"} {
		// PHP fills $_POST only for a real POST.
		s.visitor.send(t, http.MethodPut, "/wp-json/contact/v1/send?_method=POST"+query, "rest_route="+post, formType).Expect(t, http.StatusOK)
		s.expect(t)
		overrides := []string{"X-HTTP-Method-Override: PUT", "X_HTTP_Method_Override: GET"}
		s.visitor.send(t, http.MethodPost, "/wp-json"+post+"?"+query, "", overrides...).Expect(t, http.StatusOK)
		s.visitor.send(t, http.MethodPost, "/wp-json"+post+"?"+query, "", append(overrides, s.inventedCookie())...).Expect(t, http.StatusOK)
		s.expect(t)
		s.visitor.send(t, http.MethodGet, "/wp-json/wp/v2/posts/999999?force=1"+query, "",
			"X-HTTP-Method-Override: DELETE", "X_HTTP_Method_Override: OPTIONS", s.inventedCookie()).Expect(t, http.StatusOK)
		s.expect(t)
	}
}

// falseActors are an editor's attempts to put another name to a write.
func falseActors(t *testing.T, s *site) {
	id := s.newPost(t, "posts", "draft")
	check := func(r harness.Response, status int) {
		t.Helper()
		r.Expect(t, status)
		checkFields(t, s.expect(t, updated)[0], "actor", "")
	}
	save := func() string { return toJSON(object{"title": s.title()}) }
	path, second := "/wp-json/wp/v2/posts/"+id, "Cookie: wordpress_logged_in_x=contributor%7C1%7Cx%7Cx"
	check(s.editor.send(t, http.MethodPut, path, save(), jsonType, "X-WP-Nonce: "+s.editor.nonce("wp_rest"), second), http.StatusOK)
	check(s.api(t, http.MethodPut, path, save(), second), http.StatusOK)

	// The admin screens go by a cookie of their own, and take only the session's token from the login cookie.
	forged := strings.Replace(s.inventedCookie(), "invented", s.editor.token, 1)
	form := encode("action", "editpost", "post_ID", id, "post_title", s.title(), "_wpnonce", s.editor.nonce("update-post_"+id))
	check(s.editor.send(t, http.MethodPost, postScreen, form, formType, forged), http.StatusFound)
}

func restBatch(t *testing.T, s *site) {
	a, b, c := s.newPost(t, "posts", "draft"), s.newPost(t, "pages", "publish"), s.newPost(t, "posts", "draft")
	requests := []object{
		{"path": "/wp/v2/posts", "body": object{"title": s.title(), "status": "publish"}},
		{"method": "PUT", "path": "/wp/v2/posts/" + a, "body": object{"status": "publish"}},
		{"method": "PUT", "path": "/wp/v2/posts/999999", "body": object{"title": "Missing"}},
		{"method": "PUT", "path": "/wp/v2/posts/" + a, "body": object{"title": s.title()}},
		{"method": "DELETE", "path": "/wp/v2/pages/" + b},
		{"method": "DELETE", "path": "/WP/v2/posts/" + c + "?force=true"},
		{"path": "/wp/v2/categories", "body": object{"name": s.name()}},
		{"path": "/wp/v2/tags", "body": object{"name": s.name()}},
		{"path": "/wp/v2/posts", "body": object{"status": "nonsense"}},
	}
	const batch = "/wp-json/batch/v1"
	s.visitor.send(t, http.MethodPost, batch, toJSON(object{"requests": requests}), jsonType).Expect(t, http.StatusMultiStatus)
	s.api(t, http.MethodPost, batch, toJSON(object{"requests": requests, "validation": "require-all-validate"})).Expect(t, http.StatusMultiStatus)
	s.expect(t)
	s.api(t, http.MethodPost, batch, toJSON(object{"requests": requests})).Expect(t, http.StatusMultiStatus)
	s.expect(t, created, published, updated, published, trashed, deleted, "category.created")

	form := encode("requests[0][path]", "/wp/v2/posts/"+a, "requests[0][body][status]", "draft")
	s.api(t, http.MethodPost, batch+"?_envelope", form, formType).Expect(t, http.StatusOK)
	s.expect(t, updated, unpublished)
}

// blockEditor replays the block editor's requests. TestBlockEditorInChromium runs the editor itself.
func blockEditor(t *testing.T, s *site) {
	b := s.admin
	id := b.openEditor(t, "/wp-admin/post-new.php")
	post := "posts/" + id
	save := func(fields object) {
		b.apiFetch(t, http.MethodPut, post, fields).Expect(t, http.StatusOK)
		redirects(t, b.multipart(t, "/wp-admin/post.php?"+encode("post", id, "action", "edit", "meta-box-loader", "1", "meta-box-loader-nonce", b.nonce("meta-box-loader")),
			"action", "editpost", "post_ID", id, "post_type", "post", "original_post_status", "auto-draft",
			"comment_status", "open", "_wpnonce", b.nonce("update-post_"+id)), "message=4")
	}
	save(object{"title": s.title(), "status": "publish"})
	s.expect(t, created, published)
	save(object{"content": "More"})
	s.expect(t, updated)

	b.apiFetch(t, http.MethodPost, post+"/autosaves", object{"title": "Only a revision"}).Expect(t, http.StatusOK)
	s.contributor.apiFetch(t, http.MethodPost, post+"/autosaves", object{"title": "No"}).Expect(t, http.StatusForbidden)
	s.contributor.apiFetch(t, http.MethodPut, post, object{"title": "No"}).Expect(t, http.StatusForbidden)
	b.apiFetch(t, http.MethodPut, "users/me", object{"meta": object{"persisted_preferences": object{"core/edit-post": object{"welcomeGuide": false}}}}).
		Expect(t, http.StatusOK)
	s.expect(t)

	b.apiFetch(t, http.MethodDelete, post, nil).Expect(t, http.StatusOK)
	b.apiFetch(t, http.MethodPut, post, object{"id": id}).Expect(t, http.StatusOK)
	s.expect(t, trashed)
}

func blockEditorAutosave(t *testing.T, s *site) {
	page := "pages/" + s.admin.openEditor(t, "/wp-admin/post-new.php", "post_type", "page")
	autosave := func(b *session, fields object) {
		b.apiFetch(t, http.MethodPost, page+"/autosaves", fields).Expect(t, http.StatusOK)
	}
	autosave(s.admin, object{"title": s.title(), "status": "draft"})
	s.expect(t, created)
	s.admin.apiFetch(t, http.MethodPut, page, object{"parent": 2})
	s.expect(t, updated)
	autosave(s.admin, object{"content": "The reply's parent is now the page's own"})
	s.expect(t, updated)
	autosave(s.editor, object{"content": "Not the author, so only a revision"})
	s.expect(t)
}
