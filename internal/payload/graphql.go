package payload

import (
	"bytes"
	"encoding/json"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"
	"github.com/vektah/gqlparser/v2/ast"
	"github.com/vektah/gqlparser/v2/parser"
)

const (
	maxGraphQLBatch  = 100
	maxGraphQLTokens = 15_000
	// maxGraphQLNodes counts the fields and values read in a whole batch.
	maxGraphQLNodes = 50_000
)

// An Operation is the query, mutation or subscription that a request runs.
type Operation struct {
	Type   string
	Fields []Field
}

// A Field is one at the top of an operation, with fragments expanded and @skip
// and @include applied.
type Field struct {
	Name  string
	Alias string         // its key in the response; Name unless renamed
	Args  map[string]any // with variables filled in
}

// GraphQL returns the operation that the body asks for, or each of a batch. It
// reads JSON, application/graphql, and forms with or without uploads.
func (b *Body) GraphQL() ([]Operation, error) {
	b = b.orEmpty()
	return b.graphql.get(func() ([]Operation, error) {
		data, err := b.JSON()
		if err == nil {
			return graphQLBatch(data)
		}
		if newFormScanner(b.contentType, b.limit) != nil {
			form, err := b.Form()
			if err != nil {
				return nil, err
			}
			return GraphQLFrom(form)
		}
		if b.MediaType() != "application/graphql" {
			return nil, err
		}
		query, err := b.Text()
		if err != nil {
			return nil, err
		}
		return operations(graphQLRequest{query: query})
	})
}

// GraphQLFrom returns the operations in a query string or a form.
func GraphQLFrom(f *Form) ([]Operation, error) {
	text := map[string]string{}
	for _, name := range []string{"operations", "query", "operationName", "variables"} {
		value, err := f.Get(name)
		if err != nil {
			return nil, err
		}
		text[name], _ = value.(string)
	}
	if text["operations"] == "" {
		return operations(graphQLRequest{text["query"], text["operationName"], text["variables"]})
	}
	data, err := cleanJSON([]byte(text["operations"]))
	if err != nil {
		return nil, err
	}
	return graphQLBatch(data)
}

// A graphQLRequest holds its variables as JSON text.
type graphQLRequest struct{ query, operationName, variables string }

func graphQLBatch(data []byte) ([]Operation, error) {
	var requests []graphQLRequest
	add := func(_, r gjson.Result) bool {
		// String also covers variables sent as a string of JSON.
		requests = append(requests, graphQLRequest{r.Get("query").Str, r.Get("operationName").Str, r.Get("variables").String()})
		return len(requests) <= maxGraphQLBatch
	}
	if root := gjson.ParseBytes(data); root.IsArray() {
		root.ForEach(add)
	} else {
		add(gjson.Result{}, root)
	}
	if len(requests) > maxGraphQLBatch {
		return nil, tooLarge("the GraphQL batch", "it has more than %d operations", maxGraphQLBatch)
	}
	return operations(requests...)
}

func operations(requests ...graphQLRequest) ([]Operation, error) {
	all := make([]Operation, len(requests))
	var e expander
	for i, r := range requests {
		var err error
		if all[i], err = e.operation(r); err != nil {
			return nil, err
		}
	}
	return all, nil
}

// An expander resolves operations within one budget for the whole body.
type expander struct {
	nodes     int
	err       error
	fragments map[string]ast.SelectionSet
	variables map[string]any
}

func (e *expander) operation(r graphQLRequest) (Operation, error) {
	if r.query == "" {
		return Operation{}, invalid("GraphQL", "it has no query text, as with a persisted query")
	}
	doc, err := parser.ParseQueryWithTokenLimit(&ast.Source{Input: r.query}, maxGraphQLTokens)
	if err != nil {
		if strings.Contains(err.Error(), ": exceeded ") { // the parser has no error values
			return Operation{}, tooLarge("the GraphQL query", "the limits are %d tokens and %d levels", maxGraphQLTokens, parser.MaxNestingDepth)
		}
		return Operation{}, invalid("GraphQL", "its query has a syntax error")
	}
	op := doc.Operations.ForName(r.operationName)
	if op == nil {
		return Operation{}, invalid("GraphQL", "operationName does not pick one of its operations")
	}
	if err := e.bind(r.variables, op.VariableDefinitions); err != nil {
		return Operation{}, err
	}
	e.fragments = map[string]ast.SelectionSet{}
	for _, f := range doc.Fragments {
		e.fragments[f.Name] = f.SelectionSet
	}
	fields := e.fields(op.SelectionSet)
	return Operation{string(op.Operation), fields}, e.err
}

