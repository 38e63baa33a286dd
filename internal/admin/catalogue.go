package admin

import (
	"cmp"
	"net/http"
	"slices"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/rules"
)

// A CatalogueEntry is a type of event that one origin can give.
type CatalogueEntry struct {
	// Type has * in place of each name that depends on the request.
	Type        string        `json:"type"`
	Origin      outbox.Origin `json:"origin"`
	Description string        `json:"description,omitempty"`
	Rules       []string      `json:"rules,omitempty"`
}

var notices = []EventType{
	{"sidehook.outcome_unknown", "A write reached the CMS, and it is not known whether it took effect"},
	{deliver.NoticeFailed, "A delivery ran out of attempts"},
	{deliver.NoticePaused, "A webhook was paused"},
	{deliver.NoticeResumed, "A webhook was resumed"},
}

var origins = []outbox.Origin{outbox.OriginRule, outbox.OriginPoll, outbox.OriginManual, outbox.OriginNotice}

// Catalogue lists the types that rules, polls, declarations and sidehook's own
// notices can give, grouped by origin in that order.
func Catalogue(infos []rules.Info, declared []EventType) []CatalogueEntry {
	var entries []CatalogueEntry
	index := map[[2]string]int{}
	add := func(origin outbox.Origin, t EventType, rule ...string) {
		id := [2]string{string(origin), t.Type}
		if _, seen := index[id]; !seen {
			index[id] = len(entries)
			entries = append(entries, CatalogueEntry{Type: t.Type, Origin: origin})
		}
		entry := &entries[index[id]]
		entry.Description = cmp.Or(entry.Description, t.Description)
		entry.Rules = slices.Compact(append(entry.Rules, rule...))
	}
	for _, rule := range infos {
		origin := outbox.OriginRule
		if rule.Poll {
			origin = outbox.OriginPoll
		}
		for _, t := range rule.Types {
			add(origin, EventType{t.Type, t.Description}, rule.Name)
		}
	}
	for _, t := range declared {
		add(outbox.OriginManual, t)
	}
	for _, t := range notices {
		add(outbox.OriginNotice, t)
	}
	slices.SortFunc(entries, func(a, b CatalogueEntry) int {
		return cmp.Or(slices.Index(origins, a.Origin)-slices.Index(origins, b.Origin), cmp.Compare(a.Type, b.Type))
	})
	return entries
}

func (s *server) listEventTypes(*http.Request) (outbox.Page[CatalogueEntry], error) {
	settings := s.Settings()
	return pageOf(Catalogue(settings.Rules, settings.EventTypes), ""), nil
}
