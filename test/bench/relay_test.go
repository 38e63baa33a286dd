package bench

import (
	"bytes"
	"io"
	"log"
	"net/http"
	"os"
	"os/exec"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

// relayTargetEnv turns the test binary into the relay, which like sidehook
// runs in a process of its own.
const relayTargetEnv = "BENCH_RELAY_TARGET"

func startRelay(b *testing.B, target string) (addr string) {
	addr = testenv.FreeAddr(b)
	cmd := exec.Command(os.Args[0], addr)
	cmd.Env = append(os.Environ(), relayTargetEnv+"="+target)
	harness.Start(b, cmd).WaitListening(b, "tcp", addr)
	return addr
}

// runRelay is the ceiling for any webhook sender on net/http: it passes each
// body on from memory, and neither parses, stores nor signs.
func runRelay(addr, target string) error {
	queue := make(chan []byte, 1<<16)
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: connections}}
	for range connections {
		go func() {
			for body := range queue {
				resp, err := client.Post(target, "application/json", bytes.NewReader(body))
				if err != nil {
					log.Fatal(err)
				}
				resp.Body.Close()
			}
		}()
	}
	return http.ListenAndServe(addr, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if err != nil {
			return
		}
		queue <- body
		w.WriteHeader(http.StatusAccepted)
	}))
}
