package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/internal/yamlfile"
	"github.com/sidehook/sidehook/proxy/internal/defaults"
	"github.com/sidehook/sidehook/proxy/internal/upstream"
)

// Duration is a time.Duration that reads as 30s, 5m or 7d.
type Duration = units.Duration

// Size is a number of bytes that reads as 512KiB or 4MiB.
type Size = units.Size

// Config holds the proxy's settings. A zero field means its default.
type Config struct {
	// Address that the site's traffic arrives on, as host:port.
	Listen string `yaml:"listen"`
	// Where the CMS listens: http://host:port, https://host:port or
	// unix:/path/to/socket. Requests keep the Host that the client sent.
	Upstream string `yaml:"upstream"`
	// The site's address as visitors type it, such as https://www.example.com.
	// Polls and `check` have no request to take the Host and scheme from, so
	// they use these. Once it is set, look-up credentials go to no other Host:
	// set it if the upstream serves other sites too. Default: the upstream's own.
	PublicURL string `yaml:"public_url"`
	// Serve HTTPS and HTTP/2 instead of plain HTTP.
	TLS TLS `yaml:"tls"`
	// How to verify an https upstream, and how to prove ourselves to it.
	UpstreamTLS UpstreamTLS `yaml:"upstream_tls"`
	// Addresses and CIDR ranges whose X-Forwarded-* headers are passed on.
	// Anyone else's are replaced. Default: loopback; [] trusts nobody.
	TrustedProxies []string `yaml:"trusted_proxies"`
	// Credentials and timeout for the requests that rules and polls make to the CMS.
	Lookup Lookup `yaml:"lookup"`
	// How long to wait for clients and for the CMS. None bounds a whole upload or download.
	Timeouts Timeouts `yaml:"timeouts"`
	// How much of a matched exchange the rules get to see.
	Capture Capture `yaml:"capture"`
	// What happens to a matched write while nothing can be stored: "reject"
	// (default) answers 503 before it reaches the CMS, "pass" lets it through
	// without an event and counts it.
	WhenFull string `yaml:"when_full"`
}

// TLS is the listener's certificate. A reload reads the files again.
type TLS struct {
	// PEM file with the certificate, followed by its chain.
	Cert string `yaml:"cert" path:"true"`
	// PEM file with the private key.
	Key string `yaml:"key" path:"true"`
}

// UpstreamTLS applies to an https upstream.
type UpstreamTLS struct {
	// PEM file with the certificates to trust. Default: the system's.
	CA string `yaml:"ca" path:"true"`
	// The name to ask for and to expect in the certificate. Default: the upstream's host.
	ServerName string `yaml:"server_name"`
	// PEM file with a client certificate, if the upstream asks for one.
	Cert string `yaml:"cert" path:"true"`
	// PEM file with that certificate's private key.
	Key string `yaml:"key" path:"true"`
}

// Lookup configures look-ups. They go to the upstream and nowhere else.
type Lookup struct {
	// User name for Basic authentication.
	Username string `yaml:"username"`
	// Password for Basic authentication.
	Password string `yaml:"password"`
	// Headers for every look-up, such as an API key.
	Headers map[string]string `yaml:"headers"`
	// Time allowed for one look-up, body included. Default 5s.
	Timeout Duration `yaml:"timeout"`
}

// HasCredentials reports whether look-ups carry a user name or headers.
func (l Lookup) HasCredentials() bool { return l.Username != "" || len(l.Headers) > 0 }

// Timeouts bound each kind of waiting.
type Timeouts struct {
	// Time a client has to send its request headers. Default 30s. A change needs a restart.
	Header Duration `yaml:"header"`
	// Time a client's connection may sit between requests. Keep it above that of
	// a load balancer in front. Default 2m. A change needs a restart.
	Idle Duration `yaml:"idle"`
	// Time a client may go without sending or accepting any of a body. Default 1m.
	Stall Duration `yaml:"stall"`
	// Time to connect to the CMS, TLS included. Default 10s.
	Connect Duration `yaml:"connect"`
	// Time an unused connection to the CMS is kept. Keep it below the CMS's own
	// keep-alive, or a write may be sent just as the CMS hangs up. Default 1s.
	UpstreamIdle Duration `yaml:"upstream_idle"`
	// Time the CMS has to start answering once it has the whole request; then
	// the client gets 504. Default: as long as the client waits.
	Response Duration `yaml:"response"`
	// Time a matched request is followed after its client has hung up. Default 5m.
	Follow Duration `yaml:"follow"`
	// Time a response is held back while a rule waits for the end of its body. Default 30s.
	Hold Duration `yaml:"hold"`
}

// Capture bounds the copies that rules read. Bodies of any size still pass.
type Capture struct {
	// Most that is kept of one body, both before and after decompression. Default 4MiB.
	MaxBody Size `yaml:"max_body"`
	// Most that is kept of all bodies at once, not counting the first 64KiB of
	// each. Default: 8 times max_body.
	MaxMemory Size `yaml:"max_memory"`
}

