// Package upstream reads the CMS's address and opens connections to it.
package upstream

import (
	"errors"
	"net"
	"net/url"
	"strconv"
	"strings"
)

// An Address is a TCP endpoint or a unix socket.
type Address struct {
	Socket string // path of a unix socket; if set, the other fields are zero
	Host   string
	Port   uint16
	TLS    bool
}

// Parse reads the upstream setting. Its errors leave the text out, since a
// mistaken one may hold a password.
func Parse(text string) (Address, error) {
	if path, ok := strings.CutPrefix(text, "unix:"); ok {
		if path = strings.TrimPrefix(path, "//"); path == "" {
			return Address{}, errors.New("want the socket's path, as in unix:/run/cms.sock")
		}
		return Address{Socket: path}, nil
	}
	u, err := url.Parse(text)
	switch {
	case err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https":
		return Address{}, errors.New("want http://host:port, https://host:port or unix:/path/to/socket")
	case u.User != nil:
		return Address{}, errors.New("cannot hold credentials: those for look-ups go under lookup")
	case u.Path != "" && u.Path != "/" || u.RawQuery != "" || u.Fragment != "":
		return Address{}, errors.New("must end after the host and port, since requests keep their own path")
	}
	addr := Address{Host: u.Hostname(), TLS: u.Scheme == "https"}
	addr.Port = addr.defaultPort()
	if u.Port() != "" {
		port, err := strconv.ParseUint(u.Port(), 10, 16)
		if err != nil || port == 0 {
			return Address{}, errors.New("want a port from 1 to 65535")
		}
		addr.Port = uint16(port)
	}
	return addr, nil
}

func (a Address) defaultPort() uint16 {
	if a.TLS {
		return 443
	}
	return 80
}

func (a Address) hostPort() string { return net.JoinHostPort(a.Host, strconv.Itoa(int(a.Port))) }

// Scheme is http or https.
func (a Address) Scheme() string {
	if a.TLS {
		return "https"
	}
	return "http"
}

// Authority is the Host header of a request made straight to the address.
func (a Address) Authority() string {
	if a.Socket != "" {
		return "localhost"
	}
	return strings.TrimSuffix(a.hostPort(), ":"+strconv.Itoa(int(a.defaultPort())))
}

// Is reports whether connecting to a plainly reaches a listener on listen.
func (a Address) Is(listen string) bool {
	host, port, err := net.SplitHostPort(listen)
	if err != nil || a.Socket != "" || port != strconv.Itoa(int(a.Port)) {
		return false
	}
	ours, theirs := strings.Replace(host, "localhost", "127.0.0.1", 1), strings.Replace(a.Host, "localhost", "127.0.0.1", 1)
	everywhere := host == "" || net.ParseIP(host).IsUnspecified()
	return ours == theirs || everywhere && net.ParseIP(theirs).IsLoopback()
}
