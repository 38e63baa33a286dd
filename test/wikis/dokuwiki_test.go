package wikis

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

type doku struct {
	*site
	wiki  *harness.DokuWiki
	admin *harness.Visitor
}

func serveDoku(t *testing.T, wiki *harness.DokuWiki, config string) *doku {
	var made []string
	read := map[string]int{}
	// DokuWiki appends a line to one of two change logs: time, address, kind, id.
	record := func(*testing.T) []string {
		for file, kinds := range map[string]map[string]string{
			"_dokuwiki.changes": {"C": "content.created", "E": "content.updated", "R": "content.updated", "D": "content.deleted"},
			"_media.changes":    {"C": "media.uploaded", "E": "media.uploaded", "R": "media.uploaded", "D": "media.deleted"},
		} {
			text, _ := os.ReadFile(filepath.Join(wiki.Data, "meta", file))
			for line := range strings.Lines(string(text[read[file]:])) {
				fields := strings.Split(line, "\t")
				made = append(made, kinds[fields[2]]+" "+fields[3])
			}
			read[file] = len(text)
		}
		return made
	}
	d := &doku{site: serve(t, "upstream: "+wiki.Upstream+"\npresets: [dokuwiki]\n"+config, record), wiki: wiki}
	d.admin = d.logIn(t)
	return d
}

func (d *doku) logIn(t *testing.T) *harness.Visitor {
	v := d.visitor()
	v.Form(t, "/doku.php?id=start&do=login", "#dw__login").Set("u=admin", "p="+harness.WikiPassword).Submit(t).Expect(t, 302)
	d.expect(t, "auth.login admin")
	return v
}

func (d *doku) editor(t *testing.T, id string) *harness.Form {
	t.Helper()
	return d.admin.Form(t, "/doku.php?do=edit&id="+url.QueryEscape(id), "#dw__editform")
}

func (d *doku) save(t *testing.T, id, text string) {
	t.Helper()
	d.editor(t, id).Set("wikitext="+text, "do[save]=1").Submit(t).Expect(t, 302)
}

func (d *doku) token(t *testing.T) string { return d.editor(t, "scratch").Value("sectok") }

func TestDokuWiki(t *testing.T) {
	t.Parallel()
	wiki := harness.StartDokuWiki(t)
	receiver := harness.NewReceiver(t)
	d := serveDoku(t, wiki, fmt.Sprintf("lookup: {username: %s, password: %s}\n", harness.WikiLookupUser, harness.WikiLookupPassword)+receiver.Config())
	t.Run("logins", d.logins)
	t.Run("saves", d.saves)
	t.Run("not writes", d.notWrites)
	t.Run("sections", d.sections)
	t.Run("media", d.media)
	t.Run("media without scripts", d.mediaForms)
	t.Run("XML-RPC", d.xmlrpc)
	t.Run("short URLs", d.shortURLs)
	t.Run("delivered and complete", func(t *testing.T) {
		receiver.WaitFor(t, d.Events(t))
		for _, e := range d.Events(t) {
			if incomplete(e) {
				t.Errorf("incomplete: %s", e.JSON)
			}
		}
	})
	t.Run("check", func(t *testing.T) {
		d.CLI(t, "check", "--probe")
		other := harness.New(t)
		other.Configure(t, "upstream: "+wiki.Upstream+"\npresets: [dokuwiki]\nlookup: {username: sidehook, password: wrong}")
		if result := harness.Run(t, other.Command(t, "check", "--probe")); result.Code == 0 {
			t.Errorf("wrong credentials passed: %s", result.Stdout)
		}
	})
	t.Run("without credentials", func(t *testing.T) { serveDoku(t, wiki, "").withoutCredentials(t) })
	t.Run("init", func(t *testing.T) { checkInit(t, wiki.Upstream, "dokuwiki") })
}

