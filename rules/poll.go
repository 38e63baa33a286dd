package rules

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"

	"github.com/tidwall/gjson"
	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/yamlfile"
)

// A Poll is a rule that lists items and compares them with their last known
// state. When to read which page, and storing the results, is up to the caller.
type Poll struct {
	Name string
	// Version changes with what the rule lists or remembers. State stored under
	// another version cannot be compared.
	Version string
	// Sources names the rule's listings. It has at least one, which may be "".
	Sources []string
	// Incremental is true if a listing can be limited to changes since a mark.
	Incremental bool
	// Sweeps is false for a feed, which is listed in full only at first.
	Sweeps bool
	// Prefix is the fixed text that the rule's keys start with.
	Prefix string
	// Deletes is true if Gone is to be asked about the keys a sweep did not list.
	Deletes bool
	// Confirms is true if Gone asks the CMS, and does not just trust the listing.
	Confirms bool

	rule        *rule
	listing     *lookup
	sources     map[string]any
	state, mark *code
	cond, gone  *condition
}

// Polls returns the poll rules.
func (s *Set) Polls() []*Poll { return slices.Clone(s.polls) }

type pollSpec struct {
	Listing lookupSpec `yaml:",inline"`
	State   yaml.Node  `yaml:"state"`
	Mark    yaml.Node  `yaml:"mark"`
	Sweep   *bool      `yaml:"sweep"`
	Gone    yaml.Node  `yaml:"gone"`
	Sources yaml.Node  `yaml:"sources"`
}

func (r *rule) compilePoll(s *scope, n *yaml.Node, rule *ruleSpec) error {
	var spec pollSpec
	if err := yamlfile.Decode(s.set.file, &rule.Poll, &spec); err != nil {
		return err
	}
	p := &Poll{Name: r.Name, rule: r, Incremental: !spec.Mark.IsZero(), Sweeps: spec.Sweep == nil || *spec.Sweep}
	switch {
	case spec.Listing.Items.IsZero() || spec.State.IsZero() || rule.Key.IsZero():
		return s.errorf(n, "a poll needs poll.items, poll.state and the rule's key")
	case spec.Listing.Get.Kind == yaml.SequenceNode || spec.Listing.Post.Kind == yaml.SequenceNode:
		return s.errorf(&rule.Poll, "a poll has one URL: use sources for several listings")
	case !p.Sweeps && (!p.Incremental || !spec.Gone.IsZero()):
		return s.errorf(&rule.Poll, "a poll with sweep: false needs mark, and cannot have gone")
	}
	if err := p.setSources(s.set, &spec.Sources); err != nil {
		return err
	}
	if err := p.compile(s.with(0, "source"), &spec, rule); err != nil {
		return err
	}
	p.Prefix, p.Deletes, p.Confirms = r.key.prefix(), p.gone != nil, p.gone.needs().has(needLookup)
	if p.Prefix == "" {
		return s.errorf(&rule.Key, "a poll's key must start with fixed text, as in article/{{ item.id }}")
	}
	r.poll, r.Poll, r.Types = p, true, append(r.Types, r.emit.types...)
	r.Route = "poll " + cmp.Or(spec.Listing.Get.Value, spec.Listing.Post.Value)
	return nil
}

func (p *Poll) compile(s *scope, spec *pollSpec, rule *ruleSpec) (err error) {
	filter := spec.Listing.If
	spec.Listing.If = yaml.Node{}
	if p.listing, err = s.with(needCursor, "since").newLookup(&rule.Poll, &spec.Listing); err != nil {
		return err
	}
	r, b, listed := p.rule, new(builder), s.with(0, "item")
	p.state, r.key = b.code(listed.value, &spec.State), b.template(listed, &rule.Key)
	b.add(p.listing.uses)
	p.Version = strconv.FormatUint(b.text, 36)
	p.mark = b.code(listed.expression, &spec.Mark)

	compared := listed.with(0, "old", "new")
	if err := r.compileNamed(compared, rule); err != nil {
		return err
	}
	p.cond, p.gone = b.condition(compared, &filter), b.condition(compared, &spec.Gone)
	r.emit = b.entries(compared, &rule.Emit)
	return b.err
}

func (p *Poll) setSources(rs *ruleSet, n *yaml.Node) error {
	var value any = []any{nil}
	if n.Kind == yaml.SequenceNode {
		value = literal(n)
	} else if !n.IsZero() {
		s := &scope{set: rs, atLoad: true}
		c, err := s.expression(n)
		if err != nil {
			return err
		}
		if value, err = c.eval(rs.frameAtLoad()); err != nil {
			return s.locate(n, err)
		}
	}
	p.sources = map[string]any{}
	for _, source := range toList(value) {
		if name := text(source); !slices.Contains(p.Sources, name) {
			p.Sources, p.sources[name] = append(p.Sources, name), source
		}
	}
	if p.Sources == nil {
		return yamlfile.Errorf(rs.file, n, "sources is empty")
	}
	return nil
}

// A Position names one page of a listing.
type Position struct {
	Source string
	Since  json.RawMessage // an earlier Page.Mark; nil lists everything

	before int // pages
	cursor any
	mark   json.RawMessage
}

