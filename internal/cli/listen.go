package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/receiver"
)

func newListenCommand(g *globals) *cobra.Command {
	var address, secret string
	cmd := &cobra.Command{
		Use:   "listen",
		Short: "Run a local receiver that verifies and prints webhooks",
		Long: "Run a local receiver that verifies and prints webhooks, in any built-in format.\n" +
			"To let the server reach it, set delivery.allow_http and add 127.0.0.0/8 to\n" +
			"delivery.allow_networks.",
		Example: "  sidehook listen --listen 127.0.0.1:9000 --secret whsec_...",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			listener, err := net.Listen("tcp", address)
			if err != nil {
				return err
			}
			secret = cmp.Or(secret, os.Getenv("WEBHOOK_SECRET"))
			fmt.Fprintf(cmd.ErrOrStderr(), "Listening on http://%s/\n", listener.Addr())
			if secret == "" {
				fmt.Fprintln(cmd.ErrOrStderr(), "No --secret given: signatures are not checked.")
			}
			report := func(r receiver.Request) { fmt.Fprintln(cmd.OutOrStdout(), r) }
			if g.json {
				report = func(r receiver.Request) {
					line, _ := json.Marshal(r) // its body has been checked
					fmt.Fprintln(cmd.OutOrStdout(), plain(string(line)))
				}
			}
			server := &http.Server{Handler: receiver.New(secret, report), ReadTimeout: time.Minute}
			defer context.AfterFunc(cmd.Context(), func() { server.Close() })()
			if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
				return err
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&address, "listen", "127.0.0.1:9000", "`address` to listen on")
	cmd.Flags().StringVar(&secret, "secret", "", "the webhook's `secret`, or its whpk_ public key (default $WEBHOOK_SECRET)")
	return cmd
}