func (d *doku) logins(t *testing.T) {
	v := d.visitor()
	v.Form(t, "/doku.php?do=login", "#dw__login").Set("u=admin", "p="+wrongPassword).Submit(t).Expect(t, 403)
	d.expect(t, "auth.login_failed admin")
	v.Get(t, "/doku.php?do=logout").Expect(t, 200)
	forged := "Cookie: DWforged=" + base64.StdEncoding.EncodeToString([]byte("admin")) + "%7C0%7Cx"
	v.Send(t, "GET", "/doku.php?do=logout", "", forged).Expect(t, 200)
	d.visitor().Send(t, "GET", "/doku.php?id=start", "", basicAuth)
	d.expect(t)

	v.Get(t, "/doku.php?id=anywhere&u=admin&p="+harness.WikiPassword)
	d.expect(t, "auth.login admin")
	v.Get(t, "/doku.php?do=logout&sectok=wrong").Expect(t, 200)
	d.expect(t)
	v.Get(t, v.Find(t, "/doku.php", `a[href*="do=logout"]`).AttrOr("href", "")).Expect(t, 302)
	d.expect(t, "auth.logout admin")
}

var basicAuth = "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte("admin:"+harness.WikiPassword))

func (d *doku) saves(t *testing.T) {
	d.editor(t, "Team:Meeting Notes").Set("wikitext=one\r\ntwo", "summary=first <b>", "do[save]=1").Submit(t).Expect(t, 302)
	has(t, d.expect(t, "content.created team:meeting_notes")[0],
		"actor=admin", "summary=first <b>", "url="+d.URL+"/doku.php?id=team:meeting_notes")
	d.editor(t, "team:meeting_notes").Set("do[save]=1").Submit(t).Expect(t, 302)
	d.expect(t)

	// A script need not send the id as stored, nor an honest date and checksum.
	d.editor(t, "team:meeting_notes").Set("id=Team;Méeting Notes", "date=", "wikitext=three", "do[S-ave]=1").Submit(t).Expect(t, 302)
	has(t, d.expect(t, "content.updated team:meeting_notes")[0], "changes.text.changed=true")
	d.editor(t, "team:meeting_notes").Set("wikitext=four", "do[preview]=1").Submit(t, "X-DokuWiki-Do: save").Expect(t, 302)
	d.expect(t, "content.updated team:meeting_notes")
	d.save(t, "team:meeting_notes", " \r\n")
	d.expect(t, "content.deleted team:meeting_notes")
	d.save(t, "never:existed", "")
	d.expect(t)

	d.save(t, "private:plans", "secret plans")
	d.save(t, "private:plans", "better plans")
	d.expect(t, "content.created private:plans", "content.updated private:plans")

	harness.WriteFile(t, filepath.Join(d.wiki.Data, "attic/private/plans.1000000000.txt"), "old plans")
	d.admin.Get(t, "/doku.php?id=private:plans&do=revert&rev=1000000000&sectok="+d.token(t)).Expect(t, 302)
	d.expect(t, "content.updated private:plans")
}

func (d *doku) notWrites(t *testing.T) {
	d.save(t, "quiet", "text")
	d.expect(t, "content.created quiet")
	form := d.editor(t, "quiet").Set("wikitext=changed")
	form.Set("do[preview]=1").Submit(t).Expect(t, 200)
	form.Set("do[cancel]=1").Submit(t).Expect(t, 302)
	form.Set("do[cancel]=1", "do[save]=1").Submit(t).Expect(t, 302)
	form.Set("do[save]=1").Submit(t, "X-DokuWiki-Do: cancel").Expect(t, 302)
	form.Set("do[save]=1", "sectok=wrong").Submit(t).Expect(t, 200)
	form.Set("do[save]=1", "date=1").Submit(t).Expect(t, 200) // a conflict
	d.visitor().NewForm("/doku.php").Set("id=quiet", "wikitext=x", "do[save]=1").Submit(t).Expect(t, 200)
	d.admin.NewForm("/lib/exe/ajax.php").Set("call=lock", "id=quiet", "wikitext=draft", "sectok="+form.Value("sectok")).Submit(t).Expect(t, 200)
	form.Set("do[cancel]=1").Submit(t)
	d.admin.Get(t, "/doku.php?id=quiet").Expect(t, 200)
	d.expect(t)
}

func (d *doku) sections(t *testing.T) { d.editSections(t, "manual") }

func (d *doku) editSections(t *testing.T, id string) {
	d.save(t, id, "=== A ===\r\na\r\n=== B ===\r\nb\r\n")
	d.expect(t, "content.created "+id)
	section := d.admin.Form(t, "/doku.php?do=edit&range=13-&id="+id, "#dw__editform").Set("do[save]=1")
	section.Submit(t).Expect(t, 302)
	d.expect(t)
	section.Set("wikitext=").Submit(t).Expect(t, 302)
	d.expect(t, "content.updated "+id)
}

