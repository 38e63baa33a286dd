package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"syscall"

	"github.com/sidehook/sidehook/internal/config"
)

// ports holds the listeners. One that the config does not ask for is nil.
type ports struct {
	site, envoy, admin net.Listener
}

func (s *Server) bind(context.Context) (err error) {
	if cfg := s.config.Proxy; cfg.Upstream != "" && cfg.Listen != config.ListenOff {
		if s.ports.site, err = s.listen("listen", cfg.Listen); err != nil {
			return err
		}
	}
	if address := s.config.Envoy.Listen; address != "" {
		if s.ports.envoy, err = s.listen("envoy.listen", address); err != nil {
			return err
		}
	}
	s.ports.admin, err = s.listen("admin.listen", s.config.Admin.Listen)
	return err
}

func (s *Server) listen(setting, address string) (net.Listener, error) {
	l, err := net.Listen("tcp", address)
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("%s is in use: stop the program that has it, or change %s", address, setting)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%s: %w: a port below 1024 needs root or CAP_NET_BIND_SERVICE", setting, err)
	case err != nil:
		return nil, fmt.Errorf("%s: %w", setting, err)
	}
	s.stops = append(s.stops, func(context.Context) error {
		l.Close() // its front has done so, unless the start failed
		return nil
	})
	return l, nil
}

// SiteAddr is the host and port on which the built-in proxy can be reached.
func (s *Server) SiteAddr() string { return config.Reachable(s.ports.site.Addr().String()) }

// AdminURL is where the admin port can be reached.
func (s *Server) AdminURL() string {
	return "http://" + config.Reachable(s.ports.admin.Addr().String())
}
