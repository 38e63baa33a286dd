package rules_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/internal/rulecase"
	"github.com/sidehook/sidehook/rules"
)

var yamlBlock = regexp.MustCompile("(?s)```yaml\n(.*?)```")

func examplesIn(t *testing.T, page string) (blocks []string) {
	text, err := os.ReadFile(filepath.Join("../docs", page))
	if err != nil {
		t.Fatal(err)
	}
	for _, match := range yamlBlock.FindAllStringSubmatch(string(text), -1) {
		blocks = append(blocks, match[1])
	}
	return blocks
}

func TestTheDocsExamplesCompile(t *testing.T) {
	nested := func(block string) string { return strings.ReplaceAll("\n"+block, "\n", "\n    ") }
	for _, page := range []string{"rules.md", "polls.md", "presets/rest.md"} {
		for _, block := range examplesIn(t, page) {
			text := strings.TrimPrefix(block, "poll: {interval: 1m}\n")
			switch first, _, _ := strings.Cut(block, ":"); first {
			case "- name":
				text = "rules:\n" + block
			case "before":
				text = "rules:\n  - name: r\n    match: {}\n    emit: {type: a}" + nested(block)
			case "key":
				text = "rules:\n  - name: r\n    match: {}" + nested(block)
			case "trash":
				text = "define:" + nested(block)
			}
			if _, err := rules.Parse(page, []byte(text), rules.Options{}); err != nil {
				t.Errorf("%v, in\n%s", err, text)
			}
		}
	}
}

func TestTheWalkThroughPasses(t *testing.T) {
	path := filepath.Join(t.TempDir(), "cases.yaml")
	if err := os.WriteFile(path, []byte(strings.Join(examplesIn(t, "writing-rules.md"), "")), 0o600); err != nil {
		t.Fatal(err)
	}
	file, err := rulecase.Read(path, rules.Options{})
	if err != nil {
		t.Fatal(err)
	}
	for _, report := range file.Run(t.Context()) {
		if report.Failures != nil {
			t.Errorf("%+v", report)
		}
	}
}
