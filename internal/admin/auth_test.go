package admin

import (
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sidehook/sidehook/outbox"
)

func TestEachTokenOpensOnlyItsRoutes(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	opens := map[string]string{"emit-token": "POST /api/v1/events", "metrics-token": "GET /metrics"}
	for _, r := range new(server).routes() {
		if r.access == anyone {
			continue
		}
		call := r.method + " " + r.path
		f.do(t, call, "", "Authorization", "").refused(http.StatusUnauthorized, "Bearer")
		f.do(t, call, "", "Authorization", "Bearer admin-toke").refused(http.StatusUnauthorized, "wrong token")
		for token, allowed := range opens {
			got := f.do(t, call, `{"type": "a"}`, "Authorization", "bearer "+token).status
			if call == allowed && got >= 300 || call != allowed && got != http.StatusForbidden {
				t.Errorf("%s with %s: %d", call, token, got)
			}
		}
	}
}

func TestUnsetTokensAdmitNobody(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	f.settings.Store(&Settings{})
	f.do(t, "POST events", "", "Authorization", "Bearer  ").is(http.StatusUnauthorized)
	f.do(t, "POST session", `{"token": ""}`).is(http.StatusUnauthorized)
	forged := cookieValue("", "k", time.Now().Add(time.Hour).Unix())
	f.do(t, "GET status", "", sessionHeader, "k", "Cookie", cookieName(f.request(t, "GET /", ""))+"="+forged).is(http.StatusUnauthorized)
}

func TestWrongRoutesGetProblemDocuments(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	f.do(t, "GET /events", "").refused(http.StatusNotFound, "openapi.json")
	r := f.do(t, "PUT events", "")
	r.refused(http.StatusMethodNotAllowed, "GET, POST")
	if r.header.Get("Allow") != "GET, POST" || r.header.Get("Content-Type") != "application/problem+json" {
		t.Errorf("headers: %v", r.header)
	}
	f.do(t, "HEAD /readyz", "").is(http.StatusOK)
	f.do(t, "HEAD backup", "").is(http.StatusMethodNotAllowed)
}

// signIn returns the headers with which a browser would go on.
func (f *fixture) signIn(t *testing.T, credentials string) (key, cookie string) {
	t.Helper()
	r := f.do(t, "POST session", credentials, "Authorization", "").is(http.StatusCreated)
	c, err := http.ParseSetCookie(r.header.Get("Set-Cookie"))
	if err != nil || !c.HttpOnly || c.SameSite != http.SameSiteStrictMode || c.Secure {
		t.Fatalf("cookie %v: %v", c, err)
	}
	return r.text("key"), c.Name + "=" + c.Value
}

func TestSession(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	as := func(key, cookie, call string, headers ...string) response {
		return f.do(t, call, "", append(headers, "Authorization", "", sessionHeader, key, "Cookie", cookie)...)
	}
	f.do(t, "POST session", `{"token": "emit-token"}`).refused(http.StatusUnauthorized, "wrong token")
	f.do(t, "POST session", strings.Repeat(" ", maxSignInSize+1)).is(http.StatusRequestEntityTooLarge)
	key, cookie := f.signIn(t, `{"token": "admin-token\n"}`)
	otherKey, otherCookie := f.signIn(t, `{"token": "admin-token"}`)
	as(key, cookie, "GET status").is(http.StatusOK)

	t.Log("Neither half works alone, nor with another session's.")
	as("", cookie, "GET status").is(http.StatusUnauthorized)
	as(key, "", "GET status").is(http.StatusUnauthorized)
	as(otherKey, cookie, "GET status").is(http.StatusUnauthorized)

	t.Log("Another port of the same host is another origin.")
	as(key, cookie, "POST sign-in-links", "Sec-Fetch-Site", "same-site").refused(http.StatusForbidden, "another origin")
	f.do(t, "POST session", `{"token": "admin-token"}`, "Origin", "http://127.0.0.1:1").is(http.StatusForbidden)

	t.Log("Signing out ends one session, and a new token ends all.")
	as(key, cookie, "DELETE session").is(http.StatusNoContent)
	as(key, cookie, "GET status").is(http.StatusUnauthorized)
	as(otherKey, otherCookie, "GET status").is(http.StatusOK)
	f.settings.Store(&Settings{Config: Config{Token: "new"}})
	as(otherKey, otherCookie, "GET status").is(http.StatusUnauthorized)
}

func TestSessionExpires(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	name := cookieName(f.request(t, "GET /", ""))
	for left, status := range map[time.Duration]int{time.Hour: http.StatusOK, -time.Second: http.StatusUnauthorized} {
		cookie := name + "=" + cookieValue(testTokens.Token, "k", time.Now().Add(left).Unix())
		f.do(t, "GET status", "", sessionHeader, "k", "Cookie", cookie).is(status)
	}
}

func TestCookieIsSecureBehindTLS(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	if cookie := f.do(t, "POST session", `{"token": "admin-token"}`, "X-Forwarded-Proto", "https").header.Get("Set-Cookie"); !strings.Contains(cookie, "; Secure") {
		t.Errorf("Set-Cookie: %s", cookie)
	}
}

func TestSignInLinkWorksOnce(t *testing.T) {
	f := newFixture(t, outbox.Config{})
	newCode := func() string {
		return `{"code": "` + strings.TrimPrefix(f.do(t, "POST sign-in-links", "").text("url"), f.url+"/#/sign-in/") + `"}`
	}
	code, unused := newCode(), newCode()
	f.signIn(t, code)
	f.do(t, "POST session", code).refused(http.StatusUnauthorized, "used already")
	f.settings.Store(&Settings{Config: Config{Token: "new"}})
	f.do(t, "POST session", unused).is(http.StatusUnauthorized)
}

func TestExpiringSetIsBoundedInTimeAndSize(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var set expiringSet
		for _, text := range []string{"a", "b", "c"} {
			set.add(text, time.Now().Add(time.Hour), 2)
			time.Sleep(time.Minute)
		}
		if set.has("a") || !set.has("b") || !set.has("c") {
			t.Errorf("after three adds with room for two: %v", set.expires)
		}
		time.Sleep(time.Hour)
		if set.take("c") {
			t.Error("c did not expire")
		}
	})
}

func TestConfigIsChecked(t *testing.T) {
	for want, err := range map[string]error{
		"token: use only visible ASCII":    Config{Token: "two words"}.Validate(),
		"emit_token: is the same as token": Config{Token: "a", EmitToken: "a"}.Validate(),
		"is reserved":                      EventType{Type: "sidehook.x"}.Validate(),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
