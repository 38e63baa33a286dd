package wikis

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

type mediaWiki struct {
	*site
	wiki      *harness.MediaWiki
	admin     *harness.Visitor
	token     string
	loginPage string
}

// Rows of recentchanges go when their page is deleted, so the record keeps what it has seen.
const changesAfter = `SELECT rc_id, rc_namespace, coalesce(rc_log_type || '/' || rc_log_action, rc_source), rc_title, rc_params
	FROM recentchanges WHERE rc_id > %s AND rc_source != 'mw.categorize' ORDER BY rc_id`

var moveTarget = regexp.MustCompile(`"4::target";s:\d+:"(.*?)";`)

func mediaWikiRecord(wiki *harness.MediaWiki) func(*testing.T) []string {
	var made []string
	last := "0"
	return func(t *testing.T) []string {
		for _, row := range wiki.SQL(t, fmt.Sprintf(changesAfter, last)) {
			f := strings.SplitN(row, " ", 5)
			last = f[0]
			name := strings.ReplaceAll(f[3], "_", " ")
			title := map[string]string{"1": "Talk:", "6": "File:"}[f[1]] + name
			switch kind, _, _ := strings.Cut(f[2], "/"); {
			case kind == "mw.new", f[2] == "delete/restore":
				made = append(made, "content.created "+title)
			case kind == "mw.edit":
				made = append(made, "content.updated "+title)
			case kind == "move":
				made = append(made, "content.moved "+title+" > "+moveTarget.FindStringSubmatch(f[4])[1])
			case kind == "upload":
				made = append(made, "media.uploaded "+name)
			case f[2] == "delete/delete" && f[1] != "6":
				made = append(made, "content.deleted "+title)
			case f[2] == "delete/delete" && wiki.SQL(t, "SELECT count(*) FROM image WHERE img_name = '"+f[3]+"'")[0] == "0":
				made = append(made, "media.deleted "+name)
			}
		}
		return made
	}
}

func serveMediaWiki(t *testing.T, wiki *harness.MediaWiki, loginPage, config string) *mediaWiki {
	m := &mediaWiki{site: serve(t, "upstream: "+wiki.Upstream+"\n"+config, mediaWikiRecord(wiki)), wiki: wiki, loginPage: "/index.php?title=" + loginPage}
	m.admin = m.logIn(t)
	m.token = apiToken(t, m.admin, "csrf")
	return m
}

func (m *mediaWiki) loginForm(t *testing.T, v *harness.Visitor) *harness.Form {
	return v.Form(t, m.loginPage, "form[name=userlogin]").Set("wpName=admin", "wpPassword="+harness.WikiPassword)
}

func (m *mediaWiki) logIn(t *testing.T) *harness.Visitor {
	v := m.visitor()
	m.loginForm(t, v).Submit(t).Expect(t, 302)
	m.expect(t, "auth.login Admin")
	return v
}

func apiToken(t *testing.T, v *harness.Visitor, kind string) string {
	return v.Get(t, "/api.php?action=query&meta=tokens&format=json&type="+kind).JSON("query.tokens." + kind + "token").Str
}

func (m *mediaWiki) apiForm(fields ...string) *harness.Form {
	return m.admin.NewForm("/api.php").Set("format=json", "token="+m.token).Set(fields...)
}

func (m *mediaWiki) api(t *testing.T, fields ...string) {
	t.Helper()
	m.apiForm(fields...).Submit(t).Expect(t, 200)
}

func (m *mediaWiki) create(t *testing.T, titles ...string) {
	t.Helper()
	for _, title := range titles {
		m.api(t, "action=edit", "title="+title, "text=About "+title)
		m.expect(t, "content.created "+title)
	}
}

