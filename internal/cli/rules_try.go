package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"sync"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/har"
	"github.com/sidehook/sidehook/internal/rulecase"
	"github.com/sidehook/sidehook/rules"
)

type testedFile struct {
	File      string            `json:"file"`
	Exchanges []rulecase.Report `json:"exchanges"`
	recording bool
}

func newRulesTestCommand(g *globals) *cobra.Command {
	var all bool
	cmd := &cobra.Command{
		Use:   "test FILE...",
		Short: "Run rules offline on HAR recordings or case files",
		Long: "Run rules on a browser's HAR export, or on YAML case files with expected events, and say for\n" +
			"each exchange which rule fired or which condition failed. Nothing is sent to the CMS.",
		Example: "  sidehook rules test session.har\n  sidehook rules test --rules cms.yaml cases.yaml",
		Args:    cobra.MinimumNArgs(1),
	}
	cmd.Flags().BoolVar(&all, "all", false, "also list a recording's page views that no rule is about")
	load := sync.OnceValues(newRuleSource(g, cmd).load)
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		var files []testedFile
		for _, path := range paths {
			file, err := testFile(cmd.Context(), path, load)
			if err != nil {
				return err
			}
			files = append(files, file)
		}
		exchanges, events, failed := tally(files)
		if g.json {
			if err := printJSON(cmd.OutOrStdout(), files); err != nil {
				return err
			}
		} else {
			printTested(cmd.OutOrStdout(), files, all)
			fmt.Fprintf(cmd.OutOrStdout(), "Exchanges: %d. Events: %d.\n", exchanges, events)
		}
		if failed > 0 {
			return fmt.Errorf("cases that failed: %d", failed)
		}
		return nil
	}
	return cmd
}

func testFile(ctx context.Context, path string, load func() (*rules.Set, error)) (testedFile, error) {
	tested := testedFile{File: path}
	if extension := strings.ToLower(filepath.Ext(path)); extension != ".yaml" && extension != ".yml" {
		entries, err := har.Read(path)
		if err != nil {
			return tested, fmt.Errorf("%w (a case file's name ends in .yaml)", err)
		}
		set, err := load()
		if err == nil {
			tested.Exchanges, tested.recording = rulecase.Replay(ctx, set, entries), true
		}
		return tested, err
	}
	file, err := rulecase.Read(path, offlineOptions)
	if err == nil && file.Rules == nil {
		file.Rules, err = load()
	}
	if err == nil {
		tested.Exchanges = file.Run(ctx)
	}
	return tested, err
}

func tally(files []testedFile) (exchanges, events, failed int) {
	for _, file := range files {
		for _, r := range file.Exchanges {
			exchanges, events, failed = exchanges+1, events+len(r.Events), failed+min(len(r.Failures), 1)
		}
	}
	return exchanges, events, failed
}

func printTested(w io.Writer, files []testedFile, all bool) {
	for _, file := range files {
		for _, r := range file.Exchanges {
			title := fmt.Sprintf("%s %s -> %d", r.Method, r.Path, r.Status)
			isView := r.Method == http.MethodGet || r.Method == http.MethodHead || r.Method == http.MethodOptions
			switch {
			case !file.recording && r.Failures == nil:
				title = fmt.Sprintf("ok   %s:%d: %s", file.File, r.Line, cmp.Or(r.Name, title))
			case !file.recording:
				title = fmt.Sprintf("FAIL %s:%d: %s", file.File, r.Line, cmp.Or(r.Name, title))
			case isView && len(r.Steps) == 0 && !all:
				continue
			}
			fmt.Fprintln(w, plain(title))
			for _, line := range explainReport(r) {
				fmt.Fprintln(w, "    ", plain(line))
			}
		}
	}
}

func explainReport(r rulecase.Report) (lines []string) {
	if len(r.Steps) == 0 {
		lines = append(lines, "no rule matches")
	}
	for _, step := range r.Steps {
		lines = append(lines, strings.TrimSuffix(fmt.Sprintf("%s: %s: %s", step.Rule, step.Outcome, step.Reason), ": "))
		if step.Values != "" {
			lines = append(lines, "  where "+step.Values)
		}
		if step.Error != "" && step.Error != step.Reason {
			lines = append(lines, "  fault: "+step.Error)
		}
		for _, event := range r.Events {
			if event.Rule != step.Rule {
				continue
			}
			lines = append(lines, "  "+strings.TrimSpace(event.Type+" "+event.Key)+" "+shortened(string(event.Data), 300))
			if event.Dropped != nil {
				lines = append(lines, "    dropped as secret: "+strings.Join(event.Dropped, ", "))
			}
		}
	}
	for _, failure := range r.Failures {
		lines = append(lines, "but "+failure)
	}
	return lines
}
