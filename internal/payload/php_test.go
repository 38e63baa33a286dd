package payload

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/sidehook/sidehook/test/harness"
)

type phpRequest struct{ Query, Cookie, Type, Body string }

type phpView struct{ Get, Post, Request, Cookie, Files string }

const urlencoded = "application/x-www-form-urlencoded"

// dump spells a form with its order, nesting and raw bytes.
func dump(f *Form) string {
	escape := func(s string) string { return strings.ReplaceAll(url.QueryEscape(s), "+", "%20") }
	var spell func(n *node) string
	spell = func(n *node) string {
		if n.err != nil {
			return "!" + n.err.Error()
		}
		if n.items == nil {
			return escape(n.text)
		}
		var items []string
		for _, key := range n.keys {
			items = append(items, escape(key)+":"+spell(n.items[key]))
		}
		return "{" + strings.Join(items, ",") + "}"
	}
	return spell(f.root)
}

func ourView(r phpRequest) phpView {
	h := http.Header{"Content-Type": {r.Type}, "Cookie": {r.Cookie}}
	body := NewBody(h, []byte(r.Body), 0)
	query, _ := ParseQuery(r.Query)
	form, _ := body.Form()
	files, _ := body.Files()
	var lines []string
	for _, f := range files {
		lines = append(lines, fmt.Sprint(f.Field, " ", f.Name, " ", f.Type, " ", f.Size))
	}
	return phpView{dump(query), dump(form), dump(Merge(query, form)), dump(Cookies(h)), strings.Join(lines, "\n")}
}

func TestAgreesWithPHP(t *testing.T) {
	root, err := filepath.Abs("testdata")
	if err != nil {
		t.Fatal(err)
	}
	site := harness.StartPHP(t, harness.PHP{Root: root, INI: []string{"request_order=GP", "display_errors=0"}})
	compare := func(t *testing.T, r phpRequest) {
		t.Helper()
		reply := harness.Send(t, "POST", site+"/echo.php?"+r.Query, r.Body, "Content-Type: "+r.Type, "Cookie: "+r.Cookie)
		var want phpView
		if err := json.Unmarshal([]byte(reply.Body), &want); err != nil {
			t.Fatalf("%#v: PHP answered %q", r, reply.Body)
		}
		if diff := cmp.Diff(want, ourView(r)); diff != "" {
			t.Fatalf("%#v\n(-PHP +ours)\n%s", r, diff)
		}
	}
	t.Run("known quirks", func(t *testing.T) {
		for _, fields := range quirkyFields {
			compare(t, phpRequest{fields, strings.ReplaceAll(fields, "&", "; "), urlencoded, fields})
		}
		compare(t, phpRequest{Query: "do=edit&a[x]=1&a[y]=1", Type: "Application/X-WWW-Form-URLencoded,x", Body: "do[save]=&a[y]=2"})
		compare(t, phpRequest{Type: "text/plain", Body: "a=1"})
	})
	t.Run("random forms", func(t *testing.T) {
		random := rand.New(rand.NewPCG(1, 1))
		for range 600 {
			cookie := strings.ReplaceAll(randomFields(random), "&", "; ")
			compare(t, phpRequest{randomFields(random), strings.TrimSpace(cookie), urlencoded, randomFields(random)})
		}
	})
	t.Run("random multipart", func(t *testing.T) {
		random := rand.New(rand.NewPCG(2, 2))
		for range 900 {
			compare(t, randomMultipart(random))
		}
	})
}

var quirkyFields = []string{
	"a=1&a=2",
	"b[]=1&b%5B%5D=2",
	"w[5]=a&w[]=b&w[07]=c&w[]=d",
	"n[-5]=a&n[]=b",
	"m[9223372036854775807]=a&m[]=b&m[][x]=c",
	"a=1&a[x]=2&b[x]=1&b=2",
	"t[a]junk=1&u[a][b=2&v[a.b%20c[=3",
	"c.d=1&e+f=2&+g=3&h%00i=4&j[k.l]=5&[m]=6",
	"m=1;n=2&z=%zz&y=%2&x=a+b%20c",
	"a&b=&=c&&d==",
	"s[%20]=1&s[%20%20]=2&s[%09]=3",
	"latin=caf%E9",
	"d[x]=1&d" + strings.Repeat("[a]", phpMaxNesting) + "=kept",
	"d[x]=1&d" + strings.Repeat("[a]", phpMaxNesting+1) + "=dropped&e=1",
}

func pick(r *rand.Rand, from ...string) string { return from[r.IntN(len(from))] }

func repeat(n int, next func() string) string {
	var b strings.Builder
	for range n {
		b.WriteString(next())
	}
	return b.String()
}

func randomFields(r *rand.Rand) string {
	return repeat(r.IntN(8), func() string {
		name := pick(r, "a", "a", "b", "0", "") + repeat(r.IntN(4), func() string {
			return pick(r, "[]", "[]", "[a]", "[0]", "[3]", "[-2]", "[", "]", "%5B", ".", "+", "%20", "%00", "%", "%e9", "1")
		})
		return name + pick(r, "=", "=", "=", "") + pick(r, "", "1", "2", "x+y", "%41%4", "=", "%00") + pick(r, "&", "&", "&&")
	})
}

func randomMultipart(r *rand.Rand) phpRequest {
	newline := func() string { return pick(r, "\r\n", "\r\n", "\r\n", "\n") }
	files := 0
	part := func() string {
		header := "Content-Disposition: form-data; " + pick(r, `name="a"`, `name="a"`, `name="b[]"`, `name=b[x]`, `NAME='c d'`,
			`name="e\"f\\g\h"`, `name="a"; name="z"`, `name= "a;b"`, `name ="no"`, `name=a b`, `name="%41"`, `name=="a"`, `name="open`,
			`x='; name="a"`, "\r\n name=\"folded\"", `name=""`)
		if r.IntN(4) == 0 {
			files++
			header = fmt.Sprintf(`content-disposition:form-data;name="f%d"; %s`, files,
				pick(r, `filename="a.png"`, `filename=""`, `filename="C:\dir\b.txt"`, `filename=../c`, `filename*=UTF-8''d`))
		}
		extra := pick(r, "", "", "Content-Type: image/png; x=1\r\n", "Content-Transfer-Encoding: quoted-printable\r\n", "Content-Disposition: form-data; name=second\r\n")
		if r.IntN(20) == 0 {
			header = "X-Other: 1"
		}
		content := repeat(r.IntN(4), func() string {
			return pick(r, "text", "=41", "\r\n", "\r", "\n", "--", "x--B", "\r\n--", "\r\n--Bx", "\r\n--B--\r\n", strings.Repeat("long", 2000))
		})
		return "--B" + pick(r, "", "", "", "", "", "", " ") + newline() + header + newline() + extra + newline() + content + newline()
	}
	return phpRequest{
		Type: "multipart/form-data" + pick(r, "; boundary=B", "; boundary=B", `;BOUNDARY="B"; a=b`, ", boundary=B,x", "; xboundaryx=B; boundary=C", ""),
		Body: pick(r, "", "preamble\r\n") + repeat(r.IntN(5), part) + pick(r, "--B--\r\n", "--B--\r\n", "--B--", "--", "", "tail"),
	}
}
