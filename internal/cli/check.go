package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/server"
)

func init() { register(newCheckCommand) }

type checkReport struct {
	Rules    int      `json:"rules"`
	Webhooks int      `json:"webhooks"`
	Warnings []string `json:"warnings"`
}

func newCheckCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Check the config and compile its rules",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := server.Check(cmd.Context(), g.source())
			if err != nil {
				return err
			}
			report := checkReport{Rules: len(cfg.RuleSet.Rules()), Webhooks: len(cfg.Deliver.Webhooks), Warnings: append([]string{}, cfg.Warnings()...)}
			if g.json {
				return printJSON(cmd.OutOrStdout(), report)
			}
			for _, warning := range report.Warnings {
				fmt.Fprintln(cmd.OutOrStdout(), "warning:", plain(warning))
			}
			fmt.Fprintf(cmd.OutOrStdout(), "The config is valid. Rules: %d. Webhooks: %d.\n", report.Rules, report.Webhooks)
			return nil
		},
	}
	return cmd
}
