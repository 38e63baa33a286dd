package rules

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// Caps on one exchange's look-ups.
const (
	maxLookups    = 1000
	maxConcurrent = 4
	maxLookupTime = 30 * time.Second // before, and again after
	freeLookups   = 3                // that do not draw on the allowance

	allowanceRefill = 2 // a second
)

// An allowance bounds the look-ups of exchanges that turn out to give no event.
// Before forwarding, a stranger's bulk action looks just like an editor's.
type allowance struct {
	mu    sync.Mutex
	drawn float64
	at    time.Time
}

// draw takes n, or hands back if n is negative.
func (a *allowance) draw(n float64) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	now := time.Now()
	a.drawn, a.at = max(0, a.drawn-now.Sub(a.at).Seconds()*allowanceRefill), now
	if a.drawn+n > maxLookups {
		return false
	}
	a.drawn = max(0, a.drawn+n)
	return true
}

// A budget counts one exchange's look-ups.
type budget struct {
	allowance   *allowance
	made, drawn atomic.Int32
}

var errAllowance = errors.New("too many look-ups were made lately for requests that changed nothing")

func (b *budget) spend() error {
	switch n := b.made.Add(1); {
	case n > maxLookups:
		return fmt.Errorf("the exchange has used up its %d look-ups", maxLookups)
	case n <= freeLookups:
		return nil
	case !b.allowance.draw(1):
		return errAllowance
	}
	b.drawn.Add(1)
	return nil
}

func (b *budget) refund() {
	if n := b.drawn.Swap(0); n > 0 {
		b.allowance.draw(-float64(n))
	}
}

// A fetcher makes the look-ups of one phase, each only once.
type fetcher struct {
	ctx      context.Context
	env      Env
	host     string
	budget   *budget // nil in a poll
	deadline time.Time
	done     sync.Map // request to func() (*fetched, error)
}

type fetched struct {
	Response
	values sync.Map // views of the body, shared by all who asked
}

func newFetcher(ctx context.Context, env Env, host string, b *budget) *fetcher {
	return &fetcher{ctx: ctx, env: env, host: host, budget: b, deadline: time.Now().Add(maxLookupTime)}
}

func (ft *fetcher) fetch(l Lookup) (*fetched, error) {
	l.Host = ft.host
	once, _ := ft.done.LoadOrStore(fmt.Sprint(l), sync.OnceValues(func() (*fetched, error) { return ft.send(l) }))
	return once.(func() (*fetched, error))()
}

var errLookupTime = fmt.Errorf("look-ups took over %s in all", maxLookupTime)

func (ft *fetcher) send(l Lookup) (*fetched, error) {
	ctx, cancel := context.WithDeadlineCause(ft.ctx, ft.deadline, errLookupTime)
	defer cancel()
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if ft.budget != nil {
		if err := ft.budget.spend(); err != nil {
			return nil, err
		}
	}
	response, err := ft.env.Lookup(ctx, l)
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return &fetched{Response: response}, err
}

// forEach calls work for 0 to n-1, several at once if they may wait for look-ups.
func forEach(n int, concurrent bool, work func(i int)) {
	var next atomic.Int32
	worker := func() {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			work(i)
		}
	}
	var wg sync.WaitGroup
	if concurrent {
		for range min(n, maxConcurrent) - 1 {
			wg.Go(worker)
		}
	}
	worker()
	wg.Wait()
}
