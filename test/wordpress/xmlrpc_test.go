package wordpress

import (
	"fmt"
	"html"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

// xmlValue writes a string, an int, a list or an object as an XML-RPC value.
func xmlValue(v any) string {
	var b strings.Builder
	switch v := v.(type) {
	case int:
		fmt.Fprintf(&b, "<int>%d</int>", v)
	case []any:
		for _, element := range v {
			b.WriteString(xmlValue(element))
		}
		return "<value><array><data>" + b.String() + "</data></array></value>"
	case object:
		for name, member := range v {
			fmt.Fprintf(&b, "<member><name>%s</name>%s</member>", name, xmlValue(member))
		}
		return "<value><struct>" + b.String() + "</struct></value>"
	default:
		fmt.Fprintf(&b, "<string>%s</string>", html.EscapeString(fmt.Sprint(v)))
	}
	return "<value>" + b.String() + "</value>"
}

// rpc makes an XML-RPC call and returns the first value of the reply, or "fault".
func (s *site) rpc(t *testing.T, method string, params ...any) string {
	t.Helper()
	call := `<?xml version="1.0" encoding="UTF-8"?><methodCall><methodName>` + method + "</methodName><params>"
	for _, p := range params {
		call += "<param>" + xmlValue(p) + "</param>"
	}
	reply := s.visitor.send(t, http.MethodPost, "/xmlrpc.php", call+"</params></methodCall>", "Content-Type: text/xml").Expect(t, http.StatusOK).Body
	if strings.Contains(reply, "<fault>") {
		return "fault"
	}
	return regexp.MustCompile(`<(?:string|int|boolean)>([^<]*)`).FindStringSubmatch(reply)[1]
}

func xmlrpcPosts(t *testing.T, s *site) {
	const user, pass = harness.WordPressAdmin, harness.WordPressPassword
	id := s.rpc(t, "wp.newPost", 1, user, pass, object{"post_title": s.title(), "post_status": "draft"})
	checkFields(t, s.expect(t, created)[0], "actor", `"admin"`)
	s.rpc(t, "wp.editPost", 1, user, pass, id, object{"post_status": "publish"})
	s.expect(t, updated, published)

	for _, reply := range []string{
		s.rpc(t, "wp.newPost", 1, user, password, object{"post_title": "No"}),
		s.rpc(t, "wp.editPost", 1, user, password, id, object{"post_title": "No"}),
		s.rpc(t, "wp.deletePost", 1, "contributor", password, id),
		s.rpc(t, "wp.editPost", 1, user, pass, 999999, object{"post_title": "No"}),
	} {
		if reply != "fault" {
			t.Fatalf("WordPress answered %s, want a fault", reply)
		}
	}
	s.rpc(t, "wp.getPost", 1, user, pass, id)
	says(t, s.visitor.send(t, http.MethodPost, "/xmlrpc.php", "not XML"), "<fault>")
	s.expect(t)

	s.rpc(t, "wp.deletePost", 1, user, pass, id)
	s.expect(t, trashed)
	s.rpc(t, "wp.deletePost", 1, user, pass, id)
	s.expect(t, deleted)

	id = s.newPost(t, "posts", "draft")
	call := func(name string, params ...any) any { return object{"methodName": name, "params": params} }
	s.rpc(t, "system.multicall", []any{
		call("wp.editPost", 1, user, pass, id, object{"post_title": s.title()}),
		call("wp.getPost", 1, user, pass, id),
		call("wp.editPost", 1, user, pass, 999999, object{"post_title": "No"}),
		call("wp.newPost", 1, user, pass, object{"post_title": s.title(), "post_type": "page", "post_status": "publish"}),
		call("wp.editPost", 1, user, pass, id, object{"post_status": "publish"}),
	})
	s.expect(t, updated, published, created, published)
}

// xmlrpcOthers makes each remaining call once, since each has its own order of parameters.
func xmlrpcOthers(t *testing.T, s *site) {
	const user, pass = harness.WordPressAdmin, harness.WordPressPassword
	do := func(want, method string, params ...any) string {
		t.Helper()
		reply := s.rpc(t, method, params...)
		for _, e := range s.expect(t, strings.Fields(want)...) {
			checkFields(t, e, "actor", `"admin"`)
		}
		return reply
	}
	category := do("category.created", "wp.newCategory", 1, user, pass, object{"name": s.name()})
	id := do(created, "metaWeblog.newPost", 1, user, pass, object{"title": s.title()}, 0)
	do(updated, "metaWeblog.editPost", id, user, pass, object{"title": s.title()}, 0)
	do(updated, "mt.setPostCategories", id, user, pass, []any{object{"categoryId": category}})
	s.rpc(t, "mt.publishPost", id, user, pass)
	s.expectOr(t, []string{updated}, updated, published)
	do(trashed, "metaWeblog.deletePost", "", id, user, pass)
	id = do(created, "blogger.newPost", "", 1, user, pass, "<title>One</title>Text", 0)
	do(updated, "blogger.editPost", "", id, user, pass, "<title>Two</title>Text", 0)
	do(trashed, "blogger.deletePost", "", id, user, pass)
	id = do(created, "wp.newPage", 1, user, pass, object{"title": s.title()}, 0)
	do(updated, "wp.editPage", 1, id, user, pass, object{"title": s.title()}, 0)
	do(trashed, "wp.deletePage", 1, user, pass, id)

	for _, method := range []string{"wp.uploadFile", "metaWeblog.newMediaObject"} {
		id = do("media.uploaded", method, 1, user, pass, object{"name": s.name() + ".txt", "type": "text/plain", "bits": "text"})
	}
	do("media.deleted", "wp.deleteFile", 1, user, pass, id)

	id = do("comment.created", "wp.newComment", 1, user, pass, 1, object{"content": s.title()})
	s.rpc(t, "wp.editComment", 1, user, pass, id, object{"status": "hold"})
	s.expectOr(t, nil, "comment.rejected")
	do("comment.deleted", "wp.deleteComment", 1, user, pass, id)

	id = do("category.created", "wp.newTerm", 1, user, pass, object{"name": s.name(), "taxonomy": "category"})
	do("category.updated", "wp.editTerm", 1, user, pass, id, object{"name": s.name(), "taxonomy": "category"})
	do("category.deleted", "wp.deleteTerm", 1, user, pass, "category", id)
	do("", "wp.deleteTerm", 1, user, pass, "post_tag", do("", "wp.newTerm", 1, user, pass, object{"name": s.name(), "taxonomy": "post_tag"}))
	do("category.deleted", "wp.deleteCategory", 1, user, pass, do("category.created", "wp.newCategory", 1, user, pass, object{"name": s.name()}))
}