func (d *doku) upload(t *testing.T, v *harness.Visitor, query, content string) {
	v.Send(t, "POST", "/lib/exe/ajax.php?call=mediaupload&sectok="+d.token(t)+"&"+query, content,
		"Content-Type: application/octet-stream").Expect(t, 200)
}

func (d *doku) deleteMedia(t *testing.T, v *harness.Visitor, id string, more ...string) {
	v.NewForm("/doku.php?id=start").Set("do=media", "delete="+id, "sectok="+d.token(t)).Set(more...).Submit(t).Expect(t, 200)
}

func (d *doku) media(t *testing.T) {
	d.upload(t, d.admin, "ns=&qqfile=My+Logo.PNG", picture(4))
	has(t, d.expect(t, "media.uploaded my_logo.png")[0], "id=my_logo.png", "actor=admin")
	d.upload(t, d.admin, "ns=Team&qqfile=huge.png", hugePicture())
	d.expect(t, "media.uploaded team:huge.png")
	d.upload(t, d.admin, "ns=&qqfile=my_logo.png", picture(5)) // it exists
	d.upload(t, d.admin, "ns=&qqfile=run.exe", "MZ")
	d.upload(t, d.visitor(), "ns=&qqfile=theirs.png", picture(4))
	d.expect(t)

	d.deleteMedia(t, d.admin, "my_logo.png", "sectok=wrong", "msg1=Deleted")
	d.deleteMedia(t, d.visitor(), "my_logo.png", "msg1=Deleted")
	d.deleteMedia(t, d.admin, "missing.png")
	d.expect(t)
	d.deleteMedia(t, d.admin, "My_Logo.png")
	d.expect(t, "media.deleted my_logo.png")
	d.admin.Get(t, "/lib/exe/mediamanager.php?delete=team:huge.png&sectok="+d.token(t)).Expect(t, 302)
	d.expect(t, "media.deleted team:huge.png")
}

func (d *doku) mediaForms(t *testing.T) {
	form := d.admin.Form(t, "/lib/exe/mediamanager.php?ns=docs", "#dw__upload")
	form.File("upload", "Chart.png", picture(4)).Submit(t).Expect(t, 200)
	d.expect(t, "media.uploaded docs:chart.png")
	form.File("upload", "Chart.png", picture(5)).Submit(t).Expect(t, 200)
	d.expect(t)
	form.Set("ow=1").File("upload", "Chart.png", picture(5)).Submit(t).Expect(t, 200)
	d.expect(t, "media.uploaded docs:chart.png")
	d.admin.Form(t, "/doku.php?do=media&tab_files=upload&ns=docs", "#dw__upload").Set("mediaid=other").File("upload", "a.png", picture(4)).Submit(t)
	d.expect(t, "media.uploaded docs:other.png")

	harness.WriteFile(t, filepath.Join(d.wiki.Data, "media_attic/docs/chart.1000000000.png"), picture(6))
	d.admin.NewForm("/doku.php?do=media").Set("mediado=restore", "image=docs:chart.png", "rev=1000000000", "sectok="+d.token(t)).Submit(t)
	d.expect(t, "media.uploaded docs:chart.png")
}

// call sends parameters as text, or as they are if they are XML.
func call(t *testing.T, v *harness.Visitor, method string, params ...string) {
	body := `<?xml version="1.0"?><methodCall><methodName>` + method + "</methodName><params>"
	for _, p := range params {
		if !strings.HasPrefix(p, "<") {
			p = "<string>" + p + "</string>"
		}
		body += "<param><value>" + p + "</value></param>"
	}
	v.Send(t, "POST", "/lib/exe/xmlrpc.php", body+"</params></methodCall>", "Content-Type: text/xml")
}

