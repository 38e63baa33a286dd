package config

import (
	"fmt"
	"net"
	"slices"
)

// Warnings lists what is valid in c but may not do what its author expects.
func (c *Config) Warnings() []string {
	warnings := slices.Concat(c.RuleSet.Warnings(), c.Deliver.Warnings())
	if c.Proxy.Upstream != "" && len(c.RuleSet.Rules()) == 0 {
		warnings = append(warnings, "no rules or presets are set, so traffic gives no events: `sidehook init` or `sidehook learn` can write some")
	}
	if host, _, _ := net.SplitHostPort(c.Admin.Listen); host != "localhost" && !net.ParseIP(host).IsLoopback() {
		warnings = append(warnings, fmt.Sprintf("admin.listen is %s, and that port speaks plain HTTP: keep it off the internet", c.Admin.Listen))
	}
	return warnings
}
