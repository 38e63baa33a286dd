package admin

import (
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"maps"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"
)

// A dashboard session has two halves. The cookie is out of reach of scripts,
// but browsers send it to every port of the host, the CMS's included. The key
// stays in the dashboard's own origin and comes in a header. Neither is of use
// alone. The cookie is signed with the admin token, so a session survives a
// restart, works on any node of a cluster, and ends when the token changes.
const (
	sessionHeader   = "Sidehook-Session"
	sessionLifetime = 12 * time.Hour
	linkLifetime    = time.Hour
	maxLinks        = 100
	maxSignedOut    = 10_000
)

// A SignInLink opens the dashboard once, without the token.
type SignInLink struct {
	URL     string    `json:"url"`
	Expires time.Time `json:"expires"`
}

func (s *server) createSignInLink(r *http.Request) (SignInLink, error) {
	code, expires := rand.Text(), time.Now().Add(linkLifetime).UTC()
	s.links.add(sign(s.Settings().Config.Token, code), expires, maxLinks)
	scheme := "http"
	if overTLS(r) {
		scheme = "https"
	}
	// A fragment reaches no log, and a link preview does not use it up.
	return SignInLink{fmt.Sprintf("%s://%s/#/sign-in/%s", scheme, r.Host, code), expires}, nil
}

func (s *server) signIn(w http.ResponseWriter, r *http.Request) error {
	type session struct {
		Key     string    `json:"key"`
		Expires time.Time `json:"expires"`
	}
	return answer(http.StatusCreated, func(r *http.Request) (session, error) {
		token := s.Settings().Config.Token
		if err := s.checkSignIn(r, token); err != nil {
			return session{}, err
		}
		key, expires := rand.Text(), time.Now().Add(sessionLifetime).Truncate(time.Second).UTC()
		http.SetCookie(w, sessionCookie(r, cookieValue(token, key, expires.Unix()), int(sessionLifetime.Seconds())))
		return session{key, expires}, nil
	})(w, r)
}

const maxSignInSize = 8 << 10

func (s *server) checkSignIn(r *http.Request, token string) error {
	if r.ContentLength < 0 || r.ContentLength > maxSignInSize {
		return refuse(http.StatusRequestEntityTooLarge, "a sign-in must have a Content-Length of at most %d", maxSignInSize)
	}
	var body struct{ Token, Code string }
	switch err := decodeBody(r, &body); {
	case err != nil:
		return err
	case body.Code == "" && !sameToken(strings.TrimSpace(body.Token), token):
		return errWrongToken
	case body.Code != "" && !s.links.take(sign(token, body.Code)):
		return refuse(http.StatusUnauthorized, "this link was used already or has expired: `sidehook dashboard` prints a new one")
	}
	return nil
}

func (s *server) signOut(w http.ResponseWriter, r *http.Request) error {
	if key := r.Header.Get(sessionHeader); key != "" {
		s.signedOut.add(key, time.Now().Add(sessionLifetime), maxSignedOut)
	}
	http.SetCookie(w, sessionCookie(r, "", -1))
	w.WriteHeader(http.StatusNoContent)
	return nil
}

func (s *server) checkSession(r *http.Request, token string) error {
	key := r.Header.Get(sessionHeader)
	for _, cookie := range r.CookiesNamed(cookieName(r)) {
		text, _, _ := strings.Cut(cookie.Value, ".")
		expires, _ := strconv.ParseInt(text, 10, 64) // 0 has expired
		genuine := token != "" && sameToken(cookie.Value, cookieValue(token, key, expires))
		if genuine && time.Now().Unix() < expires && !s.signedOut.has(key) {
			return nil
		}
	}
	return refuse(http.StatusUnauthorized, "the session has ended: sign in again")
}

func cookieValue(token, key string, expires int64) string {
	return fmt.Sprintf("%d.%s", expires, sign(token, fmt.Sprintf("session %d %s", expires, key)))
}

func sign(token, text string) string {
	mac := hmac.New(sha256.New, []byte(token))
	mac.Write([]byte(text))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}

// sessionCookie leaves the path to the browser, which takes the API's prefix
// as it sees it, also behind a proxy that adds one.
func sessionCookie(r *http.Request, value string, maxAge int) *http.Cookie {
	return &http.Cookie{
		Name: cookieName(r), Value: value, MaxAge: maxAge,
		HttpOnly: true, SameSite: http.SameSiteStrictMode, Secure: overTLS(r),
	}
}

// cookieName has the port in it, so that two servers on a host do not sign each other out.
func cookieName(r *http.Request) string {
	_, port, _ := net.SplitHostPort(r.Host)
	return "sidehook_" + cmp.Or(port, "session")
}

// overTLS may believe the header, since a client that lies harms only itself.
func overTLS(r *http.Request) bool {
	return r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https" || strings.HasPrefix(r.Header.Get("Origin"), "https:")
}

// An expiringSet holds strings for a time.
type expiringSet struct {
	mu      sync.Mutex
	expires map[string]time.Time
}

// add makes room, if it must, by forgetting the string that would expire next.
func (s *expiringSet) add(text string, expires time.Time, limit int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.expires == nil {
		s.expires = map[string]time.Time{}
	}
	maps.DeleteFunc(s.expires, func(_ string, t time.Time) bool { return time.Until(t) <= 0 })
	if len(s.expires) >= limit {
		next := ""
		for other, t := range s.expires {
			if next == "" || t.Before(s.expires[next]) {
				next = other
			}
		}
		delete(s.expires, next)
	}
	s.expires[text] = expires
}

func (s *expiringSet) has(text string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Now().Before(s.expires[text])
}

// take is has, once.
func (s *expiringSet) take(text string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer delete(s.expires, text)
	return time.Now().Before(s.expires[text])
}
