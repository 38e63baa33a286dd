package bench

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

func BenchmarkWordPress(b *testing.B) {
	wp := harness.StartWordPress(b)
	s := harness.Serve(b, "upstream: "+wp.Upstream+"\npresets: [wordpress]\npoll: {interval: 1h}\n"+wp.LookupConfig())
	wp.SetURL(b, s.URL)
	saves := 0
	timed := func(base, method, path string, body func() string, headers ...string) func() float64 {
		return func() float64 {
			req := harness.NewRequest(b, method, base+path, body(), headers...)
			req.Host = s.Addr // or WordPress redirects a direct request
			return milliseconds(func() { harness.Do(b, harness.Client, req).Expect(b, http.StatusOK) })
		}
	}
	view := func(base string) func() float64 { return timed(base, http.MethodGet, "/", func() string { return "" }) }
	save := func(base string) func() float64 {
		return timed(base, http.MethodPost, "/wp-json/wp/v2/posts/1", func() string {
			saves++
			return fmt.Sprintf(`{"title":"Edit %d"}`, saves)
		}, wp.Authorization(), "Content-Type: application/json")
	}
	ms := interleave(*rounds*40, view(wp.Upstream), view(s.URL))
	report("WordPress page view", "within 2%", "%.1f ms against %.1f ms direct, %+.1f%%", ms[1], ms[0], 100*(ms[1]/ms[0]-1))
	ms = interleave(*rounds*10, save(wp.Upstream), save(s.URL))
	report("WordPress REST save, with its look-ups", "reported", "%.0f ms against %.0f ms direct", ms[1], ms[0])
	if events := len(s.Events(b)); events < saves/2 {
		b.Errorf("%d saves through the proxy gave %d events", saves/2, events)
	}
}