// A Page is part of a listing.
type Page struct {
	Items []Item
	Mark  json.RawMessage // the greatest so far, or nil
	Next  *Position       // nil after the last page
}

// An Item is one entry of a listing.
type Item struct {
	Key string

	source string
	value  any
	state  json.RawMessage
}

// later returns the greater of two marks.
func later(a, b json.RawMessage) json.RawMessage {
	x, y := gjson.ParseBytes(a), gjson.ParseBytes(b)
	whole := x.Type == gjson.Number && y.Type == gjson.Number && x.Num == y.Num
	if a == nil || b != nil && (x.Less(y, true) || whole && x.Int() < y.Int()) {
		return b
	}
	return a
}

// Read fetches a page. It fails if any item on it cannot be read, since a page
// with one left out would look like a deletion.
func (p *Poll) Read(ctx context.Context, env Env, at Position) (page Page, err error) {
	defer contain(&err)
	f := p.rule.set.frameAlone(ctx, env).with("source", p.sources[at.Source])
	reply, cursor, err := p.listing.readPage(f.with("since", fromJSON(gjson.ParseBytes(at.Since))), p.listing.targets[0], at.before+1, at.cursor)
	if err != nil {
		return page, err
	}
	if reply.missing && at.before == 0 && p.listing.missing == nil {
		return page, fmt.Errorf("the upstream answered %d", reply.status)
	}
	page.Mark = later(at.Since, at.mark)
	for _, value := range reply.items {
		item, mark, err := p.item(f.with("item", value))
		if err != nil {
			return Page{}, err
		}
		item.source, item.value = at.Source, value
		page.Items, page.Mark = append(page.Items, item), later(page.Mark, mark)
	}
	if cursor != nil {
		page.Next = &Position{at.Source, at.Since, at.before + 1, cursor, page.Mark}
	}
	return page, nil
}

func (p *Poll) item(f *frame) (item Item, mark json.RawMessage, err error) {
	if item.Key, err = p.rule.key.keyIn(f, nil)(); err != nil {
		return item, nil, fmt.Errorf("key: %w", err)
	}
	state, err := p.state.whole(f)
	if err != nil {
		return item, nil, err
	}
	if _, ok := asObject(state); !ok {
		return item, nil, fmt.Errorf("state is %s, not an object", kindOf(state))
	}
	if item.state, err = f.set.cleanState(state); err != nil || p.mark == nil {
		return item, nil, err
	}
	value, err := p.mark.eval(f)
	if err == nil && value != nil {
		mark, err = appendJSON(nil, value)
	}
	return item, mark, err
}

// A Change is what a poll found for one key: events, and the state to store
// with them in place of what was compared. A nil State forgets the key.
type Change struct {
	Events []Event
	State  json.RawMessage
}

// Compare returns nil if item is as stored, which is what Env.State gave for
// its key. In a baseline it gives no events.
func (p *Poll) Compare(ctx context.Context, env Env, item Item, stored json.RawMessage, baseline bool) (_ *Change, err error) {
	defer contain(&err)
	was, err := decodeRecord(stored)
	is := record{Value: item.state}
	if err != nil || string(is.encode()) == string(stored) {
		return nil, err
	}
	f := p.frame(ctx, env, item, was, is)
	old, _ := asObject(was.value())
	current, _ := asObject(is.value())
	changed, err := f.changes(old, current)
	switch {
	case err != nil:
		return nil, err
	case old != nil && len(changed) == 0 && was.Reported == nil:
		return nil, nil // a rule with match remembered more than the poll does
	case old != nil && len(changed) == 0:
		return &Change{State: record{Value: was.Value}.encode()}, nil
	}
	if wanted, err := p.cond.holds(f); !wanted {
		return nil, err
	}
	if baseline {
		return &Change{State: is.encode()}, nil
	}
	return p.change(f, item.Key, was, is)
}

// Gone is Compare for a key that a whole listing did not have. It returns nil
// if the item is still there.
func (p *Poll) Gone(ctx context.Context, env Env, key string, stored json.RawMessage) (_ *Change, err error) {
	defer contain(&err)
	was, err := decodeRecord(stored)
	if err != nil || stored == nil {
		return nil, err
	}
	if was.Value == nil {
		return &Change{}, nil
	}
	f := p.frame(ctx, env, Item{}, was, record{})
	if gone, err := p.gone.holds(f); !gone {
		return nil, err
	}
	return p.change(f, key, was, record{})
}

func (p *Poll) frame(ctx context.Context, env Env, item Item, was, is record) *frame {
	f := p.rule.set.frameAlone(ctx, env).with("source", p.sources[item.source]).with("item", item.value)
	f, _ = p.rule.bind(f.with("old", was.value()).with("new", is.value()), false, nil)
	return f
}

func (p *Poll) change(f *frame, key string, was, is record) (*Change, error) {
	out := p.rule.give(f, func() (string, error) { return key, nil })
	if out.undecided != nil {
		// Nothing is stored, so the next round tries again.
		return nil, out.undecided
	}
	change := &Change{State: is.encode()}
	for _, event := range out.events {
		if event.Rule = p.Name; !slices.Contains(was.Reported, event.Type) {
			change.Events = append(change.Events, event)
		}
	}
	return change, nil
}
