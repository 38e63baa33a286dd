package payload

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"
	"github.com/tidwall/gjson"
)

func compressed(format string, data []byte) []byte {
	var buf bytes.Buffer
	var w io.WriteCloser
	switch format {
	case "gzip":
		w = gzip.NewWriter(&buf)
	case "deflate":
		w = zlib.NewWriter(&buf)
	case "raw deflate":
		w = must(flate.NewWriter(&buf, 5))
	case "br":
		w = brotli.NewWriterLevel(&buf, 2)
	case "zstd":
		w = must(zstd.NewWriter(&buf))
	}
	must(w.Write(data))
	w.Close()
	return buf.Bytes()
}

func encoded(encoding string, data []byte, limit int64) *Body {
	return NewBody(http.Header{"Content-Encoding": {encoding}}, data, limit)
}

func TestContentEncodings(t *testing.T) {
	text := []byte(strings.Repeat("some text ", 1000))
	for _, format := range []string{"gzip", "deflate", "raw deflate", "br", "zstd"} {
		t.Run(format, func(t *testing.T) {
			name, data := strings.TrimPrefix(format, "raw "), compressed(format, text)
			equal(t, must(encoded(strings.ToUpper(name), data, int64(len(text))).Bytes()), text)
			wantError(t, errorOf(encoded(name, data, int64(len(text))-1).Bytes()), ErrTooLarge, "decompressed")
			for n := 1; n < len(data); n++ {
				if got, err := encoded(name, data[:n], 0).Bytes(); err == nil {
					t.Errorf("the first %d of %d bytes read as %d", n, len(data), len(got))
				}
			}
		})
	}
	gz := compressed("gzip", text)
	equal(t, must(encoded("gzip, br", compressed("br", gz), 0).Bytes()), text)
	equal(t, must(encoded("gzip", fmt.Appendf(nil, "%s%s\nWarning: late", gz, gz), 0).Bytes()), bytes.Repeat(text, 2))
	equal(t, must(encoded("gzip", nil, 0).Text()), "")
	wantError(t, errorOf(encoded("gzip", text, 0).Bytes()), ErrInvalid, "gzip")
	wantError(t, errorOf(encoded("compress", text, 0).Bytes()), ErrInvalid, "Content-Encoding")
	wantError(t, errorOf(encoded("gzip,gzip,gzip,gzip", gz, 0).Bytes()), ErrTooLarge, "3 times")
	hugeWindow := []byte("\x28\xb5\x2f\xfd\x00\x98\x09\x00\x00x") // 512 MiB
	wantError(t, errorOf(encoded("zstd", hugeWindow, 0).Bytes()), ErrTooLarge, "window")
}

func TestEveryViewOfAnUnfinishedBodyFails(t *testing.T) {
	r := NewRecorder(labelled(urlencoded), 0)
	must(io.WriteString(r, "12"))
	b := r.Body()
	for _, err := range []error{b.Err(), errorOf(b.Bytes()), errorOf(b.Text()), errorOf(b.JSON()), errorOf(b.Form()),
		errorOf(b.Files()), errorOf(b.XML()), errorOf(b.XMLRPC()), errorOf(b.HTML()), errorOf(b.GraphQL())} {
		wantError(t, err, ErrCutOff, "")
	}
	must(io.WriteString(r, "3"))
	r.End(nil)
	equal(t, string(must(r.Body().JSON())), "123")
	equal(t, []int64{b.Size(), r.Body().Size()}, []int64{2, 3})
}

func TestNilBodyIsEmpty(t *testing.T) {
	var b *Body
	equal(t, must(b.Text()), "")
	equal(t, must(b.Form()).Map(), map[string]any{})
	wantError(t, errorOf(b.JSON()), ErrInvalid, "empty")
}

func TestText(t *testing.T) {
	for _, c := range []struct{ label, in, want string }{
		{"text/html; charset=ISO-8859-1", "caf\xe9", "café"},
		{"text/html; charset=ISO-8859-1", "café", "café"},
		{"text/plain", "\x93hi\x94", "“hi”"},
		{`text/plain;charset="euc-kr"`, "\xc7\xd1", "한"},
		{"text/plain; charset=iso-2022-jp", "\x1b$BF|\x1b(B", "日"},
		{"text/plain; charset=utf-8", "é\xff", "é\ufffd"},
		{"text/html; charset=UTF-8", "<meta charset=koi8-r>\xcd\xc9\xd2", "<meta charset=koi8-r>мир"},
		{"", "\xff\xfeh\x00\xe9\x00", "hé"},
		{"", utf8BOM + utf8BOM + "x", "x"},
	} {
		equal(t, must(bodyOf(c.label, c.in).Text()), c.want)
	}
	if _, err := LookupCharset("klingon"); err == nil {
		t.Error("an unknown charset was accepted")
	}
}

