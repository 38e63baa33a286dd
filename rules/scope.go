package rules

import (
	"errors"
	"hash/fnv"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/expr-lang/expr/builtin"
	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/yamlfile"
)

// code is anything compiled that gives a value.
type code struct {
	uses
	eval func(*frame) (any, error)
}

// uses is what code depends on, directly or through names.
type uses struct {
	needs need
	text  uint64 // a hash of its source
}

type need uint

const (
	needRequestBody need = 1 << iota
	needResponse
	needResponseBody
	needItem
	needLookup
	needCursor // cursor or since
	needSecret // something that explanations must not show
)

func (u *uses) add(other uses) {
	u.needs |= other.needs
	u.text = u.text*31 + other.text
}

func (u uses) has(n need) bool { return u.needs&n != 0 }

func textOf(source string) uses {
	h := fnv.New64a()
	h.Write([]byte(source))
	return uses{text: h.Sum64()}
}

// A scope is the names that code may mention.
type scope struct {
	set   *ruleSet
	vars  map[string]need // held by the frame
	named map[string]*definition
	// path lists the rule's path parameters. It is nil in a shared definition,
	// where any may be read.
	path []string
	// atLoad is true where there is no exchange yet.
	atLoad bool
}

func (s *scope) with(n need, names ...string) *scope {
	child := *s
	child.vars = maps.Clone(s.vars)
	if child.vars == nil {
		child.vars = map[string]need{}
	}
	for _, name := range names {
		child.vars[name] = n
	}
	return &child
}

func (s *scope) errorf(n *yaml.Node, format string, args ...any) error {
	return yamlfile.Errorf(s.set.file, n, format, args...)
}

// locate gives err the position of n, unless it has one.
func (s *scope) locate(n *yaml.Node, err error) error {
	if _, placed := errors.AsType[*yamlfile.Error](err); placed || err == nil {
		return err
	}
	return s.errorf(n, "%w", err)
}

// names lists everything in scope, for suggestions.
func (s *scope) names() []string {
	names := []string{"params", "credentials"}
	if !s.atLoad {
		names = append(names, "request", "response", "path")
		names = slices.AppendSeq(names, maps.Keys(s.set.definitions))
	}
	names = slices.AppendSeq(names, maps.Keys(s.vars))
	names = slices.AppendSeq(names, maps.Keys(s.named))
	slices.Sort(names)
	return names
}

// A definition is an entry of define, before or after.
type definition struct {
	name   string
	args   []string
	key    *yaml.Node
	node   *yaml.Node
	scope  *scope
	before bool

	compiling bool
	code      *code
	events    *entries // set, with no code, for an event list
}

var (
	signature  = regexp.MustCompile(`^\s*([A-Za-z_]\w*)\s*(?:\((.*)\))?\s*$`)
	identifier = regexp.MustCompile(`^[A-Za-z_]\w*$`)
	reserved   = strings.Fields(`request response path params credentials
		true false nil not and or in let if else matches contains startsWith endsWith`)
)

// declare reads the name of a definition. Its value is compiled on first use,
// so that definitions may come in any order.
func (s *scope) declare(key, value *yaml.Node) (*definition, error) {
	parts := signature.FindStringSubmatch(key.Value)
	if parts == nil {
		return nil, s.errorf(key, "%q is not a name: use letters, digits and _, as in old_post or post(id)", key.Value)
	}
	d := &definition{name: parts[1], key: key, node: value}
	d.args = strings.FieldsFunc(parts[2], func(r rune) bool { return r == ',' || r == ' ' })
	for i, name := range append([]string{d.name}, d.args...) {
		if !identifier.MatchString(name) || slices.Contains(reserved, name) || i > 0 && slices.Index(d.args, name) < i-1 {
			return nil, s.errorf(key, "the name %q is taken or not valid here: choose another", name)
		}
	}
	_, ours := functions[d.name]
	if _, exprs := builtin.Index[d.name]; len(d.args) > 0 && (ours || exprs || d.name == "try" || d.name == "known") {
		return nil, s.errorf(key, "%s is a built-in function: choose another name", d.name)
	}
	d.scope = s.with(0, d.args...)
	return d, nil
}

func (d *definition) compile() (err error) {
	switch {
	case d.code != nil || d.events != nil:
		return nil
	case d.compiling:
		return d.scope.errorf(d.key, "%s depends on itself", d.name)
	}
	d.compiling = true
	defer func() { d.compiling = false }()
	switch {
	case d.node.Kind == yaml.SequenceNode:
		d.events, err = d.scope.entries(d.node)
	case d.node.Kind == yaml.ScalarNode:
		d.code, err = d.scope.expression(d.node)
	case isLookup(d.node):
		d.code, err = d.scope.lookup(d.node)
	default:
		d.code, err = d.scope.value(d.node)
	}
	return err
}

// enter returns the frame in which d runs when caller gives it args.
func (d *definition) enter(caller *frame, args []*cell) *frame {
	f := *caller
	f.vars = nil
	for i, name := range d.args {
		f.vars = &variable{name, args[i], f.vars}
	}
	return &f
}

// read gives the value of a shared definition that has no arguments.
func (d *definition) read(f *frame) (any, error) {
	c, ok := f.shared.Load(d)
	if !ok {
		c, _ = f.shared.LoadOrStore(d, &cell{code: d.code, frame: d.enter(f, nil)})
	}
	return c.(*cell).get(f)
}

// likely returns a hint for a word that is not among the known ones.
func likely(word string, known []string) string {
	if guess := yamlfile.Suggest(word, known); guess != "" {
		return "did you mean " + guess + "?"
	}
	if len(known) == 0 {
		return "there are none here"
	}
	return "choose from " + strings.Join(known, ", ")
}
