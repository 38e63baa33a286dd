package learn

import (
	"fmt"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

type dokuWiki struct {
	*harness.DokuWiki
	page  string // the URL of a page, with %s for its id and room for a query
	pages int
}

func TestDokuWiki(t *testing.T) {
	t.Parallel()
	d := &dokuWiki{DokuWiki: harness.StartDokuWiki(t), page: "/doku.php?id=%s&"}
	learnAndUse(t, d)
	t.Run("with the page in the path", func(t *testing.T) {
		d.Configure(t, "$conf['userewrite'] = 2; $conf['useslash'] = 1;")
		d.page = "/doku.php/%s?"
		learnAndUse(t, d)
	})
}

func (d *dokuWiki) upstream() string          { return d.Upstream }
func (d *dokuWiki) moveTo(*testing.T, string) {}

func (d *dokuWiki) url(id, query string) string { return fmt.Sprintf(d.page, id) + query }

func (d *dokuWiki) newID(stem string) string {
	d.pages++
	return fmt.Sprintf("%s:page%c", stem, 'a'+d.pages)
}

func (d *dokuWiki) logIn(t *testing.T, v *harness.Visitor, at, user, password string) harness.Response {
	return v.Form(t, d.url(at, "do=login"), "#dw__login").Set("u="+user, "p="+password).Submit(t)
}

func (d *dokuWiki) editor(t *testing.T, v *harness.Visitor, id, text string) *harness.Form {
	return v.Form(t, d.url(id, "do=edit"), "#dw__editform").Set("wikitext=" + text)
}

func (d *dokuWiki) logOut(t *testing.T, v *harness.Visitor) harness.Response {
	return v.Get(t, v.Find(t, d.url("start", ""), `a[href*="do=logout"]`).AttrOr("href", ""))
}

func (d *dokuWiki) teach(t *testing.T, v *harness.Visitor, refusals bool) {
	id := d.newID(typed)
	v.Get(t, d.url("start", ""))
	if refusals {
		d.logIn(t, v, "start", "admin", wrongPassword)
	}
	follow(t, v, d.logIn(t, v, "start", "admin", harness.WikiPassword))
	form := d.editor(t, v, id, typed)
	v.NewForm("/lib/exe/ajax.php").Set("call=lock", "id="+id, "sectok="+form.Value("sectok")).Submit(t)
	follow(t, v, form.Set("do[save]=1").Submit(t))
	form = d.editor(t, v, id, typed+" again")
	if refusals {
		form.Set("do[preview]=1").Submit(t)
		form.Set("do[save]=1", "sectok=stale").Submit(t)
	}
	follow(t, v, form.Set("do[save]=1", "summary="+typed).Submit(t))
	follow(t, v, d.logOut(t, v))
}

func (d *dokuWiki) use(t *testing.T, site string, expect func(...string)) {
	v, id := harness.NewVisitor(site), d.newID("later")
	v.Get(t, d.url("start", "")).Expect(t, 200)
	v.Get(t, d.url("start", "do=logout"))
	d.logIn(t, v, "start", "admin", wrongPassword).Expect(t, 403)
	v.NewForm(d.url(id, "do=edit")).Set("id="+id, "wikitext=Spam", "do[save]=1").Submit(t)
	expect()
	d.logIn(t, harness.NewVisitor(site), "elsewhere", harness.WikiLookupUser, harness.WikiLookupPassword)
	follow(t, v, d.logIn(t, v, "start", "admin", harness.WikiPassword))
	expect(`auth.login {"username":"sidehook"}`, `auth.login {"username":"admin"}`)

	data := fmt.Sprintf(`{"id":%q,"title":%[1]q}`, id)
	follow(t, v, d.editor(t, v, id, "One").Set("do[save]=1").Submit(t))
	expect("content.created " + data)
	form := d.editor(t, v, id, "Two")
	form.Set("do[preview]=1").Submit(t)
	form.Set("do[cancel]=1").Submit(t).Expect(t, 302)
	form.Set("do[save]=1", "sectok=stale").Submit(t)
	expect()
	follow(t, v, form.Set("do[save]=1").Submit(t))
	expect("content.updated " + data)
	follow(t, v, d.logOut(t, v))
	expect("auth.logout {}")
}
