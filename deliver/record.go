package deliver

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/sidehook/sidehook/outbox"
)

const (
	sourceFile = "file"
	sourceAPI  = "api"

	byOperator = "operator"
	byBreaker  = "breaker"
	byGone     = "gone"
)

// A record is what the outbox stores of a webhook. Its JSON is part of the
// stored format.
type record struct {
	definition
	Source  string    `json:"source"` // empty if the webhook does not exist
	Created time.Time `json:"created,omitzero"`
	// DeclaredBy lists the sites whose config files have the webhook.
	DeclaredBy []string `json:"declared_by,omitempty"`
	// Unseen is set while nobody has been shown the generated secret.
	Unseen bool   `json:"unseen,omitzero"`
	Health health `json:"health,omitzero"`
}

// health is the state of the breaker. The webhook's sender owns it, until an
// operator overrules the sender by raising Epoch.
type health struct {
	Epoch    int64     `json:"epoch,omitzero"`
	Failures int       `json:"failures,omitzero"`
	Paused   *Pause    `json:"paused,omitempty"` // replaced, never changed
	Resumed  time.Time `json:"resumed,omitzero"` // deliveries older than this drain at a set pace
}

func (r *record) exists() bool { return r.Source != "" }

func (r *record) overrule(h health) {
	h.Epoch = max(r.Health.Epoch+1, time.Now().UnixMilli())
	r.Health = h
}

// ensureSecret generates a secret if there is none of the kind asked for.
func (r *record) ensureSecret() {
	signing := r.Webhook.Signing
	if r.Webhook.Secret == "" && (r.Secret == "" || signing != "" && signing != signingOf(r.Secret)) {
		r.Secret, r.Unseen = generateSecret(signing), true
	}
}

func decodeRecord(stored outbox.Webhook) (*record, error) {
	r := new(record)
	if len(stored.Spec) == 0 {
		return r, nil
	}
	if err := json.Unmarshal(stored.Spec, r); err != nil {
		return nil, fmt.Errorf("read webhook %s: %w", stored.ID, err)
	}
	return r, nil
}

var errUnchanged = errors.New("unchanged")

// write changes a record atomically. change may run more than once, and gets an
// empty record if there is none.
func (d *Dispatcher) write(ctx context.Context, id string, change func(*record) error) (r *record, err error) {
	var refusal error
	err = d.outbox.UpdateWebhook(ctx, id, func(stored *outbox.Webhook) (err error) {
		if r, err = decodeRecord(*stored); err != nil {
			return err
		}
		if refusal = change(r); refusal != nil {
			return refusal
		}
		spec, err := appendValue(nil, r)
		if err == nil && bytes.Equal(spec, stored.Spec) {
			return errUnchanged
		}
		stored.Spec = spec
		return err
	})
	if err == nil || errors.Is(err, errUnchanged) {
		return r, nil
	}
	return nil, cmp.Or(refusal, fmt.Errorf("store webhook %s: %w", id, err))
}
