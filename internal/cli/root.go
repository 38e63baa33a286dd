// Package cli is sidehook's command line, with a file per command.
package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/config"
)

// Run runs the command that args name. Its error is safe to print.
func Run(ctx context.Context, args []string) error {
	root := newRootCommand()
	root.SetArgs(args)
	if err := root.ExecuteContext(ctx); err != nil {
		return errors.New(plainLines(err.Error()))
	}
	return nil
}

func newRootCommand() *cobra.Command {
	g := new(globals)
	root := &cobra.Command{
		Use:   "sidehook",
		Short: "Signed webhooks for a CMS that you cannot change",
		Long: "sidehook sits in front of a CMS, turns the writes it sees into events, and delivers them\n" +
			"as signed webhooks. Try `sidehook demo`, then `sidehook init` for your own site.",
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w: see `%s --help`", err, cmd.CommandPath())
	})
	flags := root.PersistentFlags()
	flags.StringVarP(&g.configFile, "config", "c", "", "config `file` (default $SIDEHOOK_CONFIG, ./config.yaml or /etc/sidehook/config.yaml)")
	flags.BoolVar(&g.json, "json", false, "print JSON, for scripts")
	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	group("Setting up and running:",
		newDemoCommand(g), newInitCommand(g), newCheckCommand(g), newServeCommand(g),
		newListenCommand(g), newEnvoyCommand(g), newRestoreCommand(g))
	group("Writing rules:", newLearnCommand(g), newRulesCommand(g))
	group("With the server running:",
		newStatusCommand(g), newDashboardCommand(g), newEmitCommand(g), newTailCommand(g),
		newEventsCommand(g), newWebhooksCommand(g), newDeliveriesCommand(g), newBackupCommand(g))
	root.AddCommand(newVersionCommand(g))
	refuseUnknownSubcommands(root)
	return root
}

// refuseUnknownSubcommands makes `webhooks puase` fail. Cobra would print the
// help and exit 0.
func refuseUnknownSubcommands(parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		refuseUnknownSubcommands(cmd)
		if cmd.Runnable() {
			continue
		}
		cmd.SuggestionsMinimumDistance = 2
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return cmd.Help()
			}
			hint := fmt.Sprintf("see `%s --help`", cmd.CommandPath())
			if likely := cmd.SuggestionsFor(args[0]); len(likely) > 0 {
				hint = "did you mean " + strings.Join(likely, " or ") + "?"
			}
			return fmt.Errorf("unknown command %q: %s", args[0], hint)
		}
	}
}

// globals holds the flags that every command takes.
type globals struct {
	configFile string
	json       bool
}

func (g *globals) source() config.Source {
	return config.Source{File: config.Find(g.configFile)}
}

// loadConfig reads and checks the whole config.
func (g *globals) loadConfig() (*config.Config, error) { return g.source().Load() }

// admin tells where the running server's admin port is, and its token.
func (g *globals) admin() (baseURL, token string, err error) {
	cfg, err := g.source().LoadLocal()
	if err != nil {
		return "", "", err
	}
	token, err = cfg.AdminToken()
	return cfg.AdminURL(), token, err
}
