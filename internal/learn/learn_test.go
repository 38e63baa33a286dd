package learn

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/internal/har"
	"github.com/sidehook/sidehook/internal/payload"
	"github.com/sidehook/sidehook/internal/rulecase"
	"github.com/sidehook/sidehook/rules"
)

// exchange reads "METHOD TARGET [BODY] => STATUS [Header:value...] [BODY]".
func exchange(line string) har.Entry {
	request, response, _ := strings.Cut(line, " => ")
	sent := append(strings.SplitN(request, " ", 3), "")
	x := har.Entry{Method: sent[0], Target: sent[1], Host: "cms.test", Header: label(sent[2], "application/x-www-form-urlencoded")}
	x.Body = payload.NewBody(x.Header, []byte(sent[2]), 0)

	status, rest, _ := strings.Cut(response, " ")
	x.Status, _ = strconv.Atoi(status)
	x.ResponseHeader = http.Header{}
	for strings.HasPrefix(rest, "Location:") || strings.HasPrefix(rest, "Set-Cookie:") {
		var header string
		header, rest, _ = strings.Cut(rest, " ")
		name, value, _ := strings.Cut(header, ":")
		x.ResponseHeader.Add(name, value)
	}
	x.ResponseHeader["Content-Type"] = label(rest, "text/html")["Content-Type"]
	x.ResponseBody = payload.NewBody(x.ResponseHeader, []byte(rest), 0)
	return x
}

func label(body, otherwise string) http.Header {
	switch {
	case strings.HasPrefix(body, "{"):
		otherwise = "application/json"
	case strings.HasPrefix(body, "--B"):
		otherwise = "multipart/form-data; boundary=B"
	}
	return http.Header{"Content-Type": {otherwise}}
}

func draft(lines ...string) Draft {
	var l Learner
	for _, line := range lines {
		l.Add(exchange(line))
	}
	return l.Draft()
}

func compile(t *testing.T, text string) *rules.Set {
	t.Helper()
	set, err := rules.Parse("learned.yaml", []byte(text), rules.Options{})
	if err != nil {
		t.Fatalf("%v\n%s", err, text)
	}
	return set
}

func eventsOf(t *testing.T, set *rules.Set, line string) string {
	var got []string
	for _, report := range rulecase.Replay(t.Context(), set, []har.Entry{exchange(line)}) {
		for _, e := range report.Events {
			got = append(got, e.Type+" "+string(e.Data))
		}
		for _, u := range report.Unknown {
			got = append(got, "unknown: "+u.Reason)
		}
	}
	return strings.Join(got, "; ")
}

func upload(name string) string {
	return "--B\r\nContent-Disposition: form-data; name=\"pic\"; filename=\"" + name + "\"\r\n\r\ndata\r\n--B--"
}