const (
	whenFullReject = "reject"
	whenFullPass   = "pass"
)

// withDefaults returns c with the default timeouts, limits and trusted proxies filled in.
func (c Config) withDefaults() Config {
	fill := func(d *Duration, fallback Duration) { *d = cmp.Or(*d, fallback) }
	fill(&c.Lookup.Timeout, Duration(5*time.Second))
	fill(&c.Timeouts.Header, defaults.Header)
	fill(&c.Timeouts.Idle, defaults.Idle)
	fill(&c.Timeouts.Stall, Duration(time.Minute))
	fill(&c.Timeouts.Connect, defaults.Connect)
	fill(&c.Timeouts.UpstreamIdle, defaults.UpstreamIdle)
	fill(&c.Timeouts.Follow, Duration(5*time.Minute))
	fill(&c.Timeouts.Hold, Duration(30*time.Second))
	c.Capture.MaxBody = cmp.Or(c.Capture.MaxBody, defaults.MaxBody)
	c.Capture.MaxMemory = cmp.Or(c.Capture.MaxMemory, 8*c.Capture.MaxBody)
	if c.TrustedProxies == nil {
		c.TrustedProxies = []string{"127.0.0.0/8", "::1"}
	}
	return c
}

// Validate checks what can be checked without opening a file or a connection.
// It accepts an empty Upstream, which New does not.
func (c Config) Validate() error {
	c = c.withDefaults()
	_, untrusted := parseNetworks(c.TrustedProxies)
	return cmp.Or(
		c.validateUpstream(),
		yamlfile.Field("public_url", validatePublicURL(c.PublicURL)),
		yamlfile.Field("tls", validatePair(c.TLS.Cert, c.TLS.Key)),
		yamlfile.Field("upstream_tls", validatePair(c.UpstreamTLS.Cert, c.UpstreamTLS.Key)),
		yamlfile.Field("trusted_proxies", untrusted),
		yamlfile.Field("lookup", c.Lookup.validate()),
		yamlfile.Field("capture", c.Capture.validate()),
		yamlfile.Field("when_full", validateWhenFull(c.WhenFull)),
	)
}

func (c Config) validateUpstream() error {
	if c.Upstream == "" {
		return nil
	}
	addr, err := upstream.Parse(c.Upstream)
	switch {
	case err != nil:
		return yamlfile.Field("upstream", err)
	case !addr.TLS && c.UpstreamTLS != UpstreamTLS{}:
		return yamlfile.Field("upstream_tls", errors.New("has no effect unless upstream starts with https://"))
	case addr.Is(c.Listen):
		return yamlfile.Field("upstream", errors.New("is the same address as listen, so requests would loop: move the CMS or sidehook to another port"))
	}
	return nil
}

func validatePublicURL(text string) error {
	if text == "" {
		return nil
	}
	u, err := url.Parse(text)
	if err != nil || u.Host == "" || u.User != nil || u.Scheme != "http" && u.Scheme != "https" {
		return errors.New("want the site's address, such as https://www.example.com")
	}
	return nil
}

func validatePair(cert, key string) error {
	if (cert == "") != (key == "") {
		return errors.New("cert and key go together: set both or neither")
	}
	return nil
}

func validateWhenFull(choice string) error {
	if choice != "" && choice != whenFullReject && choice != whenFullPass {
		return fmt.Errorf("want %s or %s, got %q", whenFullReject, whenFullPass, choice)
	}
	return nil
}

func (l Lookup) validate() error {
	if l.Password != "" && l.Username == "" {
		return yamlfile.Field("password", errors.New("needs a username beside it; a bare token goes under headers"))
	}
	if strings.Contains(l.Username, ":") {
		return yamlfile.Field("username", errors.New("cannot hold a colon: put the password under password"))
	}
	for name, value := range l.Headers {
		var err error
		switch {
		case !httpguts.ValidHeaderFieldName(name):
			// The name is left out, as it may be a whole line with its token.
			err = errors.New("one of the names is not a header name: write each as Name: value")
		case !httpguts.ValidHeaderFieldValue(value):
			err = fmt.Errorf("the value of %s holds a line break or control character", name)
		case strings.EqualFold(name, "Host"):
			err = errors.New("set public_url to choose the Host")
		case strings.EqualFold(name, "Authorization") && l.Username != "":
			err = errors.New("set either an Authorization header or username and password")
		}
		if err != nil {
			return yamlfile.Field("headers", err)
		}
	}
	return nil
}

func (c Capture) validate() error {
	if c.MaxBody < units.KiB || c.MaxBody > units.GiB {
		return yamlfile.Field("max_body", fmt.Errorf("want 1KiB to 1GiB, got %v", c.MaxBody))
	}
	if c.MaxMemory < c.MaxBody {
		return yamlfile.Field("max_memory", fmt.Errorf("must be at least max_body (%v)", c.MaxBody))
	}
	return nil
}
