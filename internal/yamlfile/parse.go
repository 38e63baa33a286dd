// Package yamlfile reads YAML as people save it and decodes it strictly. Every
// error names the file, the line and, where one is likely, the fix.
package yamlfile

import (
	"bytes"
	"errors"
	"io"
	"os"

	"go.yaml.in/yaml/v3"
)

const (
	maxFileSize = 8 << 20
	maxNodes    = 500_000 // once aliases are expanded
	maxDepth    = 100
)

// Read parses the file at path.
func Read(path string) (*yaml.Node, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err != nil {
		return nil, err
	}
	return Parse(path, data)
}

// Parse returns the root node of the one document in data, with aliases and
// merge keys expanded. An empty document is an empty mapping.
func Parse(file string, data []byte) (*yaml.Node, error) {
	if len(data) > maxFileSize {
		return nil, &Error{File: file, Err: errors.New("the file is over the limit of 8MiB")}
	}
	text, err := Text(data)
	if err != nil {
		return nil, &Error{File: file, Err: err}
	}
	text = bytes.TrimRight(text, "\x1a") // the end-of-file mark of DOS tools
	if err := checkSpaces(file, text); err != nil {
		return nil, err
	}
	lines := splitLines(text)
	var root *yaml.Node
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var doc yaml.Node
		switch err := decoder.Decode(&doc); {
		case errors.Is(err, io.EOF) && root == nil:
			return &yaml.Node{Kind: yaml.MappingNode, Tag: "!!map", Line: 1}, nil
		case errors.Is(err, io.EOF):
			return (&expander{file: file, bangs: loneBangs(lines)}).expand(root, 0)
		case err != nil:
			return nil, syntaxError(file, lines, err)
		case isNull(doc.Content[0]):
		case root != nil:
			return nil, Errorf(file, &doc, "a second YAML document starts here: remove the --- line and keep one document per file")
		default:
			root = doc.Content[0]
		}
	}
}

// An expander copies a tree without its aliases and merge keys, so that
// readers need not know of them.
type expander struct {
	file  string
	bangs map[position]bool
	nodes int
}

func (e *expander) expand(n *yaml.Node, depth int) (*yaml.Node, error) {
	if e.nodes++; e.nodes > maxNodes {
		return nil, Errorf(e.file, n, "the file holds over %d values once its aliases are expanded", maxNodes)
	}
	if depth > maxDepth {
		return nil, Errorf(e.file, n, "values are nested over %d deep, or an alias contains itself", maxDepth)
	}
	if n.Kind == yaml.AliasNode {
		return e.expand(n.Alias, depth+1)
	}
	if err := swallowed(n, e.bangs); err != nil {
		return nil, Errorf(e.file, n, "%w", err)
	}
	out := *n
	out.Anchor, out.Content = "", nil
	for _, child := range n.Content {
		child, err := e.expand(child, depth+1)
		if err != nil {
			return nil, err
		}
		out.Content = append(out.Content, child)
	}
	if out.Kind == yaml.MappingNode {
		return &out, e.mergeKeys(&out)
	}
	return &out, nil
}

func (e *expander) mergeKeys(n *yaml.Node) error {
	var own, sources []*yaml.Node
	seen := map[string]int{}
	for key, value := range Pairs(n) {
		switch line, twice := seen[key.Value]; {
		case key.Kind != yaml.ScalarNode:
			return Errorf(e.file, key, `a key must be plain text; a value that starts with {{ needs quotes, as in "{{ path.id }}"`)
		case key.Tag == "!!merge":
			sources = append(sources, Items(value)...)
		case twice:
			return Errorf(e.file, key, "%q is already set on line %d: keep one of the two", key.Value, line)
		default:
			seen[key.Value] = key.Line
			own = append(own, key, value)
		}
	}
	for _, source := range sources {
		if source.Kind != yaml.MappingNode {
			return Errorf(e.file, source, "<< takes a mapping, or a list of them")
		}
		for key, value := range Pairs(source) {
			if _, set := seen[key.Value]; !set {
				seen[key.Value] = key.Line
				own = append(own, key, value)
			}
		}
	}
	n.Content = own
	return nil
}
