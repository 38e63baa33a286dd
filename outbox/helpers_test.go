package outbox

import (
	"encoding/json"
	"errors"
	"reflect"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/sidehook/sidehook/internal/units"
)

// A failer is a testing.T or a rapid.T.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must(t failer, err error) {
	if err != nil {
		t.Helper()
		t.Fatalf("%v", err)
	}
}

func fails(t failer, err, want error, text string) {
	t.Helper()
	if !errors.Is(err, want) || !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v, want %v with %q", err, want, text)
	}
}

func same[T any](t failer, what string, got, want T) {
	if reflect.DeepEqual(got, want) { // far quicker, which the model test feels
		return
	}
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" {
		t.Fatalf("%s (-want +got):\n%s", what, diff)
	}
}

// The race detector makes Badger's large buffers five times as slow, so .ci/run
// also runs this package without it.
func underRaceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// sequential marks a long test that does one thing at a time.
func sequential(t *testing.T) {
	if underRaceDetector() {
		t.Skip("it has no races to find: run it without -race")
	}
}

func duration(d time.Duration) units.Duration { return units.Duration(d) }

// states sets one key, or forgets it if value is empty.
func states(key, value string) map[string]json.RawMessage {
	if value == "" {
		return map[string]json.RawMessage{key: nil}
	}
	return map[string]json.RawMessage{key: []byte(value)}
}

// ready closes o with the test, and routes each event to the webhook that its
// type names.
func ready(t testing.TB, o *Outbox) *Outbox {
	t.Cleanup(func() { must(t, o.Close()) })
	o.SetRouter(func(e *Event) []Route { return []Route{{Webhook: e.Type}} })
	return o
}

func start(t testing.TB, dir string, config Config, opts Options) *Outbox {
	t.Helper()
	o, err := Open(dir, config, opts)
	must(t, err)
	return ready(t, o)
}

func bulk(webhook string, count, size int) Commit {
	return Commit{Events: slices.Repeat([]Event{{Type: webhook, Key: "k", Origin: OriginManual, Data: []byte(`"` + strings.Repeat("x", size) + `"`)}}, count)}
}

func commit(t testing.TB, o *Outbox, c Commit) []string {
	t.Helper()
	receipt, err := o.Commit(t.Context(), c)
	must(t, err)
	return receipt.IDs
}

// drain settles count deliveries and returns their events' ids.
func drain(t testing.TB, o *Outbox, webhook string, count int, status Status) (ids []string) {
	t.Helper()
	for len(ids) < count {
		work, err := o.Claim(t.Context(), webhook, min(count-len(ids), 500))
		must(t, err)
		var outcomes []Outcome
		for _, w := range work {
			ids = append(ids, w.Event.ID)
			outcomes = append(outcomes, Outcome{Delivery: w.Delivery.ID, Status: status, Attempt: &Attempt{RequestBody: "{" + string(w.Event.Data) + "}"}})
		}
		must(t, o.Settle(t.Context(), outcomes...))
	}
	return ids
}

func stored(t testing.TB, o *Outbox, id string) bool {
	t.Helper()
	_, err := o.Event(t.Context(), id)
	if !errors.Is(err, ErrNotFound) {
		must(t, err)
	}
	return err == nil
}
