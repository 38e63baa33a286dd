package deliver

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"
)

const defaultOverlap = 24 * time.Hour

var errNoSecret = errors.New("the webhook's generated secret is not stored yet")

func (d *Dispatcher) infoWithSecret(e *entry) Info {
	info := d.info(e)
	info.Secret = e.Secret
	return info
}

// RevealSecret shows a secret that was generated with nobody there to see it,
// as for a webhook in the config file. A second call fails with ErrConflict.
func (d *Dispatcher) RevealSecret(ctx context.Context, id string) (Info, error) {
	e, err := d.change(ctx, id, func(_ *hook, r *record) error {
		if r.Webhook.Secret != "" {
			return fromFile("its secret is there")
		}
		if !r.Unseen {
			return refuse(ErrConflict, "the secret has been shown already: if it is lost, rotate it")
		}
		r.Unseen = false
		return nil
	})
	if err != nil {
		return Info{}, err
	}
	return d.infoWithSecret(e), nil
}

// RotateSecret replaces a webhook's secret, unless the config file sets it. The
// Secret of the result is not masked, this once.
func (d *Dispatcher) RotateSecret(ctx context.Context, id string, rotation Rotation) (Info, error) {
	e, err := d.change(ctx, id, func(h *hook, r *record) error {
		if r.Webhook.Secret != "" {
			return fromFile("change its secret there, and keep the old one as previous_secret for an overlap")
		}
		return d.rotate(h.id, r, rotation)
	})
	if err != nil {
		return Info{}, err
	}
	return d.infoWithSecret(e), nil
}

func (d *Dispatcher) rotate(id string, r *record, rotation Rotation) error {
	old := r.Secret
	r.Secret = cmp.Or(rotation.Secret, generateSecret(cmp.Or(r.Webhook.Signing, signingOf(old))))
	r.Unseen, r.Retired, r.RetiredUntil = false, "", time.Time{}

	candidate := r.definition
	candidate.Webhook.Secret = r.Secret // checked as if a person had written it there
	h, err := compileHook(id, candidate, nil, d.view.Load().file.policy)
	if err != nil {
		return invalid(err)
	}
	_, unusable := h.format.parseKey(old)
	overlap := defaultOverlap
	if rotation.Overlap != nil {
		overlap = rotation.Overlap.Std()
	} else if !h.format.standard() || unusable != nil {
		overlap = 0
	}
	var c checker
	c.require("secret", !strings.Contains(r.Secret, Mask), "is masked: give the whole value, or leave it out to have one generated")
	c.duration("overlap", Duration(overlap), maxWait)
	c.require("overlap", overlap == 0 || h.format.standard(), "must be 0: the %s format has room for one signature only", h.format.Name)
	c.require("overlap", overlap == 0 || unusable == nil, "must be 0: the old secret does not suit the format")
	if overlap > 0 {
		r.Retired, r.RetiredUntil = old, time.Now().UTC().Add(overlap)
	}
	return invalid(c.err)
}
