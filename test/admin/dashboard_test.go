package admin

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/sidehook/sidehook/test/harness"
)

const (
	hostileTitle    = `<img src=x onerror="window.pwned=1"><b>Bold</b> & more`
	hostileResponse = `<script>window.pwned=1</script><h1>Oops</h1>`
)

// A walk is one visit to the dashboard of one server, in steps that build on each other.
type walk struct {
	*harness.Sidehook
	config, receiver string
	secret           atomic.Value // the receiver fails until it has one, and then verifies with it

	webhook, firstSecret string
	event                string // its page
}

func TestDashboard(t *testing.T) {
	w := &walk{config: "upstream: " + echoSite(t) + articleRule}
	w.Sidehook = harness.Serve(t, w.config)
	receiver := httptest.NewServer(w)
	defer receiver.Close()
	w.receiver = receiver.URL + "/hook"

	p := openPage(t)
	p.step("sign in with the token", w.signIn)
	p.step("empty states", w.emptyStates)
	p.step("create a webhook", w.createWebhook)
	p.step("watch a delivery fail and retry it", w.failAndRetry)
	p.step("search", w.search)
	p.step("edit and test", w.editAndTest)
	p.step("pause and resume", w.pauseAndResume)
	p.step("rules and missed writes", w.rules)
	p.step("keyboard", w.keyboard)
	p.step("dark theme on a phone", w.phone)
	p.step("move the backlog of a removed webhook", w.adopt)
	p.step("delete", w.deleteWebhook)
	w.restart(p) // not a step, since the new process would end with it
	p.step("sign out and use a link", w.signOutAndLink)
}

func (w *walk) ServeHTTP(out http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	secret, known := w.secret.Load().(string)
	if verifier, err := standardwebhooks.NewWebhook(secret); !known || err != nil || verifier.Verify(body, r.Header) != nil {
		http.Error(out, hostileResponse, http.StatusInternalServerError)
	}
}

func (w *walk) signIn(p page) {
	p.do(chromedp.Navigate(w.AdminURL))
	p.fill("token", "guess"+kb.Enter)
	p.sees("Wrong token")
	p.fill("token", w.Token+kb.Enter)
	p.sees("Overview", "Healthy")
	if kept := evaluate[string](p, `document.cookie + JSON.stringify(localStorage)`); strings.Contains(kept, w.Token) {
		p.t.Errorf("scripts can read the token: %s", kept)
	}
}

func (w *walk) emptyStates(p page) {
	p.sees("1 of 3 steps done", "Nothing happened in this period")
	p.click("Events")
	p.sees("No events yet", "sidehook emit")
	p.click("Deliveries")
	p.sees("Nothing has been sent yet")
	p.visit("/events/nonsense", "Not found")
	p.click("Webhooks")
	p.sees("Add your first webhook")
}

func (w *walk) createWebhook(p page) {
	p.click("New webhook")
	p.fill("url", "ftp://127.0.0.1/")
	p.fill("name", "Search <index>")
	p.click("Chosen events")
	p.click("Create webhook")
	p.sees("Choose at least one event")
	p.click("content")
	p.click("media.uploaded")
	p.click("Retries and limits")
	p.fill("retry", "none"+kb.Enter)
	p.until("the URL to be marked", `document.activeElement.matches('[name=url][aria-invalid=true]')`)
	p.fill("url", w.receiver+kb.Enter)
	secret := p.secret()
	p.sees("Search <index>", "Nothing has been sent yet")
	p.seesNo(secret)

	created := w.API(p.t, "GET", "/webhooks", "").JSON("items.0")
	if got := created.Get("[events,retry]").Raw; got != `[["content.*","media.uploaded"],[]]` {
		p.t.Errorf("events and retry: %s", got)
	}
	w.webhook, w.firstSecret = created.Get("id").Str, secret
}

func (w *walk) failAndRetry(p page) {
	p.click("Events")
	p.sees("No events yet")
	harness.Send(p.t, "PUT", w.URL+"/articles/7", script(`{"id": 9007199254740993, "title": %s, "password": "hunter2"}`, hostileTitle))
	p.sees(hostileTitle) // without a reload
	p.click("content.published")
	p.sees("PUT /articles/7", "article-saved", "dropped as secret:\n", "9007199254740993", "Failed", "HTTP 500")
	w.event = evaluate[string](p, `location.hash.slice(1)`)
	p.do(chromedp.Reload()) // a failed attempt starts unfolded
	p.sees(hostileTitle, hostileResponse)
	p.seesNo("hunter2")
	if evaluate[bool](p, `Boolean(window.pwned || document.querySelector('main :is(img, script, b, h1 + h1)'))`) {
		p.t.Error("text became markup")
	}

	w.secret.Store(w.firstSecret)
	p.click("Retry")
	p.sees("Success", "HTTP 200", "HTTP 500")
	p.click("Replay")
	p.sees("Replay this event")
	p.click("Replay")
	p.until("a second delivery", `document.querySelectorAll('.delivery .badge.good').length === 2`)
}

func (w *walk) search(p page) {
	p.click("Events")
	p.click("Send an event")
	p.fill("type", "order.created")
	p.fill("data", `{"name": "Needle", "id": 18446744073709551615}`)
	p.click("Send")
	p.sees("Needle", "content.published")
	wantText(p.t, w.API(p.t, "GET", "/events?type=order.created", "").Body, "18446744073709551615")
	p.do(chromedp.KeyEvent("/"))
	p.until("the search box to take the focus", `document.activeElement.name === 'search'`)
	p.fill("search", "needle")
	p.seesNo("Bold")
	p.sees("Needle")
	p.fill("search", "haystack")
	p.click("Clear the filters")
	p.sees("Bold", "Needle")
}

