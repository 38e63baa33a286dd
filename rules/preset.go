package rules

import (
	"embed"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/braces"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

//go:embed presets/*.yaml
var presetFiles embed.FS

// A Preset is a built-in rule set.
type Preset struct {
	Name        string `json:"name"`
	Description string `json:"description"`
	// Credentials says what look-up credentials add, and how to make them.
	Credentials string `json:"credentials,omitempty"`
	// Source is its YAML, which also works as a rule file.
	Source string `json:"-"`
}

// Presets returns the built-in presets, by name.
func Presets() []Preset {
	var presets []Preset
	for _, name := range presetNames() {
		source, _ := presetFiles.ReadFile(presetFile(name))
		root, _ := yamlfile.Parse(name, source) // a test loads each of them
		about, _ := literal(yamlfile.Get(root, "about")).(map[string]any)
		presets = append(presets, Preset{
			Name: name, Source: string(source),
			Description: strings.TrimSpace(text(about["description"])),
			Credentials: strings.TrimSpace(text(about["credentials"])),
		})
	}
	return presets
}

func presetNames() []string {
	entries, _ := presetFiles.ReadDir("presets")
	names := make([]string, len(entries))
	for i, entry := range entries {
		names[i] = strings.TrimSuffix(entry.Name(), ".yaml")
	}
	return names
}

func presetFile(name string) string { return "presets/" + name + ".yaml" }

// A presetUse is an entry of presets. It is empty for a user's own rule set.
type presetUse struct {
	Name    string      `yaml:"name"`
	Base    string      `yaml:"base"`
	Params  yaml.Node   `yaml:"params"`
	Disable []yaml.Node `yaml:"disable"`
	Rules   []yaml.Node `yaml:"rules"`

	file   string
	node   *yaml.Node
	prefix string
}

func (l *loader) loadPreset(file string, n *yaml.Node) error {
	use := &presetUse{file: file, node: n}
	switch {
	case n.Kind == yaml.ScalarNode:
		use.Name = n.Value
	case len(n.Content) == 2 && slices.Contains(presetNames(), n.Content[0].Value):
		return yamlfile.Errorf(file, n, "write {name: %s, params: {...}}", n.Content[0].Value)
	default:
		if err := yamlfile.Decode(file, n, use); err != nil {
			return err
		}
	}
	use.Name = strings.ToLower(strings.TrimSpace(use.Name))
	source, err := presetFiles.ReadFile(presetFile(use.Name))
	if err != nil {
		return yamlfile.Errorf(file, n, "there is no preset %q: %s", use.Name, likely(use.Name, presetNames()))
	}
	if err := l.name(use); err != nil {
		return err
	}
	root, err := yamlfile.Parse(presetFile(use.Name), source)
	if err == nil {
		err = l.load(Document{presetFile(use.Name), root}, use)
	}
	if placed, ok := errors.AsType[*yamlfile.Error](err); ok && placed.File != file {
		return yamlfile.Errorf(file, n, "preset %s, with these settings: %w", use.Name, err)
	}
	return err
}

// name sets the prefix of the preset's rules. A preset may serve several sites
// or APIs, but a plain repeat would double every event.
func (l *loader) name(use *presetUse) error {
	use.prefix = use.Name + "/"
	count := 1
	for _, rs := range l.set.sets {
		if rs.preset == use.Name {
			count++
			use.prefix = fmt.Sprintf("%s-%d/", use.Name, count)
			if use.Base == "" && rs.normalize.base == "" && use.Params.IsZero() {
				return yamlfile.Errorf(use.file, use.node, "preset %s is listed twice: remove one", use.Name)
			}
		}
	}
	return nil
}

// filter leaves out the rules that use disables or replaces.
func (use *presetUse) filter(rules []yaml.Node) ([]yaml.Node, error) {
	nameOf := func(n yaml.Node) string { return text(literal(yamlfile.Get(&n, "name"))) }
	var names, dropped []string
	for _, n := range rules {
		names = append(names, nameOf(n))
	}
	for _, n := range use.Disable {
		pattern := strings.TrimPrefix(n.Value, use.prefix)
		if !slices.ContainsFunc(names, func(name string) bool { return glob(pattern, name) }) {
			return nil, yamlfile.Errorf(use.file, &n, "preset %s has no rule %q: %s", use.Name, pattern, likely(pattern, names))
		}
		dropped = append(dropped, pattern)
	}
	for _, n := range use.Rules {
		dropped = append(dropped, nameOf(n))
	}
	return slices.DeleteFunc(rules, func(n yaml.Node) bool { return anyGlob(dropped, nameOf(n)) }), nil
}

func (rs *ruleSet) setParams(declared *yaml.Node, use *presetUse) error {
	var specs map[string]struct {
		Default     yaml.Node `yaml:"default"`
		Description string    `yaml:"description"`
	}
	var given map[string]yaml.Node
	if err := errors.Join(yamlfile.Decode(rs.file, declared, &specs), yamlfile.Decode(use.file, &use.Params, &given)); err != nil {
		return err
	}
	for key := range yamlfile.Pairs(&use.Params) {
		if _, ok := specs[key.Value]; !ok {
			return yamlfile.Errorf(use.file, key, "preset %s has no parameter %q: %s", use.Name, key.Value, likely(key.Value, slices.Sorted(maps.Keys(specs))))
		}
	}
	rs.params, rs.paramNodes = map[string]any{}, map[string]*yaml.Node{}
	for key, spec := range yamlfile.Pairs(declared) {
		name := key.Value
		fallback, value := yamlfile.Get(spec, "default"), yamlfile.Get(&use.Params, name)
		switch {
		case value == nil && fallback == nil && use.Name == "":
			return yamlfile.Errorf(rs.file, key, "parameter %s needs a default in a rule file", name)
		case value == nil && fallback == nil:
			return yamlfile.Errorf(use.file, use.node, "preset %s needs params.%s: %s", use.Name, name, specs[name].Description)
		case value == nil:
			value = fallback
		case fallback != nil && fallback.Kind == yaml.SequenceNode:
			value = &yaml.Node{Kind: yaml.SequenceNode, Content: yamlfile.Items(value)}
		case !isNull(fallback) && !isNull(value) && (fallback.Kind != value.Kind || fallback.ShortTag() == "!!bool" && value.ShortTag() != "!!bool"):
			return yamlfile.Errorf(use.file, value, "params.%s should be like its default, %s", name, text(literal(fallback)))
		}
		rs.params[name], rs.paramNodes[name] = literal(value), value
	}
	return nil
}

// fillParams returns a copy of n with each {{ }} that mentions only params
// filled in.
func (rs *ruleSet) fillParams(n *yaml.Node) (*yaml.Node, error) {
	if n == nil || len(rs.params) == 0 {
		return n, nil
	}
	if n.Kind == yaml.ScalarNode {
		return rs.fillScalar(n)
	}
	filled := *n
	filled.Content = make([]*yaml.Node, len(n.Content))
	for i, child := range n.Content {
		var err error
		if filled.Content[i], err = rs.fillParams(child); err != nil {
			return nil, err
		}
	}
	return &filled, nil
}

func (rs *ruleSet) fillScalar(n *yaml.Node) (*yaml.Node, error) {
	parts, err := braces.Split(n.Value)
	if err != nil || !strings.Contains(n.Value, "params") {
		return n, nil //nolint:nilerr // it is reported where the text is used as a template
	}
	filled, s := *n, &scope{set: rs, atLoad: true}
	filled.Value = ""
	for _, p := range parts {
		if !p.Expression {
			filled.Value += p.Text
			continue
		}
		name, isParam := strings.CutPrefix(strings.TrimSpace(p.Text), "params.")
		if value := rs.paramNodes[name]; isParam && value != nil && len(parts) == 1 {
			return placedAt(value, n.Line), nil
		}
		var c *code
		if root, err := s.parse(n, p.Text); err == nil && strings.Contains(p.Text, "params") {
			c, _ = s.compile(n, root) // it fails if it mentions more than params
		}
		if c == nil {
			filled.Value += "{{" + p.Text + "}}"
			continue
		}
		value, err := c.eval(rs.frameAtLoad())
		if err != nil {
			return nil, s.locate(n, err)
		}
		if len(parts) == 1 {
			return placedAt(nodeOf(value), n.Line), nil
		}
		filled.Value += text(value)
	}
	return &filled, nil
}

func nodeOf(value any) *yaml.Node {
	var n yaml.Node
	if err := n.Encode(value); err != nil {
		return &yaml.Node{Kind: yaml.ScalarNode, Value: text(value)}
	}
	return &n
}

func placedAt(n *yaml.Node, line int) *yaml.Node {
	placed := *n
	placed.Line, placed.Content = line, nil
	for _, child := range n.Content {
		placed.Content = append(placed.Content, placedAt(child, line))
	}
	return &placed
}
