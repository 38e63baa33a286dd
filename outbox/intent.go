package outbox

import (
	"context"
	"errors"
	"math"

	"github.com/oklog/ulid/v2"
)

// Intend stores a notice for Recover to commit, should the process end before a
// commit settles it. It returns once that is synced.
func (o *Outbox) Intend(ctx context.Context, notice Event) (id string, err error) {
	var e plannedEvent
	if err := o.prepare(&e, notice); err != nil {
		return "", err
	}
	err = o.write(ctx, forStoring, func(t *txn) error {
		t.set(key(spaceIntent, e.id[:]), e.value, 0)
		return nil
	})
	if err != nil {
		return "", err
	}
	return e.ID, nil
}

// Recover commits the notices of the intents that an earlier process left
// unsettled, and counts them. Call it once, after SetRouter. On a disk too full
// for that it returns no error and does the rest when there is room.
func (o *Outbox) Recover(ctx context.Context) (int, error) {
	o.recovery.Lock()
	defer o.recovery.Unlock()
	n := 0
	err := o.guard.refusal(forDraining)
	for err == nil && len(o.leftOver) > 0 {
		if err = o.recoverIntent(ctx, ulid.ULID(o.leftOver[0])); err == nil {
			o.leftOver = o.leftOver[1:]
			n++
		}
	}
	full := errors.Is(err, ErrFull)
	if o.recoveryDue.Store(full); full {
		return n, nil
	}
	return n, err
}

func (o *Outbox) recoverIntent(ctx context.Context, id ulid.ULID) error {
	notice := Event{ID: id.String()}
	var found bool
	err := o.view(ctx, func(r reader) (err error) {
		found, err = r.get(key(spaceIntent, id[:]), &notice)
		return err
	})
	if found {
		_, err = o.Commit(ctx, Commit{Events: []Event{notice}, Settles: notice.ID})
	}
	return err
}

func (r reader) intents() [][]byte {
	return r.keys(span{prefix: []byte{spaceIntent}}, math.MaxInt)
}
