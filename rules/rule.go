package rules

import (
	"cmp"
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
	"golang.org/x/time/rate"

	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

type ruleSpec struct {
	Name        string    `yaml:"name"`
	Description string    `yaml:"description"`
	Enabled     yaml.Node `yaml:"enabled"`
	Match       yaml.Node `yaml:"match"`
	Poll        yaml.Node `yaml:"poll"`
	Ignore      bool      `yaml:"ignore"`
	Before      yaml.Node `yaml:"before"`
	After       yaml.Node `yaml:"after"`
	When        yaml.Node `yaml:"when"`
	Unknown     yaml.Node `yaml:"unknown"`
	Each        yaml.Node `yaml:"each"`
	Key         yaml.Node `yaml:"key"`
	Emit        yaml.Node `yaml:"emit"`
	Limit       rateCap   `yaml:"limit"`
}

type rule struct {
	Info
	uses
	set    *ruleSet
	routes []*route
	ignore bool
	poll   *Poll

	named         []*definition // before, then after
	when, unknown *condition    // nil for the defaults
	certain       bool          // unknown is false
	each          *code
	key           *template
	emit          *entries
	limiter       *rate.Limiter
}

type rateCap struct{ *rate.Limiter }

func (c *rateCap) UnmarshalText(text []byte) error {
	count, per, _ := strings.Cut(strings.ReplaceAll(string(text), " ", ""), "/")
	if per != "" && (per[0] < '0' || per[0] > '9') {
		per = "1" + per
	}
	var period units.Duration
	n, err := strconv.Atoi(count)
	if err != nil || n < 1 || period.UnmarshalText([]byte(per)) != nil || period <= 0 {
		return errors.New("write a count and a period, such as 30/1m")
	}
	c.Limiter = rate.NewLimiter(rate.Limit(float64(n)/period.Std().Seconds()), n)
	return nil
}

var ruleName = regexp.MustCompile(`^[^/*\p{Cc}]{1,100}$`)

// compileRule returns nil for a rule that is not enabled.
func (rs *ruleSet) compileRule(n *yaml.Node) (*rule, error) {
	var spec ruleSpec
	if err := yamlfile.Decode(rs.file, n, &spec); err != nil {
		return nil, err
	}
	s := &scope{set: rs, path: []string{}}
	if err := spec.check(s, n); err != nil {
		return nil, err
	}
	if enabled, err := rs.holdsAtLoad(&spec.Enabled); !enabled {
		return nil, err
	}
	r := &rule{set: rs, ignore: spec.Ignore, limiter: spec.Limit.Limiter}
	r.Info = Info{Name: rs.prefix + spec.Name, Description: spec.Description, Preset: rs.preset, File: rs.file, Line: n.Line, Types: []EventType{}}
	if !spec.Poll.IsZero() {
		return r, r.compilePoll(s, n, &spec)
	}
	if err := r.compileMatch(s, &spec.Match); err != nil || r.ignore {
		return r, err
	}
	return r, r.compileBody(s, n, &spec)
}

func (spec *ruleSpec) check(s *scope, n *yaml.Node) error {
	var allowed []string
	switch {
	case spec.Name == "":
		return s.errorf(n, "the rule needs a name")
	case !ruleName.MatchString(spec.Name):
		return s.errorf(n, "a rule's name is one line of up to 100 characters, without / or *")
	case spec.Match.IsZero() == spec.Poll.IsZero():
		return s.errorf(n, "rule %s needs either match or poll", spec.Name)
	case spec.Ignore:
		allowed = []string{"name", "description", "enabled", "match", "ignore"}
	case len(yamlfile.Items(&spec.Emit)) == 0:
		return s.errorf(n, "rule %s needs emit, or ignore: true", spec.Name)
	case !spec.Poll.IsZero():
		allowed = []string{"name", "description", "enabled", "poll", "key", "after", "emit"}
	}
	for key := range yamlfile.Pairs(n) {
		if allowed != nil && !slices.Contains(allowed, key.Value) {
			return s.errorf(key, "%s does nothing in this rule, which takes only %s", key.Value, strings.Join(allowed, ", "))
		}
	}
	return nil
}

func (rs *ruleSet) holdsAtLoad(n *yaml.Node) (bool, error) {
	s := &scope{set: rs, atLoad: true}
	c, err := s.condition(n)
	if err != nil {
		return false, err
	}
	holds, err := c.holds(rs.frameAtLoad())
	return holds, s.locate(n, err)
}

func (rs *ruleSet) frameAtLoad() *frame { return newFrame(&phase{ruleSet: rs}, nil) }

func (r *rule) compileMatch(s *scope, n *yaml.Node) error {
	var descriptions []string
	for _, alternative := range yamlfile.Items(n) {
		routes, description, err := s.routes(alternative)
		if err != nil {
			return err
		}
		for _, route := range routes {
			route.rule = r
			r.add(route.cond.needs())
		}
		r.routes, descriptions = append(r.routes, routes...), append(descriptions, description)
	}
	if r.routes == nil {
		return s.errorf(n, "match is empty")
	}
	r.Route = strings.Join(descriptions, "; ")
	return nil
}

func (r *rule) compileBody(s *scope, n *yaml.Node, spec *ruleSpec) error {
	if !spec.Each.IsZero() {
		s = s.with(needItem, "item", "index")
	}
	if err := r.compileNamed(s, spec); err != nil {
		return err
	}
	b := new(builder)
	r.each = b.code(s.expression, &spec.Each)
	r.when = b.condition(s, requiredValue(n, "when"))
	r.unknown = b.condition(s, requiredValue(n, "unknown"))
	r.certain = spec.Unknown.Value == "false"
	r.key = b.template(s, &spec.Key)
	r.emit = b.entries(s, &spec.Emit)
	switch {
	case b.err != nil:
		return b.err
	case r.emit.needsKey && r.key == nil:
		return s.errorf(&spec.Emit, "remember needs a key, on its entry or on the rule")
	case r.each != nil && r.each.has(needItem):
		return s.errorf(&spec.Each, "each makes the items, so it cannot depend on item or index")
	case r.each != nil && r.each.has(needResponse) && r.preparesItems():
		return s.errorf(&spec.Each, "a value under before mentions item, so each cannot depend on the response or on after")
	}
	r.add(b.uses)
	r.Types = append(r.Types, r.emit.types...)
	return nil
}

// compileNamed adds the values under before and after to s.
func (r *rule) compileNamed(s *scope, spec *ruleSpec) error {
	s.named = map[string]*definition{}
	for _, section := range []*yaml.Node{&spec.Before, &spec.After} {
		if !section.IsZero() && section.Kind != yaml.MappingNode || isLookup(section) {
			return s.errorf(section, "give each value a name, as in old: {get: /api/item}")
		}
		for key, value := range yamlfile.Pairs(section) {
			d, err := s.declare(key, value)
			if err != nil {
				return err
			}
			if _, taken := s.vars[d.name]; taken || s.named[d.name] != nil {
				return s.errorf(key, "the name %s is taken in this rule: choose another", d.name)
			}
			if len(d.args) > 0 || value.Kind == yaml.SequenceNode {
				return s.errorf(key, "arguments and lists of events belong under define; a list of values needs quotes")
			}
			d.before = section == &spec.Before
			s.named[d.name], r.named = d, append(r.named, d)
		}
	}
	for _, d := range r.named {
		if err := d.compile(); err != nil {
			return err
		}
		if d.before && d.code.has(needResponse) {
			return s.errorf(d.key, "%s is worked out before the request is forwarded, so it cannot depend on the response or on after", d.name)
		}
		if d.before {
			r.add(d.code.uses)
		}
	}
	return nil
}

// preparesItems reports whether anything must be done per item before forwarding.
func (r *rule) preparesItems() bool {
	return slices.ContainsFunc(r.named, func(d *definition) bool { return d.before && d.code.has(needItem) })
}

func (r *rule) firesOnViews() bool {
	anyRequest := func(ro *route) bool { return ro.methods == nil && ro.fields == nil && ro.cond == nil }
	always := func(e *entry) bool { return e.cond == nil && e.eventType != nil }
	return !r.ignore && r.when == nil && r.each == nil && slices.ContainsFunc(r.routes, anyRequest) && slices.ContainsFunc(r.emit.list, always)
}

// subject returns the template that names the item of an unknown outcome.
func (r *rule) subject() *template {
	key := r.key
	for _, e := range r.emit.list {
		key = cmp.Or(key, e.key)
	}
	return key
}
