//go:build unix

package cluster

import (
	"encoding/json"
	"errors"
	"syscall"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/test/harness/natsserver"
)

func TestOutage(t *testing.T) {
	t.Parallel()
	server := natsserver.New(t, "n", "")
	o := newCluster(server).launch(t)
	c := events("hook", "k", 2)
	c.State, c.IdempotencyKey = map[string]json.RawMessage{"post/1": []byte(`1`)}, "k"
	ids := commit(t, o, c)
	_, err := o.Events(t.Context(), outbox.EventQuery{})
	same(t, "history is unavailable", errors.Is(err, outbox.ErrUnavailable), true)
	must(t, o.Writable())

	server.Start(t)
	same(t, "sent", send(t, o, "hook", 2, outbox.Success), ids)
	same(t, "ids of a repeat", commit(t, o, c), ids)

	// A server that hangs is worse than one that is gone.
	server.Signal(t, syscall.SIGSTOP)
	for range 100 { // at 250 ms each, these would outlast the connection
		state, err := o.State(t.Context(), "post/1")
		must(t, err)
		same(t, "state", string(state.Value), "1")
	}
	same(t, "edits leave the cluster alone", o.quickLink() == nil && o.current.Load().nc.IsConnected(), true)
	server.Signal(t, syscall.SIGCONT)
	testenv.Wait(t, "the probe to find the cluster quick again", func() bool { return o.quickLink() != nil })
	server.Signal(t, syscall.SIGSTOP)
	ids = commit(t, o, events("hook", "k", 2))
	server.Kill()
	server.Start(t)
	same(t, "sent", send(t, o, "hook", 2, outbox.Success), ids)

	server.Kill()
	emptied := natsserver.New(t, "n", "listen: "+server.Addr)
	ids = commit(t, o, events("hook", "k", 2))
	emptied.Start(t)
	same(t, "sent through new streams", send(t, o, "hook", 2, outbox.Success), ids)
}
