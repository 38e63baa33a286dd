package rules

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/builtin"
	"go.yaml.in/yaml/v3"
)

// A unit is one expr program being built. Rewriting checks each name in it and
// replaces it with a call of a native.
//
// An argument that is worked out lazily is a unit of its own. What it mentions
// of the expression around it (# and let variables) is captured: evaluated
// outside, and handed in as variables of the frame.
type unit struct {
	uses
	scope  *scope
	at     *yaml.Node
	source string // as the user wrote it, if the tree differs

	outer      *unit
	captured   []ast.Node
	lets       []string
	predicates int
}

func (u *unit) rewrite(place *ast.Node) (err error) {
	switch n := (*place).(type) {
	case nil:
	case *ast.IdentifierNode:
		*place, err = u.name(n, true)
	case *ast.PointerNode:
		if u.predicates == 0 && u.outer != nil {
			*place = u.capture(&ast.PointerNode{Name: n.Name})
		}
	case *ast.StringNode:
		u.watch(n.Value)
	case *ast.MemberNode:
		*place, err = u.member(n)
	case *ast.CallNode:
		*place, err = u.call(n)
	case *ast.PredicateNode:
		u.predicates++
		err = u.rewrite(&n.Node)
		u.predicates--
	case *ast.VariableDeclaratorNode:
		err = u.rewrite(&n.Value)
		u.lets = append(u.lets, n.Name)
		err = errors.Join(err, u.rewrite(&n.Expr))
		u.lets = u.lets[:len(u.lets)-1]
	case *ast.ChainNode: // every access is optional already
		*place = n.Node
		err = u.rewrite(place)
	default:
		err = u.operator(place)
	}
	return err
}

func (u *unit) rewriteAll(nodes []ast.Node) error {
	for i := range nodes {
		if err := u.rewrite(&nodes[i]); err != nil {
			return err
		}
	}
	return nil
}

func (u *unit) operator(place *ast.Node) (err error) {
	if n, ok := (*place).(*ast.BuiltinNode); ok && functions[n.Name].run != nil {
		*place, err = u.function(n.Name, n.Arguments)
		return err
	}
	if n, ok := (*place).(*ast.ConditionalNode); ok && n.Cond == n.Exp1 {
		return errors.New("a ?: b is not supported: write a ?? b")
	}
	for _, child := range children(*place) {
		if err := u.rewrite(child); err != nil {
			return err
		}
	}
	for _, operand := range conditionsOf(*place) {
		*operand = callNative(func(_ *frame, args []any) (any, error) { return truth(args[0]) }, *operand)
	}
	return nil
}

// conditionsOf returns the operands of n that count nil as false.
func conditionsOf(n ast.Node) []*ast.Node {
	switch n := n.(type) {
	case *ast.UnaryNode:
		if n.Operator == "!" || n.Operator == "not" {
			return children(n)
		}
	case *ast.BinaryNode:
		if slices.Contains([]string{"&&", "||", "and", "or"}, n.Operator) {
			return children(n)
		}
	case *ast.ConditionalNode:
		return []*ast.Node{&n.Cond}
	case *ast.BuiltinNode:
		tests := strings.Fields("all none any one filter find findIndex findLast findLastIndex count")
		for _, arg := range n.Arguments {
			if p, ok := arg.(*ast.PredicateNode); ok && slices.Contains(tests, n.Name) {
				return []*ast.Node{&p.Node}
			}
		}
	}
	return nil
}

func (u *unit) declared(name string) bool {
	return u != nil && (slices.Contains(u.lets, name) || u.outer.declared(name))
}

func (u *unit) capture(n ast.Node) ast.Node {
	u.captured = append(u.captured, n)
	return readVariable(capturedName(len(u.captured) - 1))
}

func capturedName(i int) string { return fmt.Sprint("#", i) }

func readVariable(name string) ast.Node {
	return callNative(func(f *frame, _ []any) (any, error) { return f.get(name) })
}

// watch notes a mention of something secret.
func (u *unit) watch(word string) {
	if u.scope.set.sensitive(word) {
		u.needs |= needSecret
	}
}

