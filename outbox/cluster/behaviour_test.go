package cluster

import (
	"crypto/rand"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/outbox/internal/suite"
	"github.com/sidehook/sidehook/test/harness/natsserver"
)

func TestBehaviour(t *testing.T) {
	server := natsserver.New(t, "n", "").Start(t)
	suite.Run(t, func(t *testing.T) func() suite.Outbox {
		dir, config := t.TempDir(), Config{NATS: server.URL(), Name: rand.Text()}
		return func() suite.Outbox {
			o, err := Open(dir, config, outbox.Config{}, outbox.Options{Site: suite.Site})
			must(t, err)
			return connected(t, o)
		}
	})
}

func connected(t testing.TB, o *Outbox) *Outbox {
	t.Helper()
	testenv.Wait(t, "the connection to NATS", func() bool {
		_, err := o.linkNow()
		return err == nil
	})
	return o
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
