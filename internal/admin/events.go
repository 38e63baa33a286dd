package admin

import (
	"net/http"

	"github.com/sidehook/sidehook/internal/pattern"
	"github.com/sidehook/sidehook/outbox"
)

// A typePattern is a parameter that holds an event type or a pattern.
type typePattern string

func (p typePattern) Validate() error { return pattern.Check(string(p)) }

type origin outbox.Origin

func (o origin) Validate() error { return oneOf(outbox.Origin(o), origins) }

func (s *server) listEvents(r *http.Request) (outbox.Page[outbox.Event], error) {
	var q struct {
		Type              typePattern
		Key, Site, Search string
		Origin            origin
		Since, Until      moment
		Cursor            string
		Limit             pageSize
		Oldest            bool
	}
	if err := decodeQuery(r, &q); err != nil {
		return outbox.Page[outbox.Event]{}, err
	}
	if err := checkRange(q.Since, q.Until); err != nil {
		return outbox.Page[outbox.Event]{}, err
	}
	page, err := s.Outbox.Events(r.Context(), outbox.EventQuery{
		Type: string(q.Type), Key: q.Key, Site: q.Site, Text: q.Search, Origin: outbox.Origin(q.Origin),
		Since: q.Since.time, Until: q.Until.time,
		Cursor: q.Cursor, Limit: int(q.Limit), Oldest: q.Oldest,
	})
	return pageOf(page.Items, page.Next), err
}

func (s *server) getEvent(r *http.Request) (outbox.Event, error) {
	return s.Outbox.Event(r.Context(), r.PathValue("id"))
}

func pageOf[T any](items []T, next string) outbox.Page[T] {
	return outbox.Page[T]{Items: orEmpty(items), Next: next}
}

// orEmpty makes a nil slice encode as [] rather than null.
func orEmpty[T any](items []T) []T {
	if items == nil {
		return []T{}
	}
	return items
}