// In what is taught, users' values hold "xyzzy".
var applications = map[string]struct {
	taught []string
	later  map[string]string // exchange: events
}{
	"JSON API": {
		taught: []string{
			`POST /api/session {"email":"xyzzy@example.com","password":"xyzzy"} => 200 {"token":"xyzzy","user":{"id":3}}`,
			`GET /api/articles => 200 {"data":[]}`,
			`POST /api/articles {"title":"xyzzy","api_key":"xyzzy"} => 201 {"data":{"author":{"id":3},"id":7,"title":"xyzzy"}}`,
			`PATCH /api/articles/7 {"body":"xyzzy"} => 200 {"data":{"id":7,"title":"xyzzy"}}`,
			`POST /api/articles/7/publish => 200 {"data":{"id":7}}`,
			`POST /api/articles/7/comments {"text":"xyzzy"} => 201 Location:/api/comments/01ARZ3NDEKTSV4RRFFQ69G5FAV`,
			`DELETE /api/articles/7 => 204`,
			`PUT /api/pages/xyzzy {"body":"xyzzy"} => 204`,
			`POST /api/users {"username":"xyzzy","password":"xyzzy"} => 201 {"id":4,"username":"xyzzy"}`,
			`POST /api/assets ` + upload("xyzzy.png") + ` => 201 {"id":"9f8b7c6d5e4f3a2b1c0d9e8f"}`,
			`POST /api/search {"q":"xyzzy"} => 200 {"id":1}`,
			`DELETE /api/session => 204`,
		},
		later: map[string]string{
			`POST /api/session {"email":"b@example.com","password":"x"} => 200 {"token":"t"}`:           `auth.login {"username":"b@example.com"}`,
			`POST /api/session {"email":"b@example.com","password":"x"} => 200 {"message":"no"}`:        ``,
			`POST /api/articles {"title":"a"} => 201 {"data":{"id":9007199254740993,"title":"A"}}`:      `content.created {"id":9007199254740993,"title":"A"}`,
			`POST /api/articles {} => 422 {"message":"no"}`:                                             ``,
			`PATCH /api/articles/8 {} => 200 {"data":{"id":8,"title":"B"}}`:                             `content.updated {"id":8,"title":"B"}`,
			`POST /api/articles/8/publish => 200 {}`:                                                    `content.published {"id":8}`,
			`POST /api/articles/8/comments {} => 201 Location:/api/comments/01BX5ZZKBKACTAV9WEVGEMMVRY`: `comment.created {"id":"01BX5ZZKBKACTAV9WEVGEMMVRY"}`,
			`DELETE /api/articles/8 => 204`:                                                             `content.deleted {"id":8}`,
			`PUT /api/pages/about {} => 204`:                                                            `content.updated {"id":"about","title":"about"}`,
			`POST /api/users {"username":"bo","password":"x"} => 201 {"id":5,"username":"bo"}`:          `user.created {"id":5,"username":"bo"}`,
			`POST /api/assets ` + upload("b.png") + ` => 201 {"id":"a1"}`:                               `media.uploaded {"id":"a1","title":"b.png"}`,
			`POST /api/search {"q":"a"} => 200 {"id":1}`:                                                ``,
			`DELETE /api/session => 204`:                                                                `auth.logout {}`,
		},
	},
	"one script that redirects": {
		taught: []string{
			`GET /index.php?action=login => 200 Set-Cookie:SID=xyzzy <form><input name=who><input type=password name=word></form>`,
			`POST /index.php?action=login who=xyzzy&word=xyzzy => 302 Set-Cookie:SID=xyzzy2 Location:index.php`,
			`POST /index.php?module=news action=save&id=&headline=xyzzy&csrf=xyzzy => 302 Location:index.php?module=news&id=4`,
			`POST /index.php?module=news action=save&id=4&headline=xyzzy => 302 Location:index.php?module=news&id=4`,
			`POST /index.php?module=news action=save&id=4&headline= => 302 Location:index.php?module=news&id=4&err=xyzzy`,
			`POST /index.php?module=news action=save&id=4&delete=Delete => 302 Location:index.php?module=news`,
			`GET /index.php?action=remove&ids[]=4&ids[]=5 => 302 Location:index.php?msg=deleted`,
		},
		later: map[string]string{
			`POST /index.php?action=login who=ann&word=x => 302 Location:index.php`:                         `auth.login {"username":"ann"}`,
			`POST /index.php?action=login who=ann&word=x => 302 Location:index.php?action=login`:            ``,
			`POST /index.php?module=news action=save&id=&headline=A => 302 Location:index.php?id=5`:         `content.created {"id":5,"title":"A"}`,
			`POST /index.php?module=news action=save&id=5&headline=B => 302 Location:index.php?id=5`:        `content.updated {"id":5,"title":"B"}`,
			`POST /index.php?module=news action=save&id=5 => 302 Location:index.php?id=5&err=2`:             ``,
			`POST /index.php?module=news action=save&id=5 => 302 Location:index.php?action=login`:           ``,
			`POST /index.php?module=shop action=save&id=5 => 302 Location:index.php?id=5`:                   ``,
			`POST /index.php?module=news action=save&id=5&delete=Weg => 302 Location:index.php?module=news`: `content.deleted {"id":5}`,
			`GET /index.php?action=remove&ids[]=1&ids[]=2 => 302 Location:index.php?msg=deleted`:            `content.deleted {"id":1}; content.deleted {"id":2}`,
			`GET /index.php?action=remove&ids[]=1 => 302 Location:index.php?msg=denied`:                     ``,
		},
	},
	"pretty URLs and a method field": {
		taught: []string{
			`POST /admin/entries title=xyzzy => 302 Location:/admin/entries/12/edit`,
			`POST /admin/entries/12 _method=PUT&title=xyzzy => 302 Location:/admin/entries/12/edit`,
			`POST /admin/entries/12 _method=DELETE => 302 Location:/admin/entries`,
		},
		later: map[string]string{
			`POST /admin/entries title=A => 302 Location:/admin/entries/13/edit`:         `content.created {"id":13,"title":"A"}`,
			`POST /admin/entries title=A => 302 Location:/login`:                         ``,
			`POST /admin/entries/13 _method=PUT&title=B => 302 Location:/admin/entries/`: `content.updated {"id":13,"title":"B"}`,
			`POST /admin/entries/13 _method=DELETE => 302 Location:/admin/entries`:       `content.deleted {"id":13}`,
		},
	},
	"pages known by name, recorded without cookies": {
		taught: []string{
			`POST /login.php name=xyzzy&pass=xyzzy => 302 Location:/view.php?x=1`,
			`POST /w.php?title=Xyzzy_page&action=submit text=xyzzy => 302 Location:/wiki/Xyzzy_page`,
			`GET /wiki/Start?do=logout => 302 Location:/wiki/Start`,
		},
		later: map[string]string{
			`POST /login.php name=ann&pass=x => 302 Location:/`:                      `auth.login {"username":"ann"}`,
			`POST /login.php name=ann&pass=x => 302 Location:/login.php?again=1`:     ``,
			`POST /w.php?title=Menu&action=submit text=a => 302 Location:/wiki/Menu`: `content.updated {"id":"Menu","title":"Menu"}`,
			`GET /wiki/Menu?do=logout => 302 Location:/wiki/Menu`:                    `auth.logout {}`,
		},
	},
	"everything is 200": {
		taught: []string{
			`POST /ajax.php {"cmd":"savePage","id":3,"name":"xyzzy"} => 200 {"status":"ok"}`,
			`POST /ajax.php {"cmd":"getPage","id":3} => 200 {"status":"ok"}`,
			`POST /edit.cgi op=update&id=3 => 200 <html><p class="alert alert-success">Saved xyzzy</p></html>`,
			`POST /del.cgi id=3 => 200 OK`,
			`POST /graphql {"query":"mutation{createPost(input:{title:\"xyzzy\"}){id}}"} => 200 {"data":{"createPost":{"id":"5"}}}`,
			`POST /graphql {"query":"{posts{id}}"} => 200 {"data":{"posts":[]}}`,
		},
		later: map[string]string{
			`POST /ajax.php {"cmd":"savePage","id":4,"name":"A"} => 200 {"status":"ok"}`:                 `content.updated {"id":4,"title":"A"}`,
			`POST /ajax.php {"cmd":"savePage","id":4,"name":"A"} => 200 {"status":"locked"}`:             ``,
			`POST /ajax.php {"cmd":"getPage","id":4} => 200 {"status":"ok"}`:                             ``,
			`POST /edit.cgi op=update&id=4 => 200 <html><p class="alert-success">Gespeichert</p></html>`: `content.updated {"id":4}`,
			`POST /edit.cgi op=update&id=4 => 200 <html><p>Please log in first.</p></html>`:              ``,
			`POST /del.cgi id=4 => 200 OK`: `content.deleted {"id":4}`,
			`POST /del.cgi id=4 => 200 No`: ``,
			`POST /graphql {"query":"mutation{createPost(input:{title:\"A\"}){id}}"} => 200 {"data":{"createPost":{"id":"6"}}}`: `content.created {"id":"6","title":"A"}`,
			`POST /graphql {"query":"mutation{createPost(input:{title:\"A\"}){id}}"} => 200 {"errors":[{}]}`:                    ``,
			`POST /graphql {"query":"{posts{id}}"} => 200 {"data":{}}`:                                                          ``,
		},
	},
}

