package config

import (
	"encoding"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/knadh/koanf/providers/confmap"
	"github.com/knadh/koanf/providers/env/v2"
	"github.com/knadh/koanf/v2"
	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/yamlfile"
)

const envPrefix = "SIDEHOOK_"

// singleValues holds the dotted path of every setting that takes one value.
// Only those are layered: koanf would turn a list into a map.
var singleValues = settingPaths(reflect.TypeFor[Config](), "")

func settingPaths(t reflect.Type, prefix string) (paths []string) {
	for _, key := range yamlfile.Keys(t) {
		switch t := pointee(key.Field.Type); {
		case isText(t):
			paths = append(paths, prefix+key.Name)
		case t == reflect.TypeFor[yaml.Node](), t.Kind() == reflect.Slice, t.Kind() == reflect.Map:
		case t.Kind() == reflect.Struct:
			paths = append(paths, settingPaths(t, prefix+key.Name+".")...)
		default:
			paths = append(paths, prefix+key.Name)
		}
	}
	return paths
}

func pointee(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Pointer {
		return t.Elem()
	}
	return t
}

func isText(t reflect.Type) bool {
	return reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
}

// layer settles each single value: a flag beats the environment, which beats
// the file, which beats the default. The winners are written into root, so that
// one strict decoder checks them all and the file's keep their line.
func (s Source) layer(root *yaml.Node) error {
	inFile, byVariable := map[string]any{}, map[string]string{}
	for _, path := range singleValues {
		byVariable[envPrefix+strings.ToUpper(strings.ReplaceAll(path, ".", "_"))] = path
		if n := find(root, path); n != nil && n.ShortTag() != "!!null" {
			inFile[path] = n.Value
		}
	}
	environment := env.Provider(".", env.Opt{Prefix: envPrefix, TransformFunc: func(name, value string) (string, any) {
		if value == "" || s.IgnoreEnvironment {
			return "", nil
		}
		return byVariable[name], value
	}})

	k := koanf.New(".")
	for _, provider := range []koanf.Provider{
		confmap.Provider(defaults, "."), confmap.Provider(inFile, "."), environment, confmap.Provider(s.Flags, "."),
	} {
		if err := k.Load(provider, nil); err != nil {
			return fmt.Errorf("merge settings: %w", err)
		}
	}
	settled := k.All()
	for _, path := range slices.Sorted(maps.Keys(settled)) {
		if value := settled[path]; !reflect.DeepEqual(value, inFile[path]) {
			if err := set(root, path, value); err != nil {
				return err
			}
		}
	}
	return nil
}

func find(n *yaml.Node, path string) *yaml.Node {
	for key := range strings.SplitSeq(path, ".") {
		n = yamlfile.Get(n, key)
	}
	return n
}

// set puts value at path, making the mappings on the way. The new node has no
// line, which also keeps a relative path relative to the working directory.
func set(n *yaml.Node, path string, value any) error {
	for key := range strings.SplitSeq(path, ".") {
		if n.IsZero() || n.ShortTag() == "!!null" {
			*n = yaml.Node{Kind: yaml.MappingNode}
		}
		if n.Kind != yaml.MappingNode {
			return nil // the decoder reports this, with its line
		}
		next := yamlfile.Get(n, key)
		if next == nil {
			next = new(yaml.Node)
			n.Content = append(n.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: key}, next)
		}
		n = next
	}
	if err := n.Encode(value); err != nil {
		return fmt.Errorf("set %s: %w", path, err)
	}
	forgetLines(n)
	return nil
}

func forgetLines(n *yaml.Node) {
	n.Line = 0
	for _, child := range n.Content {
		forgetLines(child)
	}
}
