package payload

import (
	"bytes"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
)

// A Charset is how to read text that is not UTF-8 and has no label. The zero
// value is Windows-1252, which is what browsers take Latin-1 to mean.
type Charset struct{ enc encoding.Encoding }

// LookupCharset returns the Charset that browsers know by this name.
func LookupCharset(name string) (Charset, error) {
	enc, err := htmlindex.Get(name)
	if err != nil || enc == encoding.Replacement {
		return Charset{}, fmt.Errorf("%q is not a known charset: write a name such as windows-1251, iso-8859-2 or shift_jis", name)
	}
	return Charset{enc}, nil
}

// or returns the charset that label names, or cs if it names none.
func (cs Charset) or(label string) Charset {
	if label != "" {
		if named, err := LookupCharset(label); err == nil {
			return named
		}
	}
	return cs
}

func (cs Charset) decode(data []byte) []byte {
	enc := cs.enc
	if enc == nil {
		enc = charmap.Windows1252
	}
	out, _ := enc.NewDecoder().Bytes(data) // bad bytes become U+FFFD
	return out
}

// repair leaves UTF-8 alone and reads anything else as cs.
func (cs Charset) repair(s string) string {
	if utf8.ValidString(s) {
		return s
	}
	return string(cs.decode([]byte(s)))
}

var (
	charsetParameter = regexp.MustCompile(`(?i)[;,]\s*charset\s*=\s*["']?([\w.:-]+)`)
	charsetInMarkup  = regexp.MustCompile(`(?i)<(?:\?xml\s[^>]*encoding|meta\s[^>]*charset)\s*=\s*["']?([\w.:-]+)`)
)

func labelIn(pattern *regexp.Regexp, text string) string {
	if m := pattern.FindStringSubmatch(text); m != nil {
		return m[1]
	}
	return ""
}

const utf8BOM = "\xef\xbb\xbf"

// toUTF8 converts a body. Valid UTF-8 beats any label: legacy sites often keep
// a stale one, and text in another charset is next to never valid UTF-8.
func (b *Body) toUTF8(data []byte) []byte {
	if bytes.HasPrefix(data, []byte("\xff\xfe")) || bytes.HasPrefix(data, []byte("\xfe\xff")) {
		return Charset{unicode.UTF16(unicode.BigEndian, unicode.UseBOM)}.decode(data)
	}
	// Each PHP file saved with a BOM prints one.
	for bytes.HasPrefix(data, []byte(utf8BOM)) {
		data = data[len(utf8BOM):]
	}
	// UTF-16 and ISO-2022-JP can pass for UTF-8, but hold NUL or ESC.
	isUTF8 := utf8.Valid(data)
	if isUTF8 && bytes.IndexByte(data, 0) < 0 && bytes.IndexByte(data, 0x1b) < 0 {
		return data
	}
	header := labelIn(charsetParameter, b.contentType)
	markup := labelIn(charsetInMarkup, string(data[:min(len(data), 1024)]))
	if isUTF8 {
		if label := strings.ToLower(header + markup); !strings.Contains(label, "utf-16") && !strings.Contains(label, "2022") {
			return data
		}
	}
	cs := b.fallback.or(markup).or(header)
	if cs.enc == unicode.UTF8 {
		// PHP labels everything UTF-8 unless told otherwise, and this is not.
		if b.fallback.enc != nil {
			cs = b.fallback
		}
		cs = cs.or(markup)
	}
	return cs.decode(data)
}

// Text returns the body as UTF-8.
func (b *Body) Text() (string, error) {
	b = b.orEmpty()
	return view(b, &b.text, func(b *Body, data []byte) (string, error) { return string(b.toUTF8(data)), nil })
}

// phpNotice matches one diagnostic that PHP printed, as Xdebug's table, as HTML
// or as plain text with Xdebug's optional trace.
var phpNotice = regexp.MustCompile(`^(?s)(?:<br />\s*)?(?:` +
	`<font size='1'><table class='xdebug-error.*?</table></font>|` +
	`<b>` + noticeLevel + `</b>:.*? on line <b>\d+</b><br />|` +
	`(?:PHP )?` + noticeLevel + `: .*? on line \d+\r?\n(?:\s*Call Stack:(?:\r?\n +\d[^\n]*)+)?)`)

const noticeLevel = `(?:Warning|Notice|Deprecated|Strict Standards)`

// maxNotices bounds the time that a body can spend in the pattern.
const maxNotices = 256 << 10

// skipNotices removes the white space and PHP diagnostics that data starts with.
func skipNotices(data []byte) []byte {
	for room := maxNotices; ; {
		data = bytes.TrimLeft(data, " \t\r\n"+utf8BOM)
		notice := phpNotice.Find(data[:min(len(data), room)])
		if notice == nil {
			return data
		}
		data, room = data[len(notice):], room-len(notice)
	}
}
