package proxy

import (
	"fmt"
	"hash/crc32"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

// filler is an endless file.
type filler struct{}

func (filler) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

// How much memory this takes is for the benchmark to say.
func TestLargeUploadPassesAndGivesItsEvent(t *testing.T) {
	const (
		size   = 256 << 20
		before = "--b\r\nContent-Disposition: form-data; name=file; filename=film.mp4\r\n\r\n"
		after  = "\r\n--b\r\nContent-Disposition: form-data; name=caption\r\n\r\nA film\r\n--b--\r\n"
	)
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		sum := crc32.NewIEEE()
		n, _ := io.Copy(sum, r.Body)
		fmt.Fprint(w, r.ContentLength, n, sum.Sum32())
	}))
	defer upstream.Close()
	s := harness.Serve(t, "upstream: "+upstream.URL+`
rules:
  - name: upload
    match: {method: POST, path: /upload}
    emit:
      - type: media.uploaded
        data: {caption: '{{ request.form("caption") }}', size: '{{ request.file("file").size }}'}
`)
	sum := crc32.NewIEEE()
	body := io.MultiReader(strings.NewReader(before), io.LimitReader(filler{}, size), strings.NewReader(after))
	req, err := http.NewRequest(http.MethodPost, s.URL+"/upload", io.TeeReader(body, sum))
	check(t, err)
	req.Header.Set("Content-Type", "multipart/form-data; boundary=b")
	req.ContentLength = int64(len(before) + size + len(after))
	got := harness.Do(t, harness.Client, req).Expect(t, http.StatusOK).Body
	if want := fmt.Sprint(req.ContentLength, req.ContentLength, sum.Sum32()); got != want {
		t.Errorf("the CMS saw length, bytes and checksum %s, want %s", got, want)
	}
	if e := s.Events(t); len(e) != 1 || e[0].Get("caption").Str != "A film" || e[0].Get("size").Int() != size {
		t.Errorf("events: %v", e)
	}
}
