package deliver

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"time"
)

// A view is the set of webhooks at one moment. It never changes.
type view struct {
	file    *file
	unsaved bool
	entries []*entry // by id
	byID    map[string]*entry
	stale   chan struct{} // closed when there is a newer view
}

type entry struct {
	*record
	hook *hook
}

// A storedRecord keeps the bytes it came from, to be decoded only on a change.
type storedRecord struct {
	spec   []byte
	record *record
}

// followStore picks up what other nodes and senders write.
func (d *Dispatcher) followStore(ctx context.Context) {
	changes := d.outbox.WebhookChanges(ctx)
	for failing := false; ctx.Err() == nil; {
		var retry <-chan time.Time
		behind := d.behind
		err := d.refresh(ctx)
		if err != nil {
			retry, behind = time.After(storeRetry), nil
			if !failing && ctx.Err() == nil {
				d.log.Warn("webhooks may be out of date until the store is back", "error", err)
			}
		}
		failing = err != nil
		select {
		case _, open := <-changes:
			if !open {
				return
			}
		case <-behind:
		case <-retry:
		case <-ctx.Done():
		}
	}
}

// refresh brings the view up to date with the store.
func (d *Dispatcher) refresh(ctx context.Context) error {
	if err := d.loading.acquire(ctx); err != nil {
		return err
	}
	defer d.loading.release()
	webhooks, err := d.outbox.Webhooks(ctx)
	if err != nil {
		signal(d.behind) // a cluster routes nothing until a listing has succeeded again
		return fmt.Errorf("list webhooks: %w", err)
	}
	stored := make(map[string]storedRecord, len(webhooks))
	for _, w := range webhooks {
		known, ok := d.stored[w.ID]
		if !ok || !bytes.Equal(known.spec, w.Spec) {
			known.spec = w.Spec
			if known.record, err = decodeRecord(w); err != nil {
				d.log.Error("a stored webhook is left out", "webhook", w.ID, "error", err)
				known.record = new(record)
			}
		}
		stored[w.ID] = known
	}
	d.stored = stored
	// A store that was replaced under us gets the file's webhooks again.
	d.unsaved = d.unsaved || slices.ContainsFunc(d.file.Webhooks, func(w Webhook) bool { return stored[w.Name].record == nil })
	d.publish()
	return nil
}

// publish replaces the view. The caller holds d.loading.
func (d *Dispatcher) publish() {
	records := make(map[string]*record, len(d.stored))
	for id, s := range d.stored {
		records[id] = s.record
	}
	if d.unsaved { // events are routed by the file even while the store cannot take it
		d.file.overlay(records)
	}
	old := d.view.Load()
	v := &view{file: d.file, unsaved: d.unsaved, byID: map[string]*entry{}, stale: make(chan struct{})}
	for _, id := range slices.Sorted(maps.Keys(records)) {
		if r := records[id]; r.exists() {
			v.byID[id] = d.entryFor(id, r, old)
			v.entries = append(v.entries, v.byID[id])
		}
	}
	if v.file == old.file && v.unsaved == old.unsaved && slices.Equal(v.entries, old.entries) {
		return
	}
	d.view.Store(v)
	close(old.stale)
	for id, e := range old.byID {
		if now := v.byID[id]; now == nil || now.hook != e.hook {
			e.hook.closeIdle()
		}
	}
}

// entryFor keeps the old hook, and so its connections, if nothing in it changed.
func (d *Dispatcher) entryFor(id string, r *record, old *view) *entry {
	if e := old.byID[id]; e != nil && (old.file == d.file || reflect.DeepEqual(old.file.Delivery, d.file.Delivery)) {
		if e.record == r {
			return e
		}
		if reflect.DeepEqual(e.definition, r.definition) {
			return &entry{r, e.hook}
		}
	}
	h := hookFor(id, r.definition, d.file.policy)
	if r.Source != sourceFile || h.broken != nil { // Config.Warnings has the rest
		for _, warning := range h.warnings() {
			d.log.Warn("a webhook needs attention", "webhook", id, "problem", warning)
		}
	}
	return &entry{r, h}
}

// hookFor compiles a stored definition. One that this version cannot use still
// collects its events, which wait until it is repaired.
func hookFor(id string, def definition, p policy) *hook {
	h, err := compileHook(id, def, nil, p)
	if err != nil {
		h = &hook{Webhook: Webhook{Name: def.Webhook.Name, Events: def.Webhook.Events, Sites: def.Webhook.Sites, Ordered: def.Webhook.Ordered}, id: id, broken: err}
	}
	return h
}