// TestMediaWiki polls throughout, so every step also shows that the poll
// repeats nothing that the proxy reported.
func TestMediaWiki(t *testing.T) {
	t.Parallel()
	wiki := harness.StartMediaWiki(t)
	receiver := harness.NewReceiver(t)
	m := serveMediaWiki(t, wiki, "Special:UserLogin", "presets: [mediawiki]\npoll: {interval: 1s}\n"+receiver.Config())
	t.Run("logins", m.logins)
	t.Run("API logins", m.apiLogins)
	t.Run("saves", m.saves)
	t.Run("API edits", m.apiEdits)
	t.Run("rest.php", m.rest)
	t.Run("moves", m.moves)
	t.Run("deletes", m.deletes)
	t.Run("uploads", m.uploads)
	t.Run("API uploads", m.apiUploads)
	t.Run("poll", m.poll)
	t.Run("delivered and complete", func(t *testing.T) {
		receiver.WaitFor(t, m.Events(t))
		for _, e := range m.Events(t) {
			if incomplete(e) {
				t.Errorf("incomplete: %s", e.JSON)
			}
		}
	})
	t.Run("init", func(t *testing.T) { checkInit(t, wiki.Upstream, "mediawiki") })
	t.Run("private and in German", func(t *testing.T) { privateWiki(t, wiki) })
}

