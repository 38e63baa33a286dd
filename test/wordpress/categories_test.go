package wordpress

import (
	"net/http"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

const (
	termsScreen     = "/wp-admin/edit-tags.php"
	categoryCreated = "category.created"
	categoryUpdated = "category.updated"
	categoryDeleted = "category.deleted"
)

func (s *site) newCategory(t *testing.T) string {
	t.Helper()
	return s.newItem(t, "categories", object{"name": s.name()}, categoryCreated)
}

func categoriesAdded(t *testing.T, s *site) {
	b, name := s.admin, s.name()
	fields := func(taxonomy, name string) []string {
		return []string{"action", "add-tag", "taxonomy", taxonomy, "screen", "edit-" + taxonomy, "tag-name", name, "_wpnonce_add-tag", b.nonce("add-tag")}
	}
	says(t, b.ajax(t, "add-tag", fields("category", name)...), "<term_id>")
	s.expect(t, categoryCreated)
	says(t, b.ajax(t, "add-tag", fields("category", name)...), "wp_error")
	says(t, b.ajax(t, "add-tag", fields("post_tag", name)...), "<term_id>")
	redirects(t, b.post(t, termsScreen, fields("category", name)...), "message=4")
	s.rest(t, http.MethodPost, "categories", object{"name": name}).Expect(t, http.StatusBadRequest)
	s.expect(t)
	redirects(t, b.post(t, termsScreen, fields("category", s.name())...), "message=1")
	s.expectOr(t, []string{unknown}, categoryCreated)

	inEditor := func(names string) harness.Response {
		return b.ajax(t, "add-category", "newcategory", names, "newcategory_parent", "-1", "_ajax_nonce-add-category", b.nonce("add-category"))
	}
	says(t, inEditor(s.name()), "<category id=")
	s.expect(t, categoryCreated)
	says(t, inEditor(s.name()+", "+name+", "+s.name()), "<category id=")
	s.expectOr(t, []string{unknown}, categoryCreated, categoryCreated)
}

func categoriesEdited(t *testing.T, s *site) {
	b, id := s.admin, s.newCategory(t)
	edit := func(name string) harness.Response {
		return b.post(t, termsScreen, "action", "editedtag", "taxonomy", "category", "tag_ID", id, "name", name, "_wpnonce", b.nonce("update-tag_"+id))
	}
	quickEdit := func(name string) harness.Response {
		return b.ajax(t, "inline-save-tax", "taxonomy", "category", "tax_ID", id, "name", name, "_inline_edit", b.nonce("taxinlineeditnonce"))
	}
	redirects(t, edit(""), "message=5")
	says(t, quickEdit(""), "name is required")
	s.expect(t)
	redirects(t, edit(s.name()), "message=3")
	s.expect(t, categoryUpdated)
	says(t, quickEdit(s.name()), `<tr id="tag-`)
	s.expect(t, categoryUpdated)
	s.rest(t, http.MethodPut, "categories/"+id, object{"description": "New"}).Expect(t, http.StatusOK)
	s.expect(t, categoryUpdated)
}

func categoriesDeleted(t *testing.T, s *site) {
	b := s.admin
	remove := func(id string) harness.Response {
		return b.ajax(t, "delete-tag", "taxonomy", "category", "tag_ID", id, "_wpnonce", b.nonce("delete-tag_"+id))
	}
	says(t, remove("1"), "-1") // the default category
	s.expect(t)
	says(t, remove(s.newCategory(t)), "1")
	s.expect(t, categoryDeleted)

	id := s.newCategory(t)
	redirects(t, b.get(t, termsScreen, "action", "delete", "taxonomy", "category", "tag_ID", id, "_wpnonce", b.nonce("delete-tag_"+id)), "message=2")
	s.expect(t, categoryDeleted)
	redirects(t, b.post(t, termsScreen, "action", "delete", "taxonomy", "category",
		"delete_tags[]", s.newCategory(t), "delete_tags[]", s.newCategory(t), "_wpnonce", b.nonce("bulk-tags")), "message=6")
	s.expect(t, categoryDeleted, categoryDeleted)
	s.rest(t, http.MethodDelete, "categories/"+s.newCategory(t)+"?force=true", nil).Expect(t, http.StatusOK)
	s.expect(t, categoryDeleted)
}
