package wordpress

import (
	"image"
	"image/png"
	"net/http"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

const (
	uploaded     = "media.uploaded"
	mediaDeleted = "media.deleted"
)

func (s *site) uploadRaw(t *testing.T, filename string) harness.Response {
	t.Helper()
	return s.api(t, http.MethodPost, "/wp-json/wp/v2/media", "Text", "Content-Type: text/plain", "Content-Disposition: attachment; filename="+filename)
}

func (s *site) newFile(t *testing.T) string {
	t.Helper()
	id := s.uploadRaw(t, s.name()+".txt").Expect(t, http.StatusCreated).JSON("id").Raw
	s.expect(t, uploaded)
	return id
}

func uploads(t *testing.T, s *site) {
	upload := func(b *session, path, filename, content string, fields ...string) harness.Response {
		return b.multipart(t, "/wp-admin/"+path, append([]string{"async-upload=" + filename, content, "_wpnonce", b.nonce("media-form")}, fields...)...)
	}
	says(t, upload(s.admin, "async-upload.php", "Menu café.txt", strings.Repeat("Long text. ", 150_000), "action", "upload-attachment"), `"success":true`)
	checkFields(t, s.expect(t, uploaded)[0], "mime_type", `"text/plain"`, "actor", `"admin"`)
	upload(s.admin, "async-upload.php", "bare.txt", "Text", "short", "1").Expect(t, http.StatusOK)
	s.expect(t, uploaded)
	redirects(t, upload(s.admin, "media-new.php", "plain.txt", "Text", "html-upload", "Upload"), "upload.php")
	s.expectOr(t, []string{unknown}, uploaded)
	s.admin.multipart(t, "/wp-json/wp/v2/media?_wpnonce="+s.admin.nonce("wp_rest"), "file=rest.txt", "Text", "title", s.title()).Expect(t, http.StatusCreated)
	s.expect(t, uploaded)

	says(t, upload(s.admin, "async-upload.php", "script.php", "Text", "action", "upload-attachment"), `"success":false`)
	says(t, upload(s.admin, "async-upload.php", "script.php", "Text", "short", "1"), "failed to upload")
	says(t, upload(s.contributor, "async-upload.php", "no.txt", "Text", "action", "upload-attachment"), `"success":false`)
	redirects(t, upload(s.visitor, "async-upload.php", "no.txt", "Text", "short", "1"), toLogin)
	redirects(t, s.admin.post(t, "/wp-admin/media-new.php", "html-upload", "Upload"), "upload.php")
	s.rest(t, http.MethodPost, "media", nil).Expect(t, http.StatusBadRequest)
	s.uploadRaw(t, "script.php").Expect(t, http.StatusInternalServerError)
	s.expect(t)
}

// imageEdits save a copy.
func imageEdits(t *testing.T, s *site) {
	var file strings.Builder
	if err := png.Encode(&file, image.NewGray(image.Rect(0, 0, 8, 4))); err != nil {
		t.Fatal(err)
	}
	original := s.api(t, http.MethodPost, "/wp-json/wp/v2/media", file.String(),
		"Content-Type: image/png", "Content-Disposition: attachment; filename=grey.png").Expect(t, http.StatusCreated)
	checkFields(t, s.expect(t, uploaded)[0], "url", `"`+original.JSON("source_url").Str+`"`)
	s.rest(t, http.MethodPost, "media/"+original.JSON("id").Raw+"/edit", object{"src": original.JSON("source_url").Str, "rotation": 90}).
		Expect(t, http.StatusCreated)
	s.expect(t, uploaded)
}

func mediaDeletes(t *testing.T, s *site) {
	id := s.newFile(t)
	s.rest(t, http.MethodPut, "media/"+id, object{"alt_text": "Not an upload"}).Expect(t, http.StatusOK)
	s.rest(t, http.MethodDelete, "media/"+id, nil).Expect(t, http.StatusNotImplemented)
	s.expect(t)
	s.rest(t, http.MethodDelete, "media/"+id+"?force=true", nil).Expect(t, http.StatusOK)
	s.expect(t, mediaDeleted)

	redirects(t, s.admin.link(t, "delete", s.newFile(t)), "upload.php?deleted=1")
	s.expect(t, mediaDeleted)

	id = s.newFile(t)
	s.admin.ajax(t, "delete-post", "id", id, "_wpnonce", badNonce).Expect(t, http.StatusForbidden)
	s.expect(t)
	says(t, s.admin.ajax(t, "delete-post", "id", id, "_wpnonce", s.admin.nonce("delete-post_"+id)), "1")
	s.expect(t, mediaDeleted)

	redirects(t, s.admin.get(t, "/wp-admin/upload.php", "mode", "list", "action", "delete", "media[]", s.newFile(t), "media[]", s.newFile(t),
		"_wpnonce", s.admin.nonce("bulk-media")), "deleted=2")
	s.expect(t, mediaDeleted, mediaDeleted)
}
