package serve_test

import (
	"testing"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

func TestListenVerifiesWhatServeSends(t *testing.T) {
	t.Parallel()
	address, secret := testenv.FreeAddr(t), deliver.GenerateSecret()
	listen := harness.Start(t, harness.Command(t, "listen", "--listen", address, "--secret", secret))
	listen.WaitLog(t, "Listening")
	url := "url: 'http://" + address + "/'"
	s := harness.Serve(t, startCMS(t).config(`webhooks:
  - {name: standard, `+url+`, events: a, secret: `+secret+`}
  - {name: hex, `+url+`, events: b, secret: `+secret+`, format: sonicjs}
  - {name: other-secret, `+url+`, events: c}
`))
	for eventType, printed := range map[string]string{"a": " verified  a", "b": " verified  b", "c": "REFUSED  the signature does not match"} {
		s.CLI(t, "emit", eventType)
		listen.WaitLog(t, printed)
	}
	listen.Stop(t)
}