func TestLearnedRulesWorkUnedited(t *testing.T) {
	for name, app := range applications {
		t.Run(name, func(t *testing.T) {
			text := draft(app.taught...).YAML
			t.Log("\n" + text)
			if strings.Contains(text, "xyzzy") || strings.Contains(text, "api_key") || strings.Contains(text, "csrf") {
				t.Error("a value or a secret field was printed")
			}
			set := compile(t, text)
			for line, want := range app.later {
				if got := eventsOf(t, set, line); got != want {
					t.Errorf("%s\n got %s\nwant %s", line, got, want)
				}
			}
		})
	}
}

func TestSaysWhatItLeftOutAndWhereItIsUnsure(t *testing.T) {
	d := draft(
		`POST /ajax.php action=heartbeat => 200 {}`,
		`POST /ajax.php action=frobnicate => 200 {}`,
		`POST /admin/delete.php id=1 => 403`,
		`POST /admin/save.php id=1 => 200 <html><p>Some page or other.</p></html>`,
	)
	want := []string{
		"POST /ajax.php (heartbeat), 1 time: it looks like a read or a background call",
		"POST /ajax.php (frobnicate), 1 time: nothing says what it does",
		"POST /admin/delete.php, 1 time: it was never seen to succeed",
	}
	if d.Rules != 1 || !slices.Equal(d.LeftOut, want) || !strings.Contains(d.YAML, "Unsure: only the status shows success") {
		t.Errorf("got\n%s", d.YAML)
	}
	compile(t, draft().YAML)
}

