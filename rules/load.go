package rules

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/expr-lang/expr/conf"
	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/payload"
	"github.com/sidehook/sidehook/internal/redact"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

// Keys lists the top-level keys of a rule set.
var Keys = []string{"presets", "rules", "define", "normalize", "params", "about"}

// A Document is one rule set: a mapping that holds only Keys.
type Document struct {
	File string
	Root *yaml.Node
}

// Secrets says which fields are dropped from events.
type Secrets = redact.Config

// Options are the settings that rules depend on.
type Options struct {
	Secrets Secrets
	// HasCredentials says that the Env's look-ups carry credentials.
	HasCredentials bool
	// Explain fills in Step.Values.
	Explain bool
	// Conceal, if set, is applied to the rules' own text wherever it is quoted,
	// to take out the secrets that were put into it.
	Conceal func(string) string
}

// A Set is compiled rules. It is safe for concurrent use.
type Set struct {
	redactor  *redact.Redactor
	allowance allowance

	sets     []*ruleSet
	routed   []*ruleSet // those with routes
	rules    []*rule
	polls    []*Poll
	warnings []string
}

// A ruleSet is one document: rules that share definitions and normalising.
type ruleSet struct {
	*loader
	file   string
	preset string
	prefix string // of its rules' names

	params      map[string]any
	paramNodes  map[string]*yaml.Node
	definitions map[string]*definition
	normalize   normalizer
	charset     *payload.Charset
	about       about
	index       *index
}

// A loader holds what the rule sets of one Load share.
type loader struct {
	set         *Set
	credentials bool
	explain     bool
	conceal     func(string) string
	exprConfig  *conf.Config
	byName      map[string]*rule
	routeCount  int
}

type documentSpec struct {
	Presets   []yaml.Node `yaml:"presets"`
	Rules     []yaml.Node `yaml:"rules"`
	Define    yaml.Node   `yaml:"define"`
	Normalize yaml.Node   `yaml:"normalize"`
	Params    yaml.Node   `yaml:"params"`
	About     yaml.Node   `yaml:"about"`
}

// Load compiles docs and the presets they name. Its error gives the file and
// line of the first mistake.
func Load(docs []Document, opts Options) (*Set, error) {
	l := &loader{
		set:         &Set{redactor: redact.New(opts.Secrets)},
		credentials: opts.HasCredentials,
		explain:     opts.Explain,
		conceal:     opts.Conceal,
		exprConfig:  newExprConfig(),
		byName:      map[string]*rule{},
	}
	if l.conceal == nil {
		l.conceal = func(text string) string { return text }
	}
	for _, doc := range docs {
		if err := l.load(doc, &presetUse{}); err != nil {
			return nil, err
		}
	}
	return l.set, nil
}

// Parse compiles one rule file.
func Parse(file string, text []byte, opts Options) (*Set, error) {
	root, err := yamlfile.Parse(file, text)
	if err != nil {
		return nil, err
	}
	return Load([]Document{{file, root}}, opts)
}

// Rules describes the rules that are enabled, in order.
func (s *Set) Rules() []Info {
	infos := make([]Info, len(s.rules))
	for i, r := range s.rules {
		infos[i] = r.Info
		infos[i].Types = slices.Clone(r.Types)
	}
	return infos
}

// Warnings returns what the operator should hear at start, such as what a
// preset misses without credentials.
func (s *Set) Warnings() []string { return slices.Clone(s.warnings) }

func (l *loader) load(doc Document, use *presetUse) error {
	rs := &ruleSet{loader: l, file: doc.File, preset: use.Name, prefix: use.prefix, index: new(index)}
	if err := rs.setParams(yamlfile.Get(doc.Root, "params"), use); err != nil {
		return err
	}
	root, err := rs.fillParams(doc.Root)
	if err != nil {
		return err
	}
	var spec documentSpec
	if err := yamlfile.Decode(doc.File, root, &spec); err != nil {
		return err
	}
	for i := range spec.Presets {
		if err := l.loadPreset(doc.File, &spec.Presets[i]); err != nil {
			return err
		}
	}
	if err := rs.setNormalizer(&spec.Normalize, use.Base); err != nil {
		return err
	}
	if err := cmp.Or(rs.define(&spec.Define), rs.setAbout(&spec.About)); err != nil {
		return err
	}
	l.set.sets = append(l.set.sets, rs)
	return rs.addRules(spec.Rules, use)
}

func (rs *ruleSet) define(n *yaml.Node) error {
	s := &scope{set: rs}
	if !n.IsZero() && n.Kind != yaml.MappingNode {
		return s.errorf(n, "define holds names and their values, as in actor: request.form(\"user\")")
	}
	rs.definitions = map[string]*definition{}
	var inOrder []*definition
	for key, value := range yamlfile.Pairs(n) {
		d, err := s.declare(key, value)
		if err != nil {
			return err
		}
		if rs.definitions[d.name] != nil {
			return s.errorf(key, "%s is defined twice", d.name)
		}
		rs.definitions[d.name], inOrder = d, append(inOrder, d)
	}
	for _, d := range inOrder {
		if err := d.compile(); err != nil {
			return err
		}
	}
	return nil
}

func (rs *ruleSet) eventLists() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(rs.definitions)), func(name string) bool {
		return rs.definitions[name].node.Kind != yaml.SequenceNode
	})
}

// addRules compiles the set's own rules and those that its user adds.
func (rs *ruleSet) addRules(own []yaml.Node, use *presetUse) error {
	own, err := use.filter(own)
	if err != nil {
		return err
	}
	for i := range own {
		if err := rs.addRule(&own[i]); err != nil {
			return err
		}
	}
	// Errors in added rules must name the file that those are in.
	defer func(file string) { rs.file = file }(rs.file)
	rs.file = use.file
	for i := range use.Rules {
		n, err := rs.fillParams(&use.Rules[i])
		if err != nil {
			return err
		}
		if err := rs.addRule(n); err != nil {
			return err
		}
	}
	return nil
}

func (rs *ruleSet) addRule(n *yaml.Node) error {
	r, err := rs.compileRule(n)
	if err != nil || r == nil {
		return err
	}
	if first := rs.byName[r.Name]; first != nil {
		return yamlfile.Errorf(rs.file, n, "the rule at %s:%d is also named %s: rename one", first.File, first.Line, r.Name)
	}
	s := rs.set
	r.Route = rs.conceal(r.Route)
	rs.byName[r.Name], s.rules = r, append(s.rules, r)
	if r.poll != nil {
		s.polls = append(s.polls, r.poll)
	}
	for _, route := range r.routes {
		rs.routeCount++
		route.order = rs.routeCount
		rs.index.add(route)
	}
	if r.firesOnViews() {
		s.warnings = append(s.warnings, fmt.Sprintf("%s:%d: rule %s has no method and no condition, so page views give events too", r.File, r.Line, r.Name))
	}
	if r.routes != nil && !slices.Contains(s.routed, rs) {
		s.routed = append(s.routed, rs)
	}
	return nil
}