func (e *expander) bind(text string, declared ast.VariableDefinitionList) error {
	e.variables = map[string]any{}
	if text != "" {
		data, err := cleanJSON([]byte(text))
		if err != nil {
			return err
		}
		if sent, ok := decodeJSON(data).(map[string]any); ok {
			e.variables = sent
		}
	}
	for _, v := range declared {
		if _, sent := e.variables[v.Variable]; !sent && v.DefaultValue != nil {
			e.variables[v.Variable] = e.value(v.DefaultValue)
		}
	}
	return nil
}

func (e *expander) spend() bool {
	if e.nodes++; e.nodes > maxGraphQLNodes {
		e.err = tooLarge("the GraphQL query", "it expands to more than %d fields and values", maxGraphQLNodes)
	}
	return e.err == nil
}

// fields gives each response key once, as the server runs it once.
func (e *expander) fields(set ast.SelectionSet) (fields []Field) {
	seen := map[string]bool{}
	for _, f := range e.flatten(nil, set, map[string]bool{}) {
		if seen[f.Alias] {
			continue
		}
		seen[f.Alias] = true
		args := make(map[string]any, len(f.Arguments))
		for _, arg := range f.Arguments {
			args[arg.Name] = e.value(arg.Value)
		}
		fields = append(fields, Field{f.Name, f.Alias, args})
	}
	return fields
}

func (e *expander) flatten(into []*ast.Field, set ast.SelectionSet, spread map[string]bool) []*ast.Field {
	for _, selection := range set {
		if !e.spend() {
			return nil
		}
		switch s := selection.(type) {
		case *ast.Field:
			if e.included(s.Directives) {
				into = append(into, s)
			}
		case *ast.InlineFragment:
			if e.included(s.Directives) {
				into = e.flatten(into, s.SelectionSet, spread)
			}
		case *ast.FragmentSpread:
			if !spread[s.Name] && e.included(s.Directives) {
				spread[s.Name] = true
				into = e.flatten(into, e.fragments[s.Name], spread)
			}
		}
	}
	return into
}

func (e *expander) included(directives ast.DirectiveList) bool {
	for _, d := range directives {
		if arg := d.Arguments.ForName("if"); e.spend() && arg != nil {
			if on, _ := e.value(arg.Value).(bool); d.Name == "skip" && on || d.Name == "include" && !on {
				return false
			}
		}
	}
	return true
}

func (e *expander) value(v *ast.Value) any {
	if !e.spend() {
		return nil
	}
	switch v.Kind {
	case ast.Variable:
		return e.variables[v.Raw]
	case ast.IntValue, ast.FloatValue:
		return number(v.Raw)
	case ast.BooleanValue:
		return v.Raw == "true"
	case ast.NullValue:
		return nil
	case ast.ListValue:
		list := make([]any, len(v.Children))
		for i, child := range v.Children {
			list[i] = e.value(child.Value)
		}
		return list
	case ast.ObjectValue:
		object := make(map[string]any, len(v.Children))
		for _, child := range v.Children {
			object[child.Name] = e.value(child.Value)
		}
		return object
	}
	return v.Raw
}

// decodeJSON decodes valid JSON with its numbers as number gives them.
func decodeJSON(data []byte) any {
	d := json.NewDecoder(bytes.NewReader(data))
	d.UseNumber()
	var value any
	_ = d.Decode(&value) // validated already
	return withNumbers(value)
}

func withNumbers(value any) any {
	switch v := value.(type) {
	case json.Number:
		return number(string(v))
	case []any:
		for i := range v {
			v[i] = withNumbers(v[i])
		}
	case map[string]any:
		for key := range v {
			v[key] = withNumbers(v[key])
		}
	}
	return value
}

// number returns an int or a float64, or the digits if neither can hold them.
func number(text string) any {
	if n, err := strconv.Atoi(text); err == nil {
		return n
	}
	if n, err := strconv.ParseFloat(text, 64); err == nil && strings.ContainsAny(text, ".eE") {
		return n
	}
	return text
}
