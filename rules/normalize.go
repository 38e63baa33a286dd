package rules

import (
	"net/http"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/payload"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

// A normalizer reduces the spellings of a route to one. It is data rather than
// expressions because it runs for every request.
type normalizer struct {
	base        string // clean, or empty
	fold        bool
	rewrites    []rewrite
	methodFrom  []fieldName
	methodPaths []*pathPattern
}

type rewrite struct {
	paths, except []*pathPattern
	field         string
	to            string
	// idle is true if to repeats the path, as when a parameter in it is empty.
	// All it does then is turn %2F into a separator.
	idle bool
}

// A fieldName is a place in a request: query, form, field or header, and a name.
type fieldName struct{ source, name string }

func newFieldName(source, name string) fieldName {
	if source == "header" {
		name = http.CanonicalHeaderKey(name) // once, not for each request
	}
	return fieldName{source, name}
}

// A spelling is a request's method and clean path after normalising.
type spelling struct{ method, path string }

var placeholder = regexp.MustCompile(`\{[^{}]*\}`)

// setNormalizer compiles normalize. A base overrides the one it names.
func (rs *ruleSet) setNormalizer(n *yaml.Node, base string) (err error) {
	var spec struct {
		Base       string      `yaml:"base"`
		IgnoreCase bool        `yaml:"ignore_case"`
		Charset    string      `yaml:"charset"`
		Rewrite    []yaml.Node `yaml:"rewrite"`
		Method     struct {
			From []yaml.Node `yaml:"from"`
			Path []yaml.Node `yaml:"path"`
		} `yaml:"method"`
	}
	if err := yamlfile.Decode(rs.file, n, &spec); err != nil {
		return err
	}
	if base == "" {
		base = spec.Base
	}
	if strings.ContainsAny(base, ":?#{") {
		return yamlfile.Errorf(rs.file, n, "base must be a plain path such as /blog, not %q", base)
	}
	nz := &rs.normalize
	nz.base, nz.fold = strings.TrimSuffix(cleanPath(base), "/"), spec.IgnoreCase
	if spec.Charset != "" {
		charset, err := payload.LookupCharset(spec.Charset)
		if err != nil {
			return yamlfile.Errorf(rs.file, yamlfile.Get(n, "charset"), "%w", err)
		}
		rs.charset = &charset
	}
	for i := range spec.Rewrite {
		if err := rs.addRewrite(&spec.Rewrite[i]); err != nil {
			return err
		}
	}
	for _, from := range spec.Method.From {
		source, name, _ := strings.Cut(from.Value, ".")
		if name == "" || !slices.Contains([]string{"query", "form", "field", "header"}, source) {
			return yamlfile.Errorf(rs.file, &from, "write query.NAME, form.NAME or header.NAME, not %q", from.Value)
		}
		nz.methodFrom = append(nz.methodFrom, newFieldName(source, name))
	}
	nz.methodPaths, err = rs.patterns(spec.Method.Path)
	return err
}

func (rs *ruleSet) addRewrite(n *yaml.Node) (err error) {
	var spec struct {
		Path   []yaml.Node `yaml:"path"`
		Except []yaml.Node `yaml:"except"`
		Field  string      `yaml:"field"`
		To     string      `yaml:"to"`
	}
	if err := yamlfile.Decode(rs.file, n, &spec); err != nil {
		return err
	}
	if spec.To == "" || spec.Field == "" && spec.Path == nil {
		return yamlfile.Errorf(rs.file, n, "a rewrite needs `to`, and `path` or `field`")
	}
	r := rewrite{field: spec.Field, to: spec.To}
	r.idle = r.field == "" && len(spec.Path) == 1 && strings.Replace(spec.Path[0].Value, "...}", "}", 1) == r.to
	if r.paths, err = rs.patterns(spec.Path); err != nil {
		return err
	}
	if r.except, err = rs.patterns(spec.Except); err != nil {
		return err
	}
	for _, hole := range placeholder.FindAllString(r.to, -1) {
		name, _ := parameter(hole)
		lacks := func(p *pathPattern) bool { return !slices.Contains(p.names, name) }
		if name != r.field && (r.paths == nil || slices.ContainsFunc(r.paths, lacks)) {
			return yamlfile.Errorf(rs.file, n, "%s in `to` is neither the field nor a parameter of the path", hole)
		}
	}
	rs.normalize.rewrites = append(rs.normalize.rewrites, r)
	return nil
}

func (rs *ruleSet) patterns(nodes []yaml.Node) ([]*pathPattern, error) {
	var patterns []*pathPattern
	for i := range nodes {
		if nodes[i].Kind != yaml.ScalarNode {
			return nil, yamlfile.Errorf(rs.file, &nodes[i], "want a path: put it in quotes if it has braces")
		}
		p, err := parsePattern(nodes[i].Value, rs.normalize.fold)
		if err != nil {
			return nil, yamlfile.Errorf(rs.file, &nodes[i], "%w", err)
		}
		patterns = append(patterns, p)
	}
	return patterns, nil
}

func (nz *normalizer) underBase(path string) (string, bool) {
	n := len(nz.base)
	switch {
	case n == 0:
		return path, true
	case len(path) < n || path[:n] != nz.base && (!nz.fold || !strings.EqualFold(path[:n], nz.base)):
		return "", false
	case len(path) == n:
		return "/", true
	}
	return path[n:], path[n] == '/'
}

// apply returns false for a request outside the base.
func (nz *normalizer) apply(in *incoming) (spelling, bool) {
	path, ok := nz.underBase(in.path)
	if !ok {
		return spelling{}, false
	}
	for i := range nz.rewrites {
		path = nz.rewrites[i].apply(path, in)
	}
	if nz.methodPaths == nil || anyMatch(nz.methodPaths, path) {
		for _, from := range nz.methodFrom {
			if method := in.text(from); method != "" {
				return spelling{strings.ToUpper(method), path}, true
			}
		}
	}
	return spelling{in.Method, path}, true
}

func (r *rewrite) apply(path string, in *incoming) string {
	if r.idle && !strings.Contains(path, "%") {
		return path
	}
	i := slices.IndexFunc(r.paths, func(p *pathPattern) bool { return p.match(path, nil) })
	if r.paths != nil && i < 0 || anyMatch(r.except, path) {
		return path
	}
	var field string
	if r.field != "" {
		if field = in.text(fieldName{"field", r.field}); field == "" {
			return path
		}
	}
	values := map[string]any{}
	if i >= 0 {
		r.paths[i].match(path, values)
	}
	values[r.field] = field
	return cleanPath(placeholder.ReplaceAllStringFunc(r.to, func(hole string) string {
		name, _ := parameter(hole)
		return strings.ReplaceAll(text(values[name]), "%", "%25") // it is decoded already
	}))
}
