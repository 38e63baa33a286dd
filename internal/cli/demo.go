package cli

import (
	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/demo"
	"github.com/sidehook/sidehook/internal/server"
)

func newDemoCommand(*globals) *cobra.Command {
	var once bool
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Try sidehook on a small built-in CMS, with no set-up",
		Long: "Start a small CMS, sidehook in front of it and a receiver, all on free loopback ports.\n" +
			"Make a few edits, print the verified webhooks, and stay up. Nothing is kept afterwards.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return demo.Run(cmd.Context(), demo.Options{
				Server: server.Options{Version: currentVersion(), Log: cmd.ErrOrStderr()},
				Out:    cmd.OutOrStdout(), Once: once,
			})
		},
	}
	cmd.Flags().BoolVar(&once, "once", false, "stop after the demo's own edits")
	return cmd
}
