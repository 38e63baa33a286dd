package cli

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/admin"
	"github.com/sidehook/sidehook/internal/client"
	"github.com/sidehook/sidehook/internal/learn"
	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/outbox"
)

func newStatusCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show the running server's health, webhooks and backlog",
		Long:  "Show the running server's health, webhooks and backlog. It fails if the server is not ready.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			defer giveUpAfter(cmd, 30*time.Second)()
			status, err := fetch[admin.Status](g, cmd, client.Request{Path: "/status"})
			if err != nil {
				return err
			}
			if err := present(g, cmd, status, showStatus); err != nil || status.Ready {
				return err
			}
			return errors.New("the server is not ready")
		},
	}
	cmd.AddCommand(newRuleStatusCommand(g), newMissedCommand(g), newActivityCommand(g))
	return cmd
}

func showStatus(w io.Writer, s admin.Status) error {
	health := "ready"
	if !s.Ready {
		health = "NOT READY"
	}
	pairs := []string{
		"Server", fmt.Sprintf("%s, up %s", health, roughly(time.Since(s.Started).Round(time.Second))),
		"Version", s.Version, "Site", s.Site, "Rules", fmt.Sprint(s.Rules), "Storage", storageText(s.Storage),
	}
	for _, problem := range s.Problems {
		pairs = append(pairs, "Problem", problem)
	}
	for _, warning := range s.Warnings {
		pairs = append(pairs, "Warning", warning)
	}
	for _, webhook := range s.Webhooks {
		if webhook.Paused != nil {
			pairs = append(pairs, "Paused", webhookName(webhook.Info)+" "+pauseText(webhook.Paused))
		}
	}
	for _, o := range s.Orphans {
		pairs = append(pairs, "Left behind", fmt.Sprintf("%s for the removed webhook %s: run `sidehook webhooks adopt NEW %[2]s` or `sidehook webhooks skip %[2]s`",
			deliveryCount(o.Backlog), o.Webhook))
	}
	if err := details(w, pairs...); err != nil {
		return err
	}
	if fmt.Fprintln(w); len(s.Webhooks) == 0 {
		return say(w, noWebhooks)
	}
	t := newTable(w, "WEBHOOK", "STATE", "BACKLOG", "FAILED", "SUCCESS", "LATENCY", "LAST SUCCESS")
	for _, h := range s.Webhooks {
		t.row(webhookName(h.Info), webhookState(h.Info), backlogText(h.Stats), h.Stats.Failed, successRate(h.Stats), latency(h.Stats), clock(h.Stats.LastSuccess))
	}
	return t.flush()
}

func storageText(u outbox.Usage) string {
	text := units.Size(u.Size).String()
	if u.MaxSize > 0 {
		text += " of " + units.Size(u.MaxSize).String()
	}
	text += fmt.Sprintf(" used, %v free on its disk", units.Size(u.Free))
	if u.Relaying > 0 {
		text += ", " + counted(u.Relaying, "event", "events") + " on the way to the cluster"
	}
	return text
}

func newRuleStatusCommand(g *globals) *cobra.Command {
	list := &listing[admin.Rule]{
		path: "/rules", empty: "No rules. Add a preset to the config, or see `sidehook learn`.",
		headings: []string{"RULE", "ROUTE", "HITS", "ERRORS", "CAPPED", "LAST HIT", "LAST ERROR"},
		row: func(r admin.Rule) []any {
			return []any{r.Name, shorten(r.Route, 50), r.Hits, r.Errors, r.Capped, clock(r.LastHit), dash(r.LastError)}
		},
	}
	return list.command(g, "rules", "Show each rule's hits and errors since the server started")
}

func newMissedCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use: "missed", Short: "Show recent writes that gave no event, with a suggested rule", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return call(g, cmd, client.Request{Path: "/missed-writes"}, func(w io.Writer, page outbox.Page[learn.Entry]) error {
				if len(page.Items) == 0 {
					return say(cmd.ErrOrStderr(), "No write has gone without an event since the server started.")
				}
				for _, m := range page.Items {
					err := details(w, "Write", m.Method+" "+m.Path, "Answered", reply(m.Status, ""), "Reason", m.Reason,
						"Seen", counted(m.Count, "time", "times")+", last at "+clock(m.Last),
						"Query", strings.Join(m.Query, ", "), "Fields", strings.Join(m.Fields, ", "))
					if err != nil {
						return err
					}
					block(w, "Suggested rule", m.Suggestion)
					fmt.Fprintln(w)
				}
				return nil
			})
		},
	}
}

func newActivityCommand(g *globals) *cobra.Command {
	list := &listing[outbox.Bucket]{
		path: "/activity", empty: "No activity.",
		headings: []string{"FROM", "EVENTS", "DELIVERED", "FAILED ATTEMPTS"},
		row:      func(b outbox.Bucket) []any { return []any{clock(b.Start), b.Events, b.Successes, b.Failures} },
	}
	cmd := list.command(g, "activity", "Count events and attempts over time")
	list.param(cmd, "since", "from this `time` (default 24h)")
	list.param(cmd, "step", "the `duration` of one row, in whole minutes (default 1h)")
	return cmd
}
