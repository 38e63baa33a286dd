package deliver

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/sidehook/sidehook/outbox"
)

// A message is one delivery, rendered.
type message struct {
	work  *outbox.Work
	scope *scope
	body  []byte
}

// A result is what came of one request.
type result struct {
	outbox.Attempt // without the request body, which is each message's own
	retryAfter     time.Duration
}

func (r result) ok() bool { return r.Error == "" }

func (h *hook) compose(w *outbox.Work, test bool) (message, error) {
	sc := h.scope(&w.Event)
	sc.Type = h.renamed(sc.Type)
	sc.Delivery = deliveryVariables{ID: w.Delivery.ID, Attempt: w.Delivery.Attempts + 1, Unix: time.Now().Unix(), Test: test}
	body, err := h.renderBody(sc)
	return message{w, sc, body}, err
}

// send makes one request for one message, or for a batch of them.
func (h *hook) send(ctx context.Context, userAgent string, messages []message) (r result) {
	r.Time = time.Now()
	ctx, cancel := context.WithTimeoutCause(ctx, h.Timeout.Std(), errTimeout)
	defer cancel()
	resp, err := h.roundTrip(ctx, userAgent, messages)
	switch {
	case err == nil:
		r = h.readResponse(r, resp)
		resp.Body.Close()
	case errors.Is(context.Cause(ctx), errTimeout):
		r.Error = fmt.Sprintf("no response within the timeout of %s", h.Timeout)
	default:
		r.Error = h.scrubber.scrub(err.Error())
	}
	r.Duration = time.Since(r.Time)
	return r
}

var errTimeout = errors.New("timeout")

func (h *hook) roundTrip(ctx context.Context, userAgent string, messages []message) (*http.Response, error) {
	if h.forbidden != nil {
		return nil, h.forbidden
	}
	first := messages[0]
	id, body, contentType := first.work.Event.ID, first.body, h.format.ContentType
	if h.Batch.Size > 0 {
		id, body = joinBatch(messages)
		contentType = h.format.BatchContentType
	}
	header := make(http.Header, 8)
	header["Content-Type"] = []string{contentType}
	header["User-Agent"] = []string{userAgent}
	// Not sent. It lets net/http try again when a kept-alive connection turns out to be closed.
	header["Idempotency-Key"] = nil
	if traceparent := first.work.Event.Traceparent; traceparent != "" && len(messages) == 1 {
		header["traceparent"] = []string{headerValue(traceparent)}
	}
	if err := h.renderHeaders(header, first.scope); err != nil {
		return nil, err
	}
	if h.format.standard() {
		signStandard(header, h.keys, id, body, time.Now())
	} else if err := h.format.signHMAC(header, h.keys[0], first.scope, body); err != nil {
		return nil, fmt.Errorf("signature: %w", err)
	}

	request := (&http.Request{
		Method: http.MethodPost, URL: h.url, Host: cmp.Or(header.Get("Host"), h.url.Host), Header: header,
		ContentLength: int64(len(body)),
		GetBody:       func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil },
	}).WithContext(ctx)
	request.Body, _ = request.GetBody()
	return h.transport.roundTrip(request)
}

// joinBatch gives the same events the same id.
func joinBatch(messages []message) (id string, body []byte) {
	ids := make([]string, len(messages))
	body = []byte{'['}
	for i, m := range messages {
		ids[i] = m.work.Event.ID
		body = append(appendComma(body), m.body...)
	}
	return "batch_" + digest(ids...), append(body, ']')
}

func digest(parts ...string) string {
	sum := sha256.Sum256([]byte(strings.Join(parts, "\x00")))
	return hex.EncodeToString(sum[:16])
}

// readResponse judges by the status alone: a body that breaks off undoes no success.
func (h *hook) readResponse(r result, resp *http.Response) result {
	r.Status = resp.StatusCode
	if r.Status/100 != 2 {
		r.Error = strings.TrimSpace(fmt.Sprintf("the receiver answered %d %s", r.Status, http.StatusText(r.Status)))
		r.retryAfter = min(parseRetryAfter(resp.Header.Get("Retry-After")), h.maxRetryAfter)
	}
	if r.Status/100 == 3 {
		r.Error += "; redirects are not followed, so give the webhook the final URL"
	}
	if resp.Body == http.NoBody || r.Status == http.StatusSwitchingProtocols { // after a 101, no timeout would end the read
		return r
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxRecordedBody))
	scrub := h.scrubber.scrub
	if err != nil || len(body) == maxRecordedBody {
		scrub = h.scrubber.scrubCut
		_, _ = io.CopyN(io.Discard, resp.Body, maxDrainedBody) // only to reuse the connection
	}
	r.ResponseBody = strings.ToValidUTF8(scrub(string(body)), "?")
	return r
}

func parseRetryAfter(value string) time.Duration {
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		return time.Duration(seconds) * time.Second
	}
	if date, err := http.ParseTime(value); err == nil {
		return max(time.Until(date), 0)
	}
	return 0
}

func (h *hook) closeIdle() {
	if h.transport != nil {
		h.transport.http.CloseIdleConnections()
	}
}

func (d *Dispatcher) userAgent() string {
	return strings.TrimSuffix("sidehook/"+d.options.Version, "/")
}
