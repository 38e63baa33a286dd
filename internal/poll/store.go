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

// A poll must not report what the proxy does, and it cannot trust clocks to say
// which saw a change first. So it always works in this order:
//
//  1. read the state
//  2. ask the CMS
//  3. wait for writes in flight, here and on other nodes, to store their state
//  4. store the difference, unless the state has been written since step 1
//
// What step 2 saw is no older than the state, and any write through the proxy
// that it saw has changed the state by step 4.

const (
	// maxSettleWait keeps one endless upload from stopping all polls.
	maxSettleWait = 2 * time.Minute
	// Most that goes into one commit.
	batchBytes = 512 << 10
	batchItems = 100
	// A listing that is trusted may lose this many items, or up to half.
	alwaysPlausible = 10
)

// A change is a rules.Change and the state that it replaces.
type change struct {
	*rules.Change
	was outbox.State
}

// reconcile reads the listing's current page and stores how it differs.
func (f *follower) reconcile(ctx context.Context, l *listing) (page rules.Page, err error) {
	read := func() { page, err = f.rule.Read(ctx, f.site, *l.at) }
	if f.paced(ctx, read); err != nil {
		return page, err
	}
	states := map[string]outbox.State{}
	for _, item := range page.Items {
		if states[item.Key], err = f.box.State(ctx, item.Key); err != nil {
			return page, err
		}
	}
	changes := f.compare(ctx, l, page, states)
	// The page is older than the state. That is harmless only for a key never
	// seen before, stored in silence.
	if slices.ContainsFunc(changes, func(c change) bool { return len(c.Events) > 0 || !c.was.Updated.IsZero() }) {
		if f.paced(ctx, read); err != nil {
			return page, err
		}
		changes = f.compare(ctx, l, page, states)
		f.settle(ctx, changes)
	}
	stored, err := f.store(ctx, changes)
	l.open = l.open || !stored
	return page, err
}

func (f *follower) compare(ctx context.Context, l *listing, page rules.Page, states map[string]outbox.State) (changes []change) {
	pending := map[string]json.RawMessage{} // a feed may have one key several times
	for _, item := range page.Items {
		was, ok := states[item.Key]
		if !ok {
			l.open = true // it came onto the page after the state was read
			if !l.baseline {
				continue
			}
		}
		if l.first != nil && was.Value != nil {
			continue // a change since the first walk is one to report
		}
		was.Key = item.Key
		stored, again := pending[item.Key]
		if !again {
			stored = was.Value
		}
		c, err := f.rule.Compare(ctx, f.site, item, stored, l.baseline)
		if err != nil {
			l.open, l.err = true, cmp.Or(l.err, err)
		} else if c != nil {
			changes, pending[item.Key] = append(changes, change{c, was}), c.State
		}
	}
	return changes
}

func (f *follower) settle(ctx context.Context, changes []change) {
	if !slices.ContainsFunc(changes, func(c change) bool { return len(c.Events) > 0 }) {
		return
	}
	waiting, cancel := context.WithTimeout(ctx, maxSettleWait)
	defer cancel()
	if err := f.site.Settled(waiting); err != nil && ctx.Err() == nil {
		f.log.Warn("a poll stopped waiting for a slow write, and may report it too", "rule", f.rule.Name)
	}
	ctxtime.Sleep(ctx, f.current.grace)
}

// store commits the changes whose state is still as it was read, and reports
// whether that was all of them.
func (f *follower) store(ctx context.Context, changes []change) (all bool, err error) {
	all = true
	ours := map[string]bool{} // keys that an earlier batch wrote
	for len(changes) > 0 && ctx.Err() == nil {
		var batch outbox.Commit
		for size := 0; len(changes) > 0 && size < batchBytes && len(batch.State) < batchItems; changes = changes[1:] {
			c := changes[0]
			now, err := f.box.State(ctx, c.was.Key)
			if err != nil {
				return false, err
			}
			if !ours[c.was.Key] && !now.Updated.Equal(c.was.Updated) {
				all = false
				continue
			}
			size += addChange(&batch, c, now.Updated)
		}
		if batch.State == nil {
			continue
		}
		if _, err := f.box.Commit(ctx, batch); errors.Is(err, outbox.ErrConflict) {
			return false, nil
		} else if err != nil {
			return false, fmt.Errorf("store the changes: %w", err)
		}
		for key := range batch.State {
			ours[key] = true
		}
		f.stats.found(f.rule.Name, len(batch.Events))
	}
	return all, ctx.Err()
}

func addChange(batch *outbox.Commit, c change, updated time.Time) (size int) {
	if batch.State == nil {
		batch.State, batch.Expect = map[string]json.RawMessage{}, map[string]time.Time{}
	}
	batch.State[c.was.Key], batch.Expect[c.was.Key] = c.State, updated
	for _, e := range c.Events {
		if len(e.Data) > outbox.MaxEventSize {
			e.Data, e.Incomplete = json.RawMessage("{}"), true
		}
		batch.Events = append(batch.Events, outbox.Event{
			Type: e.Type, Key: e.Key, Data: e.Data, Origin: outbox.OriginPoll,
			Trail: outbox.Trail{Rule: e.Rule, Dropped: e.Dropped, Incomplete: e.Incomplete},
		})
		size += len(e.Data)
	}
	return size + len(c.State)
}

// findDeletions asks the rule about each key that a whole sweep did not see.
// Being unlisted proves little, since items shift between pages.
func (f *follower) findDeletions(ctx context.Context, seen map[string]bool) (fault error) {
	if !f.rule.Deletes {
		return nil
	}
	unseen, err := f.unseen(ctx, seen)
	if err != nil {
		return err
	}
	var changes []change
	deleted := 0
	for _, was := range unseen {
		var c *rules.Change
		f.paced(ctx, func() { c, err = f.rule.Gone(ctx, f.site, was.Key, was.Value) })
		if fault = cmp.Or(fault, err, ctx.Err()); c != nil {
			changes, deleted = append(changes, change{c, was}), deleted+min(len(c.Events), 1)
		}
		if ctx.Err() != nil {
			return fault
		}
	}
	if !f.rule.Confirms && deleted > max(alwaysPlausible, len(seen)) {
		return fmt.Errorf("%d items left the listing and %d remain, which looks like a fault: no deletion is reported until gone confirms them with a look-up", deleted, len(seen))
	}
	f.settle(ctx, changes)
	_, err = f.store(ctx, changes)
	return cmp.Or(fault, err)
}

// unseen returns the states that a sweep missed. For a rule that trusts the
// listing, the sweep before must have missed them too.
func (f *follower) unseen(ctx context.Context, seen map[string]bool) (states []outbox.State, _ error) {
	suspects := map[string]time.Time{}
	for state, err := range f.box.States(ctx, f.rule.Prefix) {
		if err != nil {
			return nil, err
		}
		if state.Value == nil || seen[state.Key] {
			continue
		}
		suspects[state.Key] = state.Updated
		if before, ok := f.suspects[state.Key]; f.rule.Confirms || ok && before.Equal(state.Updated) {
			states = append(states, state)
		}
	}
	f.suspects = suspects
	return states, nil
}
