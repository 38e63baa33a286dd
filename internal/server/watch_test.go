package server

import (
	"os"
	"path/filepath"
	"testing"
)

func TestWatcherWaitsForAFileToStandStill(t *testing.T) {
	path := filepath.Join(t.TempDir(), "config.yaml")
	w := watch(path)
	look := func(when string, want bool) {
		t.Helper()
		if got := w.changed(); got != want {
			t.Fatalf("%s: changed() = %v", when, got)
		}
	}
	look("while missing", false)
	for _, text := range []string{"half", "half, and the rest"} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		look("while being written", false)
	}
	look("once still", true)
	w.mark()
	look("once loaded", false)
}
