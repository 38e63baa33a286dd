// Package config reads and checks sidehook's settings. Each package declares
// its own; this one puts them in one file, with flags and the environment on top.
package config

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/internal/admin"
	"github.com/sidehook/sidehook/internal/poll"
	"github.com/sidehook/sidehook/internal/redact"
	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/internal/yamlfile"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/outbox/cluster"
	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/proxy/envoy"
	"github.com/sidehook/sidehook/rules"
)

// Config is the whole config file.
type Config struct {
	Proxy proxy.Config `yaml:",inline"`
	// DataDir holds the outbox and the generated admin token. Give it a volume
	// of its own if you can. Default: ./data, beside the config file.
	DataDir string `yaml:"data_dir" path:"true"`
	// Site names this site in its events, so that webhooks shared by several
	// sites can tell them apart.
	Site string `yaml:"site"`
	// The port for manual events, the API, the dashboard and metrics.
	Admin admin.Config `yaml:"admin"`
	// What goes to standard error, and in which form.
	Log Log `yaml:"log"`
	// Time that requests in flight get to finish on SIGTERM. Default: 25s.
	ShutdownTimeout units.Duration `yaml:"shutdown_timeout"`

	// Built-in rule sets to load, each a name or a name with parameters.
	Presets yaml.Node `yaml:"presets"`
	// Rules that turn exchanges into events.
	Rules yaml.Node `yaml:"rules"`
	// Named values, look-ups and event lists that rules share.
	Define yaml.Node `yaml:"define"`
	// How rules read a request's method and path.
	Normalize yaml.Node `yaml:"normalize"`
	// More files of rules, each with the keys rules, define, normalize and presets.
	RuleFiles []string `yaml:"rule_files" path:"true"`
	// How polls look for changes that bypass the proxy.
	Poll poll.Config `yaml:"poll"`
	// Which fields are dropped from events as secret.
	Secrets redact.Config `yaml:"secrets"`
	// The types of manual events, for the catalogue.
	EventTypes []admin.EventType `yaml:"event_types"`

	Deliver deliver.Config `yaml:",inline"`
	// How long history is kept, and how much of the disk it may use.
	Storage outbox.Config `yaml:"storage"`
	// Shares webhooks, history and delivery with other nodes through NATS JetStream.
	Cluster cluster.Config `yaml:"cluster"`
	// Serves Envoy's ext_proc and xDS, beside the built-in proxy or in its place.
	Envoy envoy.Config `yaml:"envoy"`

	// RuleSet is the presets, rules and rule files, compiled.
	RuleSet *rules.Set `yaml:"-"`
	// Files lists every file that the settings come from, for noticing changes.
	Files []string `yaml:"-"`

	ruleDocuments []rules.Document
	expansions    expansions
}

// ListenOff as the value of listen turns the built-in proxy's port off.
const ListenOff = "off"

var defaults = map[string]any{
	"listen":       "127.0.0.1:8080",
	"admin.listen": "127.0.0.1:8090",

	"shutdown_timeout": "25s", // inside the 30s that Kubernetes allows
}

var siteName = regexp.MustCompile(`^[\w.-]{0,100}$`)

// Validate checks what no single section can.
func (c *Config) Validate() error {
	if !siteName.MatchString(c.Site) {
		return yamlfile.Field("site", errors.New("use at most 100 letters, digits, dots, dashes and underscores"))
	}
	if err := checkAddress("admin.listen", c.Admin.Listen, "127.0.0.1:8090"); err != nil {
		return err
	}
	if c.Proxy.Listen == ListenOff {
		if c.Envoy.Listen == "" {
			return yamlfile.Field("listen", errors.New("can be off only when envoy.listen is set"))
		}
		return nil
	}
	if err := checkAddress("listen", c.Proxy.Listen, "127.0.0.1:8080 or :8080"); err != nil {
		return err
	}
	if c.Proxy.Listen == c.Admin.Listen && !strings.HasSuffix(c.Proxy.Listen, ":0") {
		return yamlfile.Field("listen", errors.New("is the same address as admin.listen: give each its own port"))
	}
	return nil
}

func checkAddress(key, address, example string) error {
	_, port, _ := net.SplitHostPort(address)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return yamlfile.Field(key, fmt.Errorf("want host:port, such as %s, got %q", example, address))
	}
	return nil
}

// Servable reports why a server could not start with c, which is otherwise valid.
func (c *Config) Servable() error {
	if worker := c.Clustered() && c.Envoy.Listen == ""; c.Proxy.Upstream == "" && !worker {
		return errors.New("no upstream is set: add `upstream: http://127.0.0.1:8081`, the address of your CMS, to the config, or pass --upstream")
	}
	return nil
}

// Clustered reports whether the outbox is shared with other nodes.
func (c *Config) Clustered() bool { return c.Cluster.NATS != "" }

// OutboxDir is the directory of the store itself.
func (c *Config) OutboxDir() string { return filepath.Join(c.DataDir, "outbox") }

// Log holds the settings of the log.
type Log struct {
	// Level is debug, info, warn or error. Default: info.
	Level Level `yaml:"level"`
	// Format is text or json. Default: text.
	Format string `yaml:"format"`
}

// Validate checks the format's name.
func (l *Log) Validate() error {
	switch l.Format = strings.ToLower(l.Format); l.Format {
	case "", "text", "json":
		return nil
	}
	return yamlfile.Field("format", fmt.Errorf("want text or json, got %q", l.Format))
}

// Level is a log level whose errors list the choices.
type Level slog.Level

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *Level) UnmarshalText(text []byte) error {
	if (*slog.Level)(l).UnmarshalText(text) != nil {
		return fmt.Errorf("want debug, info, warn or error, got %q", text)
	}
	return nil
}
