package yamlfile

import (
	"encoding"
	"errors"
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Decode fills the value that into points to from n.
//
// An unknown key or a wrong type is an error. A string keeps its text as typed,
// so 0123 stays "0123", and a lone value stands for a list of one. Fields of
// type yaml.Node are kept as they are. A relative path in a field tagged
// `path:"true"` is resolved against the file's directory. Each value that has
// a method `Validate() error` is validated once it is filled.
func Decode(file string, n *yaml.Node, into any) error {
	return decoder{file}.value(n, reflect.ValueOf(into).Elem(), "")
}

type decoder struct{ file string }

func (d decoder) value(n *yaml.Node, v reflect.Value, path string) error {
	if isNull(n) {
		return nil
	}
	if v.Kind() == reflect.Pointer {
		if v.IsNil() {
			v.Set(reflect.New(v.Type().Elem()))
		}
		return d.value(n, v.Elem(), path)
	}
	if err := d.fill(n, v, path); err != nil {
		return d.locate(n, path, err)
	}
	return d.locate(n, path, validate(v))
}

func (d decoder) fill(n *yaml.Node, v reflect.Value, path string) error {
	switch target := v.Addr().Interface().(type) {
	case *yaml.Node:
		*target = *n
		return nil
	case yaml.Unmarshaler:
		return target.UnmarshalYAML(n)
	case encoding.TextUnmarshaler:
		if n.Kind != yaml.ScalarNode {
			return wrongKind("a single value", n)
		}
		return target.UnmarshalText([]byte(n.Value))
	}
	switch v.Kind() {
	case reflect.Struct:
		return d.structure(n, v, path)
	case reflect.Map:
		return d.mapping(n, v, path)
	case reflect.Slice:
		return d.list(n, v, path)
	case reflect.Interface:
		return n.Decode(v.Addr().Interface())
	}
	return scalar(n, v)
}

func (d decoder) structure(n *yaml.Node, v reflect.Value, path string) error {
	keys := Keys(v.Type())
	if n.Kind != yaml.MappingNode {
		return wrongKind("keys and values ("+strings.Join(names(keys), ", ")+")", n)
	}
	for key, value := range Pairs(n) {
		i := slices.IndexFunc(keys, func(k Key) bool { return k.Name == key.Value })
		switch {
		case i < 0 && n.Style&yaml.FlowStyle != 0 && isNull(value) && value.Value == "" && !strings.Contains(key.Value, ":"):
			// The key is left out: it may be the end of a password.
			return d.locate(key, path, errors.New("inside { }, each key needs a value, and a value with a comma needs quotes"))
		case i < 0:
			return d.locate(key, path, UnknownKey(key.Value, names(keys)))
		}
		isPath := keys[i].Field.Tag.Get("path") == "true"
		if isPath && (strings.Contains(value.Value, "\n") || strings.Contains(value.Value, "-----BEGIN")) {
			// The error from opening it would print a private key.
			return d.locate(value, join(path, key.Value), errors.New("want the path of a file, not the text in it"))
		}
		field := v.FieldByIndex(keys[i].Field.Index)
		if err := d.value(value, field, join(path, key.Value)); err != nil {
			return err
		}
		if isPath && value.Line > 0 {
			d.resolve(field)
		}
	}
	return nil
}

func (d decoder) mapping(n *yaml.Node, v reflect.Value, path string) error {
	if n.Kind != yaml.MappingNode {
		return wrongKind("keys and values", n)
	}
	v.Set(reflect.MakeMap(v.Type()))
	for key, value := range Pairs(n) {
		item := reflect.New(v.Type().Elem()).Elem()
		if err := d.value(value, item, join(path, key.Value)); err != nil {
			return err
		}
		v.SetMapIndex(reflect.ValueOf(key.Value).Convert(v.Type().Key()), item)
	}
	return nil
}

func (d decoder) list(n *yaml.Node, v reflect.Value, path string) error {
	items := Items(n)
	v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
	for i, item := range items {
		if isNull(item) && v.Type().Elem().Kind() != reflect.Interface {
			return d.locate(item, path, errors.New("this list item is empty: fill it in or remove the -"))
		}
		if err := d.value(item, v.Index(i), join(path, strconv.Itoa(i))); err != nil {
			return err
		}
	}
	return nil
}

func scalar(n *yaml.Node, v reflect.Value) error {
	if n.Kind != yaml.ScalarNode {
		return wrongKind("a single value", n)
	}
	text := strings.TrimSpace(n.Value)
	switch {
	case v.Kind() == reflect.String:
		v.SetString(n.Value)
	case v.Kind() == reflect.Bool:
		i := slices.Index([]string{"true", "false", "yes", "no", "on", "off", "1", "0"}, strings.ToLower(text))
		if i < 0 {
			return fmt.Errorf("want true or false, got %q", text)
		}
		v.SetBool(i%2 == 0)
	case v.CanInt():
		i, err := strconv.ParseInt(text, 10, v.Type().Bits())
		if err != nil {
			return fmt.Errorf("want a whole number, got %q", text)
		}
		v.SetInt(i)
	case v.CanUint():
		u, err := strconv.ParseUint(text, 10, v.Type().Bits())
		if err != nil {
			return fmt.Errorf("want a whole number of 0 or more, got %q", text)
		}
		v.SetUint(u)
	default:
		f, err := strconv.ParseFloat(text, 64)
		if err != nil || f-f != 0 { // NaN and the infinities parse too
			return fmt.Errorf("want a number, got %q", text)
		}
		v.SetFloat(f)
	}
	return nil
}

func (d decoder) resolve(v reflect.Value) {
	if v.Kind() == reflect.Slice {
		for i := range v.Len() {
			d.resolve(v.Index(i))
		}
	} else if path := v.String(); path != "" && !filepath.IsAbs(path) {
		v.SetString(filepath.Join(filepath.Dir(d.file), path))
	}
}

func validate(v reflect.Value) error {
	if v.Kind() == reflect.Struct {
		for field, value := range v.Fields() {
			if !inlined(field) || !field.IsExported() {
				continue
			}
			if err := validate(value); err != nil {
				return err
			}
		}
	}
	if validator, ok := v.Addr().Interface().(interface{ Validate() error }); ok {
		return validator.Validate()
	}
	return nil
}

// locate gives err the position of n, or of the key within n that it is about.
func (d decoder) locate(n *yaml.Node, path string, err error) error {
	if err == nil {
		return nil
	}
	if placed, ok := errors.AsType[*Error](err); ok {
		if placed.File != "" || d.file == "" {
			return err
		}
		// It comes from an UnmarshalYAML method, which cannot know the file.
		n, err = &yaml.Node{Line: placed.Line}, placed.Err
	}
	if field, ok := errors.AsType[*fieldError](err); ok {
		n = descend(n, field.key)
		if error(field) == err { //nolint:errorlint // a wrapper's own text must stay
			path, err = join(path, field.key), field.err
		}
	}
	if path == "" {
		return Errorf(d.file, n, "%w", err)
	}
	return Errorf(d.file, n, "%s: %w", path, err)
}

// descend follows a dotted path as far as the file has it.
func descend(n *yaml.Node, path string) *yaml.Node {
	for step := range strings.SplitSeq(path, ".") {
		if next := Get(n, step); next != nil {
			n = next
		} else if i, err := strconv.Atoi(step); err == nil && i >= 0 && i < len(Items(n)) {
			n = Items(n)[i]
		} else {
			break
		}
	}
	return n
}

// UnknownKey describes a key that is not among the known ones.
func UnknownKey(key string, known []string) error {
	if name, _, glued := strings.Cut(key, ":"); glued {
		return fmt.Errorf("put a space after the colon of %q", name) // the rest may be a secret
	}
	if likely := Suggest(key, known); likely != "" {
		return fmt.Errorf("unknown key %q: did you mean %q?", key, likely)
	}
	return fmt.Errorf("unknown key %q: the keys at this level are %s", key, strings.Join(known, ", "))
}

// wrongKind leaves the value out, since it may be a secret.
func wrongKind(want string, n *yaml.Node) error {
	got := map[yaml.Kind]string{
		yaml.ScalarNode: "a single value", yaml.SequenceNode: "a list", yaml.MappingNode: "keys and values",
	}[n.Kind]
	return fmt.Errorf("want %s, got %s", want, got)
}

func names(keys []Key) []string {
	out := make([]string, len(keys))
	for i, key := range keys {
		out[i] = key.Name
	}
	return out
}

func join(path, key string) string {
	if path == "" {
		return key
	}
	return path + "." + key
}
