package cli

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/admin"
	"github.com/sidehook/sidehook/internal/client"
	"github.com/sidehook/sidehook/outbox"
)

func newEventsCommand(g *globals) *cobra.Command {
	cmd := &cobra.Command{Use: "events", Short: "Search stored events, and send them again"}
	cmd.AddCommand(newEventsListCommand(g), newEventsShowCommand(g), newEventsReplayCommand(g), newEventTypesCommand(g))
	return cmd
}

func completeEvents(g *globals) cobra.CompletionFunc {
	return completeFrom(g, "/events", func(e outbox.Event) (string, string) { return e.ID, e.Type + " " + e.Key })
}

func completeTypes(g *globals) cobra.CompletionFunc {
	return completeFrom(g, "/event-types", func(e admin.CatalogueEntry) (string, string) { return e.Type, e.Description })
}

func newEventsListCommand(g *globals) *cobra.Command {
	list := &listing[outbox.Event]{
		path: "/events", empty: "No events.",
		headings: []string{"ID", "TIME", "TYPE", "KEY", "ORIGIN", "DATA"},
		row: func(e outbox.Event) []any {
			return []any{e.ID, clock(e.Time), e.Type, dash(shorten(e.Key, 40)), e.Origin, shorten(string(e.Data), 60)}
		},
	}
	cmd := list.command(g, "list", "List events, newest first")
	cmd.Example = "  sidehook events list --type 'content.*' --since 2h"
	list.param(cmd, "type", "only this type or `pattern`")
	list.param(cmd, "key", "only events about this `item`")
	list.param(cmd, "origin", "only this `origin`: rule, poll, manual or notice")
	list.param(cmd, "site", "only events from this `site`")
	list.param(cmd, "search", "only events with this `text` in their id, type, key or data")
	list.paged(cmd)
	completeFlag(cmd, "type", completeTypes(g))
	return cmd
}

func newEventsShowCommand(g *globals) *cobra.Command {
	cmd := onID("show ID", "Show an event, where it came from, and its deliveries", completeEvents(g), func(cmd *cobra.Command, id string) error {
		return call(g, cmd, client.Request{Path: client.Path("events", id)}, func(w io.Writer, e outbox.Event) error {
			if err := showEvent(w, e); err != nil {
				return err
			}
			request := client.Request{Path: "/deliveries", Query: url.Values{"event": {e.ID}}}
			page, err := fetchList[outbox.Delivery](g, cmd, request, outbox.MaxRoutes)
			if err != nil {
				return err
			}
			if fmt.Fprintln(w); len(page.Items) == 0 {
				return say(w, "No webhook asked for this event.")
			}
			t := newTable(w, deliveryHeadings...)
			for _, d := range page.Items {
				t.row(deliveryRow(d)...)
			}
			return t.flush()
		})
	})
	cmd.Aliases = []string{"get"}
	return cmd
}

func showEvent(w io.Writer, e outbox.Event) error {
	exchange, incomplete := strings.TrimSpace(e.Trail.Method+" "+e.Trail.Path), ""
	if e.Trail.Status != 0 {
		exchange += fmt.Sprintf(", answered %d", e.Trail.Status)
	}
	if e.Trail.Incomplete {
		incomplete = "a look-up or a body could not be read, so the data holds only what was known"
	}
	err := details(w, "ID", e.ID, "Type", e.Type, "Time", clock(e.Time), "Key", e.Key, "Site", e.Site,
		"Origin", string(e.Origin), "Exchange", exchange, "Rule", e.Trail.Rule, "Incomplete", incomplete,
		"Dropped as secret", strings.Join(e.Trail.Dropped, ", "), "Traceparent", e.Traceparent)
	block(w, "Data", string(e.Data))
	return err
}

func newEventsReplayCommand(g *globals) *cobra.Command {
	var webhook string
	cmd := onID("replay ID", "Send an event again to the webhooks that ask for it now", completeEvents(g), func(cmd *cobra.Command, id string) error {
		request := client.Request{Method: http.MethodPost, Path: client.Path("events", id, "replay"), Body: map[string]string{"webhook": webhook}}
		return call(g, cmd, request, func(w io.Writer, replayed admin.Replayed) error {
			if len(replayed.Webhooks) == 0 {
				return say(w, "No webhook asks for this event, so nothing was queued.")
			}
			return say(w, "Queued for %s.", strings.Join(replayed.Webhooks, ", "))
		})
	})
	cmd.Flags().StringVar(&webhook, "webhook", "", "send it to this `webhook` only")
	completeFlag(cmd, "webhook", completeWebhooks(g))
	return cmd
}

func newEventTypesCommand(g *globals) *cobra.Command {
	list := &listing[admin.CatalogueEntry]{
		path: "/event-types", empty: "No event types.",
		headings: []string{"ORIGIN", "TYPE", "DESCRIPTION"},
		row:      func(e admin.CatalogueEntry) []any { return []any{e.Origin, e.Type, dash(e.Description)} },
	}
	return list.command(g, "types", "List the types that webhooks can ask for, by origin")
}
