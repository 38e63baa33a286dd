package deliver

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/sidehook/sidehook/outbox"
)

// Formats lists the names of the built-in formats, then the config file's.
func (d *Dispatcher) Formats() []string { return formatNames(d.view.Load().file.Formats) }

// List returns every webhook, sorted by id.
func (d *Dispatcher) List(ctx context.Context) ([]Info, error) {
	if err := d.refresh(ctx); err != nil {
		return nil, err
	}
	infos := []Info{}
	for _, e := range d.view.Load().entries {
		infos = append(infos, d.info(e))
	}
	return infos, nil
}

// Get returns one webhook. Here and in the other methods, id may also be a
// name that only one webhook has.
func (d *Dispatcher) Get(ctx context.Context, id string) (Info, error) {
	e, err := d.find(ctx, id)
	if err != nil {
		return Info{}, err
	}
	return d.info(e), nil
}

func (d *Dispatcher) find(ctx context.Context, id string) (*entry, error) {
	if err := d.refresh(ctx); err != nil {
		return nil, err
	}
	v := d.view.Load()
	if e := v.byID[id]; e != nil {
		return e, nil
	}
	named := slices.DeleteFunc(slices.Clone(v.entries), func(e *entry) bool { return id == "" || e.Webhook.Name != id })
	switch len(named) {
	case 0:
		return nil, notFound(id)
	case 1:
		return named[0], nil
	}
	return nil, refuse(ErrConflict, "%d webhooks are called %q: use the id", len(named), id)
}

func notFound(id string) error { return fmt.Errorf("%w: %.80q", ErrNotFound, id) }

func fromFile(advice string) error { return fmt.Errorf("%w: %s", ErrFromFile, advice) }

func (d *Dispatcher) info(e *entry) Info {
	h := e.hook
	state := d.health(h.id, e.Health)
	info := Info{
		ID: h.id, Webhook: e.shown(), Source: e.Source, Created: e.Created,
		Failures: state.Failures, SecretUnseen: e.Unseen, Warnings: h.warnings(),
	}
	if state.Paused != nil {
		info.Paused = new(*state.Paused)
		info.Paused.Auto = h.probes(info.Paused)
	}
	if len(h.keys) > 0 {
		info.PublicKey = h.keys[0].public()
	}
	if slices.ContainsFunc(h.keys, func(k key) bool { return k.until.After(time.Now()) }) {
		info.RotatingUntil = e.RetiredUntil
	}
	return info
}

// shown is the definition as the API sees it.
func (def definition) shown() Webhook {
	w := def.Webhook
	w.Secret = def.secret()
	return w.masked()
}

// change writes to a webhook that exists, and returns it as written.
func (d *Dispatcher) change(ctx context.Context, id string, change func(*hook, *record) error) (*entry, error) {
	e, err := d.find(ctx, id)
	if err != nil {
		return nil, err
	}
	r, err := d.write(ctx, e.hook.id, func(r *record) error {
		if !r.exists() && e.Source == sourceFile && d.view.Load().unsaved {
			return fmt.Errorf("webhook %s is not stored yet: %w", e.hook.id, outbox.ErrUnavailable)
		}
		if !r.exists() {
			return notFound(id)
		}
		return change(e.hook, r)
	})
	if err != nil {
		return nil, err
	}
	return d.written(ctx, e.hook.id, r), nil
}

// written makes a change apply to the very next event.
func (d *Dispatcher) written(ctx context.Context, id string, r *record) *entry {
	ctx, cancel := detach(ctx)
	defer cancel()
	_ = d.refresh(ctx) // the write stands, and followStore catches up
	return &entry{r, hookFor(id, r.definition, d.view.Load().file.policy)}
}

// define checks a definition from the API and puts it in r.
func (d *Dispatcher) define(id string, r *record, w Webhook) error {
	old := r.Webhook
	old.Secret = r.Secret
	w, err := w.unmasked(old)
	if err != nil {
		return invalid(err)
	}
	f := d.view.Load().file
	if custom := findFormat(f.Formats, w.Format); custom != nil || w.Format != old.Format {
		r.Format = custom
	}
	if w.Secret == r.Secret {
		w.Secret = ""
	}
	r.Webhook = w
	r.ensureSecret()
	h, err := compileHook(id, r.definition, f.Formats, f.policy)
	if err == nil && (w.URL != old.URL || w.Proxy != old.Proxy) {
		err = cmp.Or(h.forbidden, h.guarded)
	}
	if w.Secret != "" {
		r.Secret, r.Webhook.Secret, r.Unseen = w.Secret, "", false
		r.Retired, r.RetiredUntil = "", time.Time{}
	}
	return invalid(err)
}

