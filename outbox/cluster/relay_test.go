package cluster

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/outbox"
)

func sized(c outbox.Commit, size int) outbox.Commit {
	for i := range c.Events {
		c.Events[i].Data = []byte(strconv.Quote(strings.Repeat("x", size)))
	}
	return c
}

// A notice has its item's lane and no debounce group.
func partlyDebounced(t *testing.T, n node) {
	o := n.start(t)
	o.SetRouter(func(e *outbox.Event) []outbox.Route {
		return []outbox.Route{{Webhook: "hook", Lane: "item", Debounce: e.Key}}
	})
	c := events("hook", "", 3)
	c.Events[0].Key, c.Events[1].Key = "a", "b"
	ids := commit(t, o, c)
	same(t, "sent", send(t, o, "hook", 3, outbox.Success), ids)
}

// Recording an outcome takes room, which only finishing a delivery gives back.
func drainFullStream(t *testing.T, n node) {
	n.config.Lease = 0
	o := n.start(t)
	ids := commit(t, o, sized(events("hook", "k", 4), 1000))
	relayed(t, o)
	l := o.current.Load()
	stream, err := l.js.Stream(t.Context(), l.deliveries())
	must(t, err)
	info := stream.CachedInfo()
	info.Config.MaxBytes = int64(info.State.Bytes) + 1
	_, err = l.js.UpdateStream(t.Context(), info.Config)
	must(t, err)

	o.Lead(t.Context(), senderPrefix+"hook", func(ctx context.Context) {
		work, err := o.Claim(ctx, "hook", 1)
		must(t, err)
		due := time.Now().Add(50 * time.Millisecond)
		must(t, o.Settle(ctx, outbox.Outcome{Delivery: work[0].Delivery.ID, Status: outbox.Retrying, Attempt: &outbox.Attempt{}, NextAttempt: due}))
		work, err = o.Claim(ctx, "hook", 1)
		must(t, err)
		same(t, "the attempt counts and the wait holds", work[0].Delivery.Attempts == 1 && !time.Now().Before(due), true)
	})
	same(t, "sent", send(t, o, "hook", 2, outbox.Success), ids[:2])
	skipped, err := o.Skip(t.Context(), "hook")
	must(t, err)
	same(t, "skipped, and the backlog", []int64{int64(skipped), stats(t, o, "hook").Backlog()}, []int64{2, 0})
	d, err := o.Deliveries(t.Context(), outbox.DeliveryQuery{Status: outbox.Success})
	must(t, err)
	same(t, "successes on record", len(d.Items), 2)
}

// A new node that filled up before it first reached NATS has no room to note anything.
func relayFromFullStore(t *testing.T, n node) {
	n.dir = t.TempDir()
	early := n
	early.config.NATS = "nats://" + testenv.FreeAddr(t)
	o := early.launch(t)
	ids := commit(t, o, events("hook", "", 1))
	must(t, o.Close())

	n.storage.MinFree = 1 << 50
	o = n.start(t)
	same(t, "full", errors.Is(o.Writable(), outbox.ErrFull), true)
	same(t, "sent", send(t, o, "hook", 1, outbox.Success), ids)
}

// The connection stays up, and the streams are back before the node looks.
func streamsMadeAnew(t *testing.T, n node) {
	n.check = 200 * time.Millisecond
	o := n.start(t)
	define := func(id string) {
		must(t, o.UpdateWebhook(t.Context(), id, func(w *outbox.Webhook) error { w.Spec = []byte(`1`); return nil }))
	}
	define("old")
	_, err := o.Webhooks(t.Context())
	must(t, err)
	l := o.current.Load()
	must(t, l.js.DeleteKeyValue(t.Context(), l.webhooks.Bucket()))
	must(t, (&link{names: l.names, nc: l.nc, js: l.js}).ensureAll(t.Context(), 0))
	define("new")
	testenv.Wait(t, "the new bucket's webhooks", func() bool {
		all, _ := o.Webhooks(t.Context())
		return len(all) == 1 && all[0].ID == "new"
	})
}