const (
	htmlNotice = "<br />\n<b>Warning</b>:  Undefined array key \"a[0]\" {} in <b>/x.php</b> on line <b>3</b><br />\n"
	textNotice = "\nDeprecated: old {\"id\":0} in /x.php on line 12\n"
)

func TestJSON(t *testing.T) {
	var many strings.Builder
	for i := range 50 {
		fmt.Fprintf(&many, `"k%d":0,`, i)
	}
	for in, want := range map[string]string{
		` {"id": 9007199254740993}` + "\n":          `{"id": 9007199254740993}`,
		utf8BOM + `{"id":7}`:                        `{"id":7}`,
		htmlNotice + textNotice + `{"id":7}`:        `{"id":7}`,
		textNotice + `1` + htmlNotice:               `1`,
		"{\"t\":\"caf\xe9\"}":                       `{"t":"café"}`,
		`{"id":1,"x":"\\","i\u0064":2}`:             `{"x":"\\","i\u0064":2}`,
		`{"a":{"b":1,"b":2}, "a":[{"c":1,"c":{}}]}`: `{"a":[{"c":{}}]}`,
		`{"id":1,` + many.String() + `"id":2}`:      `{` + many.String() + `"id":2}`,
	} {
		equal(t, string(must(bodyOf("text/html", in).JSON())), want)
	}
	deepest := strings.Repeat("[", maxDepth) + strings.Repeat("]", maxDepth)
	must(bodyOf("", deepest).JSON())
	for in, want := range map[string]error{
		`{"id":12`:                             ErrCutOff,
		textNotice + `{"a":{"id":1}`:           ErrCutOff,
		`Warning: x {"id":7} {"id":1}`:         ErrInvalid,
		`{"id":7} {"id":1}`:                    ErrInvalid,
		strings.Repeat(textNotice, 9999) + "1": ErrInvalid,
		`<p>{"id":7}`:                          ErrInvalid,
		`{"password":hunter2}`:                 ErrInvalid,
		"[" + deepest + "]":                    ErrTooLarge,
		strings.Repeat("[", 1<<20):             ErrTooLarge,
	} {
		if _, err := bodyOf("", in).JSON(); !errors.Is(err, want) || strings.Contains(err.Error(), "'h'") {
			t.Errorf("%.40q: got %v, want %v", in, err, want)
		}
	}
}

// FuzzJSON checks that gjson, for which the first duplicate wins, reads the
// cleaned text as encoding/json, for which the last does, reads the original.
func FuzzJSON(f *testing.F) {
	f.Add(`{"a":{"b":1,"b":[{}]},"\u0061":"\\\"","c":":"}`)
	f.Add(htmlNotice + `[1]`)
	f.Fuzz(func(t *testing.T, in string) {
		clean, err := bodyOf("", in).JSON()
		if err != nil {
			return
		}
		if !json.Valid(clean) || !utf8.Valid(clean) {
			t.Fatalf("%q became %q", in, clean)
		}
		var want any
		// The two differ on half of a surrogate pair.
		if json.Unmarshal([]byte(in), &want) == nil && utf8.ValidString(in) && !strings.Contains(strings.ToLower(in), `\ud`) {
			equal(t, gjson.ParseBytes(clean).Value(), want)
		}
	})
}

// FuzzViews checks that any input gives a value or one of the package's errors.
func FuzzViews(f *testing.F) {
	f.Add([]byte(multicall), "")
	f.Add([]byte(`query($a:Int=1){...F} fragment F on Q{a(b:[$a]){...F}}`), "")
	f.Add(compressed("br", []byte("<tr><td>x")), "br")
	f.Add(compressed("gzip", []byte(`[{"query":"{a}"}]`)), "gzip")
	f.Fuzz(func(t *testing.T, data []byte, encoding string) {
		b := NewBody(http.Header{"Content-Type": {"application/graphql"}, "Content-Encoding": {encoding}}, data, 1<<16)
		for _, err := range []error{errorOf(b.XMLRPC()), errorOf(b.HTML()), errorOf(b.GraphQL())} {
			if err != nil && !errors.Is(err, ErrInvalid) && !errors.Is(err, ErrCutOff) && !errors.Is(err, ErrTooLarge) {
				t.Error(err)
			}
		}
		if text, _ := b.Text(); !utf8.ValidString(text) {
			t.Errorf("%q is not UTF-8", text)
		}
	})
}

func BenchmarkSmallJSON(b *testing.B) {
	h := labelled("application/json")
	data := []byte(`{"data":{"id":7,"title":"Hello","status":"live","tags":["a","b"],"body":"` + strings.Repeat("text ", 180) + `"}}`)
	b.Run("recorded", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			r := NewRecorder(h, 0)
			must(r.Write(data))
			r.End(nil)
			must(r.Body().JSON())
		}
	})
	b.Run("json.Valid alone", func(b *testing.B) {
		for b.Loop() {
			json.Valid(data)
		}
	})
}
