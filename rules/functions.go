package rules

import (
	"crypto/md5"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/expr-lang/expr/ast"
	"github.com/tidwall/gjson"
)

// arguments says what a function or method accepts.
type arguments struct {
	min, max int
	// vet checks argument number vetted at load, if it is written as text. What
	// it returns takes the text's place.
	vet    func(string) (any, error)
	vetted int
}

func (a arguments) check(name string, args []ast.Node) error {
	if len(args) < a.min || len(args) > a.max {
		want := fmt.Sprint(a.min)
		if a.max > a.min {
			want = fmt.Sprint(a.min, " to ", a.max)
		}
		return fmt.Errorf("%s takes %s arguments, not %d", name, want, len(args))
	}
	if a.vet != nil && a.vetted < len(args) {
		if literal, ok := args[a.vetted].(*ast.StringNode); ok {
			compiled, err := a.vet(literal.Value)
			if err != nil {
				return fmt.Errorf("%s(%q): %w", name, literal.Value, err)
			}
			if compiled != literal.Value {
				args[a.vetted] = &ast.ConstantNode{Value: compiled}
			}
		}
	}
	return nil
}

type function struct {
	arguments
	run func(f *frame, args []any) (any, error)
}

// functions are the language's own. They hide expr's of the same name.
var functions = map[string]function{
	"capture": {arguments{min: 2, max: 2, vet: vetRegexp, vetted: 1}, capture},
	"changes": {arguments{min: 2, max: 2}, changes},
	"merge":   {arguments{min: 1, max: 100}, merge},
	"pick":    {arguments{min: 2, max: 2}, pick},
	"list":    {arguments{min: 1, max: 1}, func(_ *frame, args []any) (any, error) { return toList(args[0]), nil }},
	"state":   unary(func(f *frame, key any) (any, error) { return f.state(text(key)) }),
	"intval":  unary(func(_ *frame, x any) (any, error) { return intval(x), nil }),
	"numeric": unary(func(_ *frame, x any) (any, error) { return numeric(x), nil }),
	"url":     unary(func(f *frame, x any) (any, error) { return f.parseLocation(text(x), ""), nil }),
	"urldecode": unary(func(_ *frame, x any) (any, error) {
		return unescape(strings.ReplaceAll(text(x), "+", " ")), nil
	}),
	"md5": unary(func(_ *frame, x any) (any, error) {
		sum := md5.Sum([]byte(text(x)))
		return hex.EncodeToString(sum[:]), nil
	}),
	"digest": unary(func(_ *frame, x any) (any, error) {
		sum := sha256.Sum256([]byte(text(x)))
		return digestPrefix + hex.EncodeToString(sum[:12]), nil
	}),
	// expr's own fromJSON rounds large numbers.
	"fromJSON": unary(func(_ *frame, x any) (any, error) {
		if !json.Valid([]byte(text(x))) {
			return nil, errors.New("the text is not valid JSON")
		}
		return fromJSON(gjson.Parse(text(x))), nil
	}),
}

// unary makes a function of one argument that gives nil for nil.
func unary(run func(*frame, any) (any, error)) function {
	return function{arguments{min: 1, max: 1}, func(f *frame, args []any) (any, error) {
		if args[0] == nil {
			return nil, nil
		}
		return run(f, args[0])
	}}
}

var escapes = regexp.MustCompile(`%[0-9a-fA-F]{2}`)

// unescape decodes % escapes and, as PHP does, leaves bad ones as they are.
func unescape(s string) string {
	if decoded, err := url.PathUnescape(s); err == nil {
		return decoded
	}
	return escapes.ReplaceAllStringFunc(s, unescape)
}

func vetRegexp(pattern string) (any, error) { return regexp.Compile(pattern) }

