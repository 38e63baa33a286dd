package proxy_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/rules"
)

func describe(r *http.Request) string {
	user, password, _ := r.BasicAuth()
	body, _ := io.ReadAll(r.Body)
	return fmt.Sprintf("%s %s://%s%s %s:%s key=%s cookie=%s %s", r.Method, r.Header.Get("X-Forwarded-Proto"), r.Host, r.RequestURI,
		user, password, r.Header.Get("X-Key"), r.Header.Get("Cookie"), body)
}

var credentials = proxy.Lookup{Username: "bot", Password: "pw", Headers: map[string]string{"x-key": "k"}}

func TestLookupOfAnExchange(t *testing.T) {
	seen := make(chan string, 2)
	r := start(t, proxy.Config{Lookup: credentials}, func(w http.ResponseWriter, req *http.Request) {
		seen <- describe(req)
		accept(w, req)
	})
	r.dial("DELETE /items/a%3Fb HTTP/1.1\r\nHost: site.test\r\nX-Forwarded-Proto: https\r\nCookie: c=1\r\n\r\n").expect(200)
	for _, want := range []string{"GET https://site.test/items/a%3Fb bot:pw key=k cookie= ", "DELETE https://site.test/items/a%3Fb : key= cookie=c=1 "} {
		if got := <-seen; got != want {
			t.Errorf("the CMS got %q, want %q", got, want)
		}
	}
	r.expectMetric("sidehook_lookups_total", "answered", 1)
}

func TestCredentialsGoToThePublicHostOnly(t *testing.T) {
	r := start(t, proxy.Config{Lookup: credentials, PublicURL: "http://site.test"}, func(w http.ResponseWriter, req *http.Request) {
		if req.Host == "neighbour.test" && req.Method != http.MethodDelete {
			t.Errorf("another site got %s", describe(req))
		}
		accept(w, req)
	})
	for _, host := range []string{"Site.Test:80", "neighbour.test"} {
		r.dial("DELETE /items/1 HTTP/1.1\r\nHost: " + host + "\r\n\r\n").expect(200)
	}
	if e := r.box.Events(); len(e) != 2 || e[0].Trail.Incomplete || !e[1].Trail.Incomplete || !strings.Contains(r.log.String(), "public_url") {
		t.Errorf("events: %+v", e)
	}
}

func TestLookupWithoutAnExchange(t *testing.T) {
	cfg := proxy.Config{Lookup: credentials, PublicURL: "https://www.site.test/", Capture: proxy.Capture{MaxBody: 1 << 10}}
	r := start(t, cfg, func(w http.ResponseWriter, req *http.Request) {
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(http.StatusFound)
		fmt.Fprint(w, describe(req))
	})
	res, err := r.Lookup(t.Context(), rules.Lookup{Method: "POST", Target: "//other.test/x?a=1;b", Body: []byte("q")})
	check(t, err)
	want := "POST https://www.site.test//other.test/x?a=1;b bot:pw key=k cookie= q"
	if got, _ := res.Body.Text(); res.Status != 302 || got != want {
		t.Errorf("got %d %q, want %q", res.Status, got, want)
	}

	res, err = r.Lookup(t.Context(), rules.Lookup{Target: "/" + strings.Repeat("x", 2000)})
	check(t, err)
	if _, err := res.Body.Text(); err == nil {
		t.Error("a body over max_body could be read")
	}
	for _, target := range []string{"", "http://other.test/", "/a b", "/a\r\nX: 1", "//a%zz"} {
		if _, err := r.Lookup(t.Context(), rules.Lookup{Target: target}); err == nil {
			t.Errorf("target %q was sent", target)
		}
	}
}

func TestSlowLookupDoesNotBlockTheWrite(t *testing.T) {
	r := start(t, proxy.Config{Lookup: proxy.Lookup{Timeout: brief}}, func(_ http.ResponseWriter, req *http.Request) {
		if req.Method == http.MethodGet {
			<-req.Context().Done()
		}
	})
	r.do("DELETE", "/items/1", "").expect(t, 200)
	if e := r.box.Events(); len(e) != 1 || e[0].Type != "item.deleted" || !e[0].Trail.Incomplete {
		t.Errorf("events: %+v", e)
	}
	if _, err := r.Lookup(t.Context(), rules.Lookup{Target: "/?s3cret"}); fmt.Sprint(err) != "no answer within 50ms (lookup.timeout)" {
		t.Errorf("error: %v", err)
	}
}
