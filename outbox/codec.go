package outbox

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/sidehook/sidehook/outbox/internal/shared"
)

var errDamaged = errors.New("the record is damaged")

// statuses is in stored order.
var statuses = []Status{Pending, Retrying, Success, Failed, Merged, Skipped}

func statusCode(s Status) byte { return byte(slices.Index(statuses, s)) }

// A record lists its fields once, to a codec that either writes or reads them.
type record interface{ fields(*codec) }

// A codec holds a value as varints and length-prefixed bytes. Fields missing
// at the end read as zero, and extra ones are ignored.
type codec struct {
	buf     []byte
	reading bool
	damaged bool
}

func encode(r record, sizeHint int) []byte {
	c := codec{buf: make([]byte, 0, sizeHint)}
	r.fields(&c)
	return c.buf
}

// decode fills in r, which may keep parts of data.
func decode(data []byte, r record) error {
	c := codec{buf: data, reading: true}
	if r.fields(&c); c.damaged {
		return errDamaged
	}
	return nil
}

func number[T ~int | ~int64](c *codec, n *T) {
	if !c.reading {
		c.buf = binary.AppendVarint(c.buf, int64(*n))
		return
	}
	value, size := binary.Varint(c.buf)
	if size <= 0 && len(c.buf) > 0 {
		c.damaged, c.buf, size = true, nil, 0
	}
	*n, c.buf = T(value), c.buf[size:]
}

// length codes the number of things that follow, each of at least a byte.
func (c *codec) length(n int) int {
	if number(c, &n); c.reading && (n < 0 || n > len(c.buf)) {
		c.damaged, c.buf = true, nil
		return 0
	}
	return n
}

func text[T ~string | ~[]byte](c *codec, s *T) {
	n := c.length(len(*s))
	if !c.reading {
		c.buf = append(c.buf, *s...)
	} else if n > 0 {
		*s, c.buf = T(c.buf[:n:n]), c.buf[n:]
	}
}

// fixed codes an array, in one byte if it is all zero.
func (c *codec) fixed(array []byte) {
	var value []byte
	if slices.Max(array) != 0 {
		value = array
	}
	if text(c, &value); c.reading {
		copy(array, value)
	}
}

func (c *codec) time(t *time.Time) {
	n := nanos(*t)
	if number(c, &n); c.reading {
		*t = fromNanos(n)
	}
}

func (c *codec) flag(b *bool) {
	n := 0
	if *b {
		n = 1
	}
	if number(c, &n); c.reading {
		*b = n != 0
	}
}

func (c *codec) status(s *Status) {
	n := int(statusCode(*s))
	if number(c, &n); n < 0 || n >= len(statuses) {
		c.damaged = true
	} else if c.reading {
		*s = statuses[n]
	}
}

// The id is in the key.
func (e *Event) fields(c *codec) {
	text(c, &e.Type)
	c.time(&e.Time)
	text(c, &e.Key)
	text(c, &e.Origin)
	text(c, &e.Site)
	text(c, &e.Traceparent)
	text(c, &e.Data)
	text(c, &e.Trail.Rule)
	text(c, &e.Trail.Method)
	text(c, &e.Trail.Path)
	number(c, &e.Trail.Status)
	c.flag(&e.Trail.Incomplete)
	if n := c.length(len(e.Trail.Dropped)); c.reading && n > 0 {
		e.Trail.Dropped = make([]string, n)
	}
	for i := range e.Trail.Dropped {
		text(c, &e.Trail.Dropped[i])
	}
}

func (d *delivery) fields(c *codec) {
	text(c, &d.Webhook)
	text(c, &d.EventType)
	c.status(&d.Status)
	c.time(&d.Created)
	c.time(&d.Updated)
	c.time(&d.NextAttempt)
	number(c, &d.Attempts)
	number(c, &d.recorded)
	number(c, &d.LastStatus)
	text(c, &d.LastError)
	c.flag(&d.Replay)
	c.fixed(d.lane[:])
	c.fixed(d.prev[:])
	c.fixed(d.next[:])
	c.fixed(d.group[:])
	c.fixed(d.successor[:])
	c.time(&d.first)
	number(c, &d.Replaces)
}

// An attempt is an Attempt as stored, with body in place of RequestBody.
type attempt struct {
	Attempt
	body shared.Body
}

func (a *attempt) fields(c *codec) {
	c.time(&a.Time)
	number(c, &a.Duration)
	number(c, &a.Status)
	text(c, &a.Error)
	text(c, &a.body.Rest)
	number(c, &a.body.Gap)
	text(c, &a.ResponseBody)
}

func (t *tally) fields(c *codec) {
	number(c, &t.stored)
	for _, s := range statuses {
		number(c, t.count(s))
	}
	number(c, &t.Attempts)
	number(c, &t.Failures)
	number(c, &t.Duration)
	c.time(&t.LastSuccess)
	c.time(&t.LastFailure)
}

func (b *Bucket) fields(c *codec) {
	number(c, &b.Events)
	number(c, &b.Successes)
	number(c, &b.Failures)
}

func (s *State) fields(c *codec) {
	c.time(&s.Updated)
	text(c, &s.Value)
}

func (w *Webhook) fields(c *codec) { text(c, &w.Spec) }

func (r *ref) fields(c *codec) { c.fixed(r[:]) }

// A counter is a value that is only a number.
type counter int64

func (n *counter) fields(c *codec) { number(c, n) }

// A receipt is what an idempotency key remembers.
type receipt struct {
	fingerprint string
	ids         []byte // of the events stored so far, back to back
}

func (r *receipt) fields(c *codec) {
	text(c, &r.fingerprint)
	text(c, &r.ids)
}
