package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/sidehook/sidehook/internal/config"
)

const (
	reloadApplied = "applied"
	reloadRefused = "refused"
)

// reload applies the config as it is on disk now, whole or not at all.
func (s *Server) reload(ctx context.Context) {
	s.files.mark()
	next, err := load(s.source)
	if err == nil {
		err = s.apply(ctx, next)
	}
	// A refused config's files are watched too: the fix may be in one of them.
	s.files.follow(slices.Concat(s.config.Files, next.Files))
	if err != nil {
		s.reloads.WithLabelValues(reloadRefused).Inc()
		s.log.Error("config not reloaded: the old one stays in force", "error", err)
		return
	}
	s.reloads.WithLabelValues(reloadApplied).Inc()
	s.logWarnings()
	s.log.Info("config reloaded", "rules", len(next.RuleSet.Rules()))
}

func (s *Server) apply(ctx context.Context, next *config.Config) error {
	if changed := needRestart(s.config, next); len(changed) > 0 {
		return fmt.Errorf("changing %s needs a restart", strings.Join(changed, " and "))
	}
	// The dispatcher goes last, as it writes to the store and so cannot be undone.
	err := s.applyToFronts(next)
	if err == nil {
		err = s.dispatcher.Configure(ctx, next.Deliver)
	}
	if err != nil {
		return errors.Join(err, s.applyToFronts(s.config))
	}
	s.config = next
	if s.poller != nil {
		s.poller.Configure(next.Poll, next.RuleSet)
	}
	s.level.Set(slog.Level(next.Log.Level))
	s.publishSettings()
	return nil
}

func (s *Server) applyToFronts(cfg *config.Config) error {
	if s.proxy == nil {
		return nil
	}
	if s.envoy != nil {
		if err := s.envoy.Reload(cfg.Envoy, cfg.Proxy); err != nil {
			return err
		}
	}
	return s.proxy.Reload(cfg.Proxy, cfg.RuleSet)
}

// needRestart names the settings that differ and are only read at the start.
func needRestart(old, next *config.Config) (names []string) {
	compare := func(name string, same bool) {
		if !same {
			names = append(names, name)
		}
	}
	compare("listen", old.Proxy.Listen == next.Proxy.Listen)
	compare("whether there is an upstream", (old.Proxy.Upstream == "") == (next.Proxy.Upstream == ""))
	compare("admin.listen", old.Admin.Listen == next.Admin.Listen)
	compare("envoy.listen", old.Envoy.Listen == next.Envoy.Listen)
	compare("data_dir", old.DataDir == next.DataDir)
	compare("site", old.Site == next.Site)
	compare("log.format", (old.Log.Format == "json") == (next.Log.Format == "json"))
	compare("storage", old.Storage == next.Storage)
	compare("cluster", old.Cluster == next.Cluster)
	return names
}
