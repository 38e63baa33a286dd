package rules

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/expr-lang/expr/ast"
	"go.yaml.in/yaml/v3"
)

// A condition is an expression split at its outermost &&s. Any false term
// settles it, even if another cannot be read, and is the one to report.
type condition struct {
	uses
	terms []*term
}

type term struct {
	*code
	source   string
	operands []*term // compiled only for explanations
}

// condition compiles n. If n is absent it gives nil, which is always true.
func (s *scope) condition(n *yaml.Node) (*condition, error) {
	if n.IsZero() {
		return nil, nil
	}
	root, err := s.parseNode(n)
	if err != nil {
		return nil, err
	}
	c := new(condition)
	for _, node := range splitAnd(root) {
		t, err := s.term(n, node)
		if err != nil {
			return nil, err
		}
		c.add(t.uses)
		c.terms = append(c.terms, t)
	}
	return c, nil
}

func splitAnd(n ast.Node) []ast.Node {
	if and, ok := n.(*ast.BinaryNode); ok && (and.Operator == "&&" || and.Operator == "and") {
		return append(splitAnd(and.Left), splitAnd(and.Right)...)
	}
	return []ast.Node{n}
}

func (s *scope) term(at *yaml.Node, n ast.Node) (t *term, err error) {
	switch n.(type) {
	case *ast.StringNode, *ast.IntegerNode, *ast.FloatNode, *ast.ArrayNode, *ast.MapNode:
		return nil, s.errorf(at, "%s is not a condition: write a comparison, such as response.status == 200", s.set.brief(n.String()))
	}
	t = &term{source: s.set.brief(n.String())}
	if s.set.explain {
		for _, source := range operands(n) {
			if root, err := s.parse(at, source); err == nil {
				if c, err := s.compile(at, root); err == nil {
					t.operands = append(t.operands, &term{code: c, source: s.set.brief(source)})
				}
			}
		}
	}
	t.code, err = s.compile(at, n)
	return t, err
}

// operands returns the source of the values that n compares.
func operands(n ast.Node) (sources []string) {
	switch n.(type) {
	case *ast.IdentifierNode, *ast.MemberNode, *ast.CallNode, *ast.ChainNode, *ast.BuiltinNode:
		return []string{n.String()}
	}
	for _, child := range children(n) {
		sources = append(sources, operands(*child)...)
	}
	return sources
}

func (c *condition) needs() uses {
	if c == nil {
		return uses{}
	}
	return c.uses
}

// test returns the first term that is false, or nil if c holds. It passes over
// terms that need anything in skip.
func (c *condition) test(f *frame, skip need) (failed *term, err error) {
	if c == nil {
		return nil, nil
	}
	for _, t := range c.terms {
		if t.has(skip) {
			continue
		}
		holds, termErr := t.holds(f)
		if termErr == nil && !holds {
			return t, nil
		}
		if err == nil {
			err = termErr
		}
	}
	return nil, err
}

func (c *condition) holds(f *frame) (bool, error) {
	failed, err := c.test(f, 0)
	return failed == nil && err == nil, err
}

func (t *term) holds(f *frame) (bool, error) {
	value, err := t.eval(f)
	if err != nil {
		return false, err
	}
	holds, err := truth(value)
	if err != nil {
		return false, &placedError{"`" + t.source + "`", err}
	}
	return holds, nil
}

func truth(value any) (bool, error) {
	holds, ok := value.(bool)
	if !ok && value != nil {
		return false, fmt.Errorf("a condition must be true or false, not %s: compare it, as in x != nil", kindOf(value))
	}
	return holds, nil
}

// values says what the term's operands were.
func (t *term) values(f *frame) string {
	var parts []string
	for _, operand := range t.operands {
		if value, err := operand.eval(f.fork()); err == nil {
			parts = append(parts, operand.source+" is "+show(value, operand.has(needSecret)))
		}
	}
	return strings.Join(parts, ", ")
}

// tokenLike matches text that has fields of its own, or looks random.
var tokenLike = regexp.MustCompile(`[={<]|[A-Za-z0-9]{16}`)

// show prints short single values only: anything larger may have a secret in it.
func show(value any, secret bool) string {
	const limit = 60
	switch v := value.(type) {
	case nil, bool:
		return strings.ReplaceAll(fmt.Sprint(v), "<nil>", "nil")
	case int, float64:
		if !secret {
			return fmt.Sprint(v)
		}
	case string:
		if v == "" || !secret && len(v) <= limit && !tokenLike.MatchString(v) {
			return strconv.Quote(v)
		}
	}
	if secret {
		return kindOf(value) + " (hidden)"
	}
	return kindOf(value)
}

// sensitive reports whether a word in an expression suggests that its value is
// a secret. It errs on the side of yes.
func (rs *ruleSet) sensitive(word string) bool {
	lower := strings.ToLower(word)
	for _, part := range []string{"cookie", "auth", "nonce", "pwd", "pass", "sess", "csrf", "xsrf", "referer"} {
		if strings.Contains(lower, part) {
			return true
		}
	}
	return rs.set.redactor.Secret(word)
}
