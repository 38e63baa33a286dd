package capture

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/sidehook/sidehook/internal/payload"
)

const (
	// allowance is kept of every body without asking the budget, so that large
	// or slow uploads cannot starve ordinary saves. It is about what the
	// connections cost anyway.
	allowance = 64 << 10
	// memoryWait is how long a body waits for the budget before it is cut off.
	memoryWait = 5 * time.Second
)

// Quarters of the budget that each kind of copy may fill. Requests leave room
// for the responses that they wait for, and long uploads leave room for both.
const (
	uploadShare   = 2
	requestShare  = 3
	responseShare = 4
)

// A Copy collects a body for the rules. It starts out holding: it keeps every
// byte, so that a front can send them on later. At the limit it stops, and from
// then on keeps only what a payload.Recorder makes of them. It is safe for
// concurrent use.
type Copy struct {
	flow     *Flow
	settings *Settings
	header   http.Header
	length   int64 // as declared; -1 if unknown
	share    int64

	mu       sync.Mutex
	held     []byte
	seen     int64
	charged  int64 // taken from the budget
	end      error // io.EOF if the body is whole
	recorder *payload.Recorder
	gap      string        // why holding stopped
	whole    *payload.Body // cached, since it caches what it parses
}

func newCopy(f *Flow, s *Settings, header http.Header, length, share int64) *Copy {
	c := &Copy{flow: f, settings: s, header: header, length: length, share: share}
	if length == 0 {
		c.end = io.EOF
	}
	return c
}

// Add takes the result of one read, and reports whether the front should hold
// back the body and read more. It may wait a few seconds for memory.
func (c *Copy) Add(p []byte, err error) (more bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.end != nil {
		return false
	}
	// The other side can act on a body as soon as it has counted its bytes.
	if c.seen += int64(len(p)); c.seen == c.length {
		err = io.EOF
	} else if c.seen < c.length && errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	c.end = err
	if c.recorder != nil {
		_, _ = c.recorder.Write(p) // never fails
	} else {
		c.hold(p)
	}
	if c.recorder != nil && errors.Is(c.end, io.EOF) {
		c.recorder.End(nil)
	}
	return c.end == nil && c.recorder == nil
}

func (c *Copy) hold(p []byte) {
	maxBody := c.settings.MaxBody
	switch {
	case c.seen <= int64(cap(c.held)):
	case c.seen > maxBody, c.length > maxBody && c.seen > allowance:
		c.gap = gapBodySize
	case !c.grow():
		c.gap = gapMemory
	}
	if c.held = append(c.held, p...); c.gap == "" {
		return
	}
	limit := min(maxBody, allowance+c.charged)
	if c.gap == gapBodySize && c.charge(maxBody, uploadShare, 0) {
		limit = maxBody
	}
	c.recorder = payload.NewRecorder(c.header, limit)
	_, _ = c.recorder.Write(c.held)
}

// grow makes room for what has been seen. A declared length is believed only
// once the client has sent the allowance.
func (c *Copy) grow() bool {
	size := max(c.seen, 2*int64(cap(c.held)))
	if c.length > 0 {
		size = c.length
	}
	if c.seen <= allowance {
		size = min(size, allowance)
	}
	size = max(min(size, c.settings.MaxBody), c.seen)
	if !c.charge(size, c.share, memoryWait) {
		return false
	}
	c.held = append(make([]byte, 0, size), c.held...)
	return true
}

// charge has the budget cover size bytes in all.
func (c *Copy) charge(size, share int64, wait time.Duration) bool {
	extra := size - allowance - c.charged
	if extra <= 0 {
		return true
	}
	ceiling := max(c.settings.MaxMemory/4*share, c.settings.MaxBody)
	if !c.flow.memory.take(c.flow.ctx, extra, ceiling, wait) {
		return false
	}
	c.charged += extra
	return true
}

// Held returns the bytes that were held back, and how the body ended: io.EOF
// if they are all of it, nil if it goes on. Call it once, when Add has said stop.
func (c *Copy) Held() ([]byte, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	held := c.held
	if c.recorder != nil {
		c.held = nil
	}
	return held, c.end
}

// Prefix returns the bytes held so far, which Held's will start with.
func (c *Copy) Prefix() []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.held
}

var unseen = payload.NewRecorder(nil, 0).Body()

// body returns what has been seen so far, which for a nil Copy is nothing.
func (c *Copy) body() *payload.Body {
	if c == nil {
		return unseen
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.recorder != nil:
		return c.recorder.Body()
	case !errors.Is(c.end, io.EOF):
		prefix := payload.NewRecorder(c.header, c.settings.MaxBody)
		_, _ = prefix.Write(c.held)
		return prefix.Body()
	case c.whole == nil:
		c.whole = payload.NewBody(c.header, c.held, c.settings.MaxBody)
	}
	return c.whole
}

// shortfall says why the rules did not get the whole body, or is "".
func (c *Copy) shortfall() string {
	if c == nil {
		return ""
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.gap == "" && !errors.Is(c.end, io.EOF) {
		return gapCutOff
	}
	return c.gap
}

func (c *Copy) close() {
	if c == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.end == nil {
		c.end = io.ErrClosedPipe
	}
	c.flow.memory.give(c.charged)
	c.charged = 0
}

// A budget counts the memory of all copies. It is no semaphore.Weighted because
// its size changes on reload and differs by taker.
type budget struct {
	mu    sync.Mutex
	used  int64
	freed chan struct{} // closed by the next give; nil if nobody waits
}

func (b *budget) take(ctx context.Context, n, ceiling int64, wait time.Duration) bool {
	deadline := time.Now().Add(wait)
	for {
		b.mu.Lock()
		if b.used+n <= ceiling {
			b.used += n
			b.mu.Unlock()
			return true
		}
		if b.freed == nil {
			b.freed = make(chan struct{})
		}
		freed := b.freed
		b.mu.Unlock()
		select {
		case <-freed:
		case <-time.After(time.Until(deadline)):
			return false
		case <-ctx.Done():
			return false
		}
	}
}

func (b *budget) give(n int64) {
	if n == 0 {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.used -= n; b.freed != nil {
		close(b.freed)
		b.freed = nil
	}
}

func (b *budget) inUse() float64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return float64(b.used)
}
