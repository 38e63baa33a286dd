package deliver

import (
	"context"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sidehook/sidehook/internal/cidr"
)

// Config is the part of the config file that is about delivery.
type Config struct {
	// Delivery sets what every webhook may reach, and how.
	Delivery Policy `yaml:"delivery"`
	// Formats defines wire formats beside the built-in ones.
	Formats []Format `yaml:"formats"`
	// Webhooks lists the receivers of events. More can be added through the API.
	Webhooks []Webhook `yaml:"webhooks"`
}

// A Policy binds every webhook that this process sends, those made through the
// API too.
type Policy struct {
	// AllowHTTP permits http:// URLs, over which events travel unencrypted.
	AllowHTTP bool `yaml:"allow_http"`
	// AllowNetworks lists the private, loopback or reserved ranges that webhooks may reach, such as 10.0.0.0/8.
	AllowNetworks []string `yaml:"allow_networks"`
	// Proxy is the http, https or socks5 URL of an outbound proxy. HTTP_PROXY and its like are ignored.
	Proxy string `yaml:"proxy"`
	// ProxyResolves gives that proxy host names in place of checked addresses. Set it only if the proxy keeps requests out of private networks itself.
	ProxyResolves bool `yaml:"proxy_resolves"`
	// MaxRetryAfter caps the wait that a receiver can ask for with Retry-After. Default: 1h.
	MaxRetryAfter Duration `yaml:"max_retry_after"`
}

const defaultMaxRetryAfter = Duration(time.Hour)

// A policy is a compiled Policy.
type policy struct {
	Policy
	guard guard
	proxy *url.URL
	dial  dialFunc // replaces the network in tests
}

type dialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

func (def Policy) compile() (policy, error) {
	p := policy{Policy: def, guard: guard{lookup: net.DefaultResolver.LookupNetIP}}
	if p.MaxRetryAfter == 0 {
		p.MaxRetryAfter = defaultMaxRetryAfter
	}
	var c checker
	for i, text := range def.AllowNetworks {
		network, err := cidr.Parse(text)
		c.field("allow_networks."+strconv.Itoa(i), err)
		p.guard.allowed = append(p.guard.allowed, network)
	}
	if def.Proxy != "" {
		var err error
		p.proxy, err = parseProxy(def.Proxy)
		c.field("proxy", err)
	}
	c.require("proxy_resolves", !def.ProxyResolves || def.Proxy != "", "needs delivery.proxy")
	c.duration("max_retry_after", def.MaxRetryAfter, maxWait)
	return p, c.err
}

// Validate reports the first fault in c. It uses no network.
func (c Config) Validate() error {
	var check checker
	p, err := c.Delivery.compile()
	check.field("delivery", err)
	for i, f := range c.Formats {
		key := "formats." + strconv.Itoa(i)
		check.require(key+".name", !slices.Contains(formatNames(c.Formats[:i]), f.Name), "there is already a format called %q", f.Name)
		_, err := compileFormat(f)
		check.field(key, err)
	}
	check.length("webhooks", len(c.Webhooks), maxWebhooks, "entries")
	for i, w := range c.Webhooks {
		key := "webhooks." + strconv.Itoa(i)
		check.field(key+".name", checkName(w.Name))
		check.require(key+".name", !strings.HasPrefix(w.Name, apiPrefix), "%s starts the ids of webhooks made through the API", apiPrefix)
		check.require(key+".name", !slices.ContainsFunc(c.Webhooks[:i], func(o Webhook) bool { return o.Name == w.Name }),
			"there is already a webhook called %q", w.Name)
		h, err := compileHook(w.Name, definition{Webhook: w}, c.Formats, p)
		if err == nil {
			err = h.forbidden
		}
		check.field(key, err)
	}
	return check.err
}

// Warnings lists what is valid in c but will not work as it seems to.
func (c Config) Warnings() (warnings []string) {
	p, _ := c.Delivery.compile() // Validate reports errors
	for _, w := range c.Webhooks {
		if h, err := compileHook(w.Name, definition{Webhook: w}, c.Formats, p); err == nil {
			for _, warning := range h.warnings() {
				warnings = append(warnings, fmt.Sprintf("webhook %s: %s", w.Name, warning))
			}
		}
	}
	return warnings
}
