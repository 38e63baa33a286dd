package cli

import (
	"io"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/admin"
	"github.com/sidehook/sidehook/internal/client"
)

func newDashboardCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "dashboard",
		Short: "Print a link that signs you in to the dashboard",
		Long:  "Print a link that signs you in to the dashboard. It works once, within an hour.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			request := client.Request{Method: http.MethodPost, Path: "/sign-in-links"}
			return call(g, cmd, request, func(w io.Writer, link admin.SignInLink) error { return say(w, "%s", link.URL) })
		},
	}
}
