package rules

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/builtin"
	"github.com/expr-lang/expr/checker"
	"github.com/expr-lang/expr/compiler"
	"github.com/expr-lang/expr/conf"
	"github.com/expr-lang/expr/file"
	"github.com/expr-lang/expr/parser"
	"github.com/expr-lang/expr/vm"
	"go.yaml.in/yaml/v3"
)

// A native is Go code that an expression calls. Every name, field and function
// of the rule language becomes one, which is how values get to be lazy and nil
// gets to be harmless. The frame is the program's environment.
type native struct {
	run func(f *frame, args []any) (any, error)
}

const nativeName = "$native"

// newExprConfig returns a config for one Load: expr caches types in it.
func newExprConfig() *conf.Config {
	config := conf.CreateNew()
	config.Optimize = false
	config.Functions[nativeName] = &builtin.Function{Name: nativeName, Func: func(args ...any) (any, error) {
		value, err := args[0].(*native).run(args[1].(*frame), args[2:])
		if err != nil {
			return nil, nativeError{err}
		}
		return value, nil
	}}
	return config
}

func callNative(run func(*frame, []any) (any, error), args ...ast.Node) ast.Node {
	head := []ast.Node{&ast.ConstantNode{Value: &native{run}}, &ast.IdentifierNode{Value: "$env"}}
	return &ast.CallNode{Callee: &ast.IdentifierNode{Value: nativeName}, Arguments: append(head, args...)}
}

// A nativeError tells our errors, which hold no values, from expr's.
type nativeError struct{ error }

// A placedError says which expression failed.
type placedError struct {
	place string
	err   error
}

func (e *placedError) Error() string { return e.place + ": " + e.err.Error() }
func (e *placedError) Unwrap() error { return e.err }

// expression compiles a YAML value that is an expression.
func (s *scope) expression(n *yaml.Node) (*code, error) {
	root, err := s.parseNode(n)
	if err != nil {
		return nil, err
	}
	return s.compile(n, root)
}

func (s *scope) parseNode(n *yaml.Node) (ast.Node, error) {
	text := strings.TrimSpace(n.Value)
	switch {
	case n.Kind != yaml.ScalarNode:
		return nil, s.errorf(n, "want an expression: put it in quotes if it starts with [ or {, or holds a colon")
	case text == "":
		return nil, s.errorf(n, "the expression is empty: put it in quotes if it starts with ! or #")
	case strings.HasPrefix(text, "{{"):
		return nil, s.errorf(n, "this is an expression, not a template: remove the {{ }}")
	}
	return s.parse(n, text)
}

var loneEquals = regexp.MustCompile(`[^=!<>]=[^=]`)

func (s *scope) parse(at *yaml.Node, source string) (ast.Node, error) {
	tree, err := parser.Parse(source)
	if err == nil {
		return tree.Node, nil
	}
	message := exprMessage(err)
	if strings.Contains(message, `"="`) && loneEquals.MatchString(source) {
		message += ": compare with =="
	}
	if at.LineComment != "" && at.Style == 0 {
		message += ": YAML takes a # after a space for a comment, so put the expression in quotes"
	}
	return nil, s.errorf(at, "in `%s`: %s", s.set.brief(source), message)
}

// compile turns a syntax tree, which it consumes, into code.
func (s *scope) compile(at *yaml.Node, root ast.Node) (*code, error) {
	return (&unit{scope: s, at: at}).compile(root)
}

func (u *unit) compile(root ast.Node) (*code, error) {
	source := cmp.Or(u.source, root.String())
	u.add(textOf(source))
	if err := u.rewrite(&root); err != nil {
		return nil, u.scope.locate(u.at, err)
	}
	program, err := u.scope.set.assemble(root)
	if err != nil {
		return nil, u.scope.errorf(u.at, "in `%s`: %s", u.scope.set.brief(source), exprMessage(err))
	}
	place := fmt.Sprintf("%s:%d: `%s`", u.scope.set.file, u.at.Line, u.scope.set.brief(source))
	return &code{u.uses, func(f *frame) (any, error) {
		value, err := vm.Run(program, f)
		if err != nil {
			return nil, runError(place, err)
		}
		return value, nil
	}}, nil
}

func (rs *ruleSet) assemble(root ast.Node) (*vm.Program, error) {
	tree := &parser.Tree{Node: root, Source: file.NewSource("")}
	if _, err := checker.Check(tree, rs.exprConfig); err != nil {
		return nil, err
	}
	return compiler.Compile(tree, rs.exprConfig)
}

// harmless matches those of expr's run-time errors that name only types. The
// others quote values, which may be secrets.
var harmless = regexp.MustCompile(`^(invalid operation: [\w<>\[\]{} .*]+ \S+ [\w<>\[\]{} .*]+$|interface conversion|` +
	`invalid argument for \w+ \(type|memory budget|runtime error|reflect: )`)

func runError(place string, err error) error {
	if ours, ok := errors.AsType[nativeError](err); ok {
		if _, placed := errors.AsType[*placedError](ours.error); placed {
			return ours.error
		}
		return &placedError{place, ours.error}
	}
	message := exprMessage(err)
	if !harmless.MatchString(message) {
		message = "a function or operator was given a value that it cannot use"
	}
	return &placedError{place, errors.New(strings.TrimPrefix(message, "interface conversion: interface {} "))}
}

func exprMessage(err error) string {
	if e, ok := errors.AsType[*file.Error](err); ok {
		return e.Message
	}
	return err.Error()
}

// brief makes source fit to show: one line, without secrets.
func (l *loader) brief(source string) string {
	const limit = 120
	runes := []rune(strings.Join(strings.Fields(l.conceal(source)), " "))
	if len(runes) > limit {
		return string(runes[:limit]) + "..."
	}
	return string(runes)
}

// children returns the places of n's operands.
func children(n ast.Node) []*ast.Node {
	var places []*ast.Node
	var list []ast.Node
	switch n := n.(type) {
	case *ast.UnaryNode:
		places = []*ast.Node{&n.Node}
	case *ast.BinaryNode:
		places = []*ast.Node{&n.Left, &n.Right}
	case *ast.ChainNode:
		places = []*ast.Node{&n.Node}
	case *ast.SliceNode:
		places = []*ast.Node{&n.Node, &n.From, &n.To}
	case *ast.ConditionalNode:
		places = []*ast.Node{&n.Cond, &n.Exp1, &n.Exp2}
	case *ast.PairNode:
		places = []*ast.Node{&n.Key, &n.Value}
	case *ast.BuiltinNode:
		list = n.Arguments
	case *ast.SequenceNode:
		list = n.Nodes
	case *ast.ArrayNode:
		list = n.Nodes
	case *ast.MapNode:
		list = n.Pairs
	}
	for i := range list {
		places = append(places, &list[i])
	}
	return places
}
