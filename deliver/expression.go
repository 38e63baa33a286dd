package deliver

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/expr-lang/expr"
	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/vm"
	"github.com/google/uuid"
	"github.com/tidwall/gjson"

	"github.com/sidehook/sidehook/internal/yamlfile"
)

// variables are the names that an expression can use.
type variables struct {
	ID           string            `expr:"id"`
	Type         string            `expr:"type"`
	OriginalType string            `expr:"original_type"`
	Key          string            `expr:"key"`
	Site         string            `expr:"site"`
	Origin       string            `expr:"origin"`
	Timestamp    string            `expr:"timestamp"`
	TimestampMS  int64             `expr:"timestamp_ms"`
	Data         any               `expr:"data"`
	Delivery     deliveryVariables `expr:"delivery"`
	Webhook      webhookVariables  `expr:"webhook"`
	Params       map[string]string `expr:"params"`
}

type deliveryVariables struct {
	ID      string `expr:"id"`
	UUID    string `expr:"uuid"`
	Attempt int    `expr:"attempt"`
	Unix    int64  `expr:"unix"`
	Test    bool   `expr:"test"`
}

type webhookVariables struct {
	ID     string   `expr:"id"`
	Name   string   `expr:"name"`
	Events []string `expr:"events"`
}

// A scope is one event as expressions see it. Data and UUID are filled in
// only for an expression that names them.
type scope struct {
	variables
	data []byte
}

func (sc *scope) setData(data []byte) { sc.data, sc.Data = data, nil }

type expression struct {
	source             string
	program            *vm.Program
	path               []string            // set if the expression only picks a part of data
	name               func(*scope) string // set if it is only one of commonNames
	usesData, usesUUID bool
}

var (
	dataPath  = regexp.MustCompile(`^data(\.[A-Za-z_]\w*)*$`)
	urlEscape = expr.Function("urlescape", func(args ...any) (any, error) {
		s, ok := args[0].(string)
		if !ok {
			return nil, errors.New("urlescape takes a string")
		}
		return strings.ReplaceAll(url.QueryEscape(s), "+", "%20"), nil
	}, new(func(string) string))
)

// commonNames spare the standard format a run of the interpreter per field.
var commonNames = map[string]func(*scope) string{
	"id":        func(sc *scope) string { return sc.ID },
	"type":      func(sc *scope) string { return sc.Type },
	"timestamp": func(sc *scope) string { return sc.Timestamp },
}

func compileExpression(source string, params map[string]string, options ...expr.Option) (*expression, error) {
	e := &expression{source: strings.TrimSpace(source)}
	e.name = commonNames[e.source]
	if dataPath.MatchString(e.source) {
		e.path = strings.Split(e.source, ".")
	}
	v := &inspector{e: e, params: params}
	program, err := expr.Compile(e.source, append(options, expr.Env(&variables{}), expr.Patch(v), urlEscape)...)
	if err == nil {
		err = v.err
	}
	if err != nil {
		if err = faultIn(e.source, err); strings.Contains(err.Error(), ": unknown name") {
			err = fmt.Errorf("%w; the names are id, type, key, site, origin, timestamp and data, and text goes in quotes", err)
		}
		return nil, err
	}
	e.program = program
	return e, nil
}

// An inspector notes what an expression uses, and makes data.a.b nil where
// there is no a: one webhook sees events of many shapes.
type inspector struct {
	e      *expression
	params map[string]string
	err    error
}

func (v *inspector) Visit(node *ast.Node) {
	switch n := (*node).(type) {
	case *ast.IdentifierNode:
		v.e.usesData = v.e.usesData || n.Value == "data"
		v.e.usesUUID = v.e.usesUUID || n.Value == "delivery"
	case *ast.MemberNode:
		_, chained := n.Node.(*ast.ChainNode)
		name, named := n.Property.(*ast.StringNode)
		switch owner := n.Node.String(); {
		case owner == "params" && named:
			if _, ok := v.params[name.Value]; !ok {
				v.err = unknown("parameter", name.Value, slices.Sorted(maps.Keys(v.params)))
			}
		case (owner == "data" || chained) && !n.Method:
			n.Optional = true
			ast.Patch(node, &ast.ChainNode{Node: n})
		}
	}
}

func faultIn(source string, err error) error {
	message, _, _ := strings.Cut(err.Error(), "\n")
	return fmt.Errorf("in %q: %.200s", source, message)
}

var quotedText = regexp.MustCompile(`"(\\.|[^"\\])*"|'(\\.|[^'\\])*'|` + "`[^`]*`")

// fault is for a failure on an event, which goes into logs and notices. Text
// in quotes is left out, since it may have come from ${NAME}.
func (e *expression) fault(err error) error {
	return faultIn(quotedText.ReplaceAllString(e.source, "'…'"), err)
}

func (e *expression) run(sc *scope) (_ any, err error) {
	if e.usesData && sc.Data == nil {
		if sc.Data, err = decodeJSON(sc.data); err != nil {
			return nil, err
		}
	}
	if e.usesUUID && sc.Delivery.UUID == "" {
		sc.Delivery.UUID = uuid.NewSHA1(uuid.NameSpaceURL, []byte("sidehook:"+sc.Delivery.ID)).String()
	}
	value, err := expr.Run(e.program, &sc.variables)
	if err != nil {
		return nil, e.fault(err)
	}
	return value, nil
}

// pick returns a part of data as it is stored, key order and digits included.
func (e *expression) pick(sc *scope) []byte {
	if len(e.path) == 1 {
		return sc.data
	}
	if found := gjson.GetBytes(sc.data, strings.Join(e.path[1:], ".")); found.Exists() {
		return []byte(found.Raw)
	}
	return []byte("null")
}

func (e *expression) appendJSON(out []byte, sc *scope) ([]byte, error) {
	if e.name != nil {
		return appendString(out, e.name(sc)), nil
	}
	if e.path != nil {
		return append(out, e.pick(sc)...), nil
	}
	value, err := e.run(sc)
	if err != nil {
		return nil, err
	}
	if out, err = appendValue(out, value); err != nil {
		return nil, e.fault(err)
	}
	return out, nil
}

// string gives a string as it is, nil as nothing, and any other value as JSON.
func (e *expression) string(sc *scope) (string, error) {
	encoded, err := e.appendJSON(nil, sc)
	if err != nil || encoded[0] != '"' && encoded[0] != 'n' {
		return string(encoded), err
	}
	var s string
	err = json.Unmarshal(encoded, &s)
	return s, err
}

func unknown(what, name string, known []string) error {
	if likely := yamlfile.Suggest(name, known); likely != "" {
		return fmt.Errorf("unknown %s %q: did you mean %q?", what, name, likely)
	}
	if len(known) == 0 {
		return fmt.Errorf("unknown %s %q: there are none here", what, name)
	}
	return fmt.Errorf("unknown %s %q: choose from %s", what, name, strings.Join(known, ", "))
}
