package payload

import (
	"net/http"
	"sync"
)

// A Recorder keeps a capped copy of a body that passes through it. Past the
// limit it lets the copy go; a form is then parsed as it streams, so that its
// small fields survive a huge file. It is safe for concurrent use.
type Recorder struct {
	mu      sync.Mutex
	seen    capture
	scanner formScanner // of a form past the limit
	ended   bool
	body    *Body // for seen as it stands
}

// NewRecorder returns a Recorder for a message with headers h. It keeps at
// most limit bytes, or DefaultLimit if that is not positive.
func NewRecorder(h http.Header, limit int64) *Recorder {
	r := &Recorder{seen: newCapture(h, limit)}
	r.seen.cutOff = true
	return r
}

// Write records p. It never fails, and does nothing after End.
func (r *Recorder) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ended || len(p) == 0 {
		return len(p), nil
	}
	r.body = nil
	c := &r.seen
	wasWithin := c.size <= c.limit
	if c.size += int64(len(p)); c.size <= c.limit {
		c.raw = appendWithin(c.raw, p, c.limit)
		return len(p), nil
	}
	if wasWithin && c.encoding == "" {
		r.scanner = newFormScanner(c.contentType, c.limit)
	}
	if r.scanner != nil {
		r.scanner.write(c.raw)
		r.scanner.write(p)
	}
	c.raw = nil
	return len(p), nil
}

// appendWithin doubles the buffer, where append would grow it by quarters and
// leave several times the body as garbage.
func appendWithin(buf, p []byte, limit int64) []byte {
	if need := len(buf) + len(p); need > cap(buf) {
		buf = append(make([]byte, 0, min(int64(max(need, 2*cap(buf))), limit)), buf...)
	}
	return append(buf, p...)
}

// End marks the end of the body: whole if err is nil, else cut off. Only the
// first call counts.
func (r *Recorder) End(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ended {
		return
	}
	r.ended = true
	if err != nil {
		return
	}
	r.seen.cutOff, r.body = false, nil
	if r.scanner != nil {
		r.scanner.end()
	}
}

// Body returns what has been recorded, which counts as cut off until End(nil).
// Later writes do not change it.
func (r *Recorder) Body() *Body {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.body == nil {
		r.body = &Body{capture: r.seen}
		if r.scanner != nil {
			r.body.streamed = new(r.scanner.result())
		}
	}
	return r.body
}
