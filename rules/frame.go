package rules

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
)

// A frame is what compiled code runs in. It is copied to add variables.
type frame struct {
	*phase
	path   map[string]any
	shared *sync.Map // *definition to *cell, for those without arguments
	vars   *variable
	notes  *notes
}

type variable struct {
	name string
	cell *cell
	next *variable
}

// notes collect the faults that evaluation worked around.
type notes struct {
	err     error // the first; if set, events are incomplete
	dropped error // the first that cost an object one of its fields
}

func (n *notes) add(err error) { n.err = cmp.Or(n.err, err) }

func (n *notes) absorb(other *notes) {
	n.add(other.err)
	n.dropped = cmp.Or(n.dropped, other.dropped)
}

func newFrame(p *phase, path map[string]any) *frame {
	return &frame{phase: p, path: path, shared: new(sync.Map), notes: new(notes)}
}

// fork returns a frame with notes of its own, for another goroutine or item.
func (f *frame) fork() *frame {
	child := *f
	child.notes = new(notes)
	return &child
}

func (f *frame) bind(name string, c *cell) *frame {
	child := *f
	child.vars = &variable{name, c, f.vars}
	return &child
}

func (f *frame) with(name string, value any) *frame { return f.bind(name, &cell{value: value}) }

func (f *frame) get(name string) (any, error) {
	for v := f.vars; v != nil; v = v.next {
		if v.name == name {
			return v.cell.get(f)
		}
	}
	return nil, nil
}

// A cell is a value that is worked out once, when it is first read.
type cell struct {
	code  *code // nil if value is given
	frame *frame

	once  sync.Once
	value any
	err   error
	notes notes
}

func (c *cell) get(reader *frame) (any, error) {
	if c.code != nil {
		c.once.Do(func() {
			defer contain(&c.err)
			f := *c.frame
			f.notes = &c.notes
			c.value, c.err = c.code.eval(&f)
		})
		reader.notes.absorb(&c.notes)
	}
	return c.value, c.err
}

// whole is get for readers that cannot use an object with fields left out.
func (c *cell) whole(reader *frame) (any, error) {
	f := reader.fork()
	value, err := c.get(f)
	if err = cmp.Or(err, f.notes.dropped); err != nil {
		return nil, err
	}
	reader.notes.add(f.notes.err)
	return value, nil
}

// whole evaluates c, and fails if an object in it lost a field.
func (c *code) whole(f *frame) (any, error) { return (&cell{code: c, frame: f}).whole(f) }

// contain turns a panic into an error. It must be deferred.
func contain(err *error) {
	if r := recover(); r != nil {
		*err = fmt.Errorf("internal error: %v", r)
	}
}

// A gapError is the lack of something that exists: a look-up failed, or a body
// was cut off. Covering for one makes an event incomplete.
type gapError struct{ error }

func (e gapError) Unwrap() error { return e.error }

// cover notes that the rule went on in spite of err.
func (f *frame) cover(err error) {
	if _, ok := errors.AsType[gapError](err); ok {
		f.notes.add(err)
	}
}