// Create adds a webhook. The Secret of the result is not masked, this once.
func (d *Dispatcher) Create(ctx context.Context, w Webhook) (Info, error) {
	if err := d.refresh(ctx); err != nil {
		return Info{}, err
	}
	if len(d.view.Load().entries) >= maxWebhooks {
		return Info{}, refuse(ErrConflict, "there are %d webhooks already, which is the limit", maxWebhooks)
	}
	id := apiPrefix + newID()
	r, err := d.write(ctx, id, func(r *record) error {
		r.Source, r.Created = sourceAPI, time.Now().UTC()
		err := d.define(id, r, w)
		r.Unseen = false
		return err
	})
	if err != nil {
		return Info{}, err
	}
	return d.infoWithSecret(d.written(ctx, id, r)), nil
}

// Update changes a webhook made through the API, atomically. edit gets the
// masked definition and may run more than once. A value that it leaves masked
// is kept, and so is the secret if it leaves that empty.
func (d *Dispatcher) Update(ctx context.Context, id string, edit func(*Webhook) error) (Info, error) {
	e, err := d.change(ctx, id, func(h *hook, r *record) error {
		if r.Source == sourceFile {
			return fromFile("edit it there")
		}
		w := r.shown()
		if err := edit(&w); err != nil {
			return err
		}
		return d.define(h.id, r, w)
	})
	if err != nil {
		return Info{}, err
	}
	return d.info(e), nil
}

// Delete removes a webhook made through the API. One with a backlog is refused
// with ErrConflict, unless skipBacklog is set. Its history stays.
func (d *Dispatcher) Delete(ctx context.Context, id string, skipBacklog bool) error {
	e, err := d.find(ctx, id)
	if err != nil {
		return err
	}
	if e.Source == sourceFile {
		return fromFile("remove it there")
	}
	id = e.hook.id
	backlog, err := d.backlog(ctx, id)
	if err != nil {
		return err
	}
	if backlog > 0 && !skipBacklog {
		return refuse(ErrConflict, "webhook %s still has a backlog of %d: let it drain, or skip it", id, backlog)
	}
	if err := d.outbox.DeleteWebhook(ctx, id); err != nil {
		return fmt.Errorf("delete webhook %s: %w", id, err)
	}
	_ = d.refresh(ctx) // the deletion stands, and followStore catches up
	if skipBacklog {
		_, err = d.skip(ctx, id)
	}
	return err
}

// Pause stops a webhook's requests until Resume. Its events keep queueing.
func (d *Dispatcher) Pause(ctx context.Context, id, reason string) (Info, error) {
	if len(reason) > maxReasonSize {
		return Info{}, refuse(ErrInvalid, "reason: has more than %d bytes", maxReasonSize)
	}
	return d.overrule(ctx, id, func(state health) health {
		since := time.Now().UTC()
		if state.Paused != nil {
			since = state.Paused.Since
		}
		state.Paused = &Pause{By: byOperator, Reason: cmp.Or(reason, "paused by an operator"), Since: since}
		return state
	})
}

// Resume ends any pause and clears the failure count. The backlog is then sent
// at the breaker's drain pace, or skipped if skipBacklog is set.
func (d *Dispatcher) Resume(ctx context.Context, id string, skipBacklog bool) (Info, error) {
	if skipBacklog {
		if _, err := d.Skip(ctx, id); err != nil {
			return Info{}, err
		}
	}
	return d.overrule(ctx, id, func(state health) health {
		if state.Paused == nil {
			return health{Resumed: state.Resumed}
		}
		return health{Resumed: time.Now().UTC()}
	})
}

func (d *Dispatcher) overrule(ctx context.Context, id string, next func(health) health) (Info, error) {
	var before health
	e, err := d.change(ctx, id, func(h *hook, r *record) error {
		before = d.health(h.id, r.Health)
		r.overrule(next(before))
		return nil
	})
	if err != nil {
		return Info{}, err
	}
	d.announceChange(ctx, e.hook, before.Paused, e.Health.Paused, byOperator)
	return d.info(e), nil
}

// Test sends the format's test event now, even to a paused webhook. It is not
// stored, not retried and not seen by the breaker. A receiver's failure is a
// result, not an error.
func (d *Dispatcher) Test(ctx context.Context, id string) (TestResult, error) {
	e, err := d.find(ctx, id)
	if err != nil {
		return TestResult{}, err
	}
	h := e.hook
	if len(h.keys) == 0 {
		return TestResult{Error: "not sent: " + cmp.Or(h.broken, errNoSecret).Error()}, nil
	}
	event := outbox.Event{ID: newID(), Type: h.format.Test.Type, Time: time.Now(), Origin: outbox.OriginManual, Site: d.options.Site}
	var m message
	if event.Data, err = h.format.testData.render(nil, h.scope(&event)); err == nil {
		m, err = h.compose(&outbox.Work{Event: event, Delivery: outbox.Delivery{ID: event.ID + "-test"}}, true)
	}
	if err != nil {
		return TestResult{Error: "not sent: " + err.Error()}, nil
	}
	r := h.send(ctx, d.userAgent(), []message{m})
	return TestResult{
		OK: r.ok(), Status: r.Status, Duration: Duration(r.Duration.Round(time.Microsecond)), Error: r.Error,
		RequestBody: string(m.body), ResponseBody: r.ResponseBody,
	}, nil
}
