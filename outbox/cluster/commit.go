package cluster

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// reserveTimeout bounds the wait for the cluster's word on an idempotency key.
const reserveTimeout = time.Second

// Commit returns once the node's own disk has the commit. Only two things make
// it ask the cluster first. Expect needs the answer. An idempotency key, which
// is shared by the nodes of a site, waits a second for it at most and is
// otherwise known to this node alone.
func (o *Outbox) Commit(ctx context.Context, c outbox.Commit) (outbox.Receipt, error) {
	var err error
	if c.Expect, err = o.expectLocally(ctx, c.Expect); err != nil {
		return outbox.Receipt{}, err
	}
	if c.IdempotencyKey != "" && len(c.Events) <= outbox.MaxEvents {
		if l := o.quickLink(); l != nil {
			return o.commitOnce(ctx, l, c)
		}
	}
	return o.commit(ctx, c)
}

func (o *Outbox) commit(ctx context.Context, c outbox.Commit) (outbox.Receipt, error) {
	count := len(c.Events)
	if len(c.State) > 0 {
		c.Events = append(slices.Clip(c.Events), stateNotes(c.State)...)
		o.storing.RLock()
		defer o.storing.RUnlock()
	}
	receipt, err := o.local.Commit(ctx, c)
	receipt.IDs = receipt.IDs[:min(count, len(receipt.IDs))]
	return receipt, err
}

// stateNote is the type of the events that tell the relay which state keys a
// commit set. They go no further.
const stateNote = "sidehook.cluster.state"

// stateNotes lists the keys, each with whether it was forgotten.
func stateNotes(state map[string]json.RawMessage) (notes []outbox.Event) {
	const keysPerNote = 128 // fits even if all are long and need escaping
	for keys := range slices.Chunk(slices.Sorted(maps.Keys(state)), keysPerNote) {
		forgotten := map[string]bool{}
		for _, key := range keys {
			forgotten[key] = len(state[key]) == 0
		}
		notes = append(notes, outbox.Event{Type: stateNote, Data: pack(forgotten, nil)})
	}
	return notes
}

// A reservation is what the cluster knows of an idempotency key.
type reservation struct {
	Fingerprint []byte   `json:"fingerprint"`
	IDs         []string `json:"ids"`
}

// commitOnce agrees on the events' ids with the cluster. A repeat is stored all
// the same, under those ids, since the node that reserved them may have died
// before it stored anything. The relay drops what the cluster has already.
func (o *Outbox) commitOnce(ctx context.Context, l *link, c outbox.Commit) (outbox.Receipt, error) {
	mine, err := reservationFor(c.Events)
	if err != nil {
		return outbox.Receipt{}, err
	}
	key, agreed, first := hash(o.site+"/"+c.IdempotencyKey), mine, false
	quickly, cancel := context.WithTimeout(ctx, reserveTimeout)
	defer cancel()
	err = l.swap(quickly, l.keys, key, func(old message) ([]byte, error) {
		if first = len(old.Data) == 0; first {
			return pack(mine, nil), nil
		}
		agreed = reservation{}
		return nil, errors.Join(errUnchanged, json.Unmarshal(old.Data, &agreed))
	})
	if err != nil {
		if ctx.Err() == nil {
			o.slow.Store(true)
		}
		agreed, first = mine, true
	}
	if !bytes.Equal(agreed.Fingerprint, mine.Fingerprint) || len(agreed.IDs) != len(c.Events) {
		return outbox.Receipt{}, fmt.Errorf("%w: the idempotency key was used for other events", outbox.ErrConflict)
	}
	c.Events = slices.Clone(c.Events)
	for i := range c.Events {
		c.Events[i].ID = agreed.IDs[i]
	}
	receipt, failure := o.commit(ctx, c)
	// If a correction fails, the worst is a duplicate or a needless conflict.
	switch {
	case failure != nil && first && err == nil && !errors.Is(failure, outbox.ErrFull):
		_, _ = l.keys.Put(quickly, key, nil) // the caller will send something else
	case failure == nil && !slices.Equal(receipt.IDs, agreed.IDs): // first used while the cluster was away
		_, _ = l.keys.Put(quickly, key, pack(reservation{mine.Fingerprint, receipt.IDs}, nil))
	case failure == nil && err == nil:
		receipt.Duplicate = !first
	}
	return receipt, failure
}

func reservationFor(events []outbox.Event) (reservation, error) {
	var r reservation
	sum := shared.NewFingerprint()
	for _, e := range events {
		sum.Add(e.Type, e.Key, e.Data)
		if e.ID == "" {
			id, _, err := shared.NewID(e.Time)
			if err != nil {
				return r, fmt.Errorf("the event's time is %w: %w", outbox.ErrInvalid, err)
			}
			e.ID = id.String()
		}
		r.IDs = append(r.IDs, e.ID)
	}
	r.Fingerprint = sum.Sum(nil)
	return r, nil
}
