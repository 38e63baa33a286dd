// Package natsserver runs real NATS servers with JetStream on loopback.
package natsserver

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

// A Server keeps its address and its store across restarts.
type Server struct {
	*harness.Process // the latest run
	Name, Addr, Dir  string
}

// New configures a server, with extra lines for its config file, and does not start it.
func New(t testing.TB, name, extra string) *Server {
	s := &Server{Name: name, Addr: testenv.FreeAddr(t), Dir: t.TempDir()}
	harness.WriteFile(t, s.config(), fmt.Sprintf("server_name: %s\nlisten: %s\njetstream: {store_dir: %q}\n%s\n", name, s.Addr, s.Dir, extra))
	return s
}

func (s *Server) config() string { return filepath.Join(s.Dir, "nats.conf") }

// URL is the server's address for clients.
func (s *Server) URL() string { return "nats://" + s.Addr }

// Start starts the server, also after Kill, and waits until it listens.
func (s *Server) Start(t testing.TB) *Server {
	t.Helper()
	program := testenv.Need(t, "nats-server", "go install github.com/nats-io/nats-server/v2@v2.15.3")
	s.Process = harness.Start(t, exec.Command(program, "--config", s.config()))
	s.WaitLog(t, "Server is ready")
	return s
}

// StartCluster starts three servers that form a cluster, and returns their URLs too.
func StartCluster(t testing.TB) (servers []*Server, urls string) {
	t.Helper()
	routes := []string{testenv.FreeAddr(t), testenv.FreeAddr(t), testenv.FreeAddr(t)}
	var all []string
	for i, route := range routes {
		extra := fmt.Sprintf("cluster: {name: test, listen: %s, routes: [nats://%s]}", route, strings.Join(routes, ", nats://"))
		s := New(t, fmt.Sprint("n", i), extra).Start(t)
		servers, all = append(servers, s), append(all, s.URL())
	}
	return servers, strings.Join(all, ",")
}
