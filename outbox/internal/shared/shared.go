// Package shared holds what the local and the clustered outbox must do alike.
package shared

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/oklog/ulid/v2"
)

const (
	// DefaultRetention is how long finished history is kept.
	DefaultRetention = 30 * 24 * time.Hour
	// MaxName bounds an event's type and a webhook's id, in bytes.
	MaxName = 255
	// TailBuffer is how far the reader of a tail may fall behind.
	TailBuffer = 1024
	// IdempotencyWindow is how long an idempotency key is remembered.
	IdempotencyWindow = 24 * time.Hour
	// ActivityWindow is how long activity counts are kept.
	ActivityWindow = 90 * 24 * time.Hour
	// KeptAttempts is how many attempts of a delivery are kept.
	KeptAttempts = 20
	// ScanBudget bounds the records that one page of a query examines.
	ScanBudget = 10000
	// PageBytes ends a page of large events early.
	PageBytes = 8 << 20

	// MaxError bounds what is kept of an attempt's error.
	MaxError = 512
	// MaxResponseBody bounds what is kept of an attempt's response.
	MaxResponseBody = 4 << 10
	maxRequestBody  = 16 << 10

	defaultPageSize = 50
	maxPageSize     = 1000
	maxBuckets      = 10000
)

var (
	idMu    sync.Mutex
	entropy = ulid.Monotonic(rand.Reader, 0)
)

// NewID returns the time, or at if that is set, and a ULID for it. Ids made in
// a row ascend even within a millisecond.
func NewID(at time.Time) (ulid.ULID, time.Time, error) {
	idMu.Lock()
	defer idMu.Unlock()
	if at.IsZero() {
		at = time.Now()
	}
	id, err := ulid.New(ulid.Timestamp(at), entropy)
	return id, at.UTC(), err
}

// Clip cuts text to at most limit bytes, between characters.
func Clip(text string, limit int) string {
	if len(text) <= limit {
		return text
	}
	for back := 0; back < utf8.UTFMax && limit > 0 && !utf8.RuneStart(text[limit]); back++ {
		limit--
	}
	return text[:limit]
}

// A Body is a request body without the event's data, which is stored already.
type Body struct {
	Rest string `json:"rest,omitempty"`
	// Gap is 1 more than the offset where the data belongs, or 0 if nowhere.
	Gap int `json:"gap,omitempty"`
}

// Elide takes data out of a request body and caps what is left.
func Elide(body string, data []byte) Body {
	at := strings.Index(body, string(data))
	if at < 0 || at > maxRequestBody || len(data) == 0 {
		return Body{Rest: Clip(body, maxRequestBody)}
	}
	return Body{Rest: body[:at] + Clip(body[at+len(data):], maxRequestBody-at), Gap: at + 1}
}

// With puts the data back.
func (b Body) With(data []byte) string {
	if b.Gap < 1 || b.Gap > len(b.Rest)+1 {
		return b.Rest
	}
	return b.Rest[:b.Gap-1] + string(data) + b.Rest[b.Gap-1:]
}

// A Fingerprint tells a repeated commit from another one under the same key.
type Fingerprint struct{ hash.Hash }

// NewFingerprint returns the fingerprint of no events.
func NewFingerprint() Fingerprint { return Fingerprint{sha256.New()} }

// Add takes in one event.
func (f Fingerprint) Add(eventType, key string, data []byte) {
	for _, part := range [][]byte{[]byte(eventType), []byte(key), data} {
		f.Write(binary.AppendUvarint(nil, uint64(len(part))))
		f.Write(part)
	}
}

// PageSize applies the default and the ceiling to a query's limit.
func PageSize(limit int) int {
	return min(cmp.Or(max(limit, 0), defaultPageSize), maxPageSize)
}

// Within reports whether t is from since on and before until, if that is set.
func Within(t, since, until time.Time) bool {
	return !t.Before(since) && (until.IsZero() || t.Before(until))
}

// Buckets divides the time from since until now into spans of whole minutes.
// It makes them wider than step where there would be too many.
func Buckets(since time.Time, step time.Duration) (start time.Time, width time.Duration, count int) {
	now := time.Now()
	span := min(max(now.Sub(since), 0), ActivityWindow)
	width = max(step.Truncate(time.Minute), (span/maxBuckets).Truncate(time.Minute)+time.Minute)
	start = now.Add(-span).Truncate(width).UTC()
	return start, width, int(now.Sub(start)/width) + 1
}

// DebounceDue is when a debounced delivery made now is due, given when the
// first one that it stands for was made.
func DebounceDue(now, first time.Time, wait, maxWait time.Duration) time.Time {
	if maxWait > 0 {
		wait = min(wait, first.Add(maxWait).Sub(now))
	}
	return now.Add(max(wait, 0))
}
