package proxy_test

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/proxy"
)

// Like a browser, the client here reads nothing until its upload is sent.
func TestUploaderHearsTheRefusal(t *testing.T) {
	upload := strings.Repeat("x", 24<<20) // more than sockets buffer
	full := start(t, proxy.Config{}, accept)
	full.box.SetFull(outbox.ErrFull)
	down := start(t, proxy.Config{Upstream: "http://" + testenv.FreeAddr(t)}, nil)

	for want, r := range map[int]*rig{http.StatusServiceUnavailable: full, http.StatusBadGateway: down} {
		conn, err := net.Dial("tcp", r.addr)
		check(t, err)
		defer conn.Close()
		_, err = fmt.Fprintf(conn, "POST /upload HTTP/1.1\r\nHost: site\r\nContent-Length: %d\r\n\r\n%s", len(upload), upload)
		check(t, err)
		res, err := http.ReadResponse(bufio.NewReader(conn), nil)
		check(t, err)
		if res.Body.Close(); res.StatusCode != want {
			t.Errorf("status %d; want %d", res.StatusCode, want)
		}
	}
}
