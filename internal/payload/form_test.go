package payload

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"
)

const multipartType = "multipart/form-data; boundary=B"

func labelled(contentType string) http.Header { return http.Header{"Content-Type": {contentType}} }

func bodyOf(contentType, text string) *Body { return NewBody(labelled(contentType), []byte(text), 0) }

func fieldPart(name, value string) string {
	return "--B\r\nContent-Disposition: form-data; name=\"" + name + "\"\r\n\r\n" + value + "\r\n"
}

const fileHead = "--B\r\nContent-Disposition: form-data; name=\"f\"; filename=\"big.iso\"\r\nContent-Type: a/b\r\n\r\n"

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got)\n%s", diff)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errorOf[T any](_ T, err error) error { return err }

func wantError(t *testing.T, err, kind error, text string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want %q with %q", err, kind, text)
	}
}

func TestFormAccess(t *testing.T) {
	f := must(ParseQuery("do[cancel]=&do[save]=1&post[]=3&post[]=4&a.b=c&w[2]=x"))
	equal(t, must(f.Get("do[save]")), "1")
	equal[any](t, must(f.Get("post")), []any{"3", "4"})
	equal[any](t, must(f.Get("post[]")), []any{"3", "4"})
	equal[any](t, must(f.Get("w")), map[string]any{"2": "x"})
	equal(t, must(f.Get("a.b")), "c")
	equal(t, must(f.Get("a_b[x][y]")), nil)
	equal(t, []bool{f.Has("do[cancel]"), f.Has("do[x]"), f.Has("")}, []bool{true, false, false})
	equal(t, f.Keys("do"), []string{"cancel", "save"})
	equal(t, f.Names(), []string{"do[cancel]", "do[save]", "post[]", "a_b", "w[2]"})
	equal(t, len(f.Map()), 4)

	var none *Form
	if none.Has("a") || must(none.Get("a")) != nil || len(none.Map())+len(none.Names())+len(none.Keys("")) > 0 {
		t.Error("a nil form is not empty")
	}
}

func TestFormCharsets(t *testing.T) {
	get := func(b *Body) any { return must(must(b.Form()).Get("t")) }
	equal(t, get(bodyOf(urlencoded, "t=caf%E9+%80")), "café €")
	equal(t, get(bodyOf(urlencoded+"; charset=koi8-r", "t=%CD%C9%D2")), "мир")
	equal(t, get(bodyOf(urlencoded, "_charset_=windows-1251&t=%EC%E8%F0")), "мир")
	equal(t, get(bodyOf(urlencoded+"; charset=utf-16", "t=caf%C3%A9")), "café")
	japanese := must(LookupCharset("Shift_JIS"))
	equal(t, get(bodyOf(urlencoded, "t=%93%FA%96%7B").In(japanese)), "日本")
	equal(t, must(must(ParseQuery("t=%93%FA")).In(japanese).Get("t")), "日")

	upload := bodyOf(multipartType, strings.Replace(fileHead, "big", "\x95\x5c", 1)+"\r\n--B--").In(japanese)
	equal(t, must(upload.Files())[0].Name, "表.iso")
}

func TestFieldsSurviveAHugeFileInConstantMemory(t *testing.T) {
	const limit, chunks = 64 << 10, 4096
	r := NewRecorder(labelled(multipartType), limit)
	chunk := bytes.Repeat([]byte("0123456\r\n--A\r\n-x"), 2048)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	must(io.WriteString(r, fieldPart("action", "upload")+fileHead))
	for range chunks {
		must(r.Write(chunk))
	}
	early := r.Body()
	must(io.WriteString(r, "\r\n"+fieldPart("id", "7")+"--B--\r\n"))
	r.End(nil)
	runtime.ReadMemStats(&after)

	if used := after.TotalAlloc - before.TotalAlloc; used > 1<<20 {
		t.Errorf("a file of %d bytes took %d", chunks*len(chunk), used)
	}
	equal(t, must(r.Body().Form()).Map(), map[string]any{"action": "upload", "id": "7"})
	equal(t, must(r.Body().Files()), []File{{"f", "big.iso", "a/b", int64(chunks * len(chunk))}})
	wantError(t, errorOf(r.Body().Text()), ErrTooLarge, "64KiB")

	prefix, err := early.Form()
	wantError(t, err, ErrCutOff, "")
	equal(t, prefix.Map(), map[string]any{"action": "upload"})
}

func TestOnlyTheOverlongValueIsLost(t *testing.T) {
	long := strings.Repeat("x", 5000)
	for contentType, text := range map[string]string{
		urlencoded:    "text=short&text=" + long + "&id=7",
		multipartType: fieldPart("text", "short") + fieldPart("text", long) + fieldPart("id", "7") + "--B--",
	} {
		form := must(NewBody(labelled(contentType), []byte(text), 4096).Form())
		equal(t, must(form.Get("id")), "7")
		wantError(t, errorOf(form.Get("text")), ErrTooLarge, "4KiB")
	}
}