// name resolves an identifier. If request or response is passed on whole, its
// body may be read anywhere.
func (u *unit) name(n *ast.IdentifierNode, whole bool) (ast.Node, error) {
	s, name := u.scope, n.Value
	if slices.Contains(u.lets, name) {
		return n, nil
	}
	if u.outer.declared(name) {
		return u.capture(&ast.IdentifierNode{Value: name}), nil
	}
	if needs, ok := s.vars[name]; ok {
		u.needs |= needs
		return readVariable(name), nil
	}
	if d := s.named[name]; d != nil {
		return readVariable(name), u.useValue(d)
	}
	switch d := s.set.definitions[name]; {
	case name == "params":
		return callNative(func(*frame, []any) (any, error) { return s.set.params, nil }), nil
	case name == "credentials":
		return &ast.BoolNode{Value: s.set.credentials}, nil
	case s.atLoad:
	case d != nil:
		return u.callDefinition(d, nil)
	case name == "path":
		return callNative(func(f *frame, _ []any) (any, error) { return f.path, nil }), nil
	case name == "request":
		if whole {
			u.needs |= needRequestBody
		}
		return callNative(func(f *frame, _ []any) (any, error) { return f.request, nil }), nil
	case name == "response":
		u.needs |= needResponse
		if whole {
			u.needs |= needResponseBody
		}
		return callNative(func(f *frame, _ []any) (any, error) { return f.response, nil }), nil
	}
	if name == "item" || name == "index" {
		return nil, fmt.Errorf("%s exists only in a rule with each or poll; pass it to a definition as an argument", name)
	}
	return nil, fmt.Errorf("unknown name %s (text needs quotes): %s", name, likely(name, s.names()))
}

func (u *unit) useValue(d *definition) error {
	if err := d.compile(); err != nil {
		return err
	}
	if d.code == nil {
		return fmt.Errorf("%s is a list of events: run it with `use` under emit", d.name)
	}
	u.add(d.code.uses)
	if d.scope.named != nil && !d.before {
		u.needs |= needResponse // a value under `after`
	}
	return nil
}

// receiver rewrites what stands before a dot. It returns its name if that is
// one whose members are known at load.
func (u *unit) receiver(place *ast.Node) (name string, err error) {
	n, ok := (*place).(*ast.IdentifierNode)
	if !ok {
		return "", u.rewrite(place)
	}
	if slices.Contains(reserved, n.Value) && !u.declared(n.Value) {
		name = n.Value
	} else if d := u.scope.named[n.Value]; d != nil && isLookup(d.node) {
		name = aReply
	}
	*place, err = u.name(n, false)
	return name, err
}

func (u *unit) member(n *ast.MemberNode) (ast.Node, error) {
	owner, err := u.receiver(&n.Node)
	if err != nil {
		return nil, err
	}
	if field, ok := n.Property.(*ast.StringNode); ok {
		if err := u.checkField(owner, field.Value); err != nil {
			return nil, err
		}
	}
	err = u.rewrite(&n.Property)
	return callNative(func(_ *frame, args []any) (any, error) { return member(args[0], args[1]) }, n.Node, n.Property), err
}

func (u *unit) checkField(owner, field string) error {
	known, checked := messageFields[owner]
	switch {
	case checked && methods[field].run != nil:
		return fmt.Errorf(`%s is a function: write .%s("name")`, field, field)
	case owner == "params":
		known, checked = slices.Sorted(maps.Keys(u.scope.set.params)), true
	case owner == "path":
		known, checked = u.scope.path, u.scope.path != nil
	}
	if checked && !slices.Contains(known, field) {
		return fmt.Errorf("%s has no %s: %s", owner, field, likely(field, known))
	}
	return nil
}

func (u *unit) call(n *ast.CallNode) (ast.Node, error) {
	switch callee := n.Callee.(type) {
	case *ast.MemberNode:
		name, ok := callee.Property.(*ast.StringNode)
		if ok && isTimeMethod(name.Value) {
			return n, errors.Join(u.rewrite(&callee.Node), u.rewriteAll(n.Arguments))
		}
		if ok {
			return u.method(callee, name.Value, n.Arguments)
		}
	case *ast.IdentifierNode:
		d := u.scope.set.definitions[callee.Value]
		switch {
		case d != nil && len(d.args) > 0 && !u.scope.atLoad:
			return u.callDefinition(d, n.Arguments)
		case callee.Value == "try" || callee.Value == "known":
			return u.attempt(callee.Value, n.Arguments)
		case d != nil && len(n.Arguments) == 0 && !u.scope.atLoad:
			return u.callDefinition(d, nil)
		}
		return u.function(callee.Value, n.Arguments)
	}
	return nil, fmt.Errorf("%s is not a function", n.Callee)
}

