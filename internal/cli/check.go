package cli

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/server"
)

type checkReport struct {
	Rules    int           `json:"rules"`
	Webhooks int           `json:"webhooks"`
	Warnings []string      `json:"warnings"`
	Probes   []probeResult `json:"probes,omitempty"`
}

func newCheckCommand(g *globals) *cobra.Command {
	var probe bool
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Check the config and compile its rules",
		Long:  "Check the config and compile its rules. It uses no network without --probe, and can run beside a server.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := server.Check(cmd.Context(), g.source())
			if err != nil {
				return err
			}
			report := checkReport{Rules: len(cfg.RuleSet.Rules()), Webhooks: len(cfg.Deliver.Webhooks), Warnings: append([]string{}, cfg.Warnings()...)}
			if probe {
				report.Probes = probeUpstream(cmd.Context(), cfg)
			}
			if g.json {
				err = printJSON(cmd.OutOrStdout(), report)
			} else {
				err = report.print(cmd.OutOrStdout())
			}
			if slices.ContainsFunc(report.Probes, func(p probeResult) bool { return !p.OK }) {
				return errors.New("a probe of the upstream failed")
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&probe, "probe", false, "also try the upstream and the look-up credentials")
	return cmd
}

func (r checkReport) print(w io.Writer) error {
	for _, warning := range r.Warnings {
		fmt.Fprintln(w, "warning:", plain(warning))
	}
	fmt.Fprintf(w, "The config is valid. Rules: %d. Webhooks: %d.\n", r.Rules, r.Webhooks)
	probes := newTable(w)
	for _, p := range r.Probes {
		verdict := "FAILED"
		if p.OK {
			verdict = "ok"
		}
		probes.row(verdict, p.Check, p.Detail)
	}
	return probes.flush()
}
