package learn

import (
	"regexp"
	"slices"
	"strings"

	"github.com/sidehook/sidehook/internal/redact"
)

// A verb is what a request does. Most are the last part of an event's type.
type verb string

const (
	noise       verb = "noise"
	login       verb = "login"
	logout      verb = "logout"
	uploaded    verb = "uploaded"
	restored    verb = "restored"
	trashed     verb = "trashed"
	deleted     verb = "deleted"
	unpublished verb = "unpublished"
	published   verb = "published"
	rejected    verb = "rejected"
	approved    verb = "approved"
	created     verb = "created"
	updated     verb = "updated"
	saved       verb = "saved" // created or updated, by whether it had an id
)

// verbs are the words that applications use, the most telling first.
var verbs = []struct {
	verb  verb
	words []string
}{
	{noise, strings.Fields(`heartbeat ping poll keepalive refresh autosave autosaves preview cancel lock unlock search
		suggest autocomplete validate check get list fetch load query cron track analytics collect telemetry beacon dismiss`)},
	{logout, strings.Fields("logout logoff signout")},
	{login, strings.Fields("login logon signin authenticate")},
	{uploaded, strings.Fields("upload")},
	{restored, strings.Fields("restore untrash undelete")},
	{trashed, strings.Fields("trash")},
	{deleted, strings.Fields("delete del remove destroy purge")},
	{unpublished, strings.Fields("unpublish")},
	{published, strings.Fields("publish")},
	{rejected, strings.Fields("reject unapprove spam")},
	{approved, strings.Fields("approve")},
	{created, strings.Fields("create add new insert register signup")},
	{updated, strings.Fields("update modify change rename patch put")},
	{saved, strings.Fields("save edit edited submit store apply write")},
}

// families maps a noun to the first part of an event's type.
var families = map[string]string{
	"user": "user", "member": "user", "account": "user", "profile": "user", "register": "user", "signup": "user",
	"comment":  "comment",
	"category": "category", "tag": "category", "term": "category",
	"media": "media", "file": "media", "attachment": "media", "image": "media", "asset": "media", "upload": "media",
	"post": "content", "page": "content", "article": "content", "entry": "content", "item": "content", "node": "content",
}

var (
	// actionNames are fields that pick what a script does; scopeNames, to what.
	actionNames = strings.Fields("action do op operation cmd command task act call func function method _method mode")
	scopeNames  = strings.Fields("option module controller table entity route r")
	userNames   = strings.Fields("user username login log email mail account name u uid uname usr identifier")
	titleNames  = strings.Fields("title headline subject name label filename username login")
	// pageNames are fields of a URL that name a page in place of an id.
	pageNames = strings.Fields("title page pagename")
	// sessionWords are the paths at which JSON APIs take a password.
	sessionWords = strings.Fields("session sessions auth token tokens")
)

func verbOfWord(word string) verb {
	for _, v := range verbs {
		if slices.Contains(v.words, word) {
			return v.verb
		}
	}
	return ""
}

// verbIn returns the most telling verb among words, or none.
func verbIn(words []string) verb {
	for _, v := range verbs {
		if hasAny(words, v.words...) {
			return v.verb
		}
	}
	return ""
}

func hasAny(words []string, wanted ...string) bool {
	return slices.ContainsFunc(words, func(w string) bool { return slices.Contains(wanted, w) })
}

var wordPattern = regexp.MustCompile(`[A-Z]?[a-z]+|[A-Z]+`)

// wordsOf splits names such as post_ID, deletePage, sign-in and editpost.
func wordsOf(name string) []string {
	var words []string
	for _, word := range wordPattern.FindAllString(name, 20) {
		word = strings.ToLower(word)
		if last := len(words) - 1; last >= 0 && verbOfWord(words[last]+word) != "" {
			words[last] += word
			continue
		}
		words = append(words, splitCompound(word)...)
	}
	return words
}

// splitCompound splits only where both halves are known, so that address and
// newsletter stay whole.
func splitCompound(word string) []string {
	known := func(w string) bool { return w == "do" || w == "id" || verbOfWord(w) != "" || families[w] != "" }
	for i := 2; i < len(word)-1 && !known(word); i++ {
		if known(word[:i]) && known(word[i:]) {
			return []string{word[:i], word[i:]}
		}
	}
	return []string{word}
}

func singular(word string) string {
	if stem, ok := strings.CutSuffix(word, "ies"); ok {
		return stem + "y"
	}
	if strings.HasSuffix(word, "ss") || word == "news" {
		return word
	}
	return strings.TrimSuffix(word, "s")
}

var (
	passwordName = regexp.MustCompile(`(?i)^p$|pass(w|phrase|$|[^a-z])|pwd|(^|[^a-z])pw($|[^a-z])`)
	guardName    = regexp.MustCompile(`(?i)nonce|csrf|xsrf|tok$|sess|^sid$|captcha|cookie|signature|^auth(orization)?$|otp$`)
)

// isSecret goes further than the redactor: a field that is passed over here
// costs the user one line of YAML.
func isSecret(name string) bool {
	var defaults *redact.Redactor
	return defaults.Secret(name) || passwordName.MatchString(name) || guardName.MatchString(name)
}

var (
	digits    = regexp.MustCompile(`^\d+$`)
	plainWord = regexp.MustCompile(`^[A-Za-z_][\w.-]{0,39}$`)
	plainName = regexp.MustCompile(`^[A-Za-z_][\w.\[\]-]{0,79}$`)
	alnumRun  = regexp.MustCompile(`[A-Za-z0-9]{6,}`)
	manyDigit = regexp.MustCompile(`\d.*\d.*\d|\d[A-Za-z]+\d`)
	caseFlips = regexp.MustCompile(`([A-Z]+[a-z]{1,2}){4}`)
	uuid      = regexp.MustCompile(`^[[:xdigit:]]{8}(-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}$`)
)

// looksRandom reports whether text holds something like a hash or a token.
func looksRandom(text string) bool {
	return uuid.MatchString(text) || slices.ContainsFunc(alnumRun.FindAllString(text, -1), func(run string) bool {
		return len(run) >= 24 || manyDigit.MatchString(run) || caseFlips.MatchString(run)
	})
}

// isWord reports whether text is part of an application, and not of its data.
// Only such text is ever printed.
func isWord(text string) bool { return plainWord.MatchString(text) && !looksRandom(text) }

// isName is isWord for the name of a field.
func isName(text string) bool { return plainName.MatchString(text) && !looksRandom(text) }
