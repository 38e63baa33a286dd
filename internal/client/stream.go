package client

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/sidehook/sidehook/internal/admin"
	"github.com/sidehook/sidehook/outbox"
)

// A Tail follows events as they are stored.
type Tail struct {
	Query url.Values
	// After is the id of the last event that was seen. If empty, Tail starts from now.
	After string
	// Event is called for each event. Its error ends the tail.
	Event func(outbox.Event) error
	// Connected is called when the stream opens, and with false when it breaks.
	Connected func(bool)
}

// Tail runs until ctx ends. Once it has been connected it outlasts a restart of
// the server, and goes on from the last event that it saw.
func (c *Client) Tail(ctx context.Context, t Tail) error {
	for first := true; ; first = false {
		request := Request{Path: "/events/stream", Query: t.Query, Header: http.Header{"Last-Event-Id": {t.After}}}
		stream, err := c.open(ctx, request)
		if err == nil {
			t.Connected(true)
			err = t.read(stream)
			stream.Close()
			if err == nil && ctx.Err() == nil {
				t.Connected(false)
			}
		} else if problem, ok := errors.AsType[*admin.Problem](err); !first && (!ok || problem.Status >= 500) {
			err = nil
		}
		if err != nil && ctx.Err() == nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(time.Second):
		}
	}
}

// read returns nil when the stream ends, however it does.
func (t *Tail) read(stream io.Reader) error {
	var id, data string
	for lines := bufio.NewReader(stream); ; {
		line, err := lines.ReadString('\n')
		if err != nil {
			return nil
		}
		switch field, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), ": "); field {
		case "id":
			id = value
		case "data":
			data = value
		case "":
			if err := t.dispatch(data); err != nil {
				return err
			}
			t.After, data = max(t.After, id), ""
		}
	}
}

func (t *Tail) dispatch(data string) error {
	if data == "" {
		return nil
	}
	var event outbox.Event
	if err := json.Unmarshal([]byte(data), &event); err != nil {
		return fmt.Errorf("read the event stream: %w", err)
	}
	return t.Event(event)
}
