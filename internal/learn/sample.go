package learn

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/sidehook/sidehook/internal/har"
	"github.com/sidehook/sidehook/internal/payload"
)

// What is kept of one exchange.
const (
	maxValues    = 200
	maxText      = 200
	maxJSONDepth = 3
)

// A value is something that a rule can read.
type value struct {
	name string // as sent: post_ID, do[save], data.id
	expr string // how a rule reads it
	text string // what it was; for comparing, not for printing
	json bool   // it has a type of its own
}

// leaf is the name without what encloses it: id for data.id and form[id].
func (v value) leaf() string {
	name := strings.TrimRight(v.name, "[]")
	return name[strings.LastIndexAny(name, ".[")+1:]
}

func find(values []value, expr string) (value, bool) {
	if i := slices.IndexFunc(values, func(v value) bool { return v.expr == expr }); i >= 0 {
		return values[i], true
	}
	return value{}, false
}

// A selector tells one use of a route from another.
type selector struct {
	key         string // field or header in a rule's match; empty if only test can say it
	name, value string
	test        string // the same as an expression
	word        string // what it says about the request
}

// A sample is what matters of one request that may be a write.
type sample struct {
	method    string
	path      string
	route     route
	selectors []selector
	fields    []value
	inQuery   []string // those of pageNames that the URL holds
	file      value    // the name of the first upload
	rawUpload bool     // the body itself is a file
	graphQL   string
	reply
}

func newSample(x har.Entry) *sample {
	rawPath, rawQuery, _ := strings.Cut(x.Target, "?")
	s := &sample{method: strings.ToUpper(x.Method), path: rawPath}
	if decoded, err := url.PathUnescape(rawPath); err == nil {
		s.path = decoded
	}
	query, _ := payload.ParseQuery(rawQuery) // what could be read will do, here and below
	form, _ := x.Body.Form()
	s.fields = formValues(payload.Merge(query, form), "request.field")
	s.inQuery = where(query.Keys(""), func(name string) bool { return slices.Contains(pageNames, name) })
	s.readBody(x.Body)
	if override := x.Header.Get("X-HTTP-Method-Override"); isWord(override) {
		test := fmt.Sprintf(`request.header("X-HTTP-Method-Override") == %q`, override)
		s.selectors = append(s.selectors, selector{"header", "X-HTTP-Method-Override", override, test, override})
	}
	s.findSelectors()
	s.findRoute()
	return s
}

func formValues(form *payload.Form, function string) (values []value) {
	for _, name := range form.Names() {
		if !isName(name) || len(values) == maxValues {
			continue
		}
		got, _ := form.Get(name)
		if list, ok := got.([]any); ok {
			got = list[0]
		}
		text, _ := got.(string)
		values = append(values, value{name: name, expr: fmt.Sprintf("%s(%q)", function, name), text: clip(text)})
	}
	return values
}

func clip(text string) string { return strings.Clone(text[:min(len(text), maxText)]) }

// jsonValues returns the scalars of an object, the outermost first.
func jsonValues(root gjson.Result, function string) (values []value) {
	type object struct {
		gjson.Result
		prefix string
	}
	for queue := []object{{root, ""}}; len(queue) > 0 && root.IsObject(); queue = queue[1:] {
		for key, item := range queue[0].ForEach {
			name := queue[0].prefix + key.Str
			switch {
			case !isWord(key.Str) || strings.Contains(key.Str, ".") || len(values)+len(queue) > maxValues:
			case item.IsObject() && strings.Count(name, ".") < maxJSONDepth-1:
				queue = append(queue, object{item, name + "."})
			case item.Type != gjson.JSON && item.Type != gjson.Null:
				values = append(values, value{name, fmt.Sprintf("%s(%q)", function, name), clip(item.String()), true})
			}
		}
	}
	return values
}

func (s *sample) readBody(body *payload.Body) {
	if files, _ := body.Files(); len(files) > 0 && isName(files[0].Field) {
		s.file = value{name: files[0].Field, expr: fmt.Sprintf("request.file(%q).name", files[0].Field), text: clip(files[0].Name)}
	}
	kind, _, _ := strings.Cut(body.MediaType(), "/")
	s.rawUpload = slices.Contains([]string{"image", "video", "audio"}, kind) || body.MediaType() == "application/pdf"
	if s.rawUpload || body.Size() == 0 {
		return
	}
	if operations, err := body.GraphQL(); err == nil && len(operations) > 0 && len(operations[0].Fields) > 0 {
		s.readGraphQL(operations[0])
	} else if data, err := body.JSON(); err == nil {
		s.fields = append(jsonValues(gjson.ParseBytes(data), "request.json"), s.fields...)
	} else if call, err := body.XMLRPC(); err == nil && isWord(call.Method) {
		s.selectors = append(s.selectors, selector{test: fmt.Sprintf("request.xmlrpc().method == %q", call.Method), word: call.Method})
	}
}

