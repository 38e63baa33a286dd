package payload

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
)

const (
	maxFields = 10_000
	// phpMaxInputVars is where PHP stops reading fields unless php.ini says otherwise.
	phpMaxInputVars = 1000
	// phpMaxNesting is how many brackets a name may have before PHP drops it.
	phpMaxNesting = 64
)

var errAmbiguous = tooLarge("the form", "a field is sent again after the first %d, and PHP may have kept either value", phpMaxInputVars)

// A Form holds the fields of a query, a form or a Cookie header as PHP's $_GET,
// $_POST or $_COOKIE would: nested by brackets, in order, with dots and spaces
// in the outermost name turned into underscores. A nil Form is empty.
//
// Methods take a name as it is sent: title, do[save] or post[].
type Form struct {
	root    *node
	charset Charset
}

// A node is text, or one of PHP's ordered arrays if items is not nil.
type node struct {
	text string
	err  error // why the value is not known
	late bool  // sent after phpMaxInputVars others

	keys  []string
	items map[string]*node
	next  int64 // the key that [] stands for; MinInt64 until there is a numeric one
}

func newArray() *node { return &node{items: map[string]*node{}, next: math.MinInt64} }

// newForm nests fields. A later one replaces an earlier, unless firstWins.
func newForm(fields []field, cs Charset, firstWins bool) *Form {
	root := newArray()
	var path []step
	for i, f := range fields {
		if path = splitName(path[:0], f.name); len(path) == 0 {
			continue
		}
		switch {
		case len(path) > 1+phpMaxNesting:
			root.remove(path[0].key)
		case firstWins && len(path) == 1 && root.items[path[0].key] != nil:
		default:
			root.insert(path, &node{text: f.value, err: f.err, late: i >= phpMaxInputVars})
		}
	}
	return &Form{root, cs}
}

// A step is one level of a field's name: a key, or [] for the next number.
type step struct {
	key    string
	append bool
}

var (
	mangleName     = strings.NewReplacer(" ", "_", ".", "_")
	mangleUnclosed = strings.NewReplacer(" ", "_", ".", "_", "[", "_")
)

// splitName appends the levels of name to path; none if PHP ignores the name.
func splitName(path []step, name string) []step {
	name, _, _ = strings.Cut(strings.TrimLeft(name, " "), "\x00")
	outer, rest, nested := strings.Cut(name, "[")
	if outer == "" {
		return path
	}
	if nested && !strings.Contains(rest, "]") {
		return append(path, step{key: mangleUnclosed.Replace(name)})
	}
	path = append(path, step{key: mangleName.Replace(outer)})
	for nested && len(path) <= 1+phpMaxNesting {
		key, after, closed := strings.Cut(rest, "]")
		if !closed {
			break
		}
		path = append(path, step{key, key == "" || len(key) == 1 && strings.Contains(spaces, key)})
		rest, nested = strings.CutPrefix(after, "[")
	}
	return path
}

func (n *node) insert(path []step, leaf *node) {
	for i, s := range path {
		if s.append {
			if s.key = "0"; n.next != math.MinInt64 {
				s.key = strconv.FormatInt(n.next, 10)
			}
			if n.items[s.key] != nil {
				return // the numbers have run out
			}
		}
		old, child := n.items[s.key], leaf
		if i < len(path)-1 {
			if old != nil && old.items != nil {
				n = old
				continue
			}
			child = newArray()
			child.late = leaf.late
		}
		n.set(s.key, replacing(old, child))
		n = child
	}
}

// replacing returns the node that takes the place of old, which may be nil.
// Whether PHP saw a late field depends on a setting that the proxy cannot read.
func replacing(old, n *node) *node {
	if old == nil || old.late || !n.late || old.items == nil && n.items == nil && old.text == n.text {
		return n
	}
	return &node{err: errAmbiguous}
}

func (n *node) set(key string, child *node) {
	if n.items[key] == nil {
		n.keys = append(n.keys, key)
		if i, ok := numericKey(key); ok && i >= n.next {
			n.next = min(i, math.MaxInt64-1) + 1
		}
	}
	n.items[key] = child
}

// numericKey reports whether PHP stores key as an integer: 7, but not 07.
func numericKey(key string) (int64, bool) {
	if key == "" || key[0] > '9' {
		return 0, false
	}
	i, err := strconv.ParseInt(key, 10, 64)
	return i, err == nil && i != math.MinInt64 && strconv.FormatInt(i, 10) == key
}

