package rulecase

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/har"
	"github.com/sidehook/sidehook/internal/yamlfile"
	"github.com/sidehook/sidehook/rules"
)

// A File is a list of cases, and perhaps the rules that they are about.
type File struct {
	// Rules is nil if the file has none of its own.
	Rules *rules.Set
	cases []testCase
}

type testCase struct {
	Name     string           `yaml:"name"`
	Request  request          `yaml:"request"`
	Response reply            `yaml:"response"`
	Before   map[string]reply `yaml:"before"`
	After    map[string]reply `yaml:"after"`
	Events   *[]expectedEvent `yaml:"events"`
	Unknown  bool             `yaml:"unknown"`
	line     int
}

type request struct {
	Method  string  `yaml:"method"`
	URL     string  `yaml:"url"`
	Content content `yaml:",inline"`
}

type reply struct {
	Status  int     `yaml:"status"`
	Content content `yaml:",inline"`
}

type content struct {
	Headers map[string][]string `yaml:"headers"`
	Body    string              `yaml:"body"`
	JSON    yaml.Node           `yaml:"json"`
	Form    yaml.Node           `yaml:"form"`
}

// Read parses a case file, and compiles its rules with opts.
func Read(path string, opts rules.Options) (*File, error) {
	root, err := yamlfile.Read(path)
	if err != nil {
		return nil, err
	}
	own := &yaml.Node{Kind: yaml.MappingNode}
	for key, value := range yamlfile.Pairs(root) {
		if slices.Contains(rules.Keys, key.Value) {
			own.Content = append(own.Content, key, value)
		} else if key.Value != "cases" {
			return nil, yamlfile.Errorf(path, key, "%w", yamlfile.UnknownKey(key.Value, append([]string{"cases"}, rules.Keys...)))
		}
	}
	f := new(File)
	for _, n := range yamlfile.Items(yamlfile.Get(root, "cases")) {
		c := testCase{line: n.Line}
		if err := yamlfile.Decode(path, n, &c); err != nil {
			return nil, err
		}
		f.cases = append(f.cases, c)
	}
	if f.cases == nil {
		return nil, yamlfile.Errorf(path, nil, "it has no cases; a rule file goes under rule_files in the config, or after --rules")
	}
	if own.Content != nil {
		f.Rules, err = rules.Load([]rules.Document{{File: path, Root: own}}, opts)
	}
	return f, err
}

// Validate refuses a case that could not fail.
func (c *testCase) Validate() error {
	switch {
	case !strings.HasPrefix(c.Request.URL, "/"):
		return yamlfile.Field("request", errors.New("it needs a url that starts with /"))
	case c.Events == nil && !c.Unknown:
		return errors.New("the case expects nothing: give it events, which may be []")
	}
	return nil
}

// Run plays the cases in order on f.Rules.
func (f *File) Run(ctx context.Context) []Report {
	world := &offline{state: map[string]json.RawMessage{}}
	reports := make([]Report, len(f.cases))
	for i, c := range f.cases {
		world.answer = c.answer
		report := world.play(ctx, f.Rules, c.entry())
		report.Name, report.Line = c.Name, c.line
		report.Failures = c.compare(report)
		reports[i] = report
	}
	return reports
}

func (c *testCase) entry() har.Entry {
	header, body := c.Request.Content.build()
	response := c.Response.build()
	return har.Entry{
		Method: strings.ToUpper(cmp.Or(c.Request.Method, http.MethodGet)), Target: c.Request.URL,
		Host: cmp.Or(header.Get("Host"), "localhost"), Header: header, Body: body,
		Status: response.Status, ResponseHeader: response.Header, ResponseBody: response.Body,
	}
}

func (c *testCase) answer(l rules.Lookup, after bool) (rules.Response, error) {
	answers, section := c.Before, "before"
	if after {
		answers, section = c.After, "after"
	}
	for _, target := range []string{l.Target, pathOf(l.Target)} {
		if r, ok := answers[target]; ok {
			return r.build(), nil
		}
	}
	return rules.Response{}, fmt.Errorf("the case has no answer under %s for %s", section, pathOf(l.Target))
}

func (r reply) build() rules.Response {
	header, body := r.Content.build()
	return rules.Response{Status: cmp.Or(r.Status, http.StatusOK), Header: header, Body: body}
}

func (c content) build() (http.Header, *rules.Body) {
	header, data := http.Header{}, []byte(c.Body)
	switch {
	case !c.JSON.IsZero():
		header.Set("Content-Type", "application/json")
		data = toJSON(&c.JSON)
	case !c.Form.IsZero():
		header.Set("Content-Type", "application/x-www-form-urlencoded")
		var fields []string
		for name, values := range yamlfile.Pairs(&c.Form) {
			for _, value := range yamlfile.Items(values) {
				fields = append(fields, url.QueryEscape(name.Value)+"="+url.QueryEscape(value.Value))
			}
		}
		data = []byte(strings.Join(fields, "&"))
	}
	for name, values := range c.Headers {
		header[http.CanonicalHeaderKey(name)] = values
	}
	return header, rules.NewBody(header, data, 0)
}

// toJSON keeps the order of keys and the digits of numbers.
func toJSON(n *yaml.Node) []byte {
	var parts []string
	switch tag := n.ShortTag(); {
	case n.Kind == yaml.MappingNode:
		for key, value := range yamlfile.Pairs(n) {
			parts = append(parts, fmt.Sprintf("%s:%s", quote(key.Value), toJSON(value)))
		}
		return []byte("{" + strings.Join(parts, ",") + "}")
	case n.Kind == yaml.SequenceNode:
		for _, item := range n.Content {
			parts = append(parts, string(toJSON(item)))
		}
		return []byte("[" + strings.Join(parts, ",") + "]")
	case tag == "!!null":
		return []byte("null")
	case tag != "!!str" && json.Valid([]byte(n.Value)):
		return []byte(n.Value)
	}
	return quote(n.Value)
}

func quote(s string) []byte {
	quoted, _ := json.Marshal(s) // a string always has a JSON form
	return quoted
}
