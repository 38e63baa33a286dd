package poll

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sidehook/sidehook/internal/ctxtime"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/rules"
)

const (
	// maxPages ends a listing whose next never does.
	maxPages = 100_000
	// maxRetries is how often a page may fail before its listing starts over: a
	// cursor may have expired.
	maxRetries = 3
	// rest is the pause after a request, as a multiple of the time it took.
	rest = 3
)

// A follower keeps one rule's place from round to round.
type follower struct {
	*Poller
	site    Site
	rule    *rules.Poll
	current *settings

	progress *progress
	initial  *listing // the baseline under way
	sweeping *listing
	unswept  []string        // the sources that this sweep has yet to list
	seen     map[string]bool // by this sweep
	suspects map[string]time.Time

	restUntil time.Time
	fresh     bool  // this round stored a baseline
	err       error // of this round
	logged    string
}

// progress is what lasts across restarts. A source is in Marks once it has a
// baseline.
type progress struct {
	Version string                     `json:"version"`
	Marks   map[string]json.RawMessage `json:"marks"`
}

func (f *follower) progressKey() string { return "sidehook/poll/" + f.rule.Name }

func (f *follower) loadProgress(ctx context.Context) error {
	state, err := f.box.State(ctx, f.progressKey())
	if err != nil {
		return err
	}
	var stored progress
	_ = json.Unmarshal(state.Value, &stored) // if it is absent or damaged, a baseline follows
	f.progress = &progress{f.rule.Version, map[string]json.RawMessage{}}
	for source, mark := range stored.Marks {
		if stored.Version == f.rule.Version && slices.Contains(f.rule.Sources, source) {
			f.progress.Marks[source] = mark
		}
	}
	return nil
}

func (f *follower) mark(source string) json.RawMessage {
	if mark := f.progress.Marks[source]; string(mark) != "null" {
		return mark
	}
	return nil
}

func (f *follower) saveMark(ctx context.Context, source string, mark json.RawMessage) error {
	f.progress.Marks[source] = mark
	value, err := json.Marshal(f.progress)
	if err == nil {
		_, err = f.box.Commit(ctx, outbox.Commit{State: map[string]json.RawMessage{f.progressKey(): value}})
	}
	if err != nil {
		f.progress = nil
		return fmt.Errorf("store the poll's progress: %w", err)
	}
	return nil
}

// A listing is a walk through the pages of one source.
type listing struct {
	at       *rules.Position // nil at the end
	baseline bool
	// first is set in a baseline's second walk, which adds only what that one missed.
	first    *listing
	mark     json.RawMessage
	pages    int
	items    int
	failures int
	// open is true if an item was left for the next round, so the mark must stay.
	open bool
	err  error // the first of a single item
}

func newListing(source string, since json.RawMessage) *listing {
	return &listing{at: &rules.Position{Source: source, Since: since}}
}

// advance reads the listing's next page and stores its changes.
func (f *follower) advance(ctx context.Context, l *listing) (rules.Page, error) {
	page, err := f.reconcile(ctx, l)
	if err == nil && l.pages >= maxPages {
		err = fmt.Errorf("the listing has over %d pages: check its next", maxPages)
	}
	if err != nil {
		l.failures++
		return page, err
	}
	l.at, l.mark, l.failures = page.Next, page.Mark, 0
	l.pages, l.items = l.pages+1, l.items+len(page.Items)
	return page, nil
}

func (f *follower) finish(ctx context.Context, l *listing) error {
	for l.at != nil {
		if _, err := f.advance(ctx, l); err != nil {
			return err
		}
	}
	return nil
}

// baseline stores, without events, the items of each source that is new.
func (f *follower) baseline(ctx context.Context) (stored bool, err error) {
	if f.progress == nil {
		if err := f.loadProgress(ctx); err != nil {
			return false, err
		}
	}
	for _, source := range f.rule.Sources {
		if _, done := f.progress.Marks[source]; done {
			continue
		}
		l, err := f.listFirst(ctx, source)
		if err != nil {
			return false, err
		}
		if err := f.saveMark(ctx, source, l.mark); err != nil {
			return false, err
		}
		f.log.Info("poll baseline stored", "rule", f.rule.Name, "source", source, "items", l.items)
		if f.initial, stored = nil, true; l.err != nil {
			return true, l.err
		}
	}
	return stored, nil
}

// listFirst reads a source's baseline, or the rest of it. A deletion meanwhile
// shifts an item onto a page already read, and a sweep would take that item for
// new. So a listing that may have missed one is walked again.
func (f *follower) listFirst(ctx context.Context, source string) (*listing, error) {
	walk := func(first *listing) {
		f.initial = newListing(source, nil)
		f.initial.baseline, f.initial.first = true, first
	}
	if f.initial == nil {
		walk(nil)
	} else if f.initial.failures >= maxRetries {
		walk(f.initial.first)
	}
	err := f.finish(ctx, f.initial)
	if l := f.initial; err == nil && l.first == nil && (l.pages > 1 || l.open) {
		walk(l)
		err = f.finish(ctx, f.initial)
	}
	return cmp.Or(f.initial.first, f.initial), err
}

// catchUp lists what changed since each source's mark.
func (f *follower) catchUp(ctx context.Context) (fault error) {
	if !f.rule.Incremental {
		return nil
	}
	for _, source := range f.rule.Sources {
		l := newListing(source, f.mark(source))
		err := f.finish(ctx, l)
		if err == nil && !l.open && string(l.mark) != string(f.mark(source)) {
			if err := f.saveMark(ctx, source, l.mark); err != nil {
				return err
			}
		}
		fault = cmp.Or(fault, err, l.err)
	}
	return fault
}

// sweep reads the next pages of the whole listing and, at its end, looks for
// deletions.
func (f *follower) sweep(ctx context.Context) (fault error) {
	if !f.rule.Sweeps {
		return nil
	}
	if f.seen == nil || f.sweeping != nil && f.sweeping.failures >= maxRetries {
		f.sweeping, f.unswept, f.seen = nil, f.rule.Sources, map[string]bool{}
	}
	// Only a page that leads to another counts, so a small site is swept each round.
	for pages := 0; len(f.unswept) > 0; {
		if f.sweeping == nil {
			f.sweeping = newListing(f.unswept[0], nil)
		}
		l := f.sweeping
		page, err := f.advance(ctx, l)
		if err != nil {
			return err
		}
		fault, l.err = cmp.Or(fault, l.err), nil
		for _, item := range page.Items {
			f.seen[item.Key] = true
		}
		if l.at == nil {
			f.sweeping, f.unswept = nil, f.unswept[1:]
		} else if pages++; pages >= f.current.pages {
			return fault
		}
	}
	seen := f.seen
	f.seen = nil
	return errors.Join(fault, f.findDeletions(ctx, seen))
}

// paced runs work, which asks the CMS, after a pause that grows with the time
// that the last such work took.
func (f *follower) paced(ctx context.Context, work func()) {
	ctxtime.Sleep(ctx, time.Until(f.restUntil))
	start := time.Now()
	work()
	f.restUntil = time.Now().Add(min(rest*time.Since(start), f.current.interval))
}

// report logs a fault when it starts and when it ends, not in every round.
func (f *follower) report() {
	f.stats.round(f.rule.Name, f.err)
	switch {
	case f.err != nil && f.err.Error() != f.logged:
		f.logged = f.err.Error()
		f.log.Warn("poll failed", "rule", f.rule.Name, "error", f.err)
	case f.err == nil && f.logged != "":
		f.logged = ""
		f.log.Info("poll works again", "rule", f.rule.Name)
	}
}
