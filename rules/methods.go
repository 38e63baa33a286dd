package rules

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/PuerkitoBio/goquery"
	"github.com/andybalholm/cascadia"
	"github.com/antchfx/xmlquery"
	"github.com/antchfx/xpath"
	"github.com/tidwall/gjson"

	"github.com/sidehook/sidehook/internal/payload"
)

// A method reads part of a message. Arguments that were left out are empty.
type method struct {
	arguments
	body        bool
	requestOnly bool
	run         func(m *message, first, second string) (any, error)
}

// rawJSONMethod stands in for json where the value is only copied.
const rawJSONMethod = "json "

var (
	noArgument  = arguments{}
	oneArgument = arguments{min: 1, max: 1}
	optionalOne = arguments{max: 1}
	anXPath     = arguments{min: 1, max: 1, vet: func(s string) (any, error) { _, err := xpath.Compile(s); return s, err }}
	aSelector   = arguments{min: 1, max: 2, vet: func(s string) (any, error) { _, err := cascadia.Compile(s); return s, err }}
)

var methods = map[string]method{
	"header":  {arguments: oneArgument, run: readHeader},
	"cookie":  {arguments: oneArgument, run: firstOf(readCookies)},
	"cookies": {arguments: oneArgument, run: readCookies},
	"clears":  {arguments: oneArgument, run: clearsCookie},

	"text":        {arguments: noArgument, body: true, run: func(m *message, _, _ string) (any, error) { return m.body.Text() }},
	"json":        {arguments: optionalOne, body: true, run: readJSON},
	rawJSONMethod: {arguments: optionalOne, body: true, run: copyJSON},
	"xml":         {arguments: anXPath, body: true, run: firstOf(readXML)},
	"xml_all":     {arguments: anXPath, body: true, run: readXML},
	"html":        {arguments: aSelector, body: true, run: firstOf(readHTML)},
	"html_all":    {arguments: aSelector, body: true, run: readHTML},
	"xmlrpc":      {arguments: noArgument, body: true, run: readXMLRPC},

	"query":      {optionalOne, false, true, func(m *message, name, _ string) (any, error) { return m.read(m.query, name) }},
	"form":       {optionalOne, true, true, func(m *message, name, _ string) (any, error) { return m.read(m.form, name) }},
	"field":      {optionalOne, true, true, func(m *message, name, _ string) (any, error) { return m.read(m.fields, name) }},
	"field_keys": {oneArgument, true, true, readFieldKeys},
	"file":       {oneArgument, true, true, readFile},
	"graphql":    {optionalOne, true, true, readGraphQL},
}

func (fn method) call(name string, receiver any, args []any) (any, error) {
	var words [2]string
	for i, arg := range args {
		if words[i] = text(arg); arg == nil {
			return nil, nil
		}
	}
	switch r := receiver.(type) {
	case nil:
		return nil, nil
	case *location:
		if name == "query" {
			return r.query(words[0])
		}
	case *message:
		if fn.requestOnly && r.kind != aRequest {
			break
		}
		if fn.body && r.missing {
			return nil, nil
		}
		value, err := fn.run(r, words[0], words[1])
		return value, r.unreadable(err)
	}
	return nil, fmt.Errorf("%s has no .%s()", kindOf(receiver), strings.TrimSpace(name))
}

func firstOf(all func(*message, string, string) (any, error)) func(*message, string, string) (any, error) {
	return func(m *message, a, b string) (any, error) {
		list, err := all(m, a, b)
		if err != nil {
			return nil, err
		}
		return member(list, 0)
	}
}

func readHeader(m *message, name, _ string) (any, error) { return headerValue(m.header, name), nil }

// headerValue falls back on a name with _ for -, which PHP takes for the same.
func headerValue(h http.Header, name string) any {
	values := h.Values(name)
	if values == nil {
		for sent := range h {
			if len(sent) == len(name) && strings.EqualFold(strings.ReplaceAll(sent, "_", "-"), name) {
				values = h[sent]
			}
		}
	}
	if len(values) == 0 {
		return nil
	}
	return strings.Join(values, ", ")
}

func readCookies(m *message, pattern, _ string) (any, error) {
	values := []any{}
	if m.kind != aRequest {
		for _, c := range payload.SetCookies(m.header) {
			if !c.Cleared && glob(pattern, c.Name) {
				values = append(values, c.Value)
			}
		}
		return values, nil
	}
	// Each is parsed alone, to keep the duplicates that PHP would drop. PHP also
	// turns the dots of a name into underscores.
	pattern = strings.ReplaceAll(pattern, ".", "_")
	for pair := range strings.SplitSeq(strings.Join(m.header.Values("Cookie"), ";"), ";") {
		for name, value := range payload.Cookies(http.Header{"Cookie": {pair}}).Map() {
			if glob(pattern, name) {
				values = append(values, value)
			}
		}
	}
	return values, firstError(values)
}

