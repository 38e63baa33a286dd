package rules

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/expr-lang/expr/ast"
	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/pattern"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

const maxKey = 512 // bytes

// entries are an emit list, or a definition that is one.
type entries struct {
	uses
	list  []*entry
	types []EventType
	// needsKey is true if an entry remembers under the key it is given.
	needsKey bool
}

// An entry has one of eventType, group and remember.
type entry struct {
	cond *condition
	key  *template

	eventType *template
	data      *code

	group *definition
	args  deferred

	remember *code
}

type entrySpec struct {
	Type        yaml.Node `yaml:"type"`
	Description string    `yaml:"description"`
	If          yaml.Node `yaml:"if"`
	Key         yaml.Node `yaml:"key"`
	Data        yaml.Node `yaml:"data"`
	Use         yaml.Node `yaml:"use"`
	Remember    yaml.Node `yaml:"remember"`
}

func (s *scope) entries(n *yaml.Node) (*entries, error) {
	all := new(entries)
	for _, item := range yamlfile.Items(n) {
		if err := all.compile(s, item); err != nil {
			return nil, err
		}
	}
	return all, nil
}

func (all *entries) compile(s *scope, n *yaml.Node) error {
	var spec entrySpec
	if err := yamlfile.Decode(s.set.file, n, &spec); err != nil {
		return err
	}
	remember := yamlfile.Get(n, "remember") // null is a value here
	kinds := slices.DeleteFunc([]bool{!spec.Type.IsZero(), !spec.Use.IsZero(), remember != nil}, func(b bool) bool { return !b })
	switch {
	case len(kinds) != 1:
		return s.errorf(n, "an entry of emit needs exactly one of type, use and remember")
	case spec.Type.IsZero() && (!spec.Data.IsZero() || spec.Description != ""):
		return s.errorf(n, "only an entry with a type has data or a description")
	case spec.Data.Kind == yaml.SequenceNode || spec.Data.Kind == yaml.ScalarNode && !strings.HasPrefix(strings.TrimSpace(spec.Data.Value), "{{"):
		return s.errorf(&spec.Data, `data must be a mapping, as in {id: "{{ path.id }}"}, or one template that gives an object`)
	}
	b := new(builder)
	e := &entry{cond: b.condition(s, requiredValue(n, "if")), key: b.template(s, &spec.Key)}
	var err error
	switch {
	case remember != nil:
		e.remember = b.code(s.value, remember)
	case !spec.Use.IsZero():
		if err = e.compileUse(s, &spec.Use, b); err == nil {
			all.addTypes(e.group.events.types...)
		}
	default:
		e.eventType, e.data = b.template(s, &spec.Type), b.code(s.data, &spec.Data)
		if b.err == nil {
			var name string
			name, err = typePattern(e.eventType)
			all.addTypes(EventType{name, spec.Description})
		}
	}
	if e.key == nil && (remember != nil || err == nil && e.group != nil && e.group.events.needsKey) {
		all.needsKey = true
	}
	all.add(b.uses)
	all.list = append(all.list, e)
	return cmp.Or(b.err, s.locate(&spec.Type, err))
}

// requiredValue returns a key's value even if it is empty, so that a condition
// which YAML took for a comment is an error and not always true.
func requiredValue(n *yaml.Node, key string) *yaml.Node {
	return cmp.Or(yamlfile.Get(n, key), new(yaml.Node))
}

func (all *entries) addTypes(types ...EventType) {
	for _, t := range types {
		if i := slices.IndexFunc(all.types, func(have EventType) bool { return have.Type == t.Type }); i < 0 {
			all.types = append(all.types, t)
		} else if all.types[i].Description == "" {
			all.types[i] = t
		}
	}
}

// typePattern checks a type, and writes it with * for the names that vary.
func typePattern(t *template) (string, error) {
	const hole = "0hole0"
	var sample string
	for _, p := range t.parts {
		if p.Expression {
			p.Text = hole
		}
		sample += p.Text
	}
	if err := checkType(sample); err != nil {
		return "", errors.New(strings.ReplaceAll(err.Error(), hole, "{{ }}"))
	}
	names := strings.Split(sample, ".")
	for i, name := range names {
		if strings.Contains(name, hole) {
			names[i] = "*"
		}
	}
	return strings.Join(names, "."), nil
}

func checkType(eventType string) error {
	if pattern.Reserved(eventType) {
		return errors.New("types that start with sidehook are reserved for its own notices: choose another")
	}
	return pattern.CheckType(eventType)
}

