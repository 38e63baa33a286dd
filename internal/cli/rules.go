package cli

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/yamlfile"
	"github.com/sidehook/sidehook/rules"
)

func newRulesCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{Use: "rules", Short: "List and test rules, and print presets"}
	cmd.AddCommand(newRulesListCommand(g), newRulesTestCommand(g), newRulesPresetsCommand(g), newRulesShowCommand(g))
	return cmd
}

// A ruleSource is the rules that a command works on: those its flags name, or
// else the config's.
type ruleSource struct {
	*globals
	files, presets []string
}

func newRuleSource(g *globals, cmd *cobra.Command) *ruleSource {
	s := &ruleSource{globals: g}
	cmd.Flags().StringArrayVar(&s.files, "rules", nil, "rule `file` to use in place of the config; may be repeated")
	cmd.Flags().StringSliceVar(&s.presets, "preset", nil, "`name` of a preset to use in place of the config; may be repeated")
	return s
}

// offlineOptions are for rules that have no config around them.
var offlineOptions = rules.Options{HasCredentials: true, Explain: true}

func (s *ruleSource) load() (*rules.Set, error) {
	if s.files == nil && s.presets == nil {
		if s.source().File == "" {
			return nil, errors.New("there are no rules: name them with --config, --rules or --preset")
		}
		cfg, err := s.loadConfig()
		if err != nil {
			return nil, err
		}
		return cfg.CompileRules(true)
	}
	named := rules.Document{File: "--preset", Root: presetsNode(s.presets)}
	docs := []rules.Document{named}
	for _, file := range s.files {
		root, err := yamlfile.Read(file)
		if err != nil {
			return nil, err
		}
		docs = append(docs, rules.Document{File: file, Root: root})
	}
	set, err := rules.Load(docs, offlineOptions)
	if err == nil && len(set.Rules()) == 0 {
		err = fmt.Errorf("there are no rules in %s", strings.Join(s.files, ", "))
	}
	return set, err
}

func presetsNode(names []string) *yaml.Node {
	list := &yaml.Node{Kind: yaml.SequenceNode}
	for _, name := range names {
		list.Content = append(list.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: name})
	}
	return &yaml.Node{Kind: yaml.MappingNode, Content: []*yaml.Node{{Kind: yaml.ScalarNode, Value: "presets"}, list}}
}

func newRulesListCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the rules in force, with their routes and event types", Args: cobra.NoArgs}
	source := newRuleSource(g, cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		set, err := source.load()
		if err != nil {
			return err
		}
		if g.json {
			return printJSON(cmd.OutOrStdout(), set.Rules())
		}
		t := newTable(cmd.OutOrStdout(), "RULE", "ROUTE", "EVENTS", "DESCRIPTION")
		for _, info := range set.Rules() {
			t.row(info.Name, shortened(info.Route, 50), typeSummary(info.Types), info.Description)
		}
		return t.flush()
	}
	return cmd
}

func shortened(text string, limit int) string {
	if runes := []rune(text); len(runes) > limit {
		return string(runes[:limit-3]) + "..."
	}
	return text
}

func typeSummary(types []rules.EventType) string {
	const most = 2
	var names []string
	for _, t := range types[:min(most, len(types))] {
		names = append(names, t.Type)
	}
	if len(types) > most {
		names = append(names, fmt.Sprintf("+%d", len(types)-most))
	}
	return strings.Join(names, " ")
}

func newRulesPresetsCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use: "presets", Short: "List the built-in presets", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if g.json {
				return printJSON(cmd.OutOrStdout(), rules.Presets())
			}
			t := newTable(cmd.OutOrStdout(), "PRESET", "DESCRIPTION")
			for _, preset := range rules.Presets() {
				t.row(preset.Name, preset.Description)
			}
			return t.flush()
		},
	}
}

func newRulesShowCommand(g *globals) *cobra.Command {
	var names []string
	for _, preset := range rules.Presets() {
		names = append(names, preset.Name)
	}
	return &cobra.Command{
		Use: "show PRESET", Short: "Print a preset, which also works as a rule file", Args: cobra.ExactArgs(1), ValidArgs: names,
		RunE: func(cmd *cobra.Command, args []string) error {
			i := slices.IndexFunc(names, func(name string) bool { return strings.EqualFold(name, args[0]) })
			if i < 0 {
				return fmt.Errorf("there is no preset %q: choose from %s", args[0], strings.Join(names, ", "))
			}
			preset := rules.Presets()[i]
			if g.json {
				return printJSON(cmd.OutOrStdout(), map[string]string{"name": preset.Name, "source": preset.Source})
			}
			_, err := io.WriteString(cmd.OutOrStdout(), preset.Source)
			return err
		},
	}
}
