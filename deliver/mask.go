package deliver

import (
	"cmp"
	"errors"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// Mask stands for a secret in what a Dispatcher returns. Sent back unchanged in
// an update, it keeps the secret.
const Mask = "********"

// harmlessSegment matches the parts of a path that may be shown. Nothing tells
// a token from a name, so only words that are common in webhook URLs pass.
var harmlessSegment = regexp.MustCompile(`(?i)^(?:(?:v\d|api|rest|(?:web)?hooks?|events?|services|incoming|callback|notify|` +
	`receiver?|triggers?|builds?|deploy|revalidate|purge|cache|search|sync|repos|dispatches|integrations|catch|` +
	`sidehook|cms|content|test|index|php|json|wp)(?:[-_.]|$))*$`)

// maskURL keeps the scheme, the host and the harmless parts of the path.
func maskURL(text string) string {
	if text == "" {
		return ""
	}
	u, err := url.Parse(text)
	if err != nil {
		return Mask
	}
	segments := strings.Split(u.EscapedPath(), "/")
	for i, segment := range segments {
		if !harmlessSegment.MatchString(segment) {
			segments[i] = Mask
		}
	}
	var user, query string
	if u.User != nil {
		user = Mask + "@"
	}
	if u.RawQuery != "" {
		query = "?" + Mask
	}
	return u.Scheme + "://" + user + u.Host + strings.Join(segments, "/") + query
}

func maskValue(s string) string {
	if s == "" {
		return ""
	}
	return Mask
}

// maskCert hides a certificate only if its key is in the same text.
func maskCert(pem string) string {
	if strings.Contains(pem, "PRIVATE KEY") {
		return Mask
	}
	return pem
}

// A secretField is a string in a Webhook that is masked, and how.
type secretField struct {
	key   string
	value *string
	mask  func(string) string
}

func (w *Webhook) secretFields() []secretField {
	return []secretField{
		{"url", &w.URL, maskURL},
		{"proxy", &w.Proxy, maskURL},
		{"secret", &w.Secret, maskValue},
		{"previous_secret", &w.PreviousSecret, maskValue},
		{"tls.cert", &w.TLS.Cert, maskCert},
		{"tls.key", &w.TLS.Key, maskValue},
	}
}

// clone shares nothing with w that can be changed.
func (w Webhook) clone() Webhook {
	w.Events, w.Sites, w.Retry = slices.Clone(w.Events), slices.Clone(w.Sites), slices.Clone(w.Retry)
	w.Params, w.Rename, w.Headers = maps.Clone(w.Params), maps.Clone(w.Rename), maps.Clone(w.Headers)
	return w
}

func (w Webhook) masked() Webhook {
	w = w.clone()
	for _, field := range w.secretFields() {
		*field.value = field.mask(*field.value)
	}
	for name, value := range w.Headers {
		w.Headers[name] = maskValue(value)
	}
	return w
}

// unmasked returns w with the values of old where w still has their masks.
func (w Webhook) unmasked(old Webhook) (Webhook, error) {
	w = w.clone()
	var c checker
	restore := func(key, given, known string, mask func(string) string) string {
		if given == mask(known) {
			return known
		}
		if strings.Contains(given, Mask) {
			c.field(key, errors.New("is masked, and is not what the webhook has: give the whole value"))
		}
		return given
	}
	olds := old.secretFields()
	for i, field := range w.secretFields() {
		*field.value = restore(field.key, *field.value, *olds[i].value, field.mask)
	}
	for name, value := range w.Headers {
		var known string
		for oldName, oldValue := range old.Headers {
			if strings.EqualFold(oldName, name) {
				known = oldValue
			}
		}
		w.Headers[name] = restore("headers."+name, value, known, maskValue)
	}
	return w, c.err
}

// A scrubber removes a webhook's secrets from text that others wrote, since
// error pages like to repeat the request. It holds them longest first.
type scrubber []string

// minScrubbed is the length under which a value would match everywhere.
const minScrubbed = 4

func newScrubber(def definition, sharedProxy string) scrubber {
	w := def.Webhook
	secrets := slices.Concat(urlSecrets(w.URL), urlSecrets(cmp.Or(w.Proxy, sharedProxy)))
	for _, secret := range []string{def.secret(), w.PreviousSecret, def.Retired} {
		secrets = append(secrets, secret, strings.TrimPrefix(secret, hmacPrefix))
	}
	for _, value := range w.Headers {
		_, credentials, _ := strings.Cut(value, " ") // after a scheme such as Bearer
		secrets = append(secrets, strings.TrimSpace(value), credentials)
	}
	var s scrubber
	for _, secret := range secrets {
		if len(secret) >= minScrubbed {
			quoted := appendString(nil, secret)
			inJSON := string(quoted[1 : len(quoted)-1])
			s = append(s, secret, inJSON, strings.ReplaceAll(inJSON, "/", `\/`), url.QueryEscape(secret), htmlEscaper.Replace(secret))
		}
	}
	slices.SortFunc(s, func(a, b string) int { return cmp.Or(len(b)-len(a), strings.Compare(a, b)) })
	return slices.Compact(s)
}

var htmlEscaper = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;", `"`, "&quot;")

func urlSecrets(text string) (secrets []string) {
	u, err := url.Parse(text)
	if err != nil {
		return nil
	}
	if u.User != nil {
		password, _ := u.User.Password()
		secrets = append(secrets, u.User.Username(), password, basicCredentials(u.User))
	}
	for segment := range strings.SplitSeq(u.EscapedPath(), "/") {
		if !harmlessSegment.MatchString(segment) {
			decoded, _ := url.PathUnescape(segment)
			secrets = append(secrets, segment, decoded)
		}
	}
	for pair := range strings.SplitSeq(u.RawQuery, "&") {
		value := pair[strings.IndexByte(pair, '=')+1:]
		decoded, _ := url.QueryUnescape(value)
		secrets = append(secrets, value, decoded)
	}
	return secrets
}

func basicCredentials(user *url.Userinfo) string {
	password, _ := user.Password()
	return b64.EncodeToString([]byte(user.Username() + ":" + password))
}

func (s scrubber) scrub(text string) string {
	for _, secret := range s {
		text = strings.ReplaceAll(text, secret, Mask)
	}
	return text
}

// scrubCut is for text that was cut off, perhaps within a secret.
func (s scrubber) scrubCut(text string) string {
	text = s.scrub(text)
	partial := 0
	for _, secret := range s {
		for n := min(len(secret), len(text)); n > partial; n-- {
			if strings.HasSuffix(text, secret[:n]) {
				partial = n
			}
		}
	}
	return text[:len(text)-partial]
}
