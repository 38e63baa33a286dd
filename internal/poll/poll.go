// Package poll runs the rules that read the CMS on a timer, to find the changes
// that did not pass through the proxy.
package poll

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sidehook/sidehook/internal/ctxtime"
	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/internal/yamlfile"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/rules"
)

const (
	defaultInterval     = time.Minute
	defaultPages        = 10
	defaultClusterGrace = 10 * time.Second

	minInterval = 100 * time.Millisecond
	// minGap spaces the rounds that unknown outcomes start, since visitors can
	// cause those.
	minGap = 5 * time.Second
)

// Config is the poll section of the config file.
type Config struct {
	// Set it to false to run no polls. Default: true.
	Enabled *bool `yaml:"enabled"`
	// Time between rounds. Default: 1m.
	Interval units.Duration `yaml:"interval"`
	// Pages of a rule's full listing to read per round. More finds deletions on a
	// large site sooner, and asks more of the CMS. Default: 10.
	Pages int `yaml:"pages"`
	// Time to wait, before reporting a change, for another node to report it
	// first. Default: 10s in a cluster, else none.
	Grace units.Duration `yaml:"grace"`
}

// Validate checks the ranges.
func (c Config) Validate() error {
	switch {
	case c.Interval != 0 && c.Interval.Std() < minInterval:
		return yamlfile.Field("interval", errors.New("must be at least 100ms"))
	case c.Pages < 0:
		return yamlfile.Field("pages", errors.New("must be at least 1"))
	}
	return nil
}

// An Outbox holds last known state and takes events.
type Outbox interface {
	Lead(ctx context.Context, name string, work func(context.Context))
	State(ctx context.Context, key string) (outbox.State, error)
	States(ctx context.Context, prefix string) iter.Seq2[outbox.State, error]
	Commit(ctx context.Context, c outbox.Commit) (outbox.Receipt, error)
}

// A Site is the proxy in front of the CMS.
type Site interface {
	rules.Env
	// Settled waits until the writes now in flight have stored their events.
	Settled(ctx context.Context) error
}

// Options come from the program. Logger and Metrics may be nil.
type Options struct {
	// Cluster is true if other nodes' edits reach the Outbox late.
	Cluster bool
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// A Poller runs the poll rules of one site.
type Poller struct {
	box      Outbox
	cluster  bool
	log      *slog.Logger
	stats    *stats
	settings atomic.Pointer[settings]
	wake     chan struct{}
}

type settings struct {
	polls           []*rules.Poll
	interval, grace time.Duration
	pages           int
}

// New returns a Poller with no rules yet.
func New(box Outbox, opts Options) *Poller {
	p := &Poller{
		box: box, cluster: opts.Cluster, log: cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)),
		stats: newStats(opts.Metrics), wake: make(chan struct{}, 1),
	}
	p.settings.Store(&settings{interval: defaultInterval})
	return p
}

// Configure sets the rules and settings, at start and on each reload.
func (p *Poller) Configure(c Config, set *rules.Set) {
	s := &settings{interval: cmp.Or(c.Interval.Std(), defaultInterval), pages: cmp.Or(c.Pages, defaultPages), grace: c.Grace.Std()}
	if p.cluster {
		s.grace = cmp.Or(s.grace, defaultClusterGrace)
	}
	if c.Enabled == nil || *c.Enabled {
		s.polls = set.Polls()
	}
	p.settings.Store(s)
	p.Trigger()
}

// Trigger asks for a round soon. It never blocks.
func (p *Poller) Trigger() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

// Run polls until ctx ends, whenever this node is the one to do so.
func (p *Poller) Run(ctx context.Context, site Site) {
	p.box.Lead(ctx, "poll", func(ctx context.Context) {
		var followers []*follower
		var triggered time.Time
		for ctx.Err() == nil {
			select {
			case <-p.wake: // this round answers it
			default:
			}
			s := p.settings.Load()
			followers = p.follow(followers, s, site)
			p.round(ctx, followers)
			select {
			case <-ctx.Done():
			case <-time.After(s.interval):
			case <-p.wake:
				ctxtime.Sleep(ctx, time.Until(triggered.Add(min(minGap, s.interval))))
				triggered = time.Now()
			}
		}
	})
}

// follow returns a follower per rule. One whose rule is unchanged keeps its place.
func (p *Poller) follow(earlier []*follower, s *settings, site Site) []*follower {
	followers := make([]*follower, len(s.polls))
	for i, rule := range s.polls {
		f := &follower{Poller: p, site: site}
		for _, e := range earlier {
			if e.rule.Name == rule.Name && e.rule.Version == rule.Version && slices.Equal(e.rule.Sources, rule.Sources) {
				f = e
			}
		}
		f.rule, f.current, followers[i] = rule, s, f
	}
	return followers
}

func (p *Poller) round(ctx context.Context, followers []*follower) {
	// A rule must not take for new what another has yet to store as its baseline.
	var unready []string
	for _, f := range followers {
		if f.fresh, f.err = f.baseline(ctx); f.err != nil {
			unready = append(unready, f.rule.Prefix)
		}
	}
	for _, f := range followers {
		shares := func(prefix string) bool {
			return strings.HasPrefix(prefix, f.rule.Prefix) || strings.HasPrefix(f.rule.Prefix, prefix)
		}
		if f.err == nil && !f.fresh {
			if slices.ContainsFunc(unready, shares) {
				continue
			}
			f.err = errors.Join(f.catchUp(ctx), f.sweep(ctx))
		}
		if ctx.Err() == nil {
			f.report()
		}
	}
}
