package rules_test

import (
	"path/filepath"
	"testing"

	"github.com/sidehook/sidehook/internal/rulecase"
	"github.com/sidehook/sidehook/rules"
)

// TestCases runs each file of testdata, as `sidehook rules test` would.
func TestCases(t *testing.T) {
	paths, err := filepath.Glob("testdata/*.yaml")
	if err != nil || len(paths) == 0 {
		t.Fatal("no case files:", err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			file, err := rulecase.Read(path, rules.Options{HasCredentials: true, Explain: true})
			if err != nil {
				t.Fatal(err)
			}
			for _, report := range file.Run(t.Context()) {
				for _, failure := range report.Failures {
					t.Errorf("%s:%d: %s: %s\n%+v", path, report.Line, report.Name, failure, report.Steps)
				}
			}
		})
	}
}

func TestPresetsLoad(t *testing.T) {
	for _, preset := range rules.Presets() {
		for _, credentials := range []bool{false, true} {
			opts := rules.Options{HasCredentials: credentials, Explain: credentials}
			named, err := rules.Parse("config.yaml", []byte("presets: "+preset.Name), opts)
			if err != nil {
				t.Fatal(err)
			}
			printed, err := rules.Parse("printed.yaml", []byte(preset.Source), opts)
			if err != nil {
				t.Fatal(err)
			}
			if n := len(named.Rules()); n == 0 || n != len(printed.Rules()) || preset.Description == "" {
				t.Errorf("%s has %d rules, %d as a file, and the description %q", preset.Name, n, len(printed.Rules()), preset.Description)
			}
		}
	}
}
