package braces

import (
	"slices"
	"testing"
)

func TestSplit(t *testing.T) {
	got, err := Split(`a{{ {b: {c: "}}\""}} }}{{d}} e }}`)
	want := []Part{{"a", false}, {` {b: {c: "}}\""}} `, true}, {"d", true}, {" e }}", false}}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	for _, text := range []string{"{{ a }", `{{ "a }}`} {
		if _, err := Split(text); err == nil {
			t.Errorf("%s was accepted", text)
		}
	}
}
