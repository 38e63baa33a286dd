package deliver

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/sidehook/sidehook/internal/pattern"
)

// A rename gives the types that fit a pattern another name. A * in to stands
// for what the * in from matched.
type rename struct{ from, to string }

// compileRenames puts exact types first, then the longer patterns.
func compileRenames(names map[string]string) (renames []rename, _ error) {
	for from, to := range names {
		if err := cmp.Or(pattern.Check(from), pattern.Check(to)); err != nil {
			return nil, err
		}
		if stars := strings.Count(to, "*"); stars > 1 || stars == 1 && strings.Count(from, "*") != 1 {
			return nil, fmt.Errorf("%s to %s: a * in the new name needs exactly one on each side", from, to)
		}
		renames = append(renames, rename{from, to})
	}
	slices.SortFunc(renames, func(a, b rename) int {
		return cmp.Or(strings.Count(a.from, "*")-strings.Count(b.from, "*"), len(b.from)-len(a.from), strings.Compare(a.from, b.from))
	})
	return renames, nil
}

func (h *hook) renamed(eventType string) string {
	for _, r := range h.renames {
		if !pattern.Match(r.from, eventType) {
			continue
		}
		if !strings.Contains(r.to, "*") {
			return r.to
		}
		before, after, _ := strings.Cut(r.from, "*")
		return strings.Replace(r.to, "*", eventType[len(before):len(eventType)-len(after)], 1)
	}
	return eventType
}
