package admin

import (
	"errors"
	"fmt"
	"strings"

	"github.com/sidehook/sidehook/internal/pattern"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

// Config is the admin section of the config file.
type Config struct {
	// Listen is the address of the API, the dashboard and the metrics. It speaks
	// plain HTTP, so keep it on loopback or a private network. Default: 127.0.0.1:8090.
	Listen string `yaml:"listen"`
	// Token gives full access. Default: $SIDEHOOK_TOKEN, else one that is generated and kept in data_dir.
	Token string `yaml:"token"`
	// EmitToken is a second token that can only post manual events.
	EmitToken string `yaml:"emit_token"`
	// MetricsToken is a third token that can only read /metrics.
	MetricsToken string `yaml:"metrics_token"`
}

// Validate checks that each token can be sent and told apart.
func (c Config) Validate() error {
	owners := map[string]string{}
	for _, t := range []struct{ key, token string }{
		{"token", c.Token}, {"emit_token", c.EmitToken}, {"metrics_token", c.MetricsToken},
	} {
		if strings.ContainsFunc(t.token, func(r rune) bool { return r <= ' ' || r > '~' }) {
			return yamlfile.Field(t.key, errors.New("use only visible ASCII characters, without spaces or line breaks"))
		}
		if owner, taken := owners[t.token]; taken && t.token != "" {
			return yamlfile.Field(t.key, fmt.Errorf("is the same as %s: each token needs a value of its own", owner))
		}
		owners[t.token] = t.key
	}
	return nil
}

// An EventType declares a type of manual event, so that the catalogue and the
// dashboard can offer it. Undeclared types are accepted all the same.
type EventType struct {
	// Type is the name, such as deployment.completed.
	Type string `yaml:"type"`
	// Description tells subscribers when the event is sent.
	Description string `yaml:"description"`
}

// Validate checks the name.
func (t EventType) Validate() error { return yamlfile.Field("type", checkManualType(t.Type)) }

func checkManualType(name string) error {
	if pattern.Reserved(name) {
		return fmt.Errorf("event type %.60q: sidehook.* is reserved for sidehook's own notices", name)
	}
	return pattern.CheckType(name)
}
