package payload

import (
	"math"
	"strconv"
	"strings"

	"github.com/antchfx/xmlquery"
)

// XMLRPC is an XML-RPC call or response. Values are string, int, float64, bool,
// nil, []any and map[string]any; dates and base64 stay as the text sent.
type XMLRPC struct {
	Method string // empty in a response
	Params []any
	Calls  []Call // those inside a system.multicall, or else the one call

	Result any    // of a response that is not a fault
	Fault  *Fault // nil unless the response is one
}

// A Call is one method with its parameters.
type Call struct {
	Method string
	Params []any
}

// A Fault is an XML-RPC refusal.
type Fault struct {
	Code    int
	Message string
}

// XMLRPC returns the body as an XML-RPC call or response.
func (b *Body) XMLRPC() (*XMLRPC, error) {
	b = b.orEmpty()
	return b.xmlrpc.get(func() (*XMLRPC, error) {
		doc, err := b.XML()
		if err != nil {
			return nil, err
		}
		if call := lastChild(doc, "methodCall"); call != nil {
			return rpcCall(call)
		}
		if response := lastChild(doc, "methodResponse"); response != nil {
			return rpcResponse(response)
		}
		return nil, invalid("XML-RPC", "its root is neither methodCall nor methodResponse")
	})
}

func rpcCall(call *xmlquery.Node) (*XMLRPC, error) {
	m := &XMLRPC{Method: trimmedText(lastChild(call, "methodName")), Params: rpcParams(call)}
	if m.Method == "" {
		return nil, invalid("XML-RPC", "the call has no methodName")
	}
	if m.Method != "system.multicall" {
		m.Calls = []Call{{m.Method, m.Params}}
		return m, nil
	}
	// The calls belong in one array, but PHP's servers also take them bare.
	entries := m.Params
	if len(entries) == 1 {
		if list, ok := entries[0].([]any); ok {
			entries = list
		}
	}
	// A malformed entry keeps its place, as results are matched by position.
	m.Calls = make([]Call, len(entries))
	for i, entry := range entries {
		members, _ := entry.(map[string]any)
		m.Calls[i].Method, _ = members["methodName"].(string)
		m.Calls[i].Params, _ = members["params"].([]any)
	}
	return m, nil
}

func rpcResponse(response *xmlquery.Node) (*XMLRPC, error) {
	if fault := lastChild(response, "fault"); fault != nil {
		members, _ := rpcValue(lastChild(fault, "value")).(map[string]any)
		var f Fault
		f.Code, _ = members["faultCode"].(int)
		f.Message, _ = members["faultString"].(string)
		return &XMLRPC{Fault: &f}, nil
	}
	params := rpcParams(response)
	if len(params) == 0 {
		return nil, invalid("XML-RPC", "the response has neither a value nor a fault")
	}
	return &XMLRPC{Params: params, Result: params[0]}, nil
}

func rpcParams(message *xmlquery.Node) []any {
	params := []any{}
	for _, list := range children(message, "params") {
		for _, param := range children(list, "param") {
			params = append(params, rpcValue(lastChild(param, "value")))
		}
	}
	return params
}

// rpcValue converts a value element. A malformed number stays text.
func rpcValue(value *xmlquery.Node) any {
	if value == nil {
		return nil
	}
	typed := lastChild(value, "")
	if typed == nil {
		return value.InnerText()
	}
	switch typed.Data {
	case "nil":
		return nil
	case "string":
		return typed.InnerText()
	case "boolean":
		return trimmedText(typed) == "1" || trimmedText(typed) == "true"
	case "int", "i4", "i8":
		if n, err := strconv.Atoi(trimmedText(typed)); err == nil {
			return n
		}
	case "double":
		if n, err := strconv.ParseFloat(trimmedText(typed), 64); err == nil && !math.IsNaN(n) && !math.IsInf(n, 0) {
			return n
		}
	case "array":
		list := []any{}
		for _, item := range children(lastChild(typed, "data"), "value") {
			list = append(list, rpcValue(item))
		}
		return list
	case "struct":
		members := map[string]any{}
		for _, m := range children(typed, "member") {
			members[trimmedText(lastChild(m, "name"))] = rpcValue(lastChild(m, "value"))
		}
		return members
	}
	return trimmedText(typed)
}

// children returns the child elements of that name, or all if it is empty.
func children(parent *xmlquery.Node, name string) (found []*xmlquery.Node) {
	if parent == nil {
		return nil
	}
	for n := parent.FirstChild; n != nil; n = n.NextSibling {
		if n.Type == xmlquery.ElementNode && (name == "" || n.Data == name) {
			found = append(found, n)
		}
	}
	return found
}

func lastChild(parent *xmlquery.Node, name string) *xmlquery.Node {
	if found := children(parent, name); len(found) > 0 {
		return found[len(found)-1]
	}
	return nil
}

func trimmedText(n *xmlquery.Node) string {
	if n == nil {
		return ""
	}
	return strings.TrimSpace(n.InnerText())
}
