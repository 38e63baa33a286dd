package server

import (
	"context"

	"github.com/sidehook/sidehook/internal/config"
	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/proxy/envoy"
)

// Check loads a config as Start does, certificates included. It opens no port
// and no store, so it can run beside a server.
func Check(ctx context.Context, source config.Source) (*config.Config, error) {
	cfg, err := load(source)
	if err != nil || cfg.Proxy.Upstream == "" {
		return cfg, err
	}
	p, err := proxy.New(cfg.Proxy, cfg.RuleSet, nil, proxy.Options{})
	if err != nil || cfg.Envoy.Listen == "" {
		return cfg, err
	}
	e, err := envoy.New(cfg.Envoy, cfg.Proxy, p, envoy.Options{})
	if err != nil {
		return cfg, err
	}
	return cfg, e.Shutdown(ctx)
}