func TestAValueCutShortIsNotAField(t *testing.T) {
	r := NewRecorder(labelled(urlencoded), 0)
	must(io.WriteString(r, "action=delete&id=12"))
	r.End(io.ErrUnexpectedEOF)
	r.End(nil)
	form, err := r.Body().Form()
	wantError(t, err, ErrCutOff, "")
	equal(t, form.Map(), map[string]any{"action": "delete"})
}

func TestAFieldRepeatedPastPHPsLimitIsAmbiguous(t *testing.T) {
	filler := strings.Repeat("list[]=1&", phpMaxInputVars)
	form := must(bodyOf(urlencoded, "id=1&same=1&"+filler+"id=2&same=1&late=3&q=body").Form())
	wantError(t, errorOf(form.Get("id")), ErrTooLarge, "either value")
	equal(t, must(form.Get("same")), "1")
	equal(t, must(form.Get("late")), "3")
	wantError(t, errorOf(Merge(must(ParseQuery("q=query")), form).Get("q")), ErrTooLarge, "either value")
}

func TestFormLimits(t *testing.T) {
	for want, b := range map[string]*Body{
		"10000 fields":   bodyOf(urlencoded, strings.Repeat("a[]=&", maxFields+1)),
		"field's name":   bodyOf(urlencoded, strings.Repeat("n", maxNameBytes+1)),
		"brackets":       bodyOf(urlencoded, strings.Repeat("a"+strings.Repeat("[]", 60)+"&", 1000)),
		"header of":      bodyOf(multipartType, "--B\r\n"+strings.Repeat("A: b\r\n", maxPartHeaders)),
		"text passes":    NewBody(labelled(urlencoded), []byte(strings.Repeat("a="+strings.Repeat("v", 1000)+"&", 400)), 1000),
		"more than 1000": bodyOf(multipartType, strings.Repeat(fileHead+"\r\n", maxFields+2)),
	} {
		wantError(t, errorOf(b.Form()), ErrTooLarge, want)
	}
	wantError(t, errorOf(bodyOf("multipart/form-data", "x").Form()), ErrInvalid, "no boundary")
}

func TestRecorderIsReadWhileWritten(t *testing.T) {
	r := NewRecorder(labelled(urlencoded), 2000)
	var wg sync.WaitGroup
	wg.Go(func() {
		for i := range 500 {
			fmt.Fprintf(r, "a[]=%d&", i)
		}
		r.End(nil)
	})
	for done := false; !done; {
		form, err := r.Body().Form()
		list, _ := must(form.Get("a")).([]any)
		if n := len(list); n > 0 && list[n-1] != fmt.Sprint(n-1) || err == nil && n != 500 {
			t.Fatalf("saw %v, %v", list, err)
		}
		done = err == nil
	}
	wg.Wait()
}

func TestSetCookies(t *testing.T) {
	got := SetCookies(http.Header{"Date": {"Mon, 01 Jan 2024 10:00:00 GMT"}, "Set-Cookie": {
		"login=%20; expires=Sun, 01-Jan-2023 10:00:00 GMT; Max-Age=0; path=/",
		"login=ann%7C1+2; path=/",
		"login=deleted; Max-Age=0; path=/old",
		"gone=1; path=/",
		"gone=deleted; expires=Thu, 01 Jan 1970 00:00:01 GMT; path=/",
		`prefs[lang]="é"; Expires=Mon, 01 Jan 2024 11:00:00 GMT`,
		"aged=1; max-age=60; expires=Thu, 01 Jan 1970 00:00:01 GMT",
		"blank=",
	}})
	equal(t, got, []SetCookie{
		{"login", "ann|1+2", false}, {"gone", "", true}, {"prefs[lang]", "é", false}, {"aged", "1", false}, {"blank", "", true},
	})
}

// FuzzForm checks that neither streaming nor the size of the pieces changes a form.
func FuzzForm(f *testing.F) {
	f.Add(fieldPart("a[]", "1\r\n--")+fileHead+"data\r\n"+fieldPart("b", "2")+"--B--", true, uint8(3))
	for _, fields := range quirkyFields {
		f.Add(fields, false, uint8(1))
	}
	f.Fuzz(func(t *testing.T, text string, multipart bool, step uint8) {
		h := labelled(urlencoded)
		if multipart {
			h = labelled(multipartType)
		}
		text = text[:min(len(text), smallValue)]
		whole, streamed := NewBody(h, []byte(text), 0), NewRecorder(h, 1)
		for piece := range slices.Chunk([]byte(text), int(step)+1) {
			must(streamed.Write(piece))
		}
		streamed.End(nil)
		equal(t, dump(must(streamed.Body().Form())), dump(must(whole.Form())))
		equal(t, must(streamed.Body().Files()), must(whole.Files()))
		must(whole.Form()).Map()
		Cookies(http.Header{"Cookie": {text}}).Names()
		SetCookies(http.Header{"Set-Cookie": {text}})
		_, _ = bodyOf("multipart/form-data;"+text, text).Form()
	})
}
