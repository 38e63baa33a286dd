package rules

import (
	"cmp"

	"go.yaml.in/yaml/v3"
)

// A builder compiles the keys of one mapping. It adds up what they use and
// keeps the first error. A key that is absent gives nil.
type builder struct {
	uses
	err error
}

func (b *builder) code(compile func(*yaml.Node) (*code, error), n *yaml.Node) *code {
	if n.IsZero() {
		return nil
	}
	c, err := compile(n)
	if b.err = cmp.Or(b.err, err); c != nil {
		b.add(c.uses)
	}
	return c
}

func (b *builder) template(s *scope, n *yaml.Node) *template {
	t, err := s.template(n)
	if b.err = cmp.Or(b.err, err); t != nil {
		b.add(t.uses)
	}
	return t
}

func (b *builder) condition(s *scope, n *yaml.Node) *condition {
	c, err := s.condition(n)
	b.err = cmp.Or(b.err, err)
	b.add(c.needs())
	return c
}

func (b *builder) entries(s *scope, n *yaml.Node) *entries {
	e, err := s.entries(n)
	if b.err = cmp.Or(b.err, err); e != nil {
		b.add(e.uses)
	}
	return e
}
