// Package config reads and checks sidehook's settings. Each package declares
// its own; this one puts them in one file, with flags and the environment on top.
package config

import (
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/sidehook/sidehook/internal/yamlfile"
)

// Config is the whole config file.
type Config struct {
	// DataDir holds the outbox and the generated admin token. Give it a volume
	// of its own if you can. Default: ./data, beside the config file.
	DataDir string `yaml:"data_dir" path:"true"`
	// Site names this site in its events, so that webhooks shared by several
	// sites can tell them apart.
	Site string `yaml:"site"`
	// Log sets what goes to standard error, and in which form.
	Log   Log                            `yaml:"log"`
	Admin struct{ Listen, Token string } `yaml:"admin"`

	// Files lists every file that was read, for noticing changes.
	Files []string `yaml:"-"`
}

var defaults = map[string]any{
	"listen":       "127.0.0.1:8080",
	"admin.listen": "127.0.0.1:8090",
}

var siteName = regexp.MustCompile(`^[\w.-]{0,100}$`)

// Validate checks what no single section can.
func (c *Config) Validate() error {
	if !siteName.MatchString(c.Site) {
		return yamlfile.Field("site", errors.New("use at most 100 letters, digits, dots, dashes and underscores"))
	}
	return nil
}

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
