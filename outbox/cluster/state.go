package cluster

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sidehook/sidehook/internal/ctxtime"
	"github.com/sidehook/sidehook/outbox"
)

const (
	// stateTimeout bounds how long an edit waits for the cluster's state.
	stateTimeout = 250 * time.Millisecond
	probeEvery   = time.Second
)

// quickLink returns the link, unless the cluster is away or slow.
func (o *Outbox) quickLink() *link {
	if o.slow.Load() {
		return nil
	}
	l, _ := o.linkNow()
	return l
}

// runProbe finds out when a slow cluster is quick again, so that no edit has to.
// It reads from both buckets that edits ask.
func (o *Outbox) runProbe() {
	for ctxtime.Sleep(o.life, probeEvery) {
		if l, err := o.linkNow(); err == nil && o.slow.Load() {
			quickly, cancel := context.WithTimeout(o.life, stateTimeout)
			_, state := l.value(quickly, l.shared, "probe")
			_, keys := l.value(quickly, l.keys, "probe")
			cancel()
			o.slow.Store(state != nil || keys != nil)
		}
	}
}

func (o *Outbox) stateKey(key string) string { return "item." + token(o.site) + "." + hash(key) }

type stateHead struct {
	Key     string    `json:"key"`
	Updated time.Time `json:"updated"`
}

func unpackState(m message) (outbox.State, error) {
	if len(m.Data) == 0 {
		return outbox.State{}, nil
	}
	var head stateHead
	value, err := unpack(m.Data, &head)
	return outbox.State{Key: head.Key, Value: value, Updated: head.Updated}, err
}

// newer returns the later of the node's own state and the cluster's.
func newer(own, theirs outbox.State) outbox.State {
	if theirs.Updated.After(own.Updated) {
		return theirs
	}
	return own
}

func (o *Outbox) sharedState(ctx context.Context, l *link, key string) (outbox.State, error) {
	m, err := l.value(ctx, l.shared, o.stateKey(key))
	if err != nil {
		return outbox.State{}, err
	}
	return unpackState(m)
}

// State returns the latest that any node of this site has stored. If the cluster
// does not answer within 250 ms, it returns the latest that this node stored,
// and does so without asking until the cluster is quick again.
func (o *Outbox) State(ctx context.Context, key string) (outbox.State, error) {
	own, err := o.local.State(ctx, key)
	l := o.quickLink()
	if err != nil || l == nil {
		return own, err
	}
	quickly, cancel := context.WithTimeout(ctx, stateTimeout)
	defer cancel()
	theirs, err := o.sharedState(quickly, l, key)
	if err != nil && ctx.Err() == nil {
		o.slow.Store(true)
	}
	return newer(own, theirs), ctx.Err()
}

// States lists this site's items. It needs the cluster.
func (o *Outbox) States(ctx context.Context, prefix string) iter.Seq2[outbox.State, error] {
	return func(yield func(outbox.State, error) bool) {
		all, err := o.allStates(ctx, prefix)
		if err != nil {
			yield(outbox.State{}, err)
			return
		}
		for _, key := range slices.Sorted(maps.Keys(all)) {
			if all[key].Value != nil && key != carriedKey && !yield(all[key], nil) {
				return
			}
		}
	}
}

func (o *Outbox) allStates(ctx context.Context, prefix string) (map[string]outbox.State, error) {
	l, err := o.link(ctx)
	if err != nil {
		return nil, err
	}
	all := map[string]outbox.State{}
	for own, err := range o.local.States(ctx, prefix) {
		if err != nil {
			return nil, err
		}
		all[own.Key] = own
	}
	items := stretch{stream: kvStream(l.shared), filter: kvSubject(l.shared, "item."+token(o.site)+".*")}
	return all, l.scan(ctx, items, func(m message) error {
		theirs, err := unpackState(m)
		if err != nil || !strings.HasPrefix(theirs.Key, prefix) {
			return err
		}
		own, err := o.local.State(ctx, theirs.Key) // which may be newly forgotten
		all[theirs.Key] = newer(own, theirs)
		return err
	})
}

// expectLocally checks a commit's conditions against the cluster, and returns
// them in the form that holds off this node's own writes meanwhile.
func (o *Outbox) expectLocally(ctx context.Context, expect map[string]time.Time) (map[string]time.Time, error) {
	if len(expect) == 0 {
		return nil, nil
	}
	l, err := o.link(ctx)
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	local := map[string]time.Time{}
	err = each(slices.Collect(maps.Keys(expect)), func(key string) error {
		theirs, err := o.sharedState(ctx, l, key)
		if err != nil {
			return err
		}
		own, err := o.local.State(ctx, key)
		if err == nil && !newer(own, theirs).Updated.Equal(expect[key]) {
			err = fmt.Errorf("%w: the state of %q changed meanwhile", outbox.ErrConflict, key)
		}
		mu.Lock()
		defer mu.Unlock()
		local[key] = own.Updated
		return err
	})
	return local, err
}

// shareState gives the cluster a state, unless it has a later one.
func (o *Outbox) shareState(ctx context.Context, l *link, own outbox.State) error {
	return l.swap(ctx, l.shared, o.stateKey(own.Key), func(old message) ([]byte, error) {
		if theirs, err := unpackState(old); err == nil && !own.Updated.After(theirs.Updated) {
			return nil, errUnchanged
		}
		return pack(stateHead{own.Key, own.Updated}, own.Value), nil
	})
}

// each runs do for all, several at a time, and returns the first failure.
func each[T any](all []T, do func(T) error) error {
	if len(all) == 1 {
		return do(all[0])
	}
	group, failed := errgroup.WithContext(context.Background())
	group.SetLimit(parallel)
	for _, one := range all {
		if failed.Err() == nil {
			group.Go(func() error { return do(one) })
		}
	}
	return group.Wait()
}
