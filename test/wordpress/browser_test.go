package wordpress

import (
	"context"
	"fmt"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/sidehook/sidehook/test/harness"
	"github.com/sidehook/sidehook/test/harness/browser"
)

func TestBlockEditorInChromium(t *testing.T) {
	t.Parallel()
	s := startSite(t, setup{})
	// With a meta box, every save is two requests. Timed autosaves would make the events depend on the machine's speed.
	s.wp.Plugin(t, `add_action('add_meta_boxes', fn() => add_meta_box('notes', 'Notes', fn() => print('<input name="notes">')));
		define('AUTOSAVE_INTERVAL', 3600);`)
	tab := browser.Start(t)

	drive(tab, t, chromedp.Navigate(s.url+loginScreen+"?redirect_to="+s.url+"/wp-admin/post-new.php"),
		chromedp.SetValue("#user_login", harness.WordPressAdmin),
		chromedp.SetValue("#user_pass", harness.WordPressPassword),
		chromedp.Click("#wp-submit"),
		chromedp.Click(`.edit-post-welcome-guide button[aria-label^="Close"]`))
	s.expect(t, "auth.login")
	until(tab, t, `window.saves = 0,
		new PerformanceObserver(list => saves += list.getEntries().filter(e => e.name.includes("meta-box-loader=1")).length).observe({type: "resource"}),
		true`)

	drive(tab, t, chromedp.Click(".editor-post-title__input"),
		chromedp.KeyEvent("Written in Chromium\rA paragraph."),
		chromedp.Click(".editor-post-publish-panel__toggle"))
	// The panel slides in, so a click by position could miss.
	press(tab, t, ".editor-post-publish-panel__header-publish-button button")
	awaitSaves(tab, t, 1)
	for _, e := range s.expect(t, created, published) {
		checkFields(t, e, "title", `"Written in Chromium"`, "url", `"`+s.url+`/written-in-chromium/"`, "actor", `"admin"`)
	}

	press(tab, t, ".editor-post-publish-panel__header button")
	drive(tab, t, chromedp.Click(`p[data-type="core/paragraph"]`), chromedp.KeyEvent(" And more."))
	press(tab, t, `.editor-post-publish-button[aria-disabled="false"]`)
	awaitSaves(tab, t, 2)
	checkFields(t, s.expect(t, updated)[0], "changes.content.changed", "true")

	press(tab, t, `.edit-post-sidebar__panel-tab[data-label="Post"]`)
	press(tab, t, ".editor-post-trash")
	drive(tab, t, chromedp.WaitReady("#the-list"))
	s.expect(t, trashed)
	s.finish(t)
}

func drive(tab context.Context, t *testing.T, steps ...chromedp.Action[chromedp.Void]) {
	t.Helper()
	if err := chromedp.Do(tab, steps...); err != nil {
		t.Fatal(err)
	}
}

// until waits for a script to give true.
func until(tab context.Context, t *testing.T, script string) {
	t.Helper()
	if _, err := chromedp.Run(tab, chromedp.Poll[bool](script, chromedp.WithPollingTimeout(0))); err != nil {
		t.Fatalf("waiting for %s: %v", script, err)
	}
}

func press(tab context.Context, t *testing.T, selector string) {
	t.Helper()
	until(tab, t, "(button => button != null && (button.click(), true))(document.querySelector(`"+selector+"`))")
}

// awaitSaves waits until the editor has finished n saves, each with its request for the meta boxes.
func awaitSaves(tab context.Context, t *testing.T, n int) {
	t.Helper()
	until(tab, t, fmt.Sprintf(`window.saves == %d && !wp.data.select("core/edit-post").isSavingMetaBoxes()`, n))
}
