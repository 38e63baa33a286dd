package rulecase

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/rules"
)

type expectedEvent struct {
	Type       string    `yaml:"type"`
	Key        *string   `yaml:"key"`
	Data       yaml.Node `yaml:"data"`
	Incomplete bool      `yaml:"incomplete"`
}

// Validate checks the shape of an expected event.
func (e *expectedEvent) Validate() error {
	if e.Type == "" || !e.Data.IsZero() && e.Data.Kind != yaml.MappingNode {
		return errors.New("an event needs a type, and its data must be a mapping")
	}
	return nil
}

func (c *testCase) compare(got Report) (failures []string) {
	if unknown := len(got.Unknown) > 0; unknown != c.Unknown {
		failures = append(failures, fmt.Sprintf("unknown is %t, want %t", unknown, c.Unknown))
	}
	var want []expectedEvent
	if c.Events != nil {
		want = *c.Events
	}
	var gotTypes, wantTypes []string
	for _, e := range got.Events {
		gotTypes = append(gotTypes, e.Type)
	}
	for _, e := range want {
		wantTypes = append(wantTypes, e.Type)
	}
	if !slices.Equal(gotTypes, wantTypes) {
		return append(failures, fmt.Sprintf("the events are %v, want %v", gotTypes, wantTypes))
	}
	for i, e := range want {
		for _, difference := range e.compare(got.Events[i]) {
			failures = append(failures, fmt.Sprintf("event %d (%s): %s", i+1, e.Type, difference))
		}
	}
	return failures
}

func (e *expectedEvent) compare(got rules.Event) (differences []string) {
	if e.Key != nil && *e.Key != got.Key {
		differences = append(differences, fmt.Sprintf("key is %q, want %q", got.Key, *e.Key))
	}
	if e.Incomplete != got.Incomplete {
		differences = append(differences, fmt.Sprintf("incomplete is %t, want %t", got.Incomplete, e.Incomplete))
	}
	if e.Data.IsZero() {
		return differences
	}
	have, want := decode(got.Data), decode(toJSON(&e.Data))
	for _, name := range slices.Sorted(maps.Keys(want)) {
		if !reflect.DeepEqual(have[name], want[name]) {
			is, _ := json.Marshal(have[name])
			wanted, _ := json.Marshal(want[name])
			differences = append(differences, fmt.Sprintf("data.%s is %s, want %s", name, is, wanted))
		}
	}
	return differences
}

func decode(object []byte) (fields map[string]any) {
	d := json.NewDecoder(bytes.NewReader(object))
	d.UseNumber()
	_ = d.Decode(&fields) // both sides are known to be objects
	return fields
}
