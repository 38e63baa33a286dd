//go:build unix

package cluster

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
	"github.com/sidehook/sidehook/test/harness/natsserver"
)

// The node that is asked never sends, so all that it shows and does is another's work.
func TestTheAPIWorksFromAnyNode(t *testing.T) {
	server, r := natsserver.New(t, "n", "").Start(t), harness.NewReceiver(t)
	worker := harness.Serve(t, fmt.Sprintf("cluster: {nats: %q}\n", server.URL()))
	node := harness.Serve(t, fmt.Sprintf("cluster: {nats: %q, relay_only: true}\n", server.URL()))
	post := func(s *harness.Sidehook, path, body string, status int, headers ...string) harness.Response {
		t.Helper()
		return s.API(t, http.MethodPost, path, body, headers...).Expect(t, status)
	}
	shows := func(path, field, want string) {
		t.Helper()
		node.Until(t, fmt.Sprintf("%s to have %s %s", path, field, want), func() bool {
			return node.API(t, http.MethodGet, path, "").JSON(field).String() == want
		})
	}
	for _, s := range []*harness.Sidehook{worker, node} {
		s.Until(t, "the cluster", func() bool { return s.Metric(t, "sidehook_cluster_connected") == 1 })
	}

	// An event reaches a webhook that was made elsewhere a moment before.
	r.Answer(http.StatusInternalServerError)
	const event = `{"type":"order.paid","key":"order/1","data":{}}`
	spec := fmt.Sprintf(`{"url":%q,"secret":%q,"events":["order.*"],"retry":["1h"],"breaker":{"failures":2,"resume":"manual"}}`, r.URL, r.Secret)
	webhook := "/webhooks/" + post(worker, "/webhooks", spec, http.StatusCreated).JSON("id").String()
	id := post(node, "/events", event, http.StatusAccepted, "Idempotency-Key: k").JSON("id").String()
	shows(webhook+"/deliveries", "items.#.status", `["retrying"]`)
	if again := post(worker, "/events", event, http.StatusAccepted, "Idempotency-Key: k").JSON("id").String(); again != id {
		t.Fatalf("a repeat on another node has id %s, not %s", again, id)
	}

	delivery := "/deliveries/" + node.API(t, http.MethodGet, "/deliveries", "").JSON("items.0.id").String()
	post(node, delivery+"/retry", "", http.StatusAccepted)
	shows(delivery, "[status,history.#.status]", `["failed",[500,500]]`)
	shows(webhook, "paused.by", "breaker")

	r.Answer(http.StatusOK)
	post(node, "/events/"+id+"/replay", "", http.StatusAccepted)
	shows(webhook+"/stats", "pending", "1")
	post(node, webhook+"/skip", "", http.StatusOK)
	post(node, delivery+"/retry", "", http.StatusAccepted)
	post(node, webhook+"/resume", "", http.StatusOK)
	post(node, webhook+"/replay", `{"since":"2000-01-01T00:00:00Z"}`, http.StatusAccepted)
	shows(webhook+"/stats", "[pending,retrying,success,failed,skipped]", "[0,0,2,0,1]")
	shows("/events?type=order.*", "items.#.id", `["`+id+`"]`)
	for _, path := range []string{"/status", "/activity", "/webhooks", "/events/" + id} {
		node.API(t, http.MethodGet, path, "").Expect(t, http.StatusOK)
	}
	node.API(t, http.MethodDelete, webhook, "").Expect(t, http.StatusNoContent)
	worker.API(t, http.MethodGet, webhook, "").Expect(t, http.StatusNotFound)

	server.Kill()
	post(node, "/events", event, http.StatusAccepted)
	node.Until(t, "the outage", func() bool { return node.Metric(t, "sidehook_cluster_connected") == 0 })
	shows("/status", "[ready,storage.relaying]", "[true,1]")
	for _, path := range []string{"/activity", "/webhooks", "/events", "/deliveries"} {
		node.API(t, http.MethodGet, path, "").Expect(t, http.StatusServiceUnavailable)
	}
}
