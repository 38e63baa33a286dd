package admin

import (
	"cmp"
	"errors"
	"net/http"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/outbox"
)

// Statuses lists what the status of a delivery can be.
var Statuses = []outbox.Status{outbox.Pending, outbox.Retrying, outbox.Success, outbox.Failed, outbox.Merged, outbox.Skipped}

type deliveryStatus outbox.Status

func (s deliveryStatus) Validate() error { return oneOf(outbox.Status(s), Statuses) }

func (s *server) listDeliveries(r *http.Request) (page outbox.Page[outbox.Delivery], err error) {
	var q struct {
		Webhook, Event string
		Status         deliveryStatus
		Since, Until   moment
		Cursor         string
		Limit          pageSize
	}
	if err := decodeQuery(r, &q); err != nil {
		return page, err
	}
	if err := checkRange(q.Since, q.Until); err != nil {
		return page, err
	}
	if q.Webhook, err = s.webhookFilter(r, q.Webhook); err != nil {
		return page, err
	}
	page, err = s.Outbox.Deliveries(r.Context(), outbox.DeliveryQuery{
		Webhook: q.Webhook, Event: q.Event, Status: outbox.Status(q.Status),
		Since: q.Since.time, Until: q.Until.time, Cursor: q.Cursor, Limit: int(q.Limit),
	})
	return pageOf(page.Items, page.Next), err
}

// webhookFilter returns the id of the webhook that the path, or else the query,
// names. One that was removed still has its history.
func (s *server) webhookFilter(r *http.Request, inQuery string) (string, error) {
	name := cmp.Or(r.PathValue("id"), inQuery)
	if name == "" {
		return "", nil
	}
	info, err := s.Dispatcher.Get(r.Context(), name)
	if errors.Is(err, deliver.ErrNotFound) {
		old, oldErr := s.Outbox.Deliveries(r.Context(), outbox.DeliveryQuery{Webhook: name, Limit: 1})
		if oldErr == nil && len(old.Items) > 0 {
			return name, nil
		}
	}
	return info.ID, err
}

func (s *server) getDelivery(r *http.Request) (outbox.Delivery, error) {
	return s.Outbox.Delivery(r.Context(), r.PathValue("id"))
}

func (s *server) retryDelivery(r *http.Request) (outbox.Delivery, error) {
	return s.Outbox.Retry(r.Context(), r.PathValue("id"))
}
