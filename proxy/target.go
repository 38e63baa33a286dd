package proxy

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/sidehook/sidehook/proxy/internal/upstream"
)

// targetOf returns the path and query as the client wrote them.
func targetOf(r *http.Request) string {
	if !r.URL.IsAbs() {
		return r.RequestURI
	}
	_, rest, _ := strings.Cut(r.RequestURI, "//")
	i := strings.IndexAny(rest, "/?")
	if i < 0 {
		return "/"
	}
	return "/" + strings.TrimPrefix(rest[i:], "/")
}

// aim makes net/http send target to addr byte for byte. Given a Path it would
// turn /a%2Fb|c into /a/b%7Cc.
func aim(u *url.URL, addr upstream.Address, target string) {
	path, query, hasQuery := strings.Cut(target, "?")
	*u = url.URL{Scheme: addr.Scheme(), Host: addr.Authority(), Opaque: path, RawQuery: query, ForceQuery: hasQuery}
	if strings.HasPrefix(path, "//") {
		// As Opaque this would go out as http://..., so settle for the least escaping.
		u.Opaque, u.RawPath = "", escapeStrayBytes(path)
		u.Path, _ = url.PathUnescape(u.RawPath) // the server has refused bad escapes
	}
}

// escapeStrayBytes escapes what net/url does not accept in a raw path.
func escapeStrayBytes(path string) string {
	var out strings.Builder
	for _, c := range []byte(path) {
		if c <= ' ' || c > '~' || strings.IndexByte("\"#<>\\^`{|}", c) >= 0 {
			fmt.Fprintf(&out, "%%%02X", c)
		} else {
			out.WriteByte(c)
		}
	}
	return out.String()
}