func (n *node) remove(key string) {
	if n.items[key] != nil {
		delete(n.items, key)
		n.keys = slices.DeleteFunc(n.keys, func(k string) bool { return k == key })
	}
}

// isList reports whether the keys count up from 0, as json_encode asks.
func (n *node) isList() bool {
	for i, key := range n.keys {
		if key != strconv.Itoa(i) {
			return false
		}
	}
	return true
}

// Merge returns PHP's $_REQUEST: the query's fields overridden by the body's,
// with arrays that both have merged key by key.
func Merge(query, body *Form) *Form {
	switch {
	case query == nil || len(query.root.keys) == 0:
		return body
	case body == nil || len(body.root.keys) == 0:
		return query
	}
	return &Form{merge(query.root, body.root), body.charset}
}

func merge(under, over *node) *node {
	if under == nil || under.items == nil || over.items == nil {
		return replacing(under, over)
	}
	both := &node{keys: slices.Clone(under.keys), items: maps.Clone(under.items)}
	for _, key := range over.keys {
		both.set(key, merge(under.items[key], over.items[key]))
	}
	return both
}

// In returns the same form, with text that is not UTF-8 read as cs.
func (f *Form) In(cs Charset) *Form {
	if f == nil || f.charset == cs {
		return f
	}
	return &Form{f.root, cs}
}

// find returns the node of that name, or the unreadable one on the way to it.
func (f *Form) find(name string) *node {
	if f == nil {
		return nil
	}
	var room [4]step
	path := splitName(room[:0], name)
	if len(path) == 0 && name != "" {
		return nil
	}
	n := f.root
	for _, s := range path {
		if n == nil || n.err != nil || s.append {
			break
		}
		n = n.items[s.key]
	}
	return n
}

// Has reports whether the field was sent, even if empty.
func (f *Form) Has(name string) bool { return name != "" && f.find(name) != nil }

// Get returns a field as a string, a []any or a map[string]any, or nil if it
// was not sent. The error is for a value that was too large to keep.
func (f *Form) Get(name string) (any, error) {
	n := f.find(name)
	if n == nil || name == "" {
		return nil, nil
	}
	var err error
	value := f.value(n, &err)
	if err != nil {
		return nil, fmt.Errorf("reading field %s: %w", name, err)
	}
	return value, nil
}

// Map returns all fields as Get would. In place of a value that is not known
// stands the error.
func (f *Form) Map() map[string]any {
	if f == nil {
		return map[string]any{}
	}
	return f.object(f.root, new(error))
}

func (f *Form) value(n *node, failed *error) any {
	switch {
	case n.err != nil:
		*failed = n.err
		return n.err
	case n.items == nil:
		return f.charset.repair(n.text)
	case !n.isList():
		return f.object(n, failed)
	}
	list := make([]any, len(n.keys))
	for i, key := range n.keys {
		list[i] = f.value(n.items[key], failed)
	}
	return list
}

func (f *Form) object(n *node, failed *error) map[string]any {
	object := make(map[string]any, len(n.keys))
	for key, item := range n.items {
		object[f.charset.repair(key)] = f.value(item, failed)
	}
	return object
}

// Keys returns the keys of an array field in the order sent, or the outermost
// names if name is empty.
func (f *Form) Keys(name string) []string {
	n := f.find(name)
	if n == nil {
		return nil
	}
	keys := make([]string, len(n.keys))
	for i, key := range n.keys {
		keys[i] = f.charset.repair(key)
	}
	return keys
}

// Names returns the full name of each field in the order sent. A list of
// values is named once, as post[].
func (f *Form) Names() []string {
	var names []string
	var walk func(name string, n *node)
	walk = func(name string, n *node) {
		switch {
		case n.items == nil:
			names = append(names, f.charset.repair(name))
		case n.isList() && !slices.ContainsFunc(n.keys, func(k string) bool { return n.items[k].items != nil }):
			names = append(names, f.charset.repair(name)+"[]")
		default:
			for _, key := range n.keys {
				walk(name+"["+key+"]", n.items[key])
			}
		}
	}
	if f != nil {
		for _, key := range f.root.keys {
			walk(key, f.root.items[key])
		}
	}
	return names
}
