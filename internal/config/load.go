package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/yamlfile"
	"github.com/sidehook/sidehook/rules"
)

// A Source says where a config comes from, so that it can be loaded again.
type Source struct {
	File  string         // may be empty
	Flags map[string]any // by dotted path; a string or a list of them
	// IgnoreEnvironment keeps SIDEHOOK_ variables from overriding the file, as
	// they would point a demo at a real store.
	IgnoreEnvironment bool
}

// Named returns the config file that the user named by flag or environment, or "".
func Named(flag string) string { return cmp.Or(flag, os.Getenv(envPrefix+"CONFIG")) }

// Find returns the named config file, else the first that exists in the usual places, or "".
func Find(flag string) string {
	if named := Named(flag); named != "" {
		return named
	}
	for _, path := range []string{"config.yaml", "/etc/sidehook/config.yaml"} {
		if _, err := os.Stat(path); err == nil {
			return path
		}
	}
	return ""
}

// Load reads and checks the whole config. On error the Config holds nothing
// of use but the Files read so far.
func (s Source) Load() (*Config, error) {
	c := s.empty()
	return c, c.expansions.concealError(s.load(c))
}

func (s Source) load(c *Config) error {
	root, err := s.read()
	if err != nil {
		return err
	}
	if err := s.decode(c, root, c); err != nil {
		return err
	}
	// Commands prefer this variable, so a server that ignored it would refuse them.
	if token := os.Getenv(envPrefix + "TOKEN"); c.Admin.Token == "" && !s.IgnoreEnvironment && token != c.Admin.EmitToken && token != c.Admin.MetricsToken {
		c.Admin.Token = token
	}
	c.Files = append(c.Files, c.RuleFiles...)
	if c.Proxy.TLS.Cert != "" {
		c.Files = append(c.Files, c.Proxy.TLS.Cert, c.Proxy.TLS.Key) // renewals then need no signal
	}
	c.ruleDocuments = []rules.Document{{File: s.File, Root: take(root, rules.Keys...)}}
	for _, file := range c.RuleFiles {
		root, err := readMapping(file)
		if err != nil {
			return err
		}
		if err := c.expand(file, root); err != nil {
			return err
		}
		c.ruleDocuments = append(c.ruleDocuments, rules.Document{File: file, Root: root})
	}
	c.RuleSet, err = c.CompileRules(false)
	return err
}

// CompileRules compiles the config's rules anew. With explain, their traces
// show the values that conditions were decided on.
func (c *Config) CompileRules(explain bool) (*rules.Set, error) {
	return rules.Load(c.ruleDocuments, rules.Options{
		Secrets: c.Secrets, HasCredentials: c.Proxy.Lookup.HasCredentials(), Explain: explain, Conceal: c.expansions.conceal,
	})
}

// LoadLocal reads only what finds the server on this machine: its data
// directory, admin address and token. A command that needs no more then works
// without the variables that hold the server's other secrets.
func (s Source) LoadLocal() (*Config, error) {
	root, err := s.read()
	if err != nil {
		return nil, err
	}
	var local struct {
		DataDir string `yaml:"data_dir" path:"true"`
		Admin   struct{ Listen, Token string }
	}
	c := s.empty()
	root = take(root, "data_dir", "admin")
	admin := yamlfile.Get(root, "admin")
	if os.Getenv(envPrefix+"TOKEN") != "" {
		take(admin, "token")
	}
	*admin = *take(admin, "listen", "token")
	if err := s.decode(c, root, &local); err != nil {
		return nil, c.expansions.concealError(err)
	}
	c.DataDir, c.Admin.Listen, c.Admin.Token = cmp.Or(local.DataDir, c.DataDir), local.Admin.Listen, local.Admin.Token
	return c, nil
}

func (s Source) empty() *Config {
	c := &Config{DataDir: filepath.Join(filepath.Dir(s.File), "data"), expansions: expansions{}}
	if s.File != "" {
		c.Files = []string{s.File}
	}
	return c
}

func (s Source) decode(c *Config, root *yaml.Node, into any) error {
	if err := c.expand(s.File, root); err != nil {
		return err
	}
	return yamlfile.Decode(s.File, root, into)
}

// read returns the file's settings with the other layers on top.
func (s Source) read() (*yaml.Node, error) {
	root := &yaml.Node{Kind: yaml.MappingNode}
	if s.File != "" {
		var err error
		if root, err = readMapping(s.File); errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("%w: `sidehook init` writes one", err)
		} else if err != nil {
			return nil, err
		}
	}
	return root, s.layer(root)
}

func readMapping(file string) (*yaml.Node, error) {
	root, err := yamlfile.Read(file)
	if err == nil && root.Kind != yaml.MappingNode {
		return nil, yamlfile.Errorf(file, root, "want keys and values, such as `rules:`, with a space after each colon")
	}
	return root, err
}

// take moves the given keys out of a mapping, into a new one.
func take(n *yaml.Node, keys ...string) *yaml.Node {
	taken := &yaml.Node{Kind: yaml.MappingNode, Line: n.Line}
	var rest []*yaml.Node
	for key, value := range yamlfile.Pairs(n) {
		if slices.Contains(keys, key.Value) {
			taken.Content = append(taken.Content, key, value)
		} else {
			rest = append(rest, key, value)
		}
	}
	n.Content = rest
	return taken
}
