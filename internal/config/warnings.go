package config

import (
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"

	"github.com/sidehook/sidehook/internal/admin"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

// Warnings lists what is valid in c but may not do what its author expects.
func (c *Config) Warnings() []string {
	warnings := slices.Concat(c.RuleSet.Warnings(), c.Deliver.Warnings(), c.idlePatterns())
	for i, warning := range warnings {
		warnings[i] = c.expansions.conceal(warning)
	}
	if c.Proxy.Upstream != "" && len(c.RuleSet.Rules()) == 0 {
		warnings = append(warnings, "no rules or presets are set, so traffic gives no events: `sidehook init` or `sidehook learn` can write some")
	}
	if host, _, _ := net.SplitHostPort(c.Admin.Listen); host != "localhost" && !net.ParseIP(host).IsLoopback() {
		warnings = append(warnings, fmt.Sprintf("admin.listen is %s, and that port speaks plain HTTP: keep it off the internet", c.Admin.Listen))
	}
	return warnings
}

// idlePatterns finds the patterns of webhooks that match no known event type.
func (c *Config) idlePatterns() (warnings []string) {
	var types []string
	for _, entry := range admin.Catalogue(c.RuleSet.Rules(), c.EventTypes) {
		types = append(types, entry.Type)
	}
	for _, webhook := range c.Deliver.Webhooks {
		for _, wanted := range webhook.Events {
			if slices.ContainsFunc(types, catalogueMatcher(wanted).MatchString) {
				continue
			}
			hint := "if scripts send it, declare it under event_types"
			if likely := yamlfile.Suggest(wanted, types); likely != "" {
				hint = fmt.Sprintf("did you mean %q?", likely)
			}
			warnings = append(warnings, fmt.Sprintf("webhook %s: %q matches no event type that a rule gives: %s", webhook.Name, wanted, hint))
		}
	}
	return warnings
}

// catalogueMatcher matches a pattern against the catalogue's types, in which *
// stands for a name that depends on the exchange and so may be any.
func catalogueMatcher(pattern string) *regexp.Regexp {
	names := strings.Split(pattern, ".")
	for i, name := range names {
		if names[i] = `(\*|` + regexp.QuoteMeta(name) + `)`; name == "*" {
			names[i] = `.+`
		}
	}
	return regexp.MustCompile(`^` + strings.Join(names, `\.`) + `$`)
}
