package envoy

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"time"

	"github.com/sidehook/sidehook/internal/yamlfile"
	"github.com/sidehook/sidehook/proxy"
)

// Config holds the settings of the Envoy front. A zero field means its default.
type Config struct {
	// Address that serves ext_proc, xDS and gRPC health, as host:port. Unset, the
	// front is off. Whoever can connect can make up events, so keep it on
	// loopback or set tls.client_ca.
	Listen string `yaml:"listen"`
	// Serve that address with TLS.
	TLS TLS `yaml:"tls"`
	// What goes into the config that `sidehook envoy config` prints and xDS serves.
	Generate Generate `yaml:"generate"`
}

// TLS secures the front's own address. A reload reads the files again.
type TLS struct {
	// PEM file with the certificate, followed by its chain.
	Cert string `yaml:"cert" path:"true"`
	// PEM file with the private key.
	Key string `yaml:"key" path:"true"`
	// PEM file with the authority that Envoy's certificate must come from.
	// Setting it turns on mutual TLS.
	ClientCA string `yaml:"client_ca" path:"true"`
}

// Generate describes things as Envoy sees them.
type Generate struct {
	// IP address and port on which Envoy takes the site's traffic. Default 127.0.0.1:10000.
	Listen string `yaml:"listen"`
	// Host and port at which Envoy reaches sidehook. Default: envoy.listen.
	Sidehook string `yaml:"sidehook"`
	// Number of proxies in front of Envoy whose X-Forwarded-* headers are believed. Default 0.
	TrustedHops uint32 `yaml:"trusted_hops"`
	// Time Envoy waits for each reply, look-ups and syncs included. Default 1m.
	MessageTimeout proxy.Duration `yaml:"message_timeout"`
	// Let all traffic pass unobserved while sidehook is down. By default Envoy
	// answers 500 then, to reads as well.
	FailOpen bool `yaml:"fail_open"`
	// PEM file, on Envoy's machine, with the authority behind tls.cert. Default: tls.cert itself.
	CA string `yaml:"ca" path:"true"`
	// PEM file, on Envoy's machine, with Envoy's certificate for mutual TLS.
	Cert string `yaml:"cert" path:"true"`
	// PEM file, on Envoy's machine, with that certificate's private key.
	Key string `yaml:"key" path:"true"`
}

func (c Config) withDefaults() Config {
	g := &c.Generate
	g.Listen = cmp.Or(g.Listen, "127.0.0.1:10000")
	g.MessageTimeout = cmp.Or(g.MessageTimeout, proxy.Duration(time.Minute))
	g.CA = cmp.Or(g.CA, c.TLS.Cert)
	if host, port, err := net.SplitHostPort(c.Listen); err == nil && g.Sidehook == "" {
		if host == "" || net.ParseIP(host).IsUnspecified() {
			host = "127.0.0.1"
		}
		g.Sidehook = net.JoinHostPort(host, port)
	}
	return c
}

// Validate checks what can be checked without opening a file.
func (c Config) Validate() error {
	if c == (Config{}) {
		return nil
	}
	if _, _, err := net.SplitHostPort(c.Listen); err != nil {
		return yamlfile.Field("listen", errors.New("want the address that Envoy is to call, such as 127.0.0.1:9002"))
	}
	return cmp.Or(yamlfile.Field("tls", c.TLS.validate()), yamlfile.Field("generate", c.validateGenerate()))
}

func (t TLS) validate() error {
	if (t.Cert == "") != (t.Key == "") || t.ClientCA != "" && t.Cert == "" {
		return errors.New("needs both cert and key")
	}
	return nil
}

func (c Config) validateGenerate() error {
	g := c.withDefaults().Generate
	if _, err := netip.ParseAddrPort(g.Listen); err != nil {
		return yamlfile.Field("listen", fmt.Errorf("want an IP address and port, such as 0.0.0.0:10000, got %q", g.Listen))
	}
	if _, _, err := splitAddress(g.Sidehook); err != nil {
		return yamlfile.Field("sidehook", err)
	}
	switch {
	case g.MessageTimeout.Std() > time.Hour:
		return yamlfile.Field("message_timeout", errors.New("can be 1h at most, which is Envoy's limit"))
	case (g.Cert == "") != (g.Key == ""):
		return errors.New("cert and key go together: set both or neither")
	case c.TLS.Cert == "" && g.CA+g.Cert != "":
		return errors.New("ca, cert and key have no effect without envoy.tls")
	}
	return nil
}

func splitAddress(address string) (host string, port uint16, err error) {
	host, digits, _ := net.SplitHostPort(address)
	n, err := strconv.ParseUint(digits, 10, 16)
	if err != nil || host == "" {
		return "", 0, fmt.Errorf("want host:port, got %q", address)
	}
	return host, uint16(n), nil
}
