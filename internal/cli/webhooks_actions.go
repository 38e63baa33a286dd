package cli

import (
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/internal/admin"
	"github.com/sidehook/sidehook/internal/client"
)

func webhookAction(id, action string, body any) client.Request {
	return client.Request{Method: http.MethodPost, Path: client.Path("webhooks", id, action), Body: body}
}

func newWebhookTestCommand(g *globals) *cobra.Command {
	return onWebhook(g, "test ID", "Send a test event now, and fail unless the receiver accepts it", func(cmd *cobra.Command, id string) error {
		result, err := fetch[deliver.TestResult](g, cmd, webhookAction(id, "test", nil))
		if err != nil {
			return err
		}
		err = present(g, cmd, result, func(w io.Writer, r deliver.TestResult) error {
			err := details(w, "Result", reply(r.Status, r.Error), "Took", roughly(r.Duration.Std()))
			block(w, "Request", r.RequestBody)
			block(w, "Response", r.ResponseBody)
			return err
		})
		if err == nil && !result.OK {
			return errors.New("the test failed: " + plain(reply(result.Status, result.Error)))
		}
		return err
	})
}

func newPauseCommand(g *globals) *cobra.Command {
	var reason string
	cmd := onWebhook(g, "pause ID", "Stop sending to a webhook, and keep its events waiting", func(cmd *cobra.Command, id string) error {
		return call(g, cmd, webhookAction(id, "pause", map[string]string{"reason": reason}), func(w io.Writer, h deliver.Info) error {
			return say(w, "Paused %s. Its events wait until you resume it.", webhookName(h))
		})
	})
	cmd.Flags().StringVar(&reason, "reason", "", "a `note` for whoever finds it paused")
	return cmd
}

func newResumeCommand(g *globals) *cobra.Command {
	var skip bool
	cmd := onWebhook(g, "resume ID", "Send to a paused webhook again", func(cmd *cobra.Command, id string) error {
		return call(g, cmd, webhookAction(id, "resume", map[string]bool{"skip_backlog": skip}), func(w io.Writer, h deliver.Info) error {
			return say(w, "Resumed %s.", webhookName(h))
		})
	})
	cmd.Flags().BoolVar(&skip, "skip-backlog", false, "mark the waiting deliveries as skipped instead of sending them")
	return cmd
}

func newRotateCommand(g *globals) *cobra.Command {
	var secret, overlap string
	cmd := onWebhook(g, "rotate-secret ID", "Give a webhook a new secret, and print it", func(cmd *cobra.Command, id string) error {
		body := struct {
			Secret  string `json:"secret,omitempty"`
			Overlap string `json:"overlap,omitempty"`
		}{secret, overlap}
		return call(g, cmd, webhookAction(id, "rotate-secret", body), showSecret)
	})
	cmd.Flags().StringVar(&secret, "secret", "", "the new `secret` (default: a generated one)")
	cmd.Flags().StringVar(&overlap, "overlap", "", "how long the old secret signs too, as a `duration`, or 0 (default 24h where the format allows two signatures)")
	return cmd
}

func newSecretCommand(g *globals) *cobra.Command {
	return onWebhook(g, "secret ID", "Print, once, the secret generated for a webhook in the config file", func(cmd *cobra.Command, id string) error {
		return call(g, cmd, webhookAction(id, "reveal-secret", nil), showSecret)
	})
}

func showSecret(w io.Writer, h deliver.Info) error {
	if err := details(w, "ID", h.ID, "Secret", h.Secret, "Public key", h.PublicKey, "Old secret signs until", clock(h.RotatingUntil)); err != nil {
		return err
	}
	_, err := fmt.Fprintln(w, "\nCopy the secret now. It is not shown again.")
	return err
}

func showAffected(verb string) func(io.Writer, admin.Affected) error {
	return func(w io.Writer, a admin.Affected) error { return say(w, "%s %s.", verb, deliveryCount(a.Deliveries)) }
}

func newWebhookReplayCommand(g *globals) *cobra.Command {
	var body struct {
		Since string   `json:"since"`
		Until string   `json:"until,omitempty"`
		Types []string `json:"types,omitempty"`
	}
	cmd := onWebhook(g, "replay ID --since TIME", "Send stored events to a webhook, also those from before it existed", func(cmd *cobra.Command, id string) error {
		if body.Since == "" {
			return errors.New("say how far back to go, as in --since 24h")
		}
		return call(g, cmd, webhookAction(id, "replay", body), showAffected("Queued"))
	})
	cmd.Example = "  sidehook webhooks replay search --since 7d --type 'content.*'"
	cmd.Flags().StringVar(&body.Since, "since", "", "from this `time`: RFC 3339, a date in UTC, or an age such as 2h")
	cmd.Flags().StringVar(&body.Until, "until", "", "before this `time`")
	cmd.Flags().StringSliceVar(&body.Types, "type", nil, "only these types or `patterns`")
	completeFlag(cmd, "type", completeTypes(g))
	return cmd
}

func newSkipCommand(g *globals) *cobra.Command {
	return onWebhook(g, "skip ID", "Mark the backlog of a webhook, or of a removed one, as skipped", func(cmd *cobra.Command, id string) error {
		return call(g, cmd, webhookAction(id, "skip", nil), showAffected("Skipped"))
	})
}

func newAdoptCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use: "adopt ID REMOVED", Short: "Give a webhook the backlog of one that was removed or renamed",
		Args: exactly(2), ValidArgsFunction: completeWebhooks(g),
		RunE: func(cmd *cobra.Command, args []string) error {
			return call(g, cmd, webhookAction(args[0], "adopt", map[string]string{"from": args[1]}), showAffected("Moved"))
		},
	}
}
