// Package payload reads the bodies, queries and cookies of an exchange the way
// the CMS behind the proxy does.
//
// A body that was cut off, is too large or is not valid gives an error, never
// an empty value. Errors do not quote the body, so they are safe to log.
package payload

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"

	"github.com/PuerkitoBio/goquery"
	"github.com/antchfx/xmlquery"

	"github.com/sidehook/sidehook/internal/units"
)

// DefaultLimit is the size of body that is kept when the caller names none.
const DefaultLimit = int64(4 * units.MiB)

const (
	maxDepth    = 512     // of JSON, XML and HTML; the limit of PHP's json_decode
	maxElements = 100_000 // of XML and HTML, whose trees are far larger than their text
)

// Every error of this package wraps one of these.
var (
	ErrCutOff   = errors.New("cut off")
	ErrTooLarge = errors.New("too large")
	ErrInvalid  = errors.New("not valid")
)

var errBodyCutOff = fmt.Errorf("the body was %w before its end", ErrCutOff)

func tooLarge(what, format string, args ...any) error {
	return fmt.Errorf("%s is %w: %s", what, ErrTooLarge, fmt.Sprintf(format, args...))
}

func invalid(kind, format string, args ...any) error {
	return fmt.Errorf("the body is %w %s: %s", ErrInvalid, kind, fmt.Sprintf(format, args...))
}

// A Body is a request's or response's body as far as it was seen. Each view is
// parsed on first use and shared afterwards, so callers must not modify what
// they get. A nil Body is an empty one. It is safe for concurrent use.
type Body struct {
	capture
	fallback Charset

	decoded lazy[[]byte]
	text    lazy[string]
	json    lazy[[]byte]
	parts   lazy[parts]
	form    lazy[*Form]
	xml     lazy[*xmlquery.Node]
	xmlrpc  lazy[*XMLRPC]
	html    lazy[*goquery.Document]
	graphql lazy[[]Operation]
}

// A capture is what a Recorder knew at one moment.
type capture struct {
	contentType string
	encoding    string // Content-Encoding; empty for none
	limit       int64
	size        int64  // on the wire
	raw         []byte // nil once size passes limit
	cutOff      bool
	streamed    *parts // of a form that passed the limit
}

func newCapture(h http.Header, limit int64) capture {
	c := capture{contentType: h.Get("Content-Type"), limit: limit}
	if limit <= 0 {
		c.limit = DefaultLimit
	}
	if encoding := strings.Join(h["Content-Encoding"], ","); !strings.EqualFold(encoding, "identity") {
		c.encoding = encoding
	}
	return c
}

// NewBody returns the Body for a whole message with headers h. It keeps data.
// The limit applies both before and after decompression.
func NewBody(h http.Header, data []byte, limit int64) *Body {
	c := newCapture(h, limit)
	if c.size = int64(len(data)); c.size <= c.limit {
		c.raw = data
		return &Body{capture: c}
	}
	r := NewRecorder(h, limit)
	_, _ = r.Write(data) // never fails
	r.End(nil)
	return r.Body()
}

var emptyBody = NewBody(nil, nil, 0)

func (b *Body) orEmpty() *Body {
	if b == nil {
		return emptyBody
	}
	return b
}

// In returns the same body, with unlabelled text that is not UTF-8 read as cs.
func (b *Body) In(cs Charset) *Body {
	if b == nil || b.fallback == cs {
		return b
	}
	return &Body{capture: b.capture, fallback: cs}
}

// Size is the number of bytes seen on the wire, kept or not.
func (b *Body) Size() int64 { return b.orEmpty().size }

// MediaType is the Content-Type in lower case, without parameters. As in PHP,
// a comma or a space ends it too.
func (b *Body) MediaType() string { return mediaType(b.orEmpty().contentType) }

func mediaType(contentType string) string {
	if end := strings.IndexAny(contentType, ";, "); end >= 0 {
		contentType = contentType[:end]
	}
	return strings.ToLower(contentType)
}

// Err says why the body's bytes are not all there, or returns nil if they are.
// A form's fields may be readable even so.
func (b *Body) Err() error {
	switch b = b.orEmpty(); {
	case b.size > b.limit:
		return tooLarge("the body", "the limit is %s", units.Size(b.limit))
	case b.cutOff:
		return errBodyCutOff
	}
	return nil
}

// Bytes returns the body with its Content-Encoding undone.
func (b *Body) Bytes() ([]byte, error) {
	b = b.orEmpty()
	if err := b.Err(); err != nil {
		return nil, err
	}
	if b.encoding == "" || len(b.raw) == 0 {
		return b.raw, nil
	}
	return b.decoded.get(func() ([]byte, error) { return decompress(b.raw, b.encoding, b.limit) })
}

// lazy holds the result of a parse that runs at most once.
type lazy[T any] struct {
	mu    sync.Mutex
	done  bool
	value T
	err   error
}

// get differs from sync.Once when parse panics: the next caller must not be
// handed an empty value without an error.
func (l *lazy[T]) get(parse func() (T, error)) (T, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.done {
		l.value, l.err = parse()
		l.done = true
	}
	return l.value, l.err
}

// view parses the body's bytes once and keeps the result in l.
func view[T any](b *Body, l *lazy[T], parse func(*Body, []byte) (T, error)) (T, error) {
	return l.get(func() (none T, _ error) {
		data, err := b.Bytes()
		if err != nil {
			return none, err
		}
		return parse(b, data)
	})
}