func capture(_ *frame, args []any) (any, error) {
	re, ok := args[1].(*regexp.Regexp)
	if !ok {
		if re, _ = regexp.Compile(text(args[1])); re == nil {
			return nil, errors.New("the regular expression is not valid")
		}
	}
	groups := re.FindStringSubmatch(text(args[0]))
	if args[0] == nil || groups == nil {
		return nil, nil
	}
	return groups[min(1, len(groups)-1)], nil
}

var leadingNumber = regexp.MustCompile(`^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?`)

func intval(x any) int {
	switch x := x.(type) {
	case int:
		return x
	case bool:
		return map[bool]int{true: 1}[x]
	case []any:
		return min(len(x), 1)
	case map[string]any:
		return min(len(x), 1)
	}
	digits := leadingNumber.FindString(strings.TrimLeft(text(x), " \t\n\r\v\f"))
	if !strings.ContainsAny(digits, ".eE") {
		n, _ := strconv.Atoi(digits) // saturates, as PHP does
		return n
	}
	f, _ := strconv.ParseFloat(digits, 64)
	if math.Abs(f) >= math.MaxInt {
		return math.MaxInt
	}
	return int(f)
}

var wholeNumber = regexp.MustCompile(`^(0|-?[1-9]\d{0,19})$`)

func numeric(x any) any {
	if s, ok := x.(string); ok && wholeNumber.MatchString(s) {
		return number(s)
	}
	return x
}

func toList(x any) []any {
	if items, ok := asList(x); ok {
		return items
	}
	items := []any{}
	if fields, ok := asObject(x); ok {
		for _, name := range slices.Sorted(maps.Keys(fields)) {
			items = append(items, fields[name])
		}
	} else if x != nil {
		items = append(items, x)
	}
	return items
}

// objects returns args as objects. Those that are nil stay so.
func objects(args ...any) ([]map[string]any, error) {
	all := make([]map[string]any, len(args))
	for i, arg := range args {
		var ok bool
		if all[i], ok = asObject(arg); !ok && arg != nil {
			// PHP writes an empty object as [].
			if items, isList := asList(arg); !isList || len(items) > 0 {
				return nil, fmt.Errorf("want an object, got %s", kindOf(arg))
			}
			all[i] = map[string]any{}
		}
	}
	return all, nil
}

func merge(_ *frame, args []any) (any, error) {
	all, err := objects(args...)
	merged := map[string]any{}
	for _, fields := range all {
		for name, value := range fields {
			if _, have := merged[name]; value != nil || !have {
				merged[name] = value
			}
		}
	}
	return merged, err
}

func pick(_ *frame, args []any) (any, error) {
	all, err := objects(args[0])
	if err != nil || args[0] == nil {
		return nil, err
	}
	picked := map[string]any{}
	for _, name := range toList(args[1]) {
		if value, ok := all[0][text(name)]; ok {
			picked[text(name)] = value
		}
	}
	return picked, nil
}

const (
	digestPrefix = "digest:"
	longText     = 200 // characters
)

func changes(f *frame, args []any) (any, error) {
	all, err := objects(args...)
	if err != nil || all[0] == nil || all[1] == nil {
		return nil, err
	}
	return f.changes(all[0], all[1])
}

// changes compares redacted values: stored state has lost its secret fields,
// and would otherwise always differ from a fresh record.
func (p *phase) changes(before, after map[string]any) (map[string]any, error) {
	changed := map[string]any{}
	for name, value := range after {
		was, wasErr := p.set.clean(map[string]any{name: before[name]})
		is, isErr := p.set.clean(map[string]any{name: value})
		switch err := errors.Join(wasErr, isErr); {
		case err != nil:
			return nil, err
		case string(was) == string(is):
		case isLong(before[name]) || isLong(value):
			changed[name] = map[string]any{"changed": true}
		default:
			changed[name] = map[string]any{"old": before[name], "new": value}
		}
	}
	return changed, nil
}

func isLong(value any) bool {
	s := text(value)
	return strings.HasPrefix(s, digestPrefix) || utf8.RuneCountInString(s) > longText
}
