package deliver

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/sidehook/sidehook/internal/yamlfile"
)

// Limits on definitions and on what is sent and recorded.
const (
	maxWebhooks     = 1000
	maxListLength   = 200 // patterns, sites, headers, renames, waits
	maxReasonSize   = 1000
	maxTextSize     = 8 << 10
	maxTemplateSize = 64 << 10 // a template, or a PEM text
	maxAttempts     = 100
	maxConcurrency  = 256
	maxBatchSize    = 500
	maxTimeout      = Duration(5 * time.Minute)
	maxWait         = Duration(30 * 24 * time.Hour)

	maxBodySize     = 4 << 20
	maxBatchBytes   = 1 << 20 // a larger batch is split
	maxRecordedBody = 4 << 10
	maxDrainedBody  = 64 << 10 // of a response, to keep its connection
)

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$`)

func checkName(name string) error {
	if !namePattern.MatchString(name) {
		return errors.New("is required, as up to 64 ASCII letters, digits, _ . or -, starting with a letter or digit")
	}
	return nil
}

// A checker keeps the first fault in a definition, with the key it is about.
type checker struct{ err error }

func (c *checker) field(key string, err error) {
	if c.err == nil {
		c.err = yamlfile.Field(key, err)
	}
}

func (c *checker) require(key string, ok bool, format string, args ...any) {
	if !ok {
		c.field(key, fmt.Errorf(format, args...))
	}
}

func (c *checker) oneOf(key, value string, choices ...string) {
	if value != "" && !slices.Contains(choices, value) {
		c.field(key, unknown("value", value, choices))
	}
}

func (c *checker) count(key string, n, most int) {
	c.require(key, n >= 0 && n <= most, "must be from 1 to %d", most)
}

func (c *checker) length(key string, n, most int, unit string) {
	c.require(key, n <= most, "has more than %d %s", most, unit)
}

func (c *checker) duration(key string, d, most Duration) {
	c.require(key, d >= 0 && d <= most, "must be at most %s", most)
}

// schedule checks the keys that webhooks and formats share.
func (c *checker) schedule(timeout Duration, retry []Duration, attempts int, b Breaker) {
	c.duration("timeout", timeout, maxTimeout)
	c.length("retry", len(retry), maxAttempts-1, "waits")
	for _, wait := range retry {
		c.duration("retry", wait, maxWait)
	}
	c.count("attempts", attempts, maxAttempts)
	c.require("attempts", attempts <= 1 || retry == nil || len(retry) > 0, "needs at least one wait in retry")
	c.count("breaker.failures", b.Failures, 1e9)
	c.oneOf("breaker.resume", b.Resume, resumeAuto, resumeManual)
	c.duration("breaker.probe", b.Probe, maxWait)
	_, err := b.Drain.limit()
	c.field("breaker.drain", err)
}

func (c *checker) headers(headers map[string]string) {
	c.length("headers", len(headers), maxListLength, "entries")
	var seen []string
	size := 0
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		// A bad name is not repeated: "Authorization: Bearer x" is a common one.
		c.require("headers", httpguts.ValidHeaderFieldName(name), "a name has a space, a colon or another character that HTTP does not allow")
		c.field("headers."+name, checkHeader(name, headers[name]))
		c.require("headers."+name, !containsFold(seen, name), "is given twice")
		seen, size = append(seen, name), size+len(name)+len(headers[name])
	}
	c.length("headers", size, maxTemplateSize, "bytes")
}

func (c *checker) shape(key string, t Template, params map[string]string) shape {
	s, err := t.compile(params)
	c.field(key, err)
	return s
}

func (c *checker) text(key, source string, params map[string]string) text {
	t, err := compileText(source, params)
	c.field(key, err)
	return t
}

func containsFold(list []string, s string) bool {
	return slices.ContainsFunc(list, func(item string) bool { return strings.EqualFold(item, s) })
}

// A kindError has the text of its cause, and is also one of the sentinel errors.
type kindError struct{ kind, cause error }

func (e kindError) Error() string   { return e.cause.Error() }
func (e kindError) Unwrap() []error { return []error{e.kind, e.cause} }

func invalid(cause error) error {
	if cause == nil {
		return nil
	}
	return kindError{ErrInvalid, cause}
}

func refuse(kind error, format string, args ...any) error {
	return kindError{kind, fmt.Errorf(format, args...)}
}
