package cli

import (
	"fmt"
	"io"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/admin"
	"github.com/sidehook/sidehook/internal/client"
	"github.com/sidehook/sidehook/outbox"
)

func newDeliveriesCommand(g *globals) *cobra.Command {
	complete := completeFrom(g, "/deliveries", func(d outbox.Delivery) (string, string) {
		return d.ID, fmt.Sprintf("%s to %s: %s", d.EventType, d.Webhook, d.Status)
	})
	show := onID("show ID", "Show a delivery with each attempt", complete, func(cmd *cobra.Command, id string) error {
		return call(g, cmd, client.Request{Path: client.Path("deliveries", id)}, showDelivery)
	})
	show.Aliases = []string{"get"}
	retry := onID("retry ID", "Try a delivery again now, unless it succeeded", complete, func(cmd *cobra.Command, id string) error {
		request := client.Request{Method: http.MethodPost, Path: client.Path("deliveries", id, "retry")}
		return call(g, cmd, request, func(w io.Writer, d outbox.Delivery) error {
			return say(w, "Queued %s for %s.", d.ID, d.Webhook)
		})
	})
	cmd := &cobra.Command{Use: "deliveries", Short: "See what was sent to webhooks, and retry it"}
	cmd.AddCommand(newDeliveriesListCommand(g), show, retry)
	return cmd
}

var deliveryHeadings = []string{"DELIVERY", "CREATED", "WEBHOOK", "TYPE", "STATUS", "ATTEMPTS", "LAST RESULT"}

func deliveryRow(d outbox.Delivery) []any {
	return []any{d.ID, clock(d.Created), d.Webhook, d.EventType, d.Status, d.Attempts, shorten(reply(d.LastStatus, d.LastError), 60)}
}

// deliveryListing leaves the caller to choose the webhook.
func deliveryListing() *listing[outbox.Delivery] {
	return &listing[outbox.Delivery]{path: "/deliveries", empty: "No deliveries.", headings: deliveryHeadings, row: deliveryRow}
}

func addDeliveryFilters(g *globals, cmd *cobra.Command, list *listing[outbox.Delivery]) {
	var statuses []cobra.Completion
	for _, status := range admin.Statuses {
		statuses = append(statuses, string(status))
	}
	list.param(cmd, "status", fmt.Sprintf("only this `status`, of %v", statuses))
	list.param(cmd, "event", "only those of the event with this `id`")
	list.paged(cmd)
	completeFlag(cmd, "status", cobra.FixedCompletions(statuses, cobra.ShellCompDirectiveNoFileComp))
	completeFlag(cmd, "event", completeEvents(g))
}

func newDeliveriesListCommand(g *globals) *cobra.Command {
	list := deliveryListing()
	cmd := list.command(g, "list", "List deliveries, newest first")
	cmd.Example = "  sidehook deliveries list --status failed --since 1d"
	list.param(cmd, "webhook", "only those to this `webhook`")
	completeFlag(cmd, "webhook", completeWebhooks(g))
	addDeliveryFilters(g, cmd, list)
	return cmd
}

func showDelivery(w io.Writer, d outbox.Delivery) error {
	var replaces string
	if d.Replaces > 0 {
		replaces = deliveryCount(d.Replaces)
	}
	err := details(w, "ID", d.ID, "Event", d.EventID+" ("+d.EventType+")", "Webhook", d.Webhook, "Status", string(d.Status),
		"Created", clock(d.Created), "Next attempt", clock(d.NextAttempt), "Replaced by", d.ReplacedBy, "Stands for", replaces)
	if err != nil || len(d.History) == 0 {
		return err
	}
	fmt.Fprintln(w)
	t := newTable(w, "ATTEMPTED", "TOOK", "RESULT", "RESPONSE")
	for _, a := range d.History {
		t.row(clock(a.Time), roughly(a.Duration), reply(a.Status, a.Error), dash(shorten(a.ResponseBody, 60)))
	}
	err = t.flush()
	last := d.History[len(d.History)-1]
	block(w, "Last request", last.RequestBody)
	block(w, "Last response", last.ResponseBody)
	return err
}
