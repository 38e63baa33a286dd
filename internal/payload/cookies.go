package payload

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Cookies returns a request's cookies as PHP reads them: the first of a name
// wins, and values are percent-decoded with + left alone.
func Cookies(h http.Header) *Form {
	var fields []field
	for _, line := range h["Cookie"] {
		for pair := range strings.SplitSeq(line, ";") {
			name, value, _ := strings.Cut(strings.TrimLeft(pair, spaces), "=")
			if name != "" && len(fields) < phpMaxInputVars {
				fields = append(fields, field{name: name, value: unescape([]byte(value), '+')})
			}
		}
	}
	return newForm(fields, Charset{}, true)
}

// A SetCookie is a cookie that a response sets or clears.
type SetCookie struct {
	Name    string
	Value   string // percent-decoded; empty if Cleared
	Cleared bool   // it has expired or is blank
}

// SetCookies returns one entry for each cookie name in a response. The last
// header for a path and domain counts, and a name is cleared only if it is set
// for none: a login often clears old cookies beside setting the new one.
func SetCookies(h http.Header) []SetCookie {
	lines := h["Set-Cookie"]
	if len(lines) == 0 {
		return nil
	}
	// The CMS's own clock decides, also in a recording.
	now, err := http.ParseTime(h.Get("Date"))
	if err != nil {
		now = time.Now()
	}
	var cookies []SetCookie
	decided := map[cookieScope]bool{}
	for _, line := range slices.Backward(lines) {
		cookie, scope := parseSetCookie(line, now)
		if cookie.Name == "" || decided[scope] {
			continue
		}
		decided[scope] = true
		if i := slices.IndexFunc(cookies, func(c SetCookie) bool { return c.Name == cookie.Name }); i < 0 {
			cookies = append(cookies, cookie)
		} else if cookies[i].Cleared {
			cookies[i] = cookie
		}
	}
	slices.Reverse(cookies)
	return cookies
}

type cookieScope struct{ name, domain, path string }

// parseSetCookie is laxer than net/http's, which refuses names with brackets
// and values outside ASCII that browsers accept.
func parseSetCookie(line string, now time.Time) (SetCookie, cookieScope) {
	pair, attributes, _ := strings.Cut(line, ";")
	name, value, _ := strings.Cut(pair, "=")
	scope := cookieScope{name: strings.TrimSpace(name)}
	var expired, hasMaxAge bool
	for attribute := range strings.SplitSeq(attributes, ";") {
		key, text, _ := strings.Cut(attribute, "=")
		switch text = strings.TrimSpace(text); strings.ToLower(strings.TrimSpace(key)) {
		case "domain":
			scope.domain = strings.TrimPrefix(strings.ToLower(text), ".")
		case "path":
			scope.path = text
		case "max-age":
			if seconds, err := strconv.ParseInt(text, 10, 64); err == nil {
				expired, hasMaxAge = seconds <= 0, true
			}
		case "expires":
			if at, ok := cookieTime(text); ok && !hasMaxAge {
				expired = !at.After(now)
			}
		}
	}
	value = Charset{}.repair(unescape([]byte(strings.Trim(value, `" `)), '+'))
	if expired || strings.TrimSpace(value) == "" {
		return SetCookie{Name: scope.name, Cleared: true}, scope
	}
	return SetCookie{Name: scope.name, Value: value}, scope
}

func cookieTime(text string) (time.Time, bool) {
	for _, layout := range []string{time.RFC1123, "Mon, 02-Jan-2006 15:04:05 MST", "Mon, 02-Jan-06 15:04:05 MST", time.RFC1123Z, time.RFC850} {
		if t, err := time.Parse(layout, text); err == nil {
			return t, true
		}
	}
	return time.Time{}, false
}