// isTimeMethod reports whether name is one that expr offers on dates and durations.
func isTimeMethod(name string) bool {
	_, ofTime := reflect.TypeFor[time.Time]().MethodByName(name)
	_, ofDuration := reflect.TypeFor[time.Duration]().MethodByName(name)
	return ofTime || ofDuration
}

func (u *unit) method(callee *ast.MemberNode, name string, args []ast.Node) (ast.Node, error) {
	owner, err := u.receiver(&callee.Node)
	if err != nil {
		return nil, err
	}
	m, ok := methods[name]
	switch {
	case !ok:
		known := slices.DeleteFunc(slices.Sorted(maps.Keys(methods)), func(name string) bool { return name == rawJSONMethod })
		return nil, fmt.Errorf("unknown function .%s(): %s", name, likely(name, known))
	case m.requestOnly && owner != "" && owner != "request", name == "clears" && owner == "request":
		return nil, fmt.Errorf("%s has no .%s()", owner, name)
	case m.body && owner == "request":
		u.needs |= needRequestBody
	case m.body && owner == "response":
		u.needs |= needResponseBody
	}
	u.watch(name)
	if err := errors.Join(m.check(name, args), u.rewriteAll(args)); err != nil {
		return nil, err
	}
	return callNative(func(_ *frame, args []any) (any, error) {
		return m.call(name, args[0], args[1:])
	}, append([]ast.Node{callee.Node}, args...)...), nil
}

func (u *unit) function(name string, args []ast.Node) (ast.Node, error) {
	fn, ok := functions[name]
	if !ok {
		known := slices.Concat(slices.Sorted(maps.Keys(u.scope.set.definitions)), slices.Sorted(maps.Keys(functions)), builtin.Names)
		return nil, fmt.Errorf("unknown function %s: %s", name, likely(name, append(known, "try", "known")))
	}
	if err := errors.Join(fn.check(name, args), u.rewriteAll(args)); err != nil {
		return nil, err
	}
	return callNative(fn.run, args...), nil
}

// deferred are arguments that are worked out only when they are read.
type deferred struct {
	codes    []*code
	captures []int // how many captured values each takes
}

// postpone compiles args, and returns the nodes of the values they capture.
func (u *unit) postpone(args []ast.Node) (deferred, []ast.Node, error) {
	var d deferred
	var captured []ast.Node
	for _, arg := range args {
		inner := &unit{scope: u.scope, at: u.at, outer: u}
		c, err := inner.compile(arg)
		if err != nil {
			return d, nil, err
		}
		u.add(c.uses)
		d.codes, d.captures = append(d.codes, c), append(d.captures, len(inner.captured))
		captured = append(captured, inner.captured...)
	}
	return d, captured, u.rewriteAll(captured)
}

func (d deferred) cells(f *frame, captured []any) []*cell {
	cells := make([]*cell, len(d.codes))
	for i, c := range d.codes {
		cells[i] = &cell{code: c, frame: f}
		for j := range d.captures[i] {
			cells[i].frame = cells[i].frame.with(capturedName(j), captured[j])
		}
		captured = captured[d.captures[i]:]
	}
	return cells
}

func (d *definition) checkArity(n int) error {
	if n != len(d.args) {
		return fmt.Errorf("call it as %s(%s); this call has %d arguments", d.name, strings.Join(d.args, ", "), n)
	}
	return nil
}

func (u *unit) callDefinition(d *definition, args []ast.Node) (ast.Node, error) {
	if err := u.useValue(d); err != nil {
		return nil, err
	}
	if err := d.checkArity(len(args)); err != nil {
		return nil, err
	}
	if len(args) == 0 {
		return callNative(func(f *frame, _ []any) (any, error) { return d.read(f) }), nil
	}
	lazy, captured, err := u.postpone(args)
	return callNative(func(f *frame, captured []any) (any, error) {
		return d.code.eval(d.enter(f, lazy.cells(f, captured)))
	}, captured...), err
}

// attempt compiles try and known.
func (u *unit) attempt(name string, args []ast.Node) (ast.Node, error) {
	if len(args) == 0 || name == "known" && len(args) > 1 {
		return nil, errors.New("write try(a, b, ...) or known(a)")
	}
	lazy, captured, err := u.postpone(args)
	return callNative(func(f *frame, captured []any) (any, error) {
		for _, c := range lazy.cells(f, captured) {
			value, err := c.whole(f)
			f.cover(err)
			if name == "known" {
				return err == nil, nil
			}
			if err == nil && value != nil {
				return value, nil
			}
		}
		return nil, nil
	}, captured...), err
}
