package admin

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/internal/learn"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/rules"
)

// Status is the state of the server at a glance.
type Status struct {
	Version string    `json:"version"`
	Site    string    `json:"site,omitempty"`
	Started time.Time `json:"started"`
	Ready   bool      `json:"ready"`
	// Problems says why it is not ready, or why part of this answer is missing.
	Problems []string `json:"problems"`
	// Warnings are about the config.
	Warnings []string         `json:"warnings"`
	Rules    int              `json:"rules"`
	Storage  outbox.Usage     `json:"storage"`
	Webhooks []Webhook        `json:"webhooks"`
	Orphans  []deliver.Orphan `json:"orphans"`
}

// status answers even when the store does not, since that is when it is needed.
func (s *server) status(r *http.Request) (Status, error) {
	settings := s.Settings()
	status := Status{
		Version: s.Version, Site: settings.Site, Started: s.started,
		Problems: []string{}, Warnings: orEmpty(settings.Warnings), Rules: len(settings.Rules),
	}
	note := func(err error) {
		if err != nil && !slices.Contains(status.Problems, err.Error()) {
			status.Problems = append(status.Problems, err.Error())
		}
	}
	note(s.Ready())
	status.Ready = len(status.Problems) == 0

	ctx, cancel := context.WithTimeout(r.Context(), 10*time.Second)
	defer cancel()
	webhooks, err := s.webhooks(ctx)
	note(err)
	orphans, err := s.Dispatcher.Orphans(ctx)
	note(err)
	status.Storage, err = s.Outbox.Usage(ctx)
	note(err)
	status.Webhooks, status.Orphans = orEmpty(webhooks), orEmpty(orphans)
	return status, nil
}

// A Rule is a rule with what it has done since the server started.
type Rule struct {
	rules.Info
	proxy.RuleStat
}

func (s *server) listRules(*http.Request) (outbox.Page[Rule], error) {
	var stats map[string]proxy.RuleStat
	if s.RuleStats != nil {
		stats = s.RuleStats()
	}
	var list []Rule
	for _, info := range s.Settings().Rules {
		info.Types = orEmpty(info.Types)
		list = append(list, Rule{info, stats[info.Name]})
	}
	return pageOf(list, ""), nil
}

func (s *server) listMissedWrites(*http.Request) (outbox.Page[learn.Entry], error) {
	var misses []learn.Entry
	if s.Misses != nil {
		misses = s.Misses()
	}
	for i, miss := range misses {
		misses[i].Query, misses[i].Fields = orEmpty(miss.Query), orEmpty(miss.Fields)
	}
	return pageOf(misses, ""), nil
}
