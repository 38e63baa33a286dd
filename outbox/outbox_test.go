package outbox_test

import (
	"testing"

	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/outbox/internal/suite"
)

func TestBehaviour(t *testing.T) {
	suite.Run(t, func(t *testing.T) func() suite.Outbox {
		dir := t.TempDir()
		return func() suite.Outbox {
			o, err := outbox.Open(dir, outbox.Config{}, outbox.Options{Site: suite.Site})
			if err != nil {
				t.Fatal(err)
			}
			return o
		}
	})
}