func (e *entry) compileUse(s *scope, n *yaml.Node, b *builder) error {
	root, err := s.parseNode(n)
	if err != nil {
		return err
	}
	var args []ast.Node
	if call, ok := root.(*ast.CallNode); ok {
		root, args = call.Callee, call.Arguments
	}
	if e.group = s.set.definitions[root.String()]; e.group == nil || e.group.node.Kind != yaml.SequenceNode {
		return s.errorf(n, "%s is not a list of events under define: %s", root, likely(root.String(), s.set.eventLists()))
	}
	if err := cmp.Or(e.group.compile(), e.group.checkArity(len(args))); err != nil {
		return s.locate(n, err)
	}
	u := &unit{scope: s, at: n}
	e.args, _, err = u.postpone(args)
	b.add(u.uses)
	b.add(e.group.events.uses)
	return err
}

// An output is what one run of an emit list gave.
type output struct {
	events []Event
	state  map[string]json.RawMessage // values; nil forgets
	// undecided is the fault that kept an entry from giving its event, if any.
	undecided error
	// skipped has the conditions that were false.
	skipped []skippedEntry
}

type skippedEntry struct {
	term  *term
	frame *frame
}

// A keyFunc gives the key that entries have by default.
type keyFunc func() (string, error)

func (t *template) keyIn(f *frame, fallback keyFunc) keyFunc {
	if t == nil {
		return fallback
	}
	return func() (string, error) {
		key, err := t.render(f, writeRequired)
		if len(key) > maxKey {
			return "", fmt.Errorf("the key is over %d bytes", maxKey)
		}
		if strings.HasPrefix(key, "sidehook/") {
			return "", errors.New("keys that start with sidehook/ are reserved")
		}
		return strings.ToValidUTF8(key, "\uFFFD"), err
	}
}

func noKey() (string, error) { return "", nil }

func (all *entries) run(f *frame, key keyFunc, out *output) {
	for _, e := range all.list {
		failed, err := e.cond.test(f, 0)
		if failed != nil {
			out.skipped = append(out.skipped, skippedEntry{failed, f})
			continue
		}
		if err == nil {
			err = e.run(f, e.key.keyIn(f, key), out)
		}
		if f.notes.add(err); e.remember == nil {
			out.undecided = cmp.Or(out.undecided, err)
		}
	}
}

func (e *entry) run(f *frame, key keyFunc, out *output) error {
	switch {
	case e.group != nil:
		e.group.events.run(e.group.enter(f, e.args.cells(f, nil)), key, out)
		return nil
	case e.remember != nil:
		return e.store(f, key, out)
	}
	eventType, err := e.renderType(f)
	if err != nil {
		return err
	}
	event := Event{Type: eventType}
	event.Key, err = key()
	f.notes.add(err)
	if event.Data, event.Dropped, err = e.renderData(f); err != nil {
		f.notes.add(err)
		event.Data = json.RawMessage("{}")
	}
	out.events = append(out.events, event)
	return nil
}

func (e *entry) renderType(f *frame) (string, error) {
	eventType, err := e.eventType.render(f, func(out []byte, _ part, value any) ([]byte, error) {
		return writeRequired(out, part{}, typeName(value, e.eventType.single()))
	})
	if err == nil && checkType(eventType) != nil {
		err = errors.New("the event's type is empty, too long or reserved")
	}
	return eventType, err
}

func typeName(value any, dots bool) any {
	if value == nil {
		return nil
	}
	return strings.Map(func(r rune) rune {
		if r == '.' && dots || r != '.' && pattern.CheckType(string(r)) == nil {
			return r
		}
		return '_'
	}, text(value))
}

func (e *entry) renderData(f *frame) (data json.RawMessage, dropped []string, err error) {
	var value any
	if e.data != nil {
		if value, err = e.data.eval(f); err != nil {
			return nil, nil, err
		}
	}
	if fields, ok := value.(map[string]any); ok || value == nil {
		value = withoutNil(fields)
	}
	if data, err = appendJSON(nil, value); err != nil {
		return nil, nil, err
	}
	if !bytes.HasPrefix(data, []byte("{")) {
		return nil, nil, errors.New("data is not an object")
	}
	return f.set.redactor.JSON(data)
}

func withoutNil(fields map[string]any) map[string]any {
	kept := make(map[string]any, len(fields))
	for name, value := range fields {
		if value != nil {
			kept[name] = value
		}
	}
	return kept
}

func (e *entry) store(f *frame, keyOf keyFunc, out *output) error {
	key, err := keyOf()
	if key == "" {
		return cmp.Or(err, errors.New("the key to remember under is empty"))
	}
	value, err := e.remember.whole(f)
	if err != nil {
		return err
	}
	var data json.RawMessage
	if value != nil {
		if data, err = f.set.cleanState(value); err != nil {
			return err
		}
	}
	if out.state == nil {
		out.state = map[string]json.RawMessage{}
	}
	out.state[key] = data
	return nil
}
