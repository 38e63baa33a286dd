package admin

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness/browser"
)

// echoSite starts a site that answers each request with its body.
func echoSite(t *testing.T) string {
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, _ = w.Write(body)
	}))
	t.Cleanup(site.Close)
	return site.URL
}

// A page drives a tab as a person would: by what it says, with real clicks and keys.
type page struct {
	t   *testing.T
	ctx context.Context
}

// openPage fails the test on an exception, or on anything that the CSP had to block.
func openPage(t *testing.T) page {
	ctx := browser.Start(t)
	listening, stop := context.WithCancel(ctx)
	messages := chromedp.Console(listening)
	var done sync.WaitGroup
	done.Go(func() {
		for m, err := range messages {
			if err != nil {
				return
			}
			if m.IsException() || m.Type == "error" && m.Source != "network" {
				t.Errorf("console: %v", m)
			}
		}
	})
	t.Cleanup(func() {
		stop()
		done.Wait()
	})
	return page{t, ctx}
}

func (p page) step(name string, run func(page)) {
	p.t.Helper()
	if !p.t.Run(name, func(t *testing.T) { run(page{t, p.ctx}) }) {
		p.t.FailNow() // the later steps build on it
	}
}

func (p page) do(actions ...chromedp.Action[chromedp.Void]) {
	p.t.Helper()
	if err := chromedp.Do(p.ctx, actions...); err != nil {
		p.t.Fatal(err)
	}
}

// front is the open dialog, or else the whole page.
const front = `(document.querySelector('dialog[open]') ?? document.body)`

// script is like fmt.Sprintf, with the values written as JavaScript.
func script(format string, values ...any) string {
	for i, value := range values {
		values[i], _ = json.Marshal(value) // strings and numbers
	}
	return fmt.Sprintf(format, values...)
}

func evaluate[T any](p page, expression string) T {
	p.t.Helper()
	result, err := chromedp.Run(p.ctx, chromedp.Evaluate[T](expression, chromedp.EvalAwaitPromise))
	if err != nil {
		p.t.Fatalf("%s: %v", expression, err)
	}
	return result
}

func (p page) text() string { return evaluate[string](p, front+`?.innerText ?? ''`) }

// until waits for an expression to be true, and shows the page if it never is.
func (p page) until(what, expression string) {
	p.t.Helper()
	for deadline := time.Now().Add(testenv.Patience); !evaluate[bool](p, "Boolean("+expression+")"); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(deadline) {
			p.t.Fatalf("gave up waiting for %s. The page says:\n%s", what, p.text())
		}
	}
}

func (p page) sees(texts ...string) {
	p.t.Helper()
	for _, text := range texts {
		p.until(text, script(front+`?.innerText.includes(%s)`, text))
	}
}

func (p page) seesNo(text string) {
	p.t.Helper()
	p.until("no more "+text, script(`!`+front+`.innerText.includes(%s)`, text))
}

// click presses the first visible control whose text starts with label. It aims
// again if the page moves under the pointer, as a live page may.
func (p page) click(label string) {
	p.t.Helper()
	find := script(`[...`+front+`.querySelectorAll('a, button, label, summary')].find(e => e.checkVisibility() && (e.ariaLabel ?? e.innerText).startsWith(%s))`, label)
	p.until("a control called "+label, find)
	evaluate[bool](p, `window.clicked = false, addEventListener('click', event => {
		window.clicked = Boolean((`+find+`)?.contains(event.target));
		if (!window.clicked) event.preventDefault(), event.stopPropagation();
	}, {capture: true, once: true}), true`)
	at := evaluate[[]float64](p, `(e => { e?.scrollIntoView({block: 'center'}); const r = e?.getBoundingClientRect(); return r ? [r.x + r.width / 2, r.y + r.height / 2] : [0, 0] })(`+find+`)`)
	p.do(chromedp.MouseClickXY(at[0], at[1]))
	if !evaluate[bool](p, `window.clicked`) {
		p.click(label)
	}
}

// fill types into the field with this name, in place of what it holds.
func (p page) fill(name, text string) {
	p.t.Helper()
	find := script(front+`.querySelector(%s)`, `[name="`+name+`"]`)
	p.until("the field "+name, find)
	evaluate[bool](p, `(e => (e.focus(), e.select(), true))(`+find+`)`)
	p.do(chromedp.KeyEvent(text))
}

// visit goes to a page of the dashboard and waits for its heading.
func (p page) visit(route, heading string) {
	p.t.Helper()
	evaluate[string](p, script(`location.hash = %s`, route))
	p.until("the page "+heading, script(`document.querySelector('main:not([aria-busy]) h1')?.innerText === %s`, heading))
}

func (p page) secret() string {
	p.t.Helper()
	p.sees("It is not shown again")
	secret := evaluate[string](p, `document.querySelector('dialog code').innerText`)
	if !strings.HasPrefix(secret, "whsec_") {
		p.t.Fatalf("the secret is %q", secret)
	}
	p.click("I have copied it")
	return secret
}
