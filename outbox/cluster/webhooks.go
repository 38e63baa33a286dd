package cluster

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// A webhookCache follows the bucket of webhooks, so that asking for all of them
// costs one request when none has changed.
type webhookCache struct {
	mu       sync.Mutex
	revision uint64
	specs    map[string][]byte
}

// syncWebhooks brings the cache up to date and returns its revision.
func (l *link) syncWebhooks(ctx context.Context) (uint64, error) {
	c := &l.known
	for {
		c.mu.Lock()
		revision := c.revision
		c.mu.Unlock()
		m, err := l.get(ctx, kvStream(l.webhooks), selector{Seq: revision + 1, NextFor: ">"})
		if err != nil || m.Seq == 0 {
			return revision, err
		}
		c.note(m)
	}
}

func (c *webhookCache) note(m message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if m.Seq <= c.revision {
		return
	}
	if c.revision = m.Seq; c.specs == nil {
		c.specs = map[string][]byte{}
	}
	if id := lastToken(m.Subject); len(m.Data) == 0 {
		delete(c.specs, id)
	} else {
		c.specs[id] = m.Data
	}
}

// Webhooks returns the cluster's webhooks. After it has failed, nothing is
// relayed until it succeeds, lest events miss webhooks that the router lacks.
func (o *Outbox) Webhooks(ctx context.Context) ([]outbox.Webhook, error) {
	l, err := o.link(ctx)
	if err == nil {
		_, err = l.syncWebhooks(ctx)
	}
	if err != nil {
		if !errors.Is(ctx.Err(), context.Canceled) { // a caller that is stopping will not be back
			o.routerLags.Store(true)
		}
		return nil, err
	}
	o.routerLags.Store(false)
	l.known.mu.Lock()
	defer l.known.mu.Unlock()
	var all []outbox.Webhook
	for _, id := range slices.Sorted(maps.Keys(l.known.specs)) {
		all = append(all, outbox.Webhook{ID: id, Spec: slices.Clone(l.known.specs[id])})
	}
	return all, nil
}

// UpdateWebhook changes or creates a webhook by compare-and-set.
func (o *Outbox) UpdateWebhook(ctx context.Context, id string, update func(*outbox.Webhook) error) error {
	if id == "" || len(id) > shared.MaxName {
		return fmt.Errorf("the webhook's id %.40q: %w", id, outbox.ErrInvalid)
	}
	return o.swapWebhook(ctx, id, func(old message) ([]byte, error) {
		w := outbox.Webhook{ID: id}
		if len(old.Data) > 0 {
			w.Spec = old.Data
		}
		if err := update(&w); err != nil {
			return nil, err
		}
		if len(w.Spec) > outbox.MaxEventSize {
			return nil, fmt.Errorf("the webhook's definition is %w", outbox.ErrTooLarge)
		}
		return w.Spec, nil
	})
}

// DeleteWebhook removes a webhook's definition. Its deliveries stay.
func (o *Outbox) DeleteWebhook(ctx context.Context, id string) error {
	return o.swapWebhook(ctx, shared.Clip(id, shared.MaxName+1), func(old message) ([]byte, error) {
		if len(old.Data) == 0 {
			return nil, fmt.Errorf("webhook %.40q: %w", id, outbox.ErrNotFound)
		}
		return nil, nil
	})
}

func (o *Outbox) swapWebhook(ctx context.Context, id string, change func(message) ([]byte, error)) error {
	l, err := o.link(ctx)
	if err != nil {
		return err
	}
	return l.swap(ctx, l.webhooks, token(id), change)
}

// WebhookChanges signals changes made by any node. After a change, no event is
// routed until the receiver has come back for another signal.
func (o *Outbox) WebhookChanges(ctx context.Context) <-chan struct{} {
	return o.changes.Subscribe(ctx)
}
