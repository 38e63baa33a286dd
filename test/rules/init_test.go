package rules_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

// The presets' own tests run init on the real CMSes. This one is about finding
// a site's address and sub-path.
func TestInitFollowsTheFrontPagesRedirect(t *testing.T) {
	for _, c := range []struct{ name, given, redirect, host, want string }{
		{"a sub-path that is given", "/blog/wp-login.php", "", "", `base: "/blog"`},
		{"a sub-path that is not", "", "/blog/welcome/", "", `base: "/blog"`},
		{"a public name", "/blog", "https://www.example.com/blog/", "www.example.com", `public_url: "https://www.example.com"`},
	} {
		t.Run(c.name, func(t *testing.T) {
			upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.URL.Path == "/blog/index.php" && (c.host == "" || r.Host == c.host) {
					w.Header().Set("Link", `</blog/wp-json/>; rel="https://api.w.org/"`)
				} else if c.redirect != "" {
					http.Redirect(w, r, c.redirect, http.StatusMovedPermanently)
				}
			}))
			defer upstream.Close()
			file := filepath.Join(t.TempDir(), "config.yaml")
			out := harness.Output(t, harness.Command(t, "init", upstream.URL+c.given, "--config", file))
			written, err := os.ReadFile(file)
			if err != nil || !strings.Contains(out, "Recognised wordpress") || !strings.Contains(string(written), c.want) {
				t.Fatalf("%v\n%s\n%s", err, out, written)
			}
			harness.Output(t, harness.Command(t, "check", "--probe", "--config", file))
		})
	}
}
