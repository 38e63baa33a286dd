package pattern

import (
	"regexp"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestMatch(t *testing.T) {
	for _, c := range []struct {
		pattern, eventType string
		want               bool
	}{
		{"content.published", "content.published", true},
		{"content.published", "content.published.late", false},
		{"content", "content.published", false},
		{"item.*", "item.posts.created", true},
		{"item.*", "item", false},
		{"item.*", "items.created", false},
		{"*.deleted", "item.posts.deleted", true},
		{"*.deleted", "deleted", false},
		{"*.deleted", "item.undeleted", false},
		{"item.*.created", "item.posts.created", true},
		{"item.*.created", "item.created", false},
		{"*", "sidehook.webhook.paused", true},
		{"*", "", false},
	} {
		if got := Match(c.pattern, c.eventType); got != c.want {
			t.Errorf("Match(%q, %q) = %v", c.pattern, c.eventType, got)
		}
	}
}

func TestMatchAgreesWithRegexp(t *testing.T) {
	names := func(from ...string) *rapid.Generator[[]string] {
		return rapid.SliceOfN(rapid.SampledFrom(from), 1, 6)
	}
	rapid.Check(t, func(t *rapid.T) {
		pattern := strings.Join(names("a", "b", "*").Draw(t, "pattern"), ".")
		eventType := strings.Join(names("a", "b", "ab").Draw(t, "type"), ".")
		re := regexp.MustCompile("^" + strings.NewReplacer(".", `\.`, "*", ".+").Replace(pattern) + "$")
		if got, want := Match(pattern, eventType), re.MatchString(eventType); got != want {
			t.Fatalf("Match(%q, %q) = %v", pattern, eventType, got)
		}
	})
}

func TestCheck(t *testing.T) {
	for _, good := range []string{"test", "item.wp_posts.created", "a-b.C9"} {
		if err := CheckType(good); err != nil {
			t.Error(err)
		}
	}
	for _, bad := range []string{"", ".a", "a.", "a..b", "a b", "a\n", "café", "a*", strings.Repeat("a", 201)} {
		if Check(bad) == nil || CheckType(bad) == nil {
			t.Errorf("%q was accepted", bad)
		}
	}
	if Check("*.a.*") != nil || CheckType("a.*") == nil {
		t.Error("* belongs in patterns and not in types")
	}
	if !Reserved("Sidehook.x") || Reserved("sidehooks.x") {
		t.Error("Reserved looks at the whole first name, in any case")
	}
}
