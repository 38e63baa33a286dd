package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

// Config is the cluster section of the config file.
type Config struct {
	// NATS is the URL of a NATS server with JetStream, version 2.11 or later,
	// or several with commas between them. Unset, there is no cluster.
	NATS string `yaml:"nats"`
	// Replicas is how many servers keep a copy, from 1 to 5. The default is 3
	// on a NATS cluster and 1 on a lone server. Streams that exist are raised
	// to it but never lowered.
	Replicas int `yaml:"replicas"`
	// Name starts the names of streams and subjects, so that separate sidehook
	// clusters can share a NATS account. The default is sidehook.
	Name string `yaml:"name"`
	// Credentials is a NATS .creds file.
	Credentials string `yaml:"credentials" path:"true"`
	// Username goes with Password.
	Username string `yaml:"username"`
	// Password goes with Username.
	Password string `yaml:"password"`
	// Token is a NATS token, in place of a user or a credentials file.
	Token string `yaml:"token"`
	// TLS is for a private CA or a client certificate. A tls:// URL alone uses
	// the system's CAs.
	TLS TLS `yaml:"tls"`
	// Lease is how long the others wait for a silent node before they take over
	// its webhooks and its poll. The default is 10s.
	Lease units.Duration `yaml:"lease"`
	// RelayOnly keeps this node from sending webhooks. Set it on the sidecars
	// of a large fleet, and run a few workers without it.
	RelayOnly bool `yaml:"relay_only"`
}

// TLS holds the files for a TLS connection to NATS.
type TLS struct {
	// CA is a PEM file of the CAs to trust in place of the system's.
	CA string `yaml:"ca" path:"true"`
	// Cert is a PEM file with this node's certificate.
	Cert string `yaml:"cert" path:"true"`
	// Key is a PEM file with the key of Cert.
	Key string `yaml:"key" path:"true"`
}

const (
	defaultName  = "sidehook"
	defaultLease = 10 * time.Second
	maxReplicas  = 5
)

var validName = regexp.MustCompile(`^[\w-]{0,64}$`)

// Validate checks the settings and reads the files that they name.
func (c Config) Validate() error {
	switch {
	case c == Config{}:
		return nil
	case c.NATS == "":
		return errors.New("nats is missing: give the server's URL, such as nats://127.0.0.1:4222")
	case c.Replicas < 0 || c.Replicas > maxReplicas:
		return yamlfile.Field("replicas", fmt.Errorf("want 1 to %d, got %d", maxReplicas, c.Replicas))
	case !validName.MatchString(c.Name):
		return yamlfile.Field("name", errors.New("use at most 64 letters, digits, dashes and underscores"))
	case c.Lease != 0 && c.Lease.Std() < time.Second:
		return yamlfile.Field("lease", errors.New("want at least 1s"))
	case (c.Username == "") != (c.Password == ""):
		return errors.New("username and password go together")
	case c.Token != "" && c.Username+c.Credentials != "" || c.Username != "" && c.Credentials != "":
		return errors.New("use only one of credentials, username and token")
	case (c.TLS.Cert == "") != (c.TLS.Key == ""):
		return yamlfile.Field("tls", errors.New("cert and key go together"))
	}
	_, err := c.options()
	return err
}

func (c Config) withDefaults() Config {
	c.Name, c.Lease = cmp.Or(c.Name, defaultName), cmp.Or(c.Lease, units.Duration(defaultLease))
	return c
}

func (c Config) options() (nats.Options, error) {
	opts := nats.GetDefaultOptions()
	opts.Name, opts.User, opts.Password, opts.Token = "sidehook", c.Username, c.Password, c.Token
	opts.RetryOnFailedConnect, opts.IgnoreAuthErrorAbort, opts.MaxReconnect = true, true, -1
	opts.ReconnectWait, opts.PingInterval = 500*time.Millisecond, 5*time.Second
	opts.ReconnectBufSize = -1 // what we gave up on must not arrive later
	opts.FlusherTimeout = requestTimeout
	for server := range strings.SplitSeq(c.NATS, ",") {
		// The URL may hold a password, so the error does not repeat it.
		u, err := url.Parse(strings.TrimSpace(server))
		if err != nil || u.Hostname() == "" || !slices.Contains([]string{"nats", "tls", "ws", "wss"}, u.Scheme) {
			return opts, yamlfile.Field("nats", errors.New("want a URL such as nats://127.0.0.1:4222 or tls://nats.example.com, or several with commas"))
		}
		opts.Servers = append(opts.Servers, u.String())
	}
	for _, file := range []struct {
		key, path string
		option    nats.Option
	}{
		{"credentials", c.Credentials, nats.UserCredentials(c.Credentials)},
		{"tls", c.TLS.CA, nats.RootCAs(c.TLS.CA)},
		{"tls", c.TLS.Cert, nats.ClientCert(c.TLS.Cert, c.TLS.Key)},
	} {
		if file.path == "" {
			continue
		}
		if err := file.option(&opts); err != nil {
			return opts, yamlfile.Field(file.key, err)
		}
	}
	return opts, nil
}
