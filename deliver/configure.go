package deliver

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sidehook/sidehook/internal/ctxtime"
)

const parallelWrites = 32 // they share one sync

// A file is a Config in force. It never changes.
type file struct {
	Config
	policy  policy
	site    string
	shared  bool
	earlier []string // the webhooks of this process's configs so far
}

// Configure puts c in force, at start or on a reload. If c is not valid it
// changes nothing and returns why. A store that is full or out of reach is no
// error: events are routed by c at once, and Run stores it when it can.
//
// A webhook that c no longer has keeps its backlog: see [Dispatcher.Orphans].
func (d *Dispatcher) Configure(ctx context.Context, c Config) error {
	if err := c.Validate(); err != nil {
		return invalid(err)
	}
	f := &file{Config: c, site: d.options.Site, shared: d.options.Shared}
	f.policy, _ = c.Delivery.compile() // validated above
	f.policy.dial = d.options.dial

	if err := d.loading.acquire(context.WithoutCancel(ctx)); err != nil {
		return err
	}
	f.earlier = slices.Clone(d.file.earlier)
	for _, w := range d.file.Webhooks {
		if !slices.Contains(f.earlier, w.Name) {
			f.earlier = append(f.earlier, w.Name)
		}
	}
	d.file, d.unsaved = f, true
	d.publish()
	d.loading.release()

	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	_ = d.refresh(ctx) // first, since a store that takes no writes may still list its webhooks
	if err := d.saveFile(ctx); err != nil {
		d.log.Warn("the config file's webhooks will be stored when the store can take them", "error", err)
	}
	return nil
}

func (d *Dispatcher) keepFileSaved(ctx context.Context) {
	for ctx.Err() == nil {
		if v := d.view.Load(); !v.unsaved {
			wait(ctx, v.stale)
		} else if d.saveFile(ctx) != nil {
			ctxtime.Sleep(ctx, storeRetry)
		}
	}
}

// saveFile makes the store agree with the file in force.
func (d *Dispatcher) saveFile(ctx context.Context) error {
	if err := d.savingFile.acquire(ctx); err != nil {
		return err
	}
	defer d.savingFile.release()
	v := d.view.Load()
	if !v.unsaved {
		return nil
	}
	if err := errors.Join(d.storeFile(ctx, v.file), d.refresh(ctx)); err != nil {
		return err
	}
	if err := d.loading.acquire(ctx); err != nil {
		return err
	}
	d.unsaved = d.file != v.file
	d.publish()
	d.loading.release()
	d.logReminders(ctx)
	return nil
}

func (d *Dispatcher) storeFile(ctx context.Context, f *file) error {
	webhooks, err := d.outbox.Webhooks(ctx)
	if err != nil {
		return err
	}
	var writes errgroup.Group
	writes.SetLimit(parallelWrites)
	write := func(id string, change func(*record)) {
		writes.Go(func() error {
			_, err := d.write(ctx, id, func(r *record) error { change(r); return nil })
			return err
		})
	}
	for _, w := range f.Webhooks {
		write(w.Name, func(r *record) {
			if f.overrides(r, w) {
				d.log.Warn("other sites declare a webhook of this name differently; this file's definition now holds for all", "webhook", w.Name)
			}
			f.declare(r, w)
			r.ensureSecret()
		})
	}
	for _, stored := range webhooks {
		if r, err := decodeRecord(stored); err == nil && f.lacks(stored.ID, r) {
			write(stored.ID, f.withdraw)
		}
	}
	return writes.Wait()
}

// overlay changes records as storeFile would, but makes up no secret: one that
// is not stored must not sign.
func (f *file) overlay(records map[string]*record) {
	for id, r := range maps.Clone(records) {
		if f.lacks(id, r) {
			records[id] = new(*r)
			f.withdraw(records[id])
		}
	}
	for _, w := range f.Webhooks {
		r := new(record)
		if stored := records[w.Name]; stored != nil {
			*r = *stored
		}
		f.declare(r, w)
		records[w.Name] = r
	}
}

func (f *file) declare(r *record, w Webhook) {
	if !r.exists() {
		r.Source, r.Created = sourceFile, time.Now().UTC()
	}
	r.Webhook, r.Format = w.clone(), findFormat(f.Formats, w.Format)
	if w.Secret != "" {
		r.definition, r.Unseen = definition{Webhook: r.Webhook, Format: r.Format}, false
	}
	if !f.shared {
		r.DeclaredBy = nil
	}
	if !slices.Contains(r.DeclaredBy, f.site) {
		r.DeclaredBy = append(slices.Clip(r.DeclaredBy), f.site)
	}
}

func (f *file) otherSites(r *record) []string {
	if !f.shared {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(r.DeclaredBy), func(site string) bool { return site == f.site })
}

func (f *file) overrides(r *record, w Webhook) bool {
	theirs, _ := json.Marshal(r.Webhook) // compared as stored, where an empty map is no map
	ours, _ := json.Marshal(w)
	return len(f.otherSites(r)) > 0 && !bytes.Equal(theirs, ours)
}

// lacks reports whether r came from an earlier version of this file.
func (f *file) lacks(id string, r *record) bool {
	if r.Source != sourceFile || slices.ContainsFunc(f.Webhooks, func(w Webhook) bool { return w.Name == id }) {
		return false
	}
	return !f.shared || slices.Contains(r.DeclaredBy, f.site) && (f.Webhooks != nil || slices.Contains(f.earlier, id))
}

// withdraw removes a webhook that no other site declares. A generated secret
// stays, so that the receiver still works if the webhook comes back.
func (f *file) withdraw(r *record) {
	if r.DeclaredBy = f.otherSites(r); len(r.DeclaredBy) == 0 {
		*r = record{definition: definition{Secret: r.Secret}, Unseen: r.Unseen, Health: r.Health}
		r.overrule(health{})
	}
}

// logReminders tells the operator of what waits for a person.
func (d *Dispatcher) logReminders(ctx context.Context) {
	for _, e := range d.view.Load().entries {
		if e.Unseen {
			d.log.Warn("a webhook has a generated secret that nobody has seen yet", "webhook", e.hook.id, "show_it_once", "sidehook webhooks secret "+e.hook.id)
		}
		if p := e.Health.Paused; p != nil {
			d.log.Warn("a webhook is paused; its events are waiting", "webhook", e.hook.id, "reason", p.Reason)
		}
	}
	orphans, _ := d.Orphans(ctx) // only a reminder
	for _, o := range orphans {
		d.log.Warn("a webhook is gone but its backlog is kept", "webhook", o.Webhook, "backlog", o.Backlog,
			"send_it", "sidehook webhooks adopt NEW "+o.Webhook, "drop_it", "sidehook webhooks skip "+o.Webhook)
	}
}
