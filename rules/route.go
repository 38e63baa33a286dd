package rules

import (
	"cmp"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/yamlfile"
)

// A route is one path of one alternative of a rule's match.
type route struct {
	rule    *rule
	order   int
	pattern *pathPattern
	methods []string
	hosts   []string
	fields  []fieldTest
	cond    *condition
}

type fieldTest struct {
	fieldName
	values []string
}

type matchSpec struct {
	Method []string    `yaml:"method"`
	Path   []yaml.Node `yaml:"path"`
	Host   []string    `yaml:"host"`
	Query  yaml.Node   `yaml:"query"`
	Field  yaml.Node   `yaml:"field"`
	Header yaml.Node   `yaml:"header"`
	If     yaml.Node   `yaml:"if"`
}

var methodName = regexp.MustCompile(`^[A-Z][A-Z_-]*$`)

// routes compiles one alternative of a match, and describes it.
func (s *scope) routes(n *yaml.Node) (routes []*route, description string, err error) {
	var spec matchSpec
	if err := yamlfile.Decode(s.set.file, n, &spec); err != nil {
		return nil, "", err
	}
	var common route
	for _, method := range spec.Method {
		if method = strings.ToUpper(strings.TrimSpace(method)); !methodName.MatchString(method) {
			return nil, "", s.errorf(yamlfile.Get(n, "method"), "%q is not a method: write several as [POST, PUT], or leave method out for any", method)
		}
		common.methods = append(common.methods, method)
	}
	for _, host := range spec.Host {
		common.hosts = append(common.hosts, strings.ToLower(host))
	}
	for _, source := range []string{"query", "field", "header"} {
		tests, err := s.fieldTests(source, yamlfile.Get(n, source))
		if err != nil {
			return nil, "", err
		}
		common.fields = append(common.fields, tests...)
	}
	if spec.Path == nil {
		spec.Path = []yaml.Node{{Kind: yaml.ScalarNode, Value: "/{...}"}}
	}
	patterns, err := s.set.patterns(spec.Path)
	if err != nil {
		return nil, "", err
	}
	for _, p := range patterns {
		s.path = append(s.path, p.names...)
	}
	if common.cond, err = s.condition(requiredValue(n, "if")); err != nil {
		return nil, "", err
	}
	if common.cond.needs().has(needResponse | needLookup) {
		return nil, "", s.errorf(&spec.If, "match.if can read only the request: move tests of the response or of look-ups to `when`")
	}
	for _, p := range patterns {
		r := common
		r.pattern = p
		routes = append(routes, &r)
	}
	return routes, common.describe(spec.Path), nil
}

func (s *scope) fieldTests(source string, n *yaml.Node) ([]fieldTest, error) {
	var wanted map[string][]string
	if err := yamlfile.Decode(s.set.file, n, &wanted); err != nil {
		return nil, err
	}
	var tests []fieldTest
	for key := range yamlfile.Pairs(n) {
		if len(wanted[key.Value]) == 0 {
			return nil, s.errorf(key, `%s needs a value: "*" stands for any`, key.Value)
		}
		tests = append(tests, fieldTest{newFieldName(source, key.Value), wanted[key.Value]})
	}
	return tests, nil
}

func (r *route) describe(paths []yaml.Node) string {
	words := []string{cmp.Or(strings.Join(r.methods, "|"), "*")}
	for _, path := range paths {
		words = append(words, path.Value)
	}
	for _, test := range r.fields {
		words = append(words, fmt.Sprintf("%s=%s", test.name, strings.Join(test.values, "|")))
	}
	return strings.Join(words, " ")
}

// fits tests all but the route's condition.
func (r *route) fits(in *incoming, sp spelling) bool {
	if r.methods != nil && !slices.Contains(r.methods, sp.method) || !r.pattern.match(sp.path, nil) {
		return false
	}
	if r.hosts != nil && !anyGlob(r.hosts, strings.ToLower(hostname(in.Host))) {
		return false
	}
	for _, test := range r.fields {
		if value, sure := in.value(test.fieldName); sure && !test.accepts(value) {
			return false
		}
	}
	return true
}

// doubt returns the reason, if any, why one of r's fields could not be read.
func (r *route) doubt(in *incoming) error {
	for _, test := range r.fields {
		if _, sure := in.value(test.fieldName); !sure {
			return in.fault
		}
	}
	return nil
}

func (t fieldTest) accepts(value any) bool {
	if s, ok := value.(string); ok {
		return anyGlob(t.values, s)
	}
	return value != nil && slices.Contains(t.values, "*")
}

func anyGlob(patterns []string, s string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return glob(pattern, s) })
}

func hostname(host string) string {
	if name, _, err := net.SplitHostPort(host); err == nil {
		return name
	}
	return host
}
