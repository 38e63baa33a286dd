package outbox

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// formatVersion names the layout of keys below and of values in codec.go. A
// field added to the end of a value needs no new version.
const formatVersion = 1

// Every key starts with one of these bytes. Names end with a zero byte, and
// numbers are big-endian.
const (
	spaceActivity    = 'a' // minute -> counts
	spaceDebounce    = 'g' // webhook, group digest -> ref of the newest delivery
	spaceIdempotency = 'i' // key digest -> fingerprint, event ids
	spaceByKey       = 'k' // event key digest, event id
	spaceLane        = 'l' // webhook, lane digest -> ref of the last delivery
	spaceMeta        = 'm' // name -> number
	spaceIntent      = 'n' // event id -> event
	spaceQueue       = 'q' // webhook, position by due time
	spaceByStatus    = 's' // webhook, status, position by creation time
	spaceByType      = 't' // type, event id
	spaceTally       = 'u' // webhook -> stats
	spaceState       = 'v' // key -> time, value
	spaceWebhook     = 'w' // id -> spec

	// Records are an event, then its deliveries, each followed by its attempts.
	// They hold nearly all the bytes. They sort last and newest first, so that
	// a fresh table never spans the old ones and makes Badger rewrite them.
	spaceRecord = 'z' // inverted event id [, delivery number [, attempt number]]
)

var (
	keyFormat  = []byte{spaceMeta, 'f'}
	keyGarbage = []byte{spaceMeta, 'g'} // bytes deleted since the last reclaim
	keyFlush   = []byte{spaceMeta, 'x'} // exists only to be dropped; see reclaim
)

const (
	idSize       = len(ulid.ULID{})
	refSize      = idSize + 4
	positionSize = 8 + refSize
)

// A ref names a delivery: its event's id and its number there, from 1 without
// gaps. The zero ref names none.
type ref [refSize]byte

func newRef(event ulid.ULID, number uint32) (r ref) {
	copy(r[:], event[:])
	binary.BigEndian.PutUint32(r[idSize:], number)
	return r
}

func (r ref) event() ulid.ULID { return ulid.ULID(r[:idSize]) }
func (r ref) none() bool       { return r == ref{} }

func (r ref) String() string {
	return r.event().String() + "-" + strconv.FormatUint(uint64(binary.BigEndian.Uint32(r[idSize:])), 10)
}

func parseEventID(id string) (ulid.ULID, error) {
	parsed, err := ulid.ParseStrict(id)
	if err != nil {
		return parsed, fmt.Errorf("event %.40q: %w", id, ErrNotFound)
	}
	return parsed, nil
}

func parseRef(id string) (ref, error) {
	event, suffix, _ := strings.Cut(id, "-")
	parsed, idErr := ulid.ParseStrict(event)
	number, numberErr := strconv.ParseUint(suffix, 10, 32)
	if idErr != nil || numberErr != nil {
		return ref{}, fmt.Errorf("delivery %.40q: %w", id, ErrNotFound)
	}
	return newRef(parsed, uint32(number)), nil
}

// A position orders deliveries by a time.
type position [positionSize]byte

var lastPosition = position(bytes.Repeat([]byte{0xff}, positionSize))

func newPosition(t time.Time, r ref) (p position) {
	binary.BigEndian.PutUint64(p[:], uint64(nanos(t)))
	copy(p[8:], r[:])
	return p
}

func (p position) time() time.Time { return fromNanos(int64(binary.BigEndian.Uint64(p[:]))) }
func (p position) ref() ref        { return ref(p[8:]) }

// lower moves p back to other if that comes before it.
func (p *position) lower(other position) {
	if bytes.Compare(other[:], p[:]) < 0 {
		*p = other
	}
}

// nanos is UnixNano held to 1970 through 2262, so that it sorts as unsigned.
// The zero time is 0.
func nanos(t time.Time) int64 {
	switch seconds := t.Unix(); {
	case seconds < 0:
		return 0
	case seconds >= math.MaxInt64/int64(time.Second):
		return math.MaxInt64
	}
	return t.UnixNano()
}

func fromNanos(n int64) time.Time {
	if n == 0 {
		return time.Time{}
	}
	return time.Unix(0, n).UTC()
}

// A digest stands in for a name of any length. The zero digest is no name.
type digest [16]byte

func digestOf(name string) digest {
	if name == "" {
		return digest{}
	}
	sum := sha256.Sum256([]byte(name))
	return digest(sum[:len(digest{})])
}

func (d digest) none() bool { return d == digest{} }

// checkName guards the names that keys hold as they are.
func checkName(what, name string) error {
	if name == "" || strings.Contains(name, "\x00") {
		return fmt.Errorf("%s %.40q: %w", what, name, ErrInvalid)
	}
	return checkSize(what, len(name), shared.MaxName)
}

func checkSize(what string, size, limit int) error {
	if size > limit {
		return fmt.Errorf("%s is %w: %d, and the limit is %d", what, ErrTooLarge, size, limit)
	}
	return nil
}

func key(space byte, rest []byte) []byte {
	return append(append(make([]byte, 0, 1+len(rest)), space), rest...)
}

func namedKey(space byte, name string, rest []byte) []byte {
	k := append(make([]byte, 0, len(name)+len(rest)+positionSize), space)
	return append(append(append(k, name...), 0), rest...)
}

func invert(id ulid.ULID) ulid.ULID {
	for i := range id {
		id[i] = ^id[i]
	}
	return id
}

func eventKey(id ulid.ULID) []byte {
	inverted := invert(id)
	return append(append(make([]byte, 0, 1+refSize+4), spaceRecord), inverted[:]...)
}

func deliveryKey(r ref) []byte { return append(eventKey(r.event()), r[idSize:]...) }

func attemptKey(r ref, number int) []byte {
	return binary.BigEndian.AppendUint32(deliveryKey(r), uint32(number))
}

func byKeyPrefix(eventKey string) []byte {
	d := digestOf(eventKey)
	return key(spaceByKey, d[:8]) // a collision costs only a read
}

func byStatusPrefix(webhook string, s Status) []byte {
	return namedKey(spaceByStatus, webhook, []byte{statusCode(s)})
}

func activityKey(t time.Time) []byte {
	return binary.BigEndian.AppendUint32([]byte{spaceActivity}, uint32(t.Unix()/60))
}