func (s *sample) readGraphQL(op payload.Operation) {
	field := op.Fields[0]
	if op.Type != "mutation" || !isWord(field.Name) || !isWord(field.Alias) {
		s.selectors = append(s.selectors, selector{word: "query"})
		return
	}
	read := fmt.Sprintf("request.graphql(%q)", field.Name)
	s.graphQL, s.fields = field.Alias, nil
	s.selectors = append(s.selectors, selector{test: read + `.operation == "mutation"`, word: field.Name})
	var add func(prefix string, args map[string]any)
	add = func(prefix string, args map[string]any) {
		for _, key := range slices.Sorted(maps.Keys(args)) {
			if !isWord(key) || strings.ContainsAny(key, ".-") || len(s.fields) == maxValues {
				continue
			}
			if object, ok := args[key].(map[string]any); !ok {
				s.fields = append(s.fields, value{prefix + key, read + ".args." + prefix + key, clip(fmt.Sprint(args[key])), true})
			} else if prefix == "" {
				add(key+".", object)
			}
		}
	}
	add("", field.Args)
}

// anyValue stands for a value that was not recorded.
const anyValue = "*"

func (s *sample) findSelectors() {
	for _, f := range s.fields {
		outer, key, nested := strings.Cut(strings.TrimSuffix(strings.ToLower(f.name), "]"), "[")
		isAction := slices.Contains(actionNames, outer) && s.graphQL == ""
		switch words := wordsOf(f.name); {
		case isAction && nested: // the button pressed, as in do[save]
			s.selectBy(f, anyValue, key)
		case isAction, slices.Contains(scopeNames, outer) && outer != "r", strings.HasSuffix(outer, "route"), outer == "r" && strings.Contains(f.text, "/"):
			if pattern, ok := actionPattern(f.text); ok {
				s.selectBy(f, pattern, pattern)
			}
		case s.method == http.MethodPost && !f.json && f.text != "" && f.text != "0" && isButton(words):
			s.selectBy(f, anyValue, f.name)
		}
	}
	slices.SortStableFunc(s.selectors, func(a, b selector) int { return cmp.Compare(a.test, b.test) })
}

// isButton reports whether a field's name is that of a button beside Save.
func isButton(words []string) bool {
	return len(words) > 0 && len(words) <= 2 && hasAny(words[len(words)-1:], "preview", "cancel", "delete", "remove")
}

// actionPattern accepts a word, or a route such as posts/7/edit with * for its ids.
func actionPattern(text string) (string, bool) {
	if text == anyValue || !strings.Contains(text, "/") {
		return text, text == anyValue || isWord(text)
	}
	segments := strings.Split(text, "/")
	for i, segment := range segments {
		if segment != "" && !isWord(segment) {
			segments[i] = anyValue
		}
	}
	return strings.Join(segments, "/"), true
}

func (s *sample) selectBy(f value, pattern, word string) {
	sel := selector{"field", f.name, pattern, f.expr + " == " + strconv.Quote(pattern), word}
	if strings.Contains(pattern, anyValue) {
		sel.test = "(" + f.expr + ` ?? "") != ""`
	}
	if f.json {
		sel.key = ""
	}
	s.selectors = append(s.selectors, sel)
}

// actionWords returns the words of the selectors.
func (s *sample) actionWords() (words []string) {
	for _, sel := range s.selectors {
		words = append(words, wordsOf(sel.word)...)
	}
	return words
}

func (s *sample) findRoute() {
	var ids []string
	for _, f := range s.fields {
		if isIDName(f.leaf()) || f.leaf() == "title" && len(s.selectors) > 0 {
			ids = append(ids, f.text)
		}
	}
	s.route = routeOf(s.path, ids...)
	// PUT and DELETE act on one item, whatever its name looks like.
	onItem := s.method == http.MethodPut || s.method == http.MethodPatch || s.method == http.MethodDelete
	if parent := s.route.words(1); onItem && len(s.route.params) == 0 && !s.route.isScript() && len(parent) > 0 {
		if last := parent[len(parent)-1]; singular(last) != last {
			s.route = s.route.withSlug()
		}
	}
}
