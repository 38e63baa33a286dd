package wordpress

import (
	"crypto/hmac"
	"crypto/md5"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"mime/multipart"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/PuerkitoBio/goquery"

	"github.com/sidehook/sidehook/test/harness"
)

const (
	jsonType = "Content-Type: application/json"
	formType = "Content-Type: application/x-www-form-urlencoded"
	badNonce = "0123456789"
)

type object = map[string]any

// session is one browser.
type session struct {
	site          *site
	client        *http.Client
	userID, token string
}

func (s *site) newSession() *session {
	return &session{site: s, client: harness.NewSession(), userID: "0"}
}

func (s *site) login(t *testing.T, name, password string) *session {
	t.Helper()
	b := s.newSession()
	b.post(t, "/wp-login.php", "log", name, "pwd", password).Expect(t, http.StatusFound)
	s.expect(t, "auth.login")
	b.adoptCookie(t)
	return b
}

// adoptCookie reads the user and the session's token from the login cookie.
func (b *session) adoptCookie(t *testing.T) {
	t.Helper()
	home, _ := url.Parse(b.site.url + "/")
	for _, c := range b.client.Jar.Cookies(home) {
		if parts := strings.Split(c.Value, "%7C"); strings.HasPrefix(c.Name, "wordpress_logged_in_") {
			b.token = parts[2]
			b.userID = itemOfUser(b.site.db, parts[0]).id
			b.site.secrets = append(b.site.secrets, parts[2], parts[3])
			return
		}
	}
	t.Fatal("no login cookie")
}

// nonce works out what wp_create_nonce would put in a page, which spares loading that page.
func (b *session) nonce(action string) string {
	const tick = 12 * 60 * 60
	mac := hmac.New(md5.New, []byte(b.site.salt))
	fmt.Fprintf(mac, "%d|%s|%s|%s", (time.Now().Unix()+tick-1)/tick, action, b.userID, b.token)
	nonce := hex.EncodeToString(mac.Sum(nil))[20:30]
	b.site.secrets = append(b.site.secrets, nonce)
	return nonce
}

func (b *session) send(t *testing.T, method, path, body string, headers ...string) harness.Response {
	t.Helper()
	root := b.site.coreURL
	if strings.HasPrefix(path, "/wp-json/") {
		root = b.site.url
	}
	return harness.Do(t, b.client, harness.NewRequest(t, method, root+path, body, headers...))
}

// encode writes names and values as a form, in their order.
func encode(fields ...string) string {
	var pairs []string
	for pair := range slices.Chunk(fields, 2) {
		pairs = append(pairs, url.QueryEscape(pair[0])+"="+url.QueryEscape(pair[1]))
	}
	return strings.Join(pairs, "&")
}

// repeat gives a field once for each value.
func repeat(name string, values ...string) []string {
	var fields []string
	for _, value := range values {
		fields = append(fields, name, value)
	}
	return fields
}

func (b *session) get(t *testing.T, path string, query ...string) harness.Response {
	t.Helper()
	return b.send(t, http.MethodGet, path+"?"+encode(query...), "")
}

func (b *session) post(t *testing.T, path string, form ...string) harness.Response {
	t.Helper()
	return b.send(t, http.MethodPost, path, encode(form...), formType)
}

func (b *session) ajax(t *testing.T, action string, form ...string) harness.Response {
	t.Helper()
	return b.post(t, "/wp-admin/admin-ajax.php", append([]string{"action", action}, form...)...)
}

// multipart posts a form. A field named "name=filename" is a file.
func (b *session) multipart(t *testing.T, path string, form ...string) harness.Response {
	t.Helper()
	var body strings.Builder
	w := multipart.NewWriter(&body)
	for pair := range slices.Chunk(form, 2) {
		if name, filename, isFile := strings.Cut(pair[0], "="); isFile {
			part, _ := w.CreateFormFile(name, filename)
			fmt.Fprint(part, pair[1])
		} else {
			_ = w.WriteField(name, pair[1])
		}
	}
	w.Close()
	return b.send(t, http.MethodPost, path, body.String(), "Content-Type: "+w.FormDataContentType())
}

// apiFetch makes a REST call as the block editor does.
func (b *session) apiFetch(t *testing.T, method, route string, fields object) harness.Response {
	t.Helper()
	return b.send(t, http.MethodPost, "/wp-json/wp/v2/"+route+"?_locale=user", toJSON(fields),
		jsonType, "X-HTTP-Method-Override: "+method, "X-WP-Nonce: "+b.nonce("wp_rest"))
}

// openEditor loads an editor's page and returns the id of its post.
func (b *session) openEditor(t *testing.T, path string, query ...string) string {
	t.Helper()
	page, err := goquery.NewDocumentFromReader(strings.NewReader(b.get(t, path, query...).Expect(t, http.StatusOK).Body))
	if err != nil {
		t.Fatal(err)
	}
	b.site.expect(t)
	return page.Find(`[name="post_ID"]`).AttrOr("value", "none")
}

// api calls any path as an API client does, with the administrator's application password.
func (s *site) api(t *testing.T, method, path, body string, headers ...string) harness.Response {
	t.Helper()
	return harness.Send(t, method, s.url+path, body, append([]string{jsonType, s.wp.Authorization()}, headers...)...)
}

func (s *site) rest(t *testing.T, method, route string, fields object) harness.Response {
	t.Helper()
	return s.api(t, method, "/wp-json/wp/v2/"+route, toJSON(fields))
}

func toJSON(fields object) string {
	if fields == nil {
		return ""
	}
	text, _ := json.Marshal(fields)
	return string(text)
}

// redirects fails unless the response is a redirect to a URL that holds text.
func redirects(t *testing.T, r harness.Response, text string) {
	t.Helper()
	if to := r.Expect(t, http.StatusFound).Header.Get("Location"); !strings.Contains(to, text) {
		t.Fatalf("redirected to %s, want %s in it", to, text)
	}
}

// says fails unless the response is a 200 that holds text.
func says(t *testing.T, r harness.Response, text string) {
	t.Helper()
	if !strings.Contains(r.Expect(t, http.StatusOK).Body, text) {
		t.Fatalf("the response lacks %q: %.1000s", text, r.Body)
	}
}
