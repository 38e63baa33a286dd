package admin

import (
	"context"
	"net/http"
	"time"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/outbox"
)

// A Webhook is a definition with its condition and its figures.
type Webhook struct {
	deliver.Info
	Stats Stats `json:"stats"`
}

// Stats adds to the outbox's counts what people would work out from them.
type Stats struct {
	outbox.Stats
	Total   int64 `json:"total"`
	Backlog int64 `json:"backlog"`
	// BacklogAge is how long the oldest waiting delivery has waited.
	BacklogAge time.Duration `json:"backlog_age_ns"`
	// SuccessRate is the share of attempts that succeeded, and nil before the
	// first. Counting finished deliveries would show 100% all through an outage.
	SuccessRate *float64 `json:"success_rate"`
	// Latency is the mean duration of an attempt.
	Latency       time.Duration `json:"latency_ns"`
	FailuresInRow int           `json:"failures_in_a_row"`
}

func statsOf(info deliver.Info, counts outbox.Stats) Stats {
	s := Stats{Stats: counts, Backlog: counts.Backlog(), FailuresInRow: info.Failures}
	s.Total = s.Backlog + counts.Success + counts.Failed + counts.Merged + counts.Skipped
	if !counts.Oldest.IsZero() {
		s.BacklogAge = max(0, time.Since(counts.Oldest))
	}
	if counts.Attempts > 0 {
		s.SuccessRate = new(float64(counts.Attempts-counts.Failures) / float64(counts.Attempts))
		s.Latency = counts.Duration / time.Duration(counts.Attempts)
	}
	return s
}

func (s *server) webhooks(ctx context.Context) ([]Webhook, error) {
	infos, err := s.Dispatcher.List(ctx)
	if err != nil {
		return nil, err
	}
	counts, err := s.Outbox.Stats(ctx)
	webhooks := make([]Webhook, len(infos))
	for i, info := range infos {
		webhooks[i] = Webhook{info, statsOf(info, counts[info.ID])}
	}
	return webhooks, err
}

func (s *server) listWebhooks(r *http.Request) (outbox.Page[Webhook], error) {
	webhooks, err := s.webhooks(r.Context())
	return pageOf(webhooks, ""), err
}

func (s *server) getWebhook(r *http.Request) (Webhook, error) {
	info, err := s.Dispatcher.Get(r.Context(), r.PathValue("id"))
	if err != nil {
		return Webhook{}, err
	}
	counts, err := s.Outbox.Stats(r.Context())
	return Webhook{info, statsOf(info, counts[info.ID])}, err
}

func (s *server) webhookStats(r *http.Request) (Stats, error) {
	webhook, err := s.getWebhook(r)
	return webhook.Stats, err
}

func (s *server) createWebhook(w http.ResponseWriter, r *http.Request) error {
	return answer(http.StatusCreated, func(r *http.Request) (info deliver.Info, err error) {
		n, err := readDefinition(r)
		if err != nil {
			return info, err
		}
		var webhook deliver.Webhook
		if err := decodeDefinition(n, &webhook); err != nil {
			return info, err
		}
		if info, err = s.Dispatcher.Create(r.Context(), webhook); err == nil {
			w.Header().Set("Location", Prefix+"/webhooks/"+info.ID)
		}
		return info, err
	})(w, r)
}

// updateWebhook serves PUT and PATCH.
func (s *server) updateWebhook(r *http.Request) (deliver.Info, error) {
	n, err := readDefinition(r)
	if err != nil {
		return deliver.Info{}, err
	}
	return s.Dispatcher.Update(r.Context(), r.PathValue("id"), func(webhook *deliver.Webhook) error {
		if r.Method == http.MethodPatch {
			return patchDefinition(n, webhook)
		}
		return decodeDefinition(n, webhook)
	})
}

func (s *server) deleteWebhook(w http.ResponseWriter, r *http.Request) error {
	var q backlogOption
	if err := decodeQuery(r, &q); err != nil {
		return err
	}
	if err := s.Dispatcher.Delete(r.Context(), r.PathValue("id"), q.SkipBacklog); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

// action serves POST /webhooks/{id}/..., whose optional body is a B.
func action[B, T any](status int, f func(ctx context.Context, id string, body B) (T, error)) handler {
	return answer(status, func(r *http.Request) (result T, err error) {
		var body B
		if r.URL.RawQuery != "" {
			return result, badRequest("this route takes its options as JSON in the body, not in the query string")
		}
		if err := decodeBody(r, &body); err != nil {
			return result, err
		}
		return f(r.Context(), r.PathValue("id"), body)
	})
}

// bare adapts a call that takes no options.
func bare[T any](f func(context.Context, string) (T, error)) func(*http.Request) (T, error) {
	return func(r *http.Request) (T, error) { return f(r.Context(), r.PathValue("id")) }
}

func (s *server) pauseWebhook(ctx context.Context, id string, body struct{ Reason string }) (deliver.Info, error) {
	return s.Dispatcher.Pause(ctx, id, body.Reason)
}

type backlogOption struct {
	SkipBacklog bool `yaml:"skip_backlog"`
}

func (s *server) resumeWebhook(ctx context.Context, id string, body backlogOption) (deliver.Info, error) {
	return s.Dispatcher.Resume(ctx, id, body.SkipBacklog)
}

// Affected counts the deliveries that a call queued, skipped or moved.
type Affected struct {
	Deliveries int `json:"deliveries"`
}

type replayOptions struct {
	Since, Until moment
	Types        []string
}

func (s *server) replayWebhook(ctx context.Context, id string, body replayOptions) (Affected, error) {
	if body.Since.time.IsZero() {
		// An empty body by mistake should not send the whole history.
		return Affected{}, badRequest(`say how far back to go, as in {"since": "24h"} or {"since": "2026-03-01T09:30:00Z"}`)
	}
	if err := checkRange(body.Since, body.Until); err != nil {
		return Affected{}, err
	}
	n, err := s.Dispatcher.Replay(ctx, id, deliver.Replay{Since: body.Since.time, Until: body.Until.time, Types: body.Types})
	return Affected{n}, err
}

func (s *server) skipBacklog(ctx context.Context, id string) (Affected, error) {
	n, err := s.Dispatcher.Skip(ctx, id)
	return Affected{n}, err
}

func (s *server) adoptBacklog(ctx context.Context, id string, body struct{ From string }) (Affected, error) {
	if body.From == "" {
		return Affected{}, badRequest(`name the removed webhook whose backlog to take over, as in {"from": "old-name"}`)
	}
	n, err := s.Dispatcher.Adopt(ctx, id, body.From)
	return Affected{n}, err
}

// Replayed names the webhooks that an event was queued for again.
type Replayed struct {
	Webhooks []string `json:"webhooks"`
}

func (s *server) replayEvent(ctx context.Context, id string, body struct{ Webhook string }) (Replayed, error) {
	webhooks, err := s.Dispatcher.ReplayEvent(ctx, id, body.Webhook)
	return Replayed{orEmpty(webhooks)}, err
}

// A Format is a value that a webhook's format can have.
type Format struct {
	Name string `json:"name"`
}

func (s *server) listFormats(*http.Request) (outbox.Page[Format], error) {
	var formats []Format
	for _, name := range s.Dispatcher.Formats() {
		formats = append(formats, Format{name})
	}
	return pageOf(formats, ""), nil
}