func (w *walk) editAndTest(p page) {
	w.API(p.t, "PATCH", "/webhooks/"+w.webhook, `{"headers": {"X-Key": "hunter2"}, "body": {"n": 9007199254740993}, "timeout": "9s"}`).Expect(p.t, http.StatusOK)
	p.visit("/webhooks/"+w.webhook, "Search <index>")
	p.sees("66.6%")
	p.click("Edit")
	p.click("content.deleted")
	p.fill("description", "Edited"+kb.Enter)
	p.sees("Edited", "Send a test")
	got := w.API(p.t, "GET", "/webhooks/"+w.webhook, "").JSON("[events,headers,body,timeout,retry]").Raw
	if want := `[["content.published","media.uploaded"],{"X-Key":"********"},{"n":9007199254740993},"9s",[]]`; got != want {
		p.t.Errorf("after the edit:\n got %s\nwant %s", got, want)
	}

	p.click("Rotate")
	p.sees("Overlap")
	p.click("Rotate")
	w.secret.Store(p.secret())
	p.sees("Stops signing")
	p.click("Send a test")
	p.sees("The receiver accepted the test")
	p.do(chromedp.KeyEvent(kb.Escape))
}

func (w *walk) pauseAndResume(p page) {
	p.click("Pause")
	p.fill("reason", "<i>Moving</i> house"+kb.Enter)
	p.sees("was paused")
	p.click("Replay")
	p.fill("types", "content.*"+kb.Enter)
	p.sees("Queued 1 delivery")
	p.click("Overview")
	p.sees("Needs attention", "<i>Moving</i> house", "1 delivery is waiting")
	p.click("Resume")
	p.sees("Healthy", "nothing is waiting")
}

func (w *walk) rules(p page) {
	harness.Send(p.t, "POST", w.URL+"/admin/save.php", "id=4&headline=Confidential", "Content-Type: application/x-www-form-urlencoded")
	p.click("Rules")
	p.sees("article-saved")
	p.click("POST /admin/save.php")
	p.sees("headline", "Suggested rule", "path: /admin/save.php")
	p.seesNo("Confidential")
}

func (w *walk) keyboard(p page) {
	p.visit("/", "Overview")
	for presses := 0; !evaluate[bool](p, `document.activeElement.matches('.plot')`); presses++ {
		if presses == 30 {
			p.t.Fatal("Tab does not reach the chart")
		}
		p.do(chromedp.KeyEvent(kb.Tab))
	}
	p.do(chromedp.KeyEvent(kb.Home))
	p.until("the first column's figures", `document.querySelector('.column.chosen:first-child') && document.querySelector('.tip').innerText.includes('Delivered')`)

	p.t.Log("The focus outlasts a live update.")
	w.CLI(p.t, "emit", "order.paid")
	p.sees("order.paid")
	p.do(chromedp.KeyEvent(kb.Tab + kb.Enter))
	p.sees("Everything that happened")
}

func (w *walk) phone(p page) {
	const background = `getComputedStyle(document.documentElement).backgroundColor`
	light := evaluate[string](p, background)
	p.click("Use the dark theme")
	p.do(chromedp.EmulateViewport(360, 740), chromedp.Reload())
	defer p.do(chromedp.EmulateReset())
	if evaluate[string](p, background) == light {
		p.t.Error("the dark theme was not kept")
	}
	for _, to := range [][2]string{
		{"/", "Overview"}, {"/events", "Events"}, {w.event, "content.published"}, {"/deliveries", "Deliveries"}, {"/webhooks", "Webhooks"},
		{"/webhooks/" + w.webhook, "Search <index>"}, {"/webhooks/" + w.webhook + "/edit", "Edit webhook"}, {"/rules", "Rules"},
	} {
		p.visit(to[0], to[1])
		if evaluate[bool](p, `[document.documentElement, ...document.querySelectorAll('.card')].some(e => e.scrollWidth > e.clientWidth)`) {
			p.t.Errorf("%s is wider than the screen", to[1])
		}
	}
}

func (w *walk) adopt(p page) {
	p.visit("/webhooks", "Webhooks")
	w.Configure(p.t, w.config+"webhooks: [{name: old, url: '"+w.receiver+"', events: [stranded]}]\n")
	p.click("old")
	p.click("Show the secret")
	p.secret()
	p.sees("edited only there")
	w.CLI(p.t, "webhooks", "pause", "old")
	w.CLI(p.t, "emit", "stranded")
	p.visit("/", "Overview")
	w.Configure(p.t, w.config)
	p.sees("old was removed with 1 delivery", "for a removed webhook")
	p.click("Move")
	p.sees("Send it to")
	p.click("Move")
	p.sees("Moved 1 delivery", "nothing is waiting")
}

func (w *walk) deleteWebhook(p page) {
	p.visit("/webhooks/"+w.webhook, "Search <index>")
	p.click("Delete")
	p.sees("gone for good")
	p.click("Delete")
	p.sees("Add your first webhook")
}

func (w *walk) restart(p page) {
	w.Stop(p.t)
	p.sees("sidehook does not answer")
	w.Start(p.t)
	p.seesNo("sidehook does not answer")
	p.visit("/events", "Events")
}

func (w *walk) signOutAndLink(p page) {
	link := strings.TrimSpace(w.CLI(p.t, "dashboard"))
	for _, outcome := range []string{"Overview", "used already"} {
		p.click("Sign out")
		p.sees("Sign in to sidehook")
		p.do(chromedp.Navigate("about:blank"), chromedp.Navigate(link))
		p.sees(outcome)
		if address := evaluate[string](p, `location.href`); address != w.AdminURL+"/#/" {
			p.t.Errorf("the address is still %s", address)
		}
	}
}
