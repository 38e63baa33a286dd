package receiver

import (
	"crypto/ed25519"
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
)

func TestReceiver(t *testing.T) {
	const body = `{"type":"content.updated"}`
	encode := base64.StdEncoding.EncodeToString
	secret := "whsec_" + encode([]byte(strings.Repeat("s", 24)))
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	public := "whpk_" + encode(private[ed25519.SeedSize:])

	signed := func(at time.Time) map[string]string {
		signer, err := standardwebhooks.NewWebhook(secret)
		if err != nil {
			t.Fatal(err)
		}
		v1, err := signer.Sign("id", at, []byte(body))
		if err != nil {
			t.Fatal(err)
		}
		seconds := strconv.FormatInt(at.Unix(), 10)
		v1a := encode(ed25519.Sign(private, []byte("id."+seconds+"."+body)))
		return map[string]string{"webhook-id": "id", "webhook-timestamp": seconds, "webhook-signature": v1 + " v1a," + v1a}
	}
	fresh, stale := signed(time.Now()), signed(time.Now().Add(-time.Hour))
	// From: printf %s BODY | openssl dgst -sha256 -hmac 12345
	hexed := map[string]string{"X-Signature": "sha256=9c32d7d2b60a12250a4fdae37833d9435c7d203f0e15acc1e995798202554023"}

	for name, c := range map[string]struct {
		secret, body string
		header       map[string]string
		status       int
		printed      string
	}{
		"HMAC":             {secret, body, fresh, 204, " verified  content.updated"},
		"HMAC, altered":    {secret, body + " ", fresh, 401, "does not match"},
		"HMAC, stale":      {secret, body, stale, 401, "too old"},
		"Ed25519":          {public, body, fresh, 204, " verified  content.updated"},
		"Ed25519, altered": {public, body + " ", fresh, 401, "does not match"},
		"Ed25519, stale":   {public, body, stale, 401, "not within"},
		"hex":              {"12345", body, hexed, 204, " verified  content.updated"},
		"hex, altered":     {"12345", body + " ", hexed, 401, "does not match"},
		"unsigned":         {secret, body, nil, 401, "no signature"},
		"no secret":        {"", `{"event":"\u001b[2J"}`, nil, 204, `unverified  \u001b[2J`},
		"not JSON":         {"", "{", nil, 400, "not JSON"},
	} {
		req := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(c.body))
		for name, value := range c.header {
			req.Header.Set(name, value)
		}
		var printed string
		w := httptest.NewRecorder()
		New(c.secret, func(r Request) { printed = r.String() }).ServeHTTP(w, req)
		if w.Code != c.status || !strings.Contains(printed, c.printed) {
			t.Errorf("%s: status %d, printed %q; want %d and %q", name, w.Code, printed, c.status, c.printed)
		}
	}
}
