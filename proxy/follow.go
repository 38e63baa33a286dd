package proxy

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/sidehook/sidehook/proxy/internal/capture"
)

var errAbandoned = errors.New("the CMS had not answered long after the client left (timeouts.follow)")

// follow returns a context that outlives the client's by timeouts.follow.
func (f *forwarding) follow(client context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(client))
	stopClient := context.AfterFunc(client, func() {
		select {
		case <-time.After(f.site.Timeouts.Follow.Std()):
			cancel(errAbandoned)
		case <-ctx.Done():
		}
	})
	stopFlow := context.AfterFunc(f.proxy.flow.Context(), func() { cancel(http.ErrServerClosed) })
	return ctx, func() {
		stopClient()
		stopFlow()
		cancel(nil)
	}
}

// followed returns a copy of res with a followedBody. It is a copy because the
// transport fills in the trailers of res on whichever goroutine reads to the end.
func followed(res *http.Response, limit int64) *http.Response {
	shown := *res
	shown.Trailer = res.Trailer.Clone()
	shown.Body = &followedBody{ReadCloser: res.Body, limit: limit, atEnd: func() { shown.Trailer = res.Trailer }}
	return &shown
}

// followedBody is the response body of a watched exchange. Its start can be
// held back for the rules, and it is read to its end even if the client leaves.
type followedBody struct {
	io.ReadCloser
	limit int64 // of what Close reads
	atEnd func()

	kept    *capture.Copy // set until its bytes are in pending
	stopped chan struct{} // closed once nothing more goes into kept
	sent    int           // of kept's bytes
	pending []byte
	err     error // follows pending
}

// hold reads into kept until that has enough, or patience runs out. A read
// cannot be interrupted, so it is done on a goroutine that Read then waits for.
func (b *followedBody) hold(kept *capture.Copy, patience time.Duration) {
	b.kept, b.stopped = kept, make(chan struct{})
	var late atomic.Bool
	go func() {
		defer close(b.stopped)
		buf := buffers.Get()
		defer buffers.Put(buf)
		for more := true; more && !late.Load(); {
			n, err := b.ReadCloser.Read(buf)
			more = kept.Add(buf[:n], err)
		}
	}()
	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case <-b.stopped:
	case <-timer.C:
		late.Store(true)
		b.pending = kept.Prefix()
		b.sent = len(b.pending)
	}
}

func (b *followedBody) Read(p []byte) (int, error) {
	if len(b.pending) == 0 && b.kept != nil {
		<-b.stopped
		b.pending, b.err = b.kept.Held()
		b.pending, b.kept = b.pending[b.sent:], nil
	}
	if len(b.pending) > 0 {
		n := copy(p, b.pending)
		b.pending = b.pending[n:]
		return n, nil
	}
	if b.err != nil {
		return 0, b.err
	}
	n, err := b.ReadCloser.Read(p)
	b.err = err
	return n, err
}

// Close reads on first, because PHP stops a script whose output nobody takes.
func (b *followedBody) Close() error {
	if b.err == nil {
		_, _ = io.CopyN(io.Discard, b, int64(len(b.pending))+b.limit)
	}
	b.atEnd()
	return b.ReadCloser.Close()
}
