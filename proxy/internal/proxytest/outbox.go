// Package proxytest holds what the tests of both fronts share.
package proxytest

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/outbox"
)

// Outbox is an outbox in memory that can be made to fail or hang.
type Outbox struct {
	mu       sync.Mutex
	events   []outbox.Event
	intents  map[string]outbox.Event
	intended int
	full     error
	onCommit func(outbox.Commit) error
}

// SetFull makes Writable return err.
func (o *Outbox) SetFull(err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.full = err
}

// OnCommit has each commit call hook first, and fail with its error.
func (o *Outbox) OnCommit(hook func(outbox.Commit) error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.onCommit = hook
}

// Writable implements proxy.Outbox.
func (o *Outbox) Writable() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.full
}

// Intend implements proxy.Outbox.
func (o *Outbox) Intend(_ context.Context, notice outbox.Event) (string, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.intents == nil {
		o.intents = map[string]outbox.Event{}
	}
	o.intended++
	id := strconv.Itoa(o.intended)
	o.intents[id] = notice
	return id, nil
}

// Commit implements proxy.Outbox.
func (o *Outbox) Commit(ctx context.Context, c outbox.Commit) (outbox.Receipt, error) {
	o.mu.Lock()
	hook := o.onCommit
	o.mu.Unlock()
	if hook != nil {
		if err := hook(c); err != nil {
			return outbox.Receipt{}, err
		}
	}
	if err := ctx.Err(); err != nil {
		return outbox.Receipt{}, err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.events = append(o.events, c.Events...)
	delete(o.intents, c.Settles)
	return outbox.Receipt{}, nil
}

// State implements proxy.Outbox. It knows no item.
func (o *Outbox) State(context.Context, string) (outbox.State, error) { return outbox.State{}, nil }

// Events returns what has been committed.
func (o *Outbox) Events() []outbox.Event {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Clone(o.events)
}

// Intents returns those that are unsettled, and how many there ever were.
func (o *Outbox) Intents() (open []outbox.Event, total int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Collect(maps.Values(o.intents)), o.intended
}

// Expect fails the test unless the outbox holds just these events, each written
// as its type, a space and its data, and no open intent.
func (o *Outbox) Expect(t testing.TB, want ...string) {
	t.Helper()
	var got []string
	for _, e := range o.Events() {
		got = append(got, e.Type+" "+string(e.Data))
	}
	if !slices.Equal(got, want) {
		t.Errorf("events:\n got %.400q\nwant %.400q", got, want)
	}
	if open, _ := o.Intents(); len(open) > 0 {
		t.Errorf("%d intents are still open", len(open))
	}
}

// Await waits for at least n events and returns all.
func (o *Outbox) Await(t testing.TB, n int) []outbox.Event {
	t.Helper()
	testenv.Wait(t, strconv.Itoa(n)+" events", func() bool { return len(o.Events()) >= n })
	return o.Events()
}
