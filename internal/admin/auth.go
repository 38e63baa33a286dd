package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"strings"
)

// access says who may use a route. The admin token opens them all.
type access int

const (
	admins access = iota
	emitters
	scrapers
	anyone
)

var crossOrigin = http.NewCrossOriginProtection()

func (s *server) authorize(r *http.Request, need access) error {
	if err := crossOrigin.Check(r); err != nil {
		return refuse(http.StatusForbidden, "the admin port takes no requests from pages of another origin")
	}
	if need == anyone {
		return nil
	}
	tokens := s.Settings().Config
	if r.Header.Get(sessionHeader) != "" {
		return s.checkSession(r, tokens.Token)
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	token = strings.TrimSpace(token)
	switch {
	case !strings.EqualFold(scheme, "Bearer") || token == "":
		return refuse(http.StatusUnauthorized, `send the token in a header: "Authorization: Bearer TOKEN"`)
	case sameToken(token, tokens.Token):
		return nil
	case sameToken(token, tokens.EmitToken):
		return only(need == emitters, "the emit token can only POST "+Prefix+"/events")
	case sameToken(token, tokens.MetricsToken):
		return only(need == scrapers, "the metrics token can only GET /metrics")
	}
	return errWrongToken
}

var errWrongToken = refuse(http.StatusUnauthorized,
	"wrong token: the admin token is admin.token in the config, else the server's $SIDEHOOK_TOKEN, else in the file admin-token in data_dir")

func only(allowed bool, otherwise string) error {
	if allowed {
		return nil
	}
	return refuse(http.StatusForbidden, "%s", otherwise)
}

// sameToken compares hashes, so that the time it takes gives away neither the
// token nor its length.
func sameToken(given, want string) bool {
	a, b := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(want))
	return want != "" && subtle.ConstantTimeCompare(a[:], b[:]) == 1
}
