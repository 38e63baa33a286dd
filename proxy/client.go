package proxy

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// How long net/http may go on reading an upload that was answered early, so
// that the client is not reset before it has read the answer.
const linger = 2 * time.Second

// maxDiscarded bounds what is read of an upload only to refuse it.
const maxDiscarded = 64 << 20

// clientWriter is the way back to the client. It stops net/http from adding to
// the response, and gives up on a client that stops reading.
type clientWriter struct {
	http.ResponseWriter
	control *http.ResponseController
	request *http.Request
	conn    *gatheringConn // nil with TLS
	body    *clientBody    // nil if the request has none
	stall   time.Duration
	closing context.Context
	disown  func() // set once hijacked
}

func (w *clientWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *clientWriter) WriteHeader(status int) {
	if status < http.StatusOK {
		w.inform(status)
		return
	}
	// This cannot be done earlier, as ReverseProxy clears the header after a 1xx.
	h := w.Header()
	for _, name := range [...]string{"Date", "Content-Type", "Content-Length"} {
		if _, ok := h[name]; !ok {
			h[name] = nil
		}
	}
	if w.body != nil && !w.body.complete.Load() && w.request.ProtoMajor == 1 {
		h.Set("Connection", "close") // the rest of the upload may never be read
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *clientWriter) inform(status int) {
	// Reading the body has made net/http send a 100 of its own.
	repeated := status == http.StatusContinue && w.body != nil && w.body.started.Load()
	if !repeated && w.request.ProtoAtLeast(1, 1) {
		_ = w.patiently(func() error { w.ResponseWriter.WriteHeader(status); return nil })
	}
}

// Write flushes, so that a slow response arrives at its own pace and one that
// breaks off arrives as far as it got.
func (w *clientWriter) Write(p []byte) (n int, err error) {
	write := func() error {
		if n, err = w.ResponseWriter.Write(p); err != nil {
			return err
		}
		return w.control.Flush()
	}
	err = w.patiently(func() error { return w.conn.gather(write) })
	return n, err
}

// patiently bounds one write. The deadline must not outlast it, since HTTP/2
// resets a stream at its deadline even if that is only waiting for the CMS.
// Setting one fails only on a closed connection, which the write then reports.
func (w *clientWriter) patiently(write func() error) error {
	_ = w.control.SetWriteDeadline(time.Now().Add(w.stall))
	err := write()
	if err == nil {
		_ = w.control.SetWriteDeadline(time.Time{})
	}
	return err
}

// Hijack gives an upgraded connection an owner, since http.Server forgets it.
func (w *clientWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffered, err := w.control.Hijack()
	if err == nil {
		w.disown = endWith(conn, w.closing)
	}
	return conn, buffered, err
}

// discardUpload reads the rest of an upload that was refused. Many clients read no
// response until they have sent it all, and would show a reset instead of the reason.
func (w *clientWriter) discardUpload() {
	if w.body == nil || w.request.Header.Get("Expect") != "" && !w.body.started.Load() {
		return
	}
	w.body.observe, w.body.stall = nil, linger
	_, _ = io.CopyN(io.Discard, w.body, maxDiscarded) // the connection closes either way
}

// finish bounds what net/http reads and writes after the handler has returned.
func (w *clientWriter) finish() {
	if w.disown != nil {
		w.disown()
		return
	}
	if w.body != nil {
		w.body.abandon()
	}
	_ = w.control.SetWriteDeadline(time.Now().Add(w.stall))
}

// clientBody is a request body that gives up on a client that stops sending.
// The transport reads it on a goroutine of its own, which can outlive the handler.
type clientBody struct {
	source  io.Reader
	control *http.ResponseController
	stall   time.Duration
	observe func(p []byte, err error) // given every read; may be nil

	started, complete atomic.Bool
	reading           sync.WaitGroup

	mu  sync.Mutex // guards err, and control against use after the handler
	err error
}

func (b *clientBody) Read(p []byte) (int, error) {
	if err := b.beginRead(); err != nil {
		return 0, err
	}
	defer b.reading.Done()
	n, err := b.source.Read(p)
	b.endRead(err)
	if b.observe != nil {
		b.observe(p[:n], err)
	}
	return n, err
}

func (b *clientBody) beginRead() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.err == nil {
		b.started.Store(true)
		b.reading.Add(1)
		_ = b.control.SetReadDeadline(time.Now().Add(b.stall))
	}
	return b.err
}

func (b *clientBody) endRead(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.err != nil {
		return
	}
	b.err = err
	b.complete.Store(errors.Is(err, io.EOF))
	if err == nil || errors.Is(err, io.EOF) {
		_ = b.control.SetReadDeadline(time.Time{})
	}
}

// failure returns the error that cut the upload short, if any.
func (b *clientBody) failure() error {
	if b == nil || b.complete.Load() {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.err
}

// abandon ends a read in progress and refuses later ones.
func (b *clientBody) abandon() {
	b.mu.Lock()
	ended := b.err != nil
	if !ended {
		b.err = http.ErrBodyReadAfterClose
		_ = b.control.SetReadDeadline(time.Now())
	}
	b.mu.Unlock()
	b.reading.Wait()
	if !ended {
		_ = b.control.SetReadDeadline(time.Now().Add(linger))
	}
}

// Close does nothing: net/http's own would wait for the rest of the upload.
func (*clientBody) Close() error { return nil }

const bufferSize = 32 << 10

type bufferPool struct{ pool sync.Pool }

var buffers = &bufferPool{sync.Pool{New: func() any { return new([bufferSize]byte) }}}

func (b *bufferPool) Get() []byte    { return b.pool.Get().(*[bufferSize]byte)[:] }
func (b *bufferPool) Put(buf []byte) { b.pool.Put((*[bufferSize]byte)(buf)) }