// Chromium lets go of a page's body once the user moves on, and lists the
// redirects that only send a request again.
func TestABrowsersExport(t *testing.T) {
	entry := func(scheme string, status int, location string) string {
		return fmt.Sprintf(`{"request": {"method": "POST", "url": "%s://cms.test/save.php", "httpVersion": "http/2.0", "bodySize": 12,
			"headers": [{"name": ":authority", "value": "cms.test"}, {"name": "content-type", "value": "application/x-www-form-urlencoded"}],
			"postData": {"mimeType": "application/x-www-form-urlencoded", "params": [{"name": "id", "value": "4"}, {"name": "title", "value": "a"}]}},
			"response": {"status": %d, "redirectURL": %q, "headers": [], "content": {"size": 5120, "mimeType": "text/html"}, "_error": null}}`,
			scheme, status, location)
	}
	entries, err := har.Parse([]byte(`{"log": {"entries": [` + strings.Join([]string{
		entry("http", 307, "https://cms.test/save.php"), entry("https", 0, ""), entry("https", 200, ""), entry("https", 302, "/list.php"),
	}, ",") + `]}}`))
	if err != nil {
		t.Fatal(err)
	}
	d, _ := FromHAR(entries, "")
	set := compile(t, d.YAML)
	for response, want := range map[string]string{
		"302 Location:/list.php":                  `content.updated {"id":5,"title":"b"}`,
		"200 <html><p>The form again.</p></html>": "",
		"307 Location:https://cms.test/save.php":  "",
	} {
		if got := eventsOf(t, set, "POST /save.php id=5&title=b => "+response); got != want {
			t.Errorf("%s gives %q, want %q, with\n%s", response, got, want, d.YAML)
		}
	}
}

func TestMemoryIsBounded(t *testing.T) {
	var l Learner
	for i := range maxGroups + 3 {
		l.Add(exchange("POST /page/save id=1 => 204"))
		l.Add(exchange(fmt.Sprintf("POST /save action=a_%d => 204", i)))
	}
	if d := l.Draft(); len(l.groups[0].samples) != maxSamples || !strings.Contains(d.YAML, "4 more writes: past the limit") {
		t.Errorf("%d samples, left out %q", len(l.groups[0].samples), d.LeftOut[len(d.LeftOut)-1:])
	}
}

func TestHARHosts(t *testing.T) {
	at := func(host, line string) har.Entry { x := exchange(line); x.Host = host; return x }
	entries := []har.Entry{
		at("stats.test", "POST /collect a=1 => 204"), at("stats.test", "POST /collect a=2 => 204"),
		at("cms.test", "DELETE /posts/1 => 204"), at("cms.test", "PUT /posts/1 => 204"), at("other.test", "DELETE /notes/1 => 204"),
	}
	if d, err := FromHAR(entries, ""); err != nil || d.Host != "cms.test" || !slices.Equal(d.OtherHosts, []string{"other.test"}) {
		t.Errorf("got %+v, %v", d, err)
	}
	if d, err := FromHAR(entries, "Other.test"); err != nil || !strings.Contains(d.YAML, "/notes/") || d.Rules != 1 {
		t.Errorf("got %+v, %v", d, err)
	}
	if _, err := FromHAR(entries, "typo.test"); err == nil || !strings.Contains(err.Error(), "cms.test, other.test") {
		t.Errorf("got %v", err)
	}
}

// FuzzDraft checks that whatever the traffic, the rules compile.
func FuzzDraft(f *testing.F) {
	for _, app := range applications {
		f.Add(strings.Join(app.taught, "\t"))
	}
	f.Add(`POST /a{b}/*/save do[x'"]=1&do[*]=1&action=true&id={{.}}&route=/a'b/{{/1 => 302 Location:/x"{{.php`)
	f.Fuzz(func(t *testing.T, lines string) {
		compile(t, draft(where(strings.Split(lines, "\t"), func(line string) bool {
			request, _, _ := strings.Cut(line, " => ")
			return strings.Contains(request, " /")
		})...).YAML)
	})
}
