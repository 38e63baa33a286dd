package outbox

import (
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"time"
)

// forgottenFor is how long the time of a forgotten item is kept.
const forgottenFor = 24 * time.Hour

// State returns the last known state of an item. An unknown key is no error.
func (o *Outbox) State(ctx context.Context, key string) (state State, err error) {
	err = o.view(ctx, func(r reader) error {
		state, err = r.state(key)
		return err
	})
	return state, err
}

// States lists the known items whose keys start with prefix, in key order. It
// reads a few at a time, so the caller may commit as it goes.
func (o *Outbox) States(ctx context.Context, prefix string) iter.Seq2[State, error] {
	const chunk = 256
	return func(yield func(State, error) bool) {
		for s := (span{prefix: key(spaceState, []byte(prefix))}); ; {
			var rests [][]byte
			err := o.view(ctx, func(r reader) error {
				rests = r.keys(s, chunk)
				return nil
			})
			for i := 0; err == nil && i < len(rests); i++ {
				var state State
				if state, err = o.State(ctx, prefix+string(rests[i])); state.Value != nil && !yield(state, nil) {
					return
				}
			}
			if err != nil {
				yield(State{}, err)
			}
			if err != nil || len(rests) < chunk {
				return
			}
			s = s.after(rests[chunk-1])
		}
	}
}

func (r reader) state(k string) (State, error) {
	state := State{Key: k}
	if len(k) > MaxKeySize {
		return state, nil
	}
	_, err := r.get(key(spaceState, []byte(k)), &state)
	return state, err
}

func (t *txn) setState(k string, value json.RawMessage) error {
	old, err := t.state(k)
	if err != nil {
		return err
	}
	state := State{Value: value, Updated: t.now}
	if !state.Updated.After(old.Updated) {
		state.Updated = old.Updated.Add(1)
	}
	var ttl time.Duration
	if len(value) == 0 {
		ttl = forgottenFor
	}
	t.set(key(spaceState, []byte(k)), encode(&state, len(value)+16), ttl)
	return nil
}

// Webhooks returns the stored webhooks, ordered by id.
func (o *Outbox) Webhooks(ctx context.Context) ([]Webhook, error) {
	var all []Webhook
	err := o.view(ctx, func(r reader) error {
		for _, id := range r.names(spaceWebhook, "") {
			w := Webhook{ID: id}
			if found, err := r.get(namedKey(spaceWebhook, id, nil), &w); err != nil {
				return err
			} else if found {
				all = append(all, w)
			}
		}
		return nil
	})
	return all, err
}

// UpdateWebhook changes or creates a webhook atomically. update gets a nil Spec
// for a new one, and nothing is stored if it fails. It may run more than once
// and must not call the outbox.
func (o *Outbox) UpdateWebhook(ctx context.Context, id string, update func(*Webhook) error) error {
	if err := checkName("the webhook's id", id); err != nil {
		return err
	}
	return o.changeWebhook(ctx, id, func(t *txn, w *Webhook, _ bool) error {
		if err := update(w); err != nil {
			return err
		}
		if err := checkSize("the webhook's definition", len(w.Spec), MaxEventSize); err != nil {
			return err
		}
		t.put(namedKey(spaceWebhook, id, nil), w)
		return nil
	})
}

// DeleteWebhook removes a webhook's definition. Its deliveries stay.
func (o *Outbox) DeleteWebhook(ctx context.Context, id string) error {
	return o.changeWebhook(ctx, id, func(t *txn, _ *Webhook, found bool) error {
		if !found {
			return fmt.Errorf("webhook %.40q: %w", id, ErrNotFound)
		}
		t.delete(namedKey(spaceWebhook, id, nil))
		return nil
	})
}

func (o *Outbox) changeWebhook(ctx context.Context, id string, change func(t *txn, w *Webhook, found bool) error) error {
	err := o.write(ctx, forDraining, func(t *txn) error {
		w := &Webhook{ID: id}
		found, err := t.get(namedKey(spaceWebhook, id, nil), w)
		if err != nil {
			return err
		}
		return change(t, w, found)
	})
	if err == nil {
		o.webhookChanges.Notify()
	}
	return err
}

// WebhookChanges signals, until ctx ends, that Webhooks may have a new answer.
// The channel is never closed. When a store becomes available after
// ErrUnavailable, no event is routed until the receiver has come back for
// another signal, so it should reload before it does.
func (o *Outbox) WebhookChanges(ctx context.Context) <-chan struct{} {
	return o.webhookChanges.Subscribe(ctx)
}
