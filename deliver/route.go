package deliver

import (
	"slices"

	"github.com/oklog/ulid/v2"

	"github.com/sidehook/sidehook/internal/pattern"
	"github.com/sidehook/sidehook/outbox"
)

const timestampLayout = "2006-01-02T15:04:05.000Z"

// Route says which webhooks an event goes to. It is the outbox's router: quick,
// and without I/O.
func (d *Dispatcher) Route(e *outbox.Event) (routes []outbox.Route) {
	for _, entry := range d.view.Load().entries {
		if d.wants(entry.hook, e) {
			routes = append(routes, entry.hook.route(e))
		}
	}
	if len(routes) > outbox.MaxRoutes { // files and the API each keep to the limit, but not their sum
		d.log.Error("an event matches too many webhooks; the last by id get it only on a replay", "event", e.ID, "limit", outbox.MaxRoutes)
		routes = routes[:outbox.MaxRoutes]
	}
	return routes
}

func (d *Dispatcher) wants(h *hook, e *outbox.Event) bool {
	switch {
	case h.Events != nil && !matchesAny(h.Events, e.Type),
		len(h.Sites) > 0 && !slices.Contains(h.Sites, e.Site),
		e.Origin == outbox.OriginNotice && e.Key == noticeKey(h.id):
		return false
	case h.filter == nil:
		return true
	}
	result, err := h.filter.run(h.scope(e))
	if err != nil {
		d.metrics.filterErrors.WithLabelValues(h.id).Inc()
		h.filterLog.Do(func() {
			d.log.Warn("a webhook's filter failed, so it does not get this event", "webhook", h.id, "event", e.ID, "type", e.Type, "error", err)
		})
	}
	return result == true
}

func matchesAny(patterns []string, eventType string) bool {
	return slices.ContainsFunc(patterns, func(p string) bool { return pattern.Match(p, eventType) })
}

func (h *hook) route(e *outbox.Event) outbox.Route {
	r := outbox.Route{Webhook: h.id}
	if h.Ordered && e.Key != "" {
		r.Lane = digest(e.Site, e.Key) // two sites' post/1 are two items
	}
	if group, ok := h.debounceGroup(e); ok {
		r.Debounce, r.Wait, r.MaxWait = digest(e.Site, group), h.Debounce.Wait.Std(), h.Debounce.MaxWait.Std()
	}
	return r
}

// debounceGroup errs on the side of sending: an event whose group is unknown is
// not merged, and a notice neither hides an edit nor is hidden by one.
func (h *hook) debounceGroup(e *outbox.Event) (group string, ok bool) {
	if h.Debounce.Wait == 0 || e.Origin == outbox.OriginNotice {
		return "", false
	}
	if h.debounceBy == nil {
		return "", true
	}
	group, err := h.debounceBy.string(h.scope(e))
	return group, err == nil && group != ""
}

// scope presents an event under its original type, as filters see it.
func (h *hook) scope(e *outbox.Event) *scope {
	sc := &scope{data: e.Data, variables: variables{
		ID: e.ID, Type: e.Type, OriginalType: e.Type, Key: e.Key, Site: e.Site, Origin: string(e.Origin),
		Timestamp: e.Time.UTC().Format(timestampLayout), TimestampMS: e.Time.UnixMilli(),
		Webhook: webhookVariables{ID: h.id, Name: h.Name, Events: h.Events},
		Params:  h.Params,
	}}
	if len(sc.data) == 0 {
		sc.data = []byte("null")
	}
	return sc
}

func newID() string { return ulid.Make().String() }
