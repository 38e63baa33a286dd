package dashboard

import (
	"io/fs"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
)

func get(path string, header http.Header) *httptest.ResponseRecorder {
	mux := http.NewServeMux()
	Register(mux)
	req, w := httptest.NewRequest(http.MethodGet, path, nil), httptest.NewRecorder()
	req.Header = header
	mux.ServeHTTP(w, req)
	return w
}

func TestEveryFileIsServedUnderThePolicy(t *testing.T) {
	// An address that is fetched, as opposed to one shown as an example.
	outside := regexp.MustCompile(`(src=|href=|url\(|from |import\(|fetch\()["'\x60]?(https?:)?//`)
	err := fs.WalkDir(files, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		path := "/" + strings.TrimPrefix(name, "index.html")
		w := get(path, nil)
		if w.Code != http.StatusOK || w.Header().Get("Content-Type") == "" || w.Header().Get("Content-Security-Policy") != policy {
			t.Errorf("%s: %d %v", path, w.Code, w.Header())
		}
		if found := outside.Find(w.Body.Bytes()); found != nil {
			t.Errorf("%s reaches outside: %s", path, found)
		}
		if again := get(path, http.Header{"If-None-Match": w.Header()["Etag"]}); again.Code != http.StatusNotModified {
			t.Errorf("%s with its ETag: %d", path, again.Code)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestDirectoriesAreNotListed(t *testing.T) {
	if w := get("/assets/", nil); w.Code != http.StatusNotFound {
		t.Errorf("status %d", w.Code)
	}
}