func (d *doku) xmlrpc(t *testing.T) {
	const options = "<struct><member><name>sum</name><value>by script</value></member></struct>"
	file := "<base64>" + base64.StdEncoding.EncodeToString([]byte(picture(4))) + "</base64>"
	v := d.visitor()
	call(t, v, "wiki.putPage", "api", "text", options)
	call(t, v, "wiki.putAttachment", "api.png", file, options)
	d.expect(t)
	call(t, v, "dokuwiki.login", "admin", wrongPassword)
	d.expect(t, "auth.login_failed admin")
	call(t, v, "dokuwiki.login", "admin", harness.WikiPassword)
	d.expect(t, "auth.login admin")

	call(t, v, "wiki.putPage", "API Page", "text", options)
	has(t, d.expect(t, "content.created api_page")[0], "actor=admin", "summary=by script")
	call(t, v, "wiki.putPage", "api_page", "text", options)
	call(t, v, "wiki.getPage", "api_page")
	d.expect(t)
	call(t, v, "dokuwiki.appendPage", "api_page", " more", options)
	d.expect(t, "content.updated api_page")
	call(t, v, "wiki.putPage", "empty", "", options)
	call(t, v, "system.multicall", `<array><data><value><struct><member><name>methodName</name><value>wiki.putPage</value></member>
		<member><name>params</name><value><array><data><value>batched</value><value>text</value></data></array></value></member>
		</struct></value></data></array>`)
	d.expect(t)
	call(t, v, "wiki.putPage", "api_page", "", options)
	call(t, v, "wiki.putAttachment", "API.png", file, options)
	d.expect(t, "content.deleted api_page", "media.uploaded api.png")
	call(t, v, "wiki.deleteAttachment", "api.png")
	call(t, v, "wiki.deleteAttachment", "api.png")
	d.expect(t, "media.deleted api.png")
	call(t, v, "dokuwiki.logoff")
	d.expect(t, "auth.logout admin")

	// The real cookie's name, with a value that only claims to be the admin's.
	site, _ := url.Parse(d.URL)
	for _, cookie := range d.admin.Client.Jar.Cookies(site) {
		if strings.HasPrefix(cookie.Name, "DW") {
			cookie.Value = "YWRtaW4%3D%7C0%7CeA"
			v.Client.Jar.SetCookies(site, []*http.Cookie{cookie})
		}
	}
	call(t, v, "dokuwiki.logoff")
	d.expect(t)
}

func (d *doku) shortURLs(t *testing.T) {
	d.wiki.Configure(t, "$conf['userewrite'] = 2; $conf['useslash'] = 1; $conf['send404'] = 1;")
	defer d.wiki.Configure(t, "")
	for _, step := range [][2]string{{"one", "content.created"}, {"two", "content.updated"}, {"", "content.deleted"}} {
		d.admin.Form(t, "/doku.php/short/path?do=edit", "#dw__editform").Set("wikitext="+step[0], "do[save]=1").Submit(t).Expect(t, 302)
		d.expect(t, step[1]+" short:path")
	}
	d.visitor().NewForm("/doku.php/missing").Set("u=admin", "p="+wrongPassword).Submit(t)
	d.expect(t, "auth.login_failed admin")
}

// withoutCredentials works where look-ups are forbidden, which must not pass for missing.
func (d *doku) withoutCredentials(t *testing.T) {
	d.editSections(t, "private:blind")
	d.visitor().NewForm("/doku.php").Set("do=revert", "id=private:blind", "rev=1").Submit(t).Expect(t, 302)
	d.expect(t)
	d.editor(t, "private:blind").Set("wikitext=x", "do[save]=1", "sectok=wrong").Submit(t, "Cookie: do=cancel")
	d.expect(t)
	d.admin.NewForm("/doku.php").Set("do=revert", "id=private:blind", "rev=1", "sectok=wrong").Submit(t).Expect(t, 302)
	d.expect(t, "sidehook.outcome_unknown")
	d.save(t, "private:blind", "")
	if e := d.expect(t, "content.deleted private:blind")[0]; !incomplete(e) {
		t.Errorf("not marked incomplete: %s", e.JSON)
	}
	d.upload(t, d.admin, "ns=private&qqfile=a.png", picture(4))
	d.deleteMedia(t, d.admin, "private:a.png", "sectok=wrong", "msg1=Deleted")
	d.expect(t, "media.uploaded private:a.png")
	d.deleteMedia(t, d.admin, "private:a.png")
	d.expect(t, "media.deleted private:a.png")
}
