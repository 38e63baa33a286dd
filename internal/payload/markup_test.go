package payload

import (
	"fmt"
	"strings"
	"testing"

	"github.com/antchfx/xmlquery"
)

func TestXML(t *testing.T) {
	for in, want := range map[string]string{
		`<a><b>x &amp; <![CDATA[<y>]]></b></a>`:                                 "x & <y>",
		htmlNotice + `<?xml version="1.0"?><a><b>&eacute;</b></a>` + textNotice: "é",
		"<?xml version='1.0' encoding='windows-1251'?><b>\xec\xe8\xf0</b>":      "мир",
		`<x:a><b>undeclared prefix</b></x:a>`:                                   "undeclared prefix",
	} {
		equal(t, xmlquery.FindOne(must(bodyOf("text/html", in).XML()), "//b").InnerText(), want)
	}
	for in, want := range map[string]error{
		"1700000000":  ErrInvalid,
		"<a><b>1</b>": ErrCutOff,
		"<a></b>":     ErrInvalid,
		"<a/><a/>":    ErrInvalid,
		`<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>`: ErrInvalid,
		strings.Repeat("<a>", maxDepth+1):          ErrTooLarge,
		strings.Repeat("<a/>", maxElements+1):      ErrTooLarge,
	} {
		wantError(t, errorOf(bodyOf("", in).XML()), want, "XML")
	}
}

func TestHTML(t *testing.T) {
	equal(t, must(bodyOf("", "<meta charset=latin1><p id=a>caf\xe9").HTML()).Find("#a").Text(), "café")
	equal(t, must(bodyOf("", "\t"+`<tr id="post-7"><td>Hi</td></tr>`).HTML()).Find("tr#post-7 td").Text(), "Hi")
	wantError(t, errorOf(bodyOf("", strings.Repeat("<div>", maxDepth+1)).HTML()), ErrTooLarge, "deeper")
	wantError(t, errorOf(bodyOf("", strings.Repeat("<br>", maxElements+1)).HTML()), ErrTooLarge, "elements")
}

const multicall = `<?xml version="1.0"?><methodCall><methodName> system.multicall </methodName><params><param><value><array><data>
<value>junk</value>
<value><struct><member><name>methodName</name><value>post.edit</value></member>
<member><name>params</name><value><array><data>
  <value><i4> 7 </i4></value><value><string> a </string></value><value><boolean>1</boolean></value><value><double>1.5</double></value>
  <value><nil/></value><value><dateTime.iso8601>20240101T10:00:00</dateTime.iso8601></value>
  <value><struct><member><name>k</name><value>1</value></member><member><name>k</name><value>2</value></member></struct></value>
</data></array></value></member></struct></value>
</data></array></value></param></params></methodCall>`

func TestXMLRPC(t *testing.T) {
	equal(t, must(bodyOf("", multicall).XMLRPC()).Calls, []Call{
		{}, {"post.edit", []any{7, " a ", true, 1.5, nil, "20240101T10:00:00", map[string]any{"k": "2"}}},
	})
	equal(t, must(bodyOf("", `<methodCall><methodName>ping</methodName></methodCall>`).XMLRPC()).Calls, []Call{{"ping", []any{}}})
	equal(t, must(bodyOf("", `<methodResponse><params><param><value>12</value></param></params></methodResponse>`).XMLRPC()).Result, "12")
	fault := `<methodResponse><fault><value><struct><member><name>faultCode</name><value><int>403</int></value></member>
		<member><name>faultString</name><value>No.</value></member></struct></value></fault></methodResponse>`
	equal(t, must(bodyOf("", fault).XMLRPC()), &XMLRPC{Fault: &Fault{403, "No."}})
	for _, in := range []string{"<html/>", "<methodCall/>", "<methodResponse/>"} {
		wantError(t, errorOf(bodyOf("", in).XMLRPC()), ErrInvalid, "XML-RPC")
	}
}

func TestGraphQLReadsFieldsNotNames(t *testing.T) {
	query := `query deletePost { x } # deletePost(id: 1)
		mutation Save($id: ID, $draft: Boolean = true) { ...F deletePost(id: 1) @skip(if: $draft) }
		fragment F on Mutation { saved: updatePost(id: $id, in: {tags: [A, "b"], n: 1.5}) { id } ... { saved: updatePost { title } } }`
	body := fmt.Sprintf(`{"query": %q, "operationName": "Save", "variables": {"id": 1, "id": 9007199254740993}}`, query)
	equal(t, must(bodyOf("", body).GraphQL()), []Operation{{
		Type: "mutation",
		Fields: []Field{{
			Name: "updatePost", Alias: "saved",
			Args: map[string]any{"id": 9007199254740993, "in": map[string]any{"tags": []any{"A", "b"}, "n": 1.5}},
		}},
	}})
}

func TestGraphQLTransports(t *testing.T) {
	const request = `{"query":"mutation($v:Int){a(b:$v)}","variables":"{\"v\":1}"}`
	for _, b := range []*Body{
		bodyOf("application/json", "["+request+"]"),
		bodyOf(urlencoded, request),
		bodyOf(urlencoded, `query=mutation($v:Int){a(b:$v)}&variables={"v":1}`),
		bodyOf(multipartType, fieldPart("operations", request)+"--B--"),
		bodyOf("application/graphql", "mutation{a(b:1)}"),
	} {
		equal(t, must(b.GraphQL())[0].Fields, []Field{{Name: "a", Alias: "a", Args: map[string]any{"b": 1}}})
	}
}

func TestGraphQLRefusals(t *testing.T) {
	for query, want := range map[string]error{
		"":                                    ErrInvalid,
		"{a":                                  ErrInvalid,
		"query A{a} query B{b}":               ErrInvalid,
		strings.Repeat("{a", 100_000):         ErrTooLarge,
		"{" + strings.Repeat("a ", 1e5) + "}": ErrTooLarge,
	} {
		wantError(t, errorOf(bodyOf("application/graphql", query).GraphQL()), want, "GraphQL")
	}
	batch := "[" + strings.Repeat(`{"query":"{a}"},`, maxGraphQLBatch) + "{}]"
	wantError(t, errorOf(bodyOf("", batch).GraphQL()), ErrTooLarge, "batch")
	wide := `{"query":"{` + strings.Repeat("a ", 10_000) + `}"},`
	wantError(t, errorOf(bodyOf("", "["+strings.Repeat(wide, 6)+"{}]").GraphQL()), ErrTooLarge, "fields and values")
	equal(t, len(must(bodyOf("application/graphql", "{...F} fragment F on Q{a ...F}").GraphQL())[0].Fields), 1)
}