func clearsCookie(m *message, pattern, _ string) (any, error) {
	for _, c := range payload.SetCookies(m.header) {
		if c.Cleared && glob(pattern, c.Name) {
			return true, nil
		}
	}
	return false, nil
}

func (m *message) json(path string) (gjson.Result, error) {
	data, err := m.body.JSON()
	if err != nil || path == "" {
		return gjson.ParseBytes(data), err
	}
	return gjson.GetBytes(data, path), nil
}

func readJSON(m *message, path, _ string) (any, error) {
	return remember(m, "json "+path, func() (any, error) {
		result, err := m.json(path)
		return fromJSON(result), err
	})
}

func copyJSON(m *message, path, _ string) (any, error) {
	result, err := m.json(path)
	if err != nil || !result.Exists() {
		return nil, err
	}
	return json.RawMessage(result.Raw), nil
}

func readXML(m *message, path, _ string) (any, error) {
	doc, err := m.body.XML()
	if err != nil {
		return nil, err
	}
	// A compiled XPath keeps state, so exchanges cannot share one.
	query, err := xpath.Compile(path)
	if err != nil {
		return nil, errors.New("the XPath is not valid")
	}
	result := query.Evaluate(xmlquery.CreateXPathNavigator(doc))
	nodes, ok := result.(*xpath.NodeIterator)
	if !ok {
		return []any{result}, nil
	}
	texts := []any{}
	for nodes.MoveNext() {
		texts = append(texts, nodeText(nodes.Current().(*xmlquery.NodeNavigator)))
	}
	return texts, nil
}

func nodeText(at *xmlquery.NodeNavigator) string {
	if at.NodeType() == xpath.AttributeNode {
		return at.Value()
	}
	return at.Current().InnerText()
}

func readHTML(m *message, selector, attribute string) (any, error) {
	matcher, err := cascadia.Compile(selector)
	if err != nil {
		return nil, errors.New("the CSS selector is not valid")
	}
	doc, err := m.body.HTML()
	if err != nil {
		return nil, err
	}
	texts := []any{}
	doc.FindMatcher(matcher).Each(func(_ int, element *goquery.Selection) {
		if attribute == "" {
			texts = append(texts, strings.TrimSpace(element.Text()))
		} else if value, ok := element.Attr(attribute); ok {
			texts = append(texts, value)
		}
	})
	return texts, nil
}

func readXMLRPC(m *message, _, _ string) (any, error) {
	return remember(m, "xmlrpc", func() (any, error) {
		rpc, err := m.body.XMLRPC()
		switch {
		case err != nil:
			return nil, err
		case rpc.Fault != nil:
			return map[string]any{"fault": map[string]any{"faultCode": rpc.Fault.Code, "faultString": rpc.Fault.Message}}, nil
		case rpc.Method == "":
			return map[string]any{"result": rpc.Result}, nil
		}
		calls := make([]any, len(rpc.Calls))
		for i, call := range rpc.Calls {
			calls[i] = map[string]any{"method": call.Method, "params": call.Params}
		}
		return map[string]any{"method": rpc.Method, "params": rpc.Params, "calls": calls}, nil
	})
}

func readFieldKeys(m *message, name, _ string) (any, error) {
	fields, err := m.fields()
	return toList(fields.Keys(name)), err
}

func readFile(m *message, field, _ string) (any, error) {
	files, err := m.body.Files()
	var found any
	for _, f := range files {
		if f.Field == field {
			found = map[string]any{"name": f.Name, "type": f.Type, "size": int(f.Size)}
		}
	}
	return found, err
}

func readGraphQL(m *message, name, _ string) (any, error) {
	operations, err := m.operations()
	fields := []any{}
	for _, operation := range operations {
		for _, f := range operation.Fields {
			field := map[string]any{"operation": operation.Type, "name": f.Name, "alias": f.Alias, "args": f.Args}
			if f.Name == name {
				return field, err
			}
			fields = append(fields, field)
		}
	}
	if name != "" {
		return nil, err
	}
	return fields, err
}

func (m *message) operations() ([]payload.Operation, error) {
	if query, err := m.query(); err == nil && query.Has("query") && m.body.Size() == 0 {
		return payload.GraphQLFrom(query)
	}
	return m.body.GraphQL()
}
