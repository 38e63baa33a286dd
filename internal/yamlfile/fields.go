package yamlfile

import (
	"reflect"
	"strings"
)

// A Key is a struct field as a YAML file names it.
type Key struct {
	Name  string
	Field reflect.StructField // Index leads from the outer struct, through inlined ones
	Owner reflect.Type        // the struct that declares the field
}

// Keys lists the keys of a struct type in order, those of inlined structs included.
func Keys(t reflect.Type) []Key {
	var keys []Key
	for field := range t.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("yaml"), ",")
		switch {
		case inlined(field):
			for _, key := range Keys(field.Type) {
				key.Field.Index = append([]int{field.Index[0]}, key.Field.Index...)
				keys = append(keys, key)
			}
		case !field.IsExported() || name == "-":
		case name == "":
			keys = append(keys, Key{strings.ToLower(field.Name), field, t})
		default:
			keys = append(keys, Key{name, field, t})
		}
	}
	return keys
}

func inlined(field reflect.StructField) bool {
	return field.Type.Kind() == reflect.Struct && strings.Contains(field.Tag.Get("yaml"), ",inline")
}
