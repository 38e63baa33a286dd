package proxy

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/fakeenvoy"
	"github.com/sidehook/sidehook/test/harness"
)

func TestBothFrontsSideBySide(t *testing.T) {
	const traceparent = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"
	upstream := httptest.NewServer(new(ledger))
	defer upstream.Close()
	receiver := harness.NewReceiver(t)
	s := harness.Serve(t, fmt.Sprintf("upstream: %s\nenvoy: {listen: %s, generate: {listen: %s}}", upstream.URL, testenv.FreeAddr(t), testenv.FreeAddr(t))+
		saveRule+receiver.Config())
	envoy := fakeenvoy.Start(t, fakeenvoy.Parse(t, []byte(s.CLI(t, "envoy", "config", "--json"))))

	for i, url := range []string{s.URL, envoy.URL} {
		id := fmt.Sprint(i)
		harness.Send(t, http.MethodPut, url+"/items/7", "{}").Expect(t, http.StatusForbidden)
		harness.Send(t, http.MethodPut, url+"/items/"+id, "{}", "Traceparent: "+traceparent).Expect(t, http.StatusOK)
		got := receiver.WaitFor(t, s.NewEvents(t))
		if len(got) != 1 || got[0].Get("id").Str != id || got[0].Header.Get("Traceparent")[:35] != traceparent[:35] {
			t.Errorf("through %s: %+v", url, got)
		}
	}
	s.Stop(t) // with Envoy still connected
}
