package cli

import (
	"context"
	"fmt"
	"io"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/client"
	"github.com/sidehook/sidehook/outbox"
)

func newTailCommand(g *globals) *cobra.Command {
	var eventType, key, after string
	var count int
	cmd := &cobra.Command{
		Use:   "tail",
		Short: "Print events as they happen",
		Long: "Print events as they are stored, one to a line. If the server restarts, tail waits for it\n" +
			"and goes on from the last event that it printed.",
		Example: "  sidehook tail --type 'content.*' --json | jq .data.title",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			c, err := g.client()
			if err != nil {
				return err
			}
			ctx, stop := context.WithCancel(cmd.Context())
			defer stop()
			printed := 0
			return c.Tail(ctx, client.Tail{
				Query: url.Values{"type": {eventType}, "key": {key}}, After: after,
				Event: func(e outbox.Event) error {
					if ctx.Err() != nil {
						return nil
					}
					if printed++; printed == count {
						stop()
					}
					return printEventLine(cmd.OutOrStdout(), e, g.json)
				},
				Connected: func(connected bool) {
					note := "The stream broke. Reconnecting."
					if connected {
						note = "Waiting for events. Press Ctrl-C to stop."
					}
					fmt.Fprintln(cmd.ErrOrStderr(), note)
				},
			})
		},
	}
	cmd.Flags().StringVar(&eventType, "type", "", "only this type or `pattern`")
	cmd.Flags().StringVar(&key, "key", "", "only events about this `item`")
	cmd.Flags().StringVar(&after, "after", "", "start from the history, after the event with this `id`")
	cmd.Flags().IntVar(&count, "count", 0, "exit after this `number` of events")
	completeFlag(cmd, "type", completeTypes(g))
	return cmd
}

func printEventLine(w io.Writer, e outbox.Event, asJSON bool) error {
	if !asJSON {
		return say(w, "%s  %s  %s  %s  %s", clock(e.Time), e.ID, e.Type, dash(e.Key), shorten(string(e.Data), 300))
	}
	line, err := client.JSON(e)
	if err != nil {
		return err
	}
	return say(w, "%s", line)
}
