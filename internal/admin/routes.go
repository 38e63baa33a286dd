package admin

import (
	"encoding/json"
	"net/http"
)

// A route is one operation of openapi.yaml. A test keeps the two in step.
type route struct {
	method, path string
	access       access
	handle       handler
	streams      bool // a HEAD request would do all the work for nothing
}

// A handler answers a request, or returns an error before it writes anything.
type handler func(http.ResponseWriter, *http.Request) error

func (s *server) routes() []route {
	const get, post, del = http.MethodGet, http.MethodPost, http.MethodDelete
	api := func(method, path string, h handler) route {
		return route{method: method, path: Prefix + path, access: admins, handle: h}
	}
	return []route{
		{method: get, path: "/healthz", access: anyone, handle: s.healthz},
		{method: get, path: "/readyz", access: anyone, handle: s.readyz},
		{method: get, path: "/metrics", access: scrapers, handle: s.metrics()},

		{method: post, path: Prefix + "/events", access: emitters, handle: answer(http.StatusAccepted, s.emit)},
		{method: get, path: Prefix + "/events/stream", access: admins, handle: s.streamEvents, streams: true},
		api(get, "/events", ok(s.listEvents)),
		api(get, "/events/{id}", ok(s.getEvent)),
		api(post, "/events/{id}/replay", action(http.StatusAccepted, s.replayEvent)),
		api(get, "/event-types", ok(s.listEventTypes)),

		api(get, "/webhooks", ok(s.listWebhooks)),
		api(post, "/webhooks", s.createWebhook),
		api(get, "/webhooks/{id}", ok(s.getWebhook)),
		api(http.MethodPut, "/webhooks/{id}", ok(s.updateWebhook)),
		api(http.MethodPatch, "/webhooks/{id}", ok(s.updateWebhook)),
		api(del, "/webhooks/{id}", s.deleteWebhook),
		api(post, "/webhooks/{id}/test", ok(bare(s.Dispatcher.Test))),
		api(post, "/webhooks/{id}/pause", action(http.StatusOK, s.pauseWebhook)),
		api(post, "/webhooks/{id}/resume", action(http.StatusOK, s.resumeWebhook)),
		api(post, "/webhooks/{id}/rotate-secret", action(http.StatusOK, s.Dispatcher.RotateSecret)),
		api(post, "/webhooks/{id}/reveal-secret", ok(bare(s.Dispatcher.RevealSecret))),
		api(post, "/webhooks/{id}/replay", action(http.StatusAccepted, s.replayWebhook)),
		api(post, "/webhooks/{id}/skip", ok(bare(s.skipBacklog))),
		api(post, "/webhooks/{id}/adopt", action(http.StatusOK, s.adoptBacklog)),
		api(get, "/webhooks/{id}/deliveries", ok(s.listDeliveries)),
		api(get, "/webhooks/{id}/stats", ok(s.webhookStats)),
		api(get, "/formats", ok(s.listFormats)),

		api(get, "/deliveries", ok(s.listDeliveries)),
		api(get, "/deliveries/{id}", ok(s.getDelivery)),
		api(post, "/deliveries/{id}/retry", answer(http.StatusAccepted, s.retryDelivery)),

		api(get, "/status", ok(s.status)),
		api(get, "/rules", ok(s.listRules)),
		api(get, "/missed-writes", ok(s.listMissedWrites)),
		api(get, "/activity", ok(s.activity)),
		{method: get, path: Prefix + "/backup", access: admins, handle: s.backup, streams: true},
		api(get, "/openapi.json", ok(openAPI)),

		api(post, "/sign-in-links", answer(http.StatusCreated, s.createSignInLink)),
		{method: post, path: Prefix + "/session", access: anyone, handle: s.signIn},
		api(del, "/session", s.signOut),
	}
}

// ok is answer with status 200.
func ok[T any](f func(*http.Request) (T, error)) handler { return answer(http.StatusOK, f) }

// answer makes a handler that sends what f returns as JSON.
func answer[T any](status int, f func(*http.Request) (T, error)) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		if r.ContentLength != 0 {
			limitBodyTime(w)
		}
		v, err := f(r)
		if err != nil {
			return err
		}
		w.Header()["Content-Type"] = jsonType
		writeJSON(w, status, v)
		return nil
	}
}

func writeJSON(w http.ResponseWriter, status int, v any) {
	w.WriteHeader(status)
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	if encoder.Encode(v) != nil {
		panic(http.ErrAbortHandler) // the client must not take half an answer for a whole one
	}
}
