package admin

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/sidehook/sidehook/outbox"
)

const (
	heartbeat = 15 * time.Second
	// maxWriteTime is how long a client may leave a stream or a backup unread.
	maxWriteTime = time.Minute
)

// streamEvents sends events as they are stored, as server-sent events. It ends
// when the client falls too far behind; with Last-Event-ID the next request
// starts from the history.
func (s *server) streamEvents(w http.ResponseWriter, r *http.Request) error {
	var q struct {
		Type typePattern
		Key  string
	}
	if err := decodeQuery(r, &q); err != nil {
		return err
	}
	stream := &eventStream{w: newPacedWriter(w), query: outbox.EventQuery{Type: string(q.Type), Key: q.Key, Oldest: true}}
	if last := r.Header.Get("Last-Event-ID"); last != "" {
		id, err := ulid.ParseStrict(last)
		if err != nil {
			return badRequest("Last-Event-ID is not the id of an event")
		}
		stream.caughtUp, stream.query.Since = id.String(), id.Timestamp()
	}
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	go func() {
		select {
		case <-s.Stopping:
			cancel()
		case <-ctx.Done():
		}
	}()
	live := s.Outbox.Tail(ctx) // before the history is read, so that nothing falls between them

	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("X-Accel-Buffering", "no") // for nginx
	err := stream.catchUp(ctx, s.Outbox)
	if err == nil {
		s.follow(r, stream, live)
	} else if !stream.w.started {
		return err
	}
	return nil
}

func (s *server) follow(r *http.Request, stream *eventStream, live <-chan outbox.Event) {
	beat := time.NewTicker(heartbeat)
	defer beat.Stop()
	for len(live) > 0 || stream.w.control.Flush() == nil {
		select {
		case event, open := <-live:
			if !open || stream.send(event) != nil {
				return
			}
		case <-beat.C:
			// A stream must not outlive its token or session.
			if s.authorize(r, admins) != nil {
				return
			}
			fmt.Fprint(stream.w, ":\n\n")
		}
	}
}

type eventStream struct {
	w        *pacedWriter
	query    outbox.EventQuery
	caughtUp string // the client has had the events up to this id
}

func (s *eventStream) catchUp(ctx context.Context, store Outbox) error {
	if s.caughtUp == "" {
		// A starting point, in case the stream breaks before its first event.
		var now ulid.ULID
		_ = now.SetTime(ulid.Now()) // fails from the year 10889
		_, err := fmt.Fprintf(s.w, "id: %s\n\n", now)
		return err
	}
	for {
		page, err := store.Events(ctx, s.query)
		if err != nil {
			return err
		}
		for _, event := range page.Items {
			if err := s.send(event); err != nil {
				return err
			}
			s.caughtUp = max(s.caughtUp, event.ID)
		}
		if s.query.Cursor = page.Next; page.Next == "" {
			return nil
		}
	}
}

func (s *eventStream) send(event outbox.Event) error {
	if event.ID <= s.caughtUp || !s.query.Match(&event) {
		return nil
	}
	fmt.Fprintf(s.w, "id: %s\ndata: ", event.ID)
	encoder := json.NewEncoder(s.w)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(event); err != nil {
		return err
	}
	_, err := fmt.Fprintln(s.w)
	return err
}

// A pacedWriter gives up on a client that stops reading.
type pacedWriter struct {
	w       http.ResponseWriter
	control *http.ResponseController
	started bool
}

func newPacedWriter(w http.ResponseWriter) *pacedWriter {
	return &pacedWriter{w: w, control: http.NewResponseController(w)}
}

func (p *pacedWriter) Write(data []byte) (int, error) {
	p.started = true
	_ = p.control.SetWriteDeadline(time.Now().Add(maxWriteTime)) // fails only without a connection
	return p.w.Write(data)
}
