package deliver

import (
	"context"
	"encoding/json"
	"time"

	"github.com/sidehook/sidehook/internal/ctxtime"
	"github.com/sidehook/sidehook/outbox"
)

// maxWaitingNotices bounds the notices kept in memory while the store is full.
const maxWaitingNotices = 1000

// A notice is the data of an event about a webhook.
type notice struct {
	Webhook   string `json:"webhook"`
	Name      string `json:"name,omitempty"`
	By        string `json:"by,omitempty"`
	Reason    string `json:"reason,omitempty"`
	Resume    string `json:"resume,omitempty"`
	Delivery  string `json:"delivery,omitempty"`
	Event     string `json:"event,omitempty"`
	EventType string `json:"event_type,omitempty"`
	Attempts  int    `json:"attempts,omitzero"`
	Status    int    `json:"status,omitzero"`
}

func noticeKey(id string) string { return "webhook/" + id }

func aboutPause(e *outbox.Event) bool { return e.Type == NoticePaused || e.Type == NoticeResumed }

// announceChange tells of a pause that began, ended or changed hands.
func (d *Dispatcher) announceChange(ctx context.Context, h *hook, before, after *Pause, resumedBy string) {
	switch {
	case after != nil && (before == nil || before.By != after.By):
		resume := resumeManual
		if h.probes(after) {
			resume = resumeAuto
		}
		d.log.Warn("a webhook is paused; its events are waiting", "webhook", h.id, "by", after.By, "reason", after.Reason, "resume", resume)
		d.notify(ctx, NoticePaused, notice{Webhook: h.id, Name: h.Name, By: after.By, Reason: after.Reason, Resume: resume})
	case after == nil && before != nil:
		d.log.Info("a webhook has resumed", "webhook", h.id, "by", resumedBy)
		d.notify(ctx, NoticeResumed, notice{Webhook: h.id, Name: h.Name, By: resumedBy})
	}
}

func (d *Dispatcher) announceFailure(ctx context.Context, h *hook, w *outbox.Work, last *outbox.Attempt) {
	d.log.Error("a delivery has failed; it is kept for a retry", "webhook", h.id, "delivery", w.Delivery.ID, "type", w.Event.Type, "error", last.Error)
	if aboutPause(&w.Event) || w.Event.Type == NoticeFailed {
		return // news of lost news would never end
	}
	d.notify(ctx, NoticeFailed, notice{
		Webhook: h.id, Name: h.Name, Delivery: w.Delivery.ID, Event: w.Event.ID, EventType: w.Event.Type,
		Attempts: w.Delivery.Attempts + 1, Status: last.Status, Reason: last.Error,
	})
}

func (d *Dispatcher) notify(ctx context.Context, eventType string, n notice) {
	data, _ := json.Marshal(n) // strings and numbers cannot fail
	e := outbox.Event{Type: eventType, Key: noticeKey(n.Webhook), Data: data, Origin: outbox.OriginNotice}
	if len(d.notices) == 0 && d.commit(ctx, e) == nil {
		return
	}
	e.Time = time.Now()
	select {
	case d.notices <- e:
	default:
		d.log.Error("a notice is lost, because the store takes nothing and too many are waiting", "type", eventType, "webhook", n.Webhook)
	}
}

func (d *Dispatcher) retryNotices(ctx context.Context) {
	for {
		select {
		case e := <-d.notices:
			for d.commit(ctx, e) != nil {
				if !ctxtime.Sleep(ctx, storeRetry) {
					d.log.Error("notices are lost, because the store takes nothing", "count", len(d.notices)+1)
					return
				}
			}
		case <-ctx.Done():
			return
		}
	}
}

func (d *Dispatcher) commit(ctx context.Context, e outbox.Event) error {
	ctx, cancel := detach(ctx)
	defer cancel()
	_, err := d.outbox.Commit(ctx, outbox.Commit{Events: []outbox.Event{e}})
	return err
}
