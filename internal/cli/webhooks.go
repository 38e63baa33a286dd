package cli

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/tidwall/gjson"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/internal/admin"
	"github.com/sidehook/sidehook/internal/client"
)

const noWebhooks = "No webhooks. Add one with `sidehook webhooks create URL`, or in the config file."

func newWebhooksCommand(g *globals) *cobra.Command {
	list := &listing[admin.Webhook]{
		path: "/webhooks", empty: noWebhooks,
		headings: []string{"ID", "NAME", "URL", "EVENTS", "SOURCE", "STATE", "BACKLOG", "SUCCESS"},
		row: func(h admin.Webhook) []any {
			events := shorten(cmp.Or(strings.Join(h.Events, ","), "*"), 40)
			return []any{h.ID, dash(h.Name), shorten(h.URL, 50), events, h.Source, webhookState(h.Info), backlogText(h.Stats), successRate(h.Stats)}
		},
	}
	formats := &listing[admin.Format]{path: "/formats", row: func(f admin.Format) []any { return []any{f.Name} }}
	show := onWebhook(g, "show ID", "Show a webhook's settings and figures", func(cmd *cobra.Command, id string) error {
		return call(g, cmd, client.Request{Path: client.Path("webhooks", id)}, showWebhook)
	})
	show.Aliases = []string{"get"}
	stats := onWebhook(g, "stats ID", "Show a webhook's totals, success rate, latency and backlog", func(cmd *cobra.Command, id string) error {
		return call(g, cmd, client.Request{Path: client.Path("webhooks", id, "stats")}, showStats)
	})
	cmd := &cobra.Command{Use: "webhooks", Short: "Manage the running server's webhooks"}
	cmd.AddCommand(
		list.command(g, "list", "List webhooks"), formats.command(g, "formats", "List the formats that a webhook can use"),
		show, stats, newWebhookDeliveriesCommand(g),
		newWebhookCreateCommand(g), newWebhookUpdateCommand(g), newWebhookDeleteCommand(g),
		newWebhookTestCommand(g), newPauseCommand(g), newResumeCommand(g), newRotateCommand(g), newSecretCommand(g),
		newWebhookReplayCommand(g), newSkipCommand(g), newAdoptCommand(g),
	)
	return cmd
}

func completeWebhooks(g *globals) cobra.CompletionFunc {
	return completeFrom(g, "/webhooks", func(h admin.Webhook) (string, string) { return h.ID, strings.TrimSpace(h.Name + " " + h.URL) })
}

func onWebhook(g *globals, use, short string, run func(cmd *cobra.Command, id string) error) *cobra.Command {
	return onID(use, short, completeWebhooks(g), run)
}

func newWebhookDeliveriesCommand(g *globals) *cobra.Command {
	list := deliveryListing()
	cmd := onWebhook(g, "deliveries ID", "List a webhook's deliveries, newest first", func(cmd *cobra.Command, id string) error {
		list.path = client.Path("webhooks", id, "deliveries")
		return list.run(g, cmd)
	})
	addDeliveryFilters(g, cmd, list)
	return cmd
}

func newWebhookDeleteCommand(g *globals) *cobra.Command {
	var skip bool
	cmd := onWebhook(g, "delete ID", "Delete a webhook that was made through the API", func(cmd *cobra.Command, id string) error {
		c, err := g.client()
		if err != nil {
			return err
		}
		query := url.Values{"skip_backlog": {strconv.FormatBool(skip)}}
		if err := c.Do(cmd.Context(), client.Request{Method: http.MethodDelete, Path: client.Path("webhooks", id), Query: query}, nil); err != nil {
			return err
		}
		return present(g, cmd, map[string]string{"deleted": id}, func(w io.Writer, _ map[string]string) error { return say(w, "Deleted %s.", id) })
	})
	cmd.Flags().BoolVar(&skip, "skip-backlog", false, "delete it even if deliveries are waiting, and mark them as skipped")
	return cmd
}

func webhookName(h deliver.Info) string { return cmp.Or(h.Name, h.ID) }

func webhookState(h deliver.Info) string {
	switch {
	case h.Paused != nil:
		return "paused"
	case h.Failures > 0:
		return "failing"
	}
	return "active"
}

func pauseText(p *deliver.Pause) string {
	if p == nil {
		return ""
	}
	end := "waits for `sidehook webhooks resume`"
	if p.Auto {
		end = "resumes when a probe succeeds"
	}
	return fmt.Sprintf("since %s: %s; %s", clock(p.Since), cmp.Or(p.Reason, "by the "+p.By), end)
}

func backlogText(s admin.Stats) string {
	if s.Backlog == 0 {
		return "0"
	}
	return fmt.Sprintf("%d (oldest %s)", s.Backlog, roughly(s.BacklogAge))
}

// successRate rounds down, so that only a clean record reads 100%.
func successRate(s admin.Stats) string {
	if s.SuccessRate == nil {
		return "-"
	}
	return fmt.Sprintf("%g%%", math.Floor(*s.SuccessRate*1000)/10)
}

func latency(s admin.Stats) string {
	if s.Attempts == 0 {
		return "-"
	}
	return roughly(s.Latency)
}

func showWebhook(w io.Writer, h admin.Webhook) error {
	pairs := []string{"ID", h.ID, "Source", h.Source, "State", webhookState(h.Info), "Paused", pauseText(h.Paused),
		"Created", clock(h.Created), "Public key", h.PublicKey, "Old secret signs until", clock(h.RotatingUntil)}
	for _, warning := range h.Warnings {
		pairs = append(pairs, "Warning", warning)
	}
	if err := details(w, pairs...); err != nil {
		return err
	}
	fmt.Fprintln(w)
	settings, err := client.JSON(h.Webhook)
	if err != nil {
		return err
	}
	pairs = nil
	for key, value := range gjson.ParseBytes(settings).ForEach {
		pairs = append(pairs, key.Str, value.String())
	}
	if err := details(w, pairs...); err != nil {
		return err
	}
	fmt.Fprintln(w)
	return showStats(w, h.Stats)
}

func showStats(w io.Writer, s admin.Stats) error {
	return details(w,
		"Deliveries", fmt.Sprintf("%d: %d success, %d failed, %d pending, %d retrying, %d merged, %d skipped",
			s.Total, s.Success, s.Failed, s.Pending, s.Retrying, s.Merged, s.Skipped),
		"Attempts", fmt.Sprintf("%d: %d failed, %d of them in a row now", s.Attempts, s.Failures, s.FailuresInRow),
		"Success rate", successRate(s), "Mean latency", latency(s), "Backlog", backlogText(s),
		"Last success", clock(s.LastSuccess), "Last failure", clock(s.LastFailure))
}
