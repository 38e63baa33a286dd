package har

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/sidehook/sidehook/internal/payload"
)

func archive(request, response string) string {
	return fmt.Sprintf(`{"log": {"entries": [
		{"request": {"method": "GET", "url": "data:,x"}, "response": {"status": 200}},
		{"request": {"method": "GET", "url": "http://a/blocked"}, "response": {"status": 0}},
		{"request": {"method": "post", "url": "https://u:p@a.test:8443?q=%%zz#f", %s}, "response": {"status": 302, %s}}]}}`, request, response)
}

func only(t *testing.T, text string) Entry {
	t.Helper()
	entries, err := Parse([]byte(text))
	if err != nil || len(entries) != 1 {
		t.Fatalf("%d entries, %v", len(entries), err)
	}
	return entries[0]
}

func TestHeadersAsBrowsersWriteThem(t *testing.T) {
	text := archive(
		`"headers": [{"name": ":path", "value": "/"}], "cookies": [{"name": "s", "value": "1"}]`,
		`"redirectURL": "/next", "headers": [{"name": "set-cookie", "value": "a=1\nb=2"}]`)
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	for _, text := range []string{text, "\uFEFF" + text, utf16} {
		e := only(t, text)
		got := fmt.Sprintln(e.Method, e.Host, e.Target, e.Header, e.Status, e.ResponseHeader)
		if want := "POST a.test:8443 /?q=%zz map[Cookie:[s=1]] 302 map[Location:[/next] Set-Cookie:[a=1 b=2]]\n"; got != want {
			t.Errorf("got %swant %s", got, want)
		}
	}
}

func TestForms(t *testing.T) {
	for _, postData := range []string{
		`"mimeType": "application/x-www-form-urlencoded", "text": "title=a%26%C3%A9"`,
		`"mimeType": "application/x-www-form-urlencoded", "params": [{"name": "title", "value": "a%26%C3%A9"}]`,
		`"mimeType": "application/x-www-form-urlencoded", "params": [{"name": "title", "value": "a&é"}]`,
		`"mimeType": "multipart/form-data; boundary=x", "params": [{"name": "f", "fileName": "a.png"}, {"name": "title", "value": "a&é"}]`,
	} {
		form, err := only(t, archive(`"postData": {`+postData+`}`, `"content": {}`)).Body.Form()
		if title, _ := form.Get("title"); title != "a&é" || form.Has("f") || err != nil {
			t.Errorf("%s: title = %q, %v", postData, title, err)
		}
	}
}

func TestResponseBodies(t *testing.T) {
	const headers = `"headers": [{"name": "Content-Encoding", "value": "gzip"}, {"name": "Content-Type", "value": "text/html; charset=koi8-r"}], `
	for _, content := range []string{`"text": "да"`, `"text": "xME=", "encoding": "base64"`} {
		if text, err := only(t, archive(`"headers": []`, headers+`"content": {`+content+`}`)).ResponseBody.Text(); text != "да" {
			t.Errorf("%s: text = %q, %v", content, text, err)
		}
	}
	if _, err := only(t, archive(`"headers": []`, `"content": {"size": 9}`)).ResponseBody.Text(); !errors.Is(err, payload.ErrCutOff) {
		t.Errorf("a body that was left out gave %v", err)
	}
}

func TestBadFilesNameTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"":                            "line 1: it is not valid JSON",
		"{\n\"log\": {\"entries\": [": "line 2: it is not valid JSON",
		`{"a": 1}`:                    "it has no log.entries",
		`[]`:                          "the whole should not be a JSON array",
		archive(`"headers": []`, `"content": {"text": "!", "encoding": "base64"}`): "entry 3: a body is not the base64",
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %s", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(archive(`"postData": {"mimeType": "multipart/form-data", "params": [{"name": "a"}]}`, `"content": {"text": "a"}`))
	f.Fuzz(func(t *testing.T, text string) {
		entries, _ := Parse([]byte(text))
		for _, e := range entries {
			if !strings.HasPrefix(e.Target, "/") || e.Body == nil || e.ResponseBody == nil {
				t.Errorf("%+v", e)
			}
		}
	})
}