func (m *mediaWiki) logins(t *testing.T) {
	v := m.visitor()
	m.loginForm(t, v).Set("wpPassword="+wrongPassword).Submit(t).Expect(t, 200)
	m.expect(t, "auth.login_failed admin")
	v.NewForm("/index.php?title=Main_Page").Set("wpName=Admin", "wpPassword=x", "wpLoginToken=x").Submit(t)
	v.NewForm("/api.php").Set("action=logout", "format=json", `token=+\`).Submit(t, "Cookie: wikiUserName=Admin; wikiUserID=1")
	m.expect(t)

	v = m.logIn(t)
	logout := v.Form(t, "/index.php?title=Special:UserLogout", "#mw-content-text form")
	logout.Set("wpEditToken=wrong").Submit(t)
	m.expect(t)
	logout.Submit(t).Expect(t, 200)
	m.expect(t, "auth.logout Admin")
}

func (m *mediaWiki) apiLogins(t *testing.T) {
	for _, action := range [][]string{{"login", "lgname", "lgpassword", "lgtoken"}, {"clientlogin", "username", "password", "logintoken"}} {
		v := m.visitor()
		form := v.NewForm("/api.php").Set("format=json", "action="+action[0], action[1]+"=admin", "loginreturnurl="+m.URL)
		form.Set(action[2] + "=" + harness.WikiPassword).Submit(t) // it needs a token
		m.expect(t)
		form.Set(action[2]+"="+wrongPassword, action[3]+"="+apiToken(t, v, "login")).Submit(t)
		m.expect(t, "auth.login_failed admin")
		form.Set(action[2]+"="+harness.WikiPassword, action[3]+"="+apiToken(t, v, "login")).Submit(t)
		m.expect(t, "auth.login Admin")
		v.NewForm("/api.php?action=logout").Set("token=wrong").Submit(t)
		m.expect(t)
		v.NewForm("/api.php?action=logout").Set("token=" + apiToken(t, v, "csrf")).Submit(t)
		m.expect(t, "auth.logout Admin")
	}
}

func (m *mediaWiki) editor(t *testing.T, title string) *harness.Form {
	return m.admin.Form(t, "/index.php?action=edit&title="+url.QueryEscape(title), "#editform")
}

func (m *mediaWiki) saves(t *testing.T) {
	form := m.editor(t, "café_menu").Set("wpTextbox1=Soup", "wpSummary=first")
	form.Action = "/index.php/caf%C3%A9_menu?action=submit"
	form.Submit(t).Expect(t, 302)
	has(t, m.expect(t, "content.created Café menu")[0], "actor=Admin", "summary=first", "revision=2", "id=2")

	form = m.editor(t, "Café menu")
	form.Submit(t).Expect(t, 302) // changes nothing
	form.Set("wpTextbox1=Stew", "wpPreview=1").Submit(t).Expect(t, 200)
	form.Set("wpTextbox1=Stew", "wpDiff=1").Submit(t).Expect(t, 200)
	form.Set("wpTextbox1=Stew", "wpEditToken=wrong").Submit(t).Expect(t, 200)
	m.visitor().NewForm(form.Action).Set("wpTextbox1=Spam", `wpEditToken=+\`, "wpUltimateParam=1").Submit(t).Expect(t, 200)
	m.expect(t)
	form.Set("wpTextbox1=Stew", "wpSave=Save").Submit(t).Expect(t, 302)
	has(t, m.expect(t, "content.updated Café menu")[0], "changes.text.changed=true")
}

func (m *mediaWiki) apiEdits(t *testing.T) {
	for i, format := range [][]string{{"format=json"}, {"formatversion=2"}, {"format=xml"}, {"format=jsonfm"}} {
		title := fmt.Sprint("Api ", i)
		edit := m.apiForm("action=edit", fmt.Sprint("title=api_", i)).Set(format...)
		edit.Set("text=one").Submit(t)
		edit.Set("text=one").Submit(t)
		edit.Set("text=two", "createonly=1").Submit(t)
		m.expect(t, "content.created "+title)
		edit.Set("text=two").Submit(t)
		m.expect(t, "content.updated "+title)
	}
	// An answer that cannot be read is left to the poll.
	m.api(t, "action=edit", "title=Api 0", "text=three", "format=none")
	m.expectLater(t, "sidehook.outcome_unknown", "content.updated Api 0")
}

func (m *mediaWiki) rest(t *testing.T) {
	write := func(method, path, fields string) harness.Response {
		return m.admin.Send(t, method, "/rest.php/v1/page"+path, fmt.Sprintf(`{"comment":"","token":%q,%s}`, m.token, fields), "Content-Type: application/json")
	}
	latest := write("POST", "", `"title":"rest page","source":"one"`).Expect(t, 201).JSON("latest").Raw
	write("POST", "", `"title":"rest page","source":"two"`).Expect(t, 409)
	write("PUT", "/Rest_page", `"source":"one","latest":`+latest).Expect(t, 200)
	m.expect(t, "content.created Rest page")
	write("PUT", "/Rest_page", `"source":"two","latest":`+latest).Expect(t, 200)
	m.expect(t, "content.updated Rest page")
}

func (m *mediaWiki) moves(t *testing.T) {
	m.create(t, "Old", "Talk:Old", "Taken")
	form := m.admin.Form(t, "/index.php/Special:MovePage/Old", "#movepage")
	form.Set("wpNewTitleMain=Taken").Submit(t).Expect(t, 200)
	m.api(t, "action=move", "from=Old", "to=Taken")
	m.api(t, "action=edit", "title=Trap", `text=<span id="movepage-newlink">Forged</span>`)
	m.visitor().NewForm("/index.php?title=Trap").Set("wpNewTitleMain=Forged").Submit(t).Expect(t, 200)
	m.expect(t, "content.created Trap")

	form.Set("wpNewTitleMain=new_name", "wpMovetalk=1").Submit(t).Expect(t, 200)
	has(t, m.expect(t, "content.moved Old > New name", "content.moved Talk:Old > Talk:New name")[0], "actor=Admin")
	m.api(t, "action=move", "from=new_name", "to=Old") // over its redirect
	m.expect(t, "content.moved New name > Old")
	form.Set("wpNewTitleMain=Taken", "wpMovetalk=0", "wpDeleteAndMove=1").Submit(t).Expect(t, 200)
	m.expect(t, "content.deleted Taken", "content.moved Old > Taken")
}

func (m *mediaWiki) deleteForm(t *testing.T, query string) *harness.Form {
	return m.admin.Form(t, "/index.php?action=delete&title="+query, "#mw-content-text form[method=post]")
}

func (m *mediaWiki) deletes(t *testing.T) {
	m.create(t, "Doomed é", "Doomed too")
	form := m.deleteForm(t, "doomed_%C3%A9")
	form.Set("wpEditToken=wrong").Submit(t).Expect(t, 200)
	m.visitor().NewForm(form.Action).Set(`wpEditToken=+\`).Submit(t).Expect(t, 200)
	m.api(t, "action=delete", "title=Nothing")
	m.expect(t)
	form.Submit(t).Expect(t, 200)
	form.Submit(t).Expect(t, 200)
	has(t, m.expect(t, "content.deleted Doomed é")[0], "actor=Admin")
	m.api(t, "action=delete", "title=doomed_too", "reason=why not")
	has(t, m.expect(t, "content.deleted Doomed too")[0], "summary=why not")
}

func (m *mediaWiki) uploads(t *testing.T) {
	form := m.admin.Form(t, "/index.php/Special:Upload", "#mw-upload-form").Set("wpUpload=Upload")
	form.Set("wpDestFile=Big Picture.png").File("wpUploadFile", "a.png", hugePicture()).Submit(t).Expect(t, 302)
	has(t, m.expect(t, "media.uploaded Big Picture.png")[0], "actor=Admin")
	again := form.Set("wpDestFile=Big Picture.png").File("wpUploadFile", "a.png", picture(4))
	again.Submit(t).Expect(t, 200) // a warning
	m.expect(t)
	again.Set("wpIgnoreWarning=1").Submit(t).Expect(t, 302)
	m.expect(t, "media.uploaded Big Picture.png")

	old := m.wiki.SQL(t, "SELECT oi_archive_name FROM oldimage")[0]
	m.deleteForm(t, "File:Big_Picture.png&oldimage="+url.QueryEscape(old)).Submit(t).Expect(t, 200)
	m.expect(t)
	m.deleteForm(t, "File:Big_Picture.png").Submit(t).Expect(t, 200)
	m.expect(t, "media.deleted Big Picture.png")
}

func (m *mediaWiki) apiUploads(t *testing.T) {
	upload := m.apiForm("action=upload", "filename=api logo.png")
	upload.File("file", "a.png", picture(5)).Submit(t)
	m.expect(t, "media.uploaded Api logo.png")
	upload.File("file", "a.png", picture(6)).Submit(t) // a warning
	stashed := upload.Set("stash=1", "ignorewarnings=1").File("file", "a.png", picture(7)).Submit(t).JSON("upload.filekey").Str
	m.expect(t)
	upload.Set("filekey="+stashed, "ignorewarnings=1").Submit(t)
	m.expect(t, "media.uploaded Api logo.png")
	m.api(t, "action=delete", "title=File:Api logo.png")
	m.expect(t, "media.deleted Api logo.png")
}

func (m *mediaWiki) poll(t *testing.T) {
	m.wiki.Maintain(t, "By script", "edit.php", "--user=Admin", "Scripted")
	if e := m.expectLater(t, "content.created Scripted")[0]; e.Origin != "poll" || e.Key != "page/Scripted" {
		t.Errorf("got %s", e.JSON)
	}
	m.wiki.Maintain(t, "Scripted|Renamed\n", "moveBatch.php", "--u=Admin")
	m.expectLater(t, "content.moved Scripted > Renamed")

	// Another user's edit, which the admin first conflicts with and then rolls back.
	form := m.editor(t, "Renamed")
	m.wiki.Maintain(t, "Vandalised", "edit.php", "Renamed")
	form.Set("wpTextbox1=Conflicting").Submit(t).Expect(t, 200)
	m.expectLater(t, "content.updated Renamed")
	m.api(t, "action=rollback", "title=Renamed", "user=Maintenance script", "token="+apiToken(t, m.admin, "rollback"))
	m.expect(t, "content.updated Renamed")

	m.Stop(t)
	m.wiki.Maintain(t, "Renamed\n", "deleteBatch.php", "--u=Admin")
	m.Start(t)
	m.expectLater(t, "content.deleted Renamed")
	m.api(t, "action=undelete", "title=Renamed") // no rule watches this
	m.expectLater(t, "content.created Renamed")
}

// privateWiki shows that look-ups get by on the editor's session, and that no
// rule rests on English.
func privateWiki(t *testing.T, wiki *harness.MediaWiki) {
	wiki.Configure(t, "$wgGroupPermissions['*']['read'] = false; $wgLanguageCode = 'de';")
	m := serveMediaWiki(t, wiki, "Spezial:Anmelden", "presets: [{name: mediawiki, params: {poll: false}}]")
	m.editor(t, "Geheim").Set("wpTextbox1=Text").Submit(t).Expect(t, 302)
	m.admin.Form(t, "/index.php/Spezial:Verschieben/Geheim", "#movepage").Set("wpNewTitleMain=Intern").Submit(t).Expect(t, 200)
	m.expect(t, "content.created Geheim", "content.moved Geheim > Intern")
	m.admin.Form(t, "/index.php/Spezial:Hochladen", "#mw-upload-form").Set("wpUpload=1").File("wpUploadFile", "bild.png", picture(8)).Submit(t).Expect(t, 302)
	m.expect(t, "media.uploaded Bild.png")
	m.deleteForm(t, "Intern").Submit(t).Expect(t, 200)
	has(t, m.expect(t, "content.deleted Intern")[0], "actor=Admin")
	if n := m.Metric(t, "sidehook_poll_rounds_total"); n > 0 {
		t.Errorf("it polled %v times", n)
	}

	t.Run("the poll's credentials", m.pollCredentials)

	wiki.Configure(t, "$wgAPIModules['query'] = 'ApiDisabled';")
	t.Run("look-ups fail", m.withoutLookups)
}

// pollCredentials reads recent changes with the cookies of "Keep me logged in".
func (m *mediaWiki) pollCredentials(t *testing.T) {
	reply := m.loginForm(t, m.visitor()).Set("wpRemember=1").Submit(t)
	m.expect(t, "auth.login Admin")
	var kept []string
	for _, line := range reply.Header["Set-Cookie"] {
		if cookie, _, _ := strings.Cut(line, ";"); strings.HasPrefix(cookie, "wikiUser") || strings.HasPrefix(cookie, "wikiToken") {
			kept = append(kept, cookie)
		}
	}
	for cookies, want := range map[string]int{strings.Join(kept, "; "): 0, "wikiUserID=1; wikiToken=wrong": 1} {
		s := harness.New(t)
		s.Configure(t, fmt.Sprintf("upstream: %s\npresets: [mediawiki]\nlookup: {headers: {Cookie: %q}}", m.wiki.Upstream, cookies))
		if got := harness.Run(t, s.Command(t, "check", "--probe")); got.Code != want {
			t.Errorf("check ended with %d, want %d: %s%s", got.Code, want, got.Stdout, got.Stderr)
		}
	}
}

func (m *mediaWiki) withoutLookups(t *testing.T) {
	m.editor(t, "blind_é").Set("wpTextbox1=Text").Submit(t).Expect(t, 302)
	m.api(t, "action=move", "from=Blind é", "to=Deaf", "noredirect=1")
	m.admin.Form(t, "/index.php/Special:Upload", "#mw-upload-form").Set("wpUpload=1").File("wpUploadFile", "no look.png", picture(9)).Submit(t).Expect(t, 302)
	m.api(t, "action=delete", "title=File:No look.png")
	form := m.deleteForm(t, "Deaf")
	events := m.expect(t, "content.created Blind é", "content.moved Blind é > Deaf", "media.uploaded No look.png", "media.deleted No look.png")
	form.Set("wpEditToken=wrong").Submit(t).Expect(t, 200)
	form.Submit(t).Expect(t, 200)
	form.Submit(t).Expect(t, 200)
	for _, e := range append(events, m.expect(t, "content.deleted Deaf")...) {
		if !incomplete(e) {
			t.Errorf("not marked incomplete: %s", e)
		}
	}
}

// TestMediaWikiForgetsOldChanges shortens the preset's day to nothing. A number
// that was forgotten shows by being reported again.
func TestMediaWikiForgetsOldChanges(t *testing.T) {
	t.Parallel()
	var listed atomic.Bool
	listed.Store(true)
	wiki := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		changes := ""
		if listed.Load() {
			changes = `{"type":"new","title":"Old","revid":1,"timestamp":"2020-01-01T00:00:00Z"}`
		}
		fmt.Fprintf(w, `{"query":{"recentchanges":[%s]}}`, changes)
	}))
	defer wiki.Close()
	s := harness.New(t)
	preset := harness.Output(t, harness.Command(t, "rules", "show", "mediawiki"))
	harness.WriteFile(t, filepath.Join(s.Dir, "wiki.yaml"), strings.Replace(preset, "> 86400", ">= 0", 1))
	s.Configure(t, "upstream: "+wiki.URL+"\nrule_files: [wiki.yaml]\npoll: {interval: 100ms}")
	s.Start(t)
	s.WaitLog(t, "poll baseline stored")

	listed.Store(false)
	rounds := func() float64 { return s.Metric(t, "sidehook_poll_rounds_total", `result="ok"`) }
	until := rounds() + 3
	s.Until(t, "three more rounds", func() bool { return rounds() >= until })
	if events := s.Events(t); len(events) > 0 {
		t.Fatalf("forgetting gave %v", events)
	}
	listed.Store(true)
	s.Until(t, "the change to be reported", func() bool { return len(s.Events(t)) == 1 })
}
