// Package pattern checks event types and matches them against patterns.
//
// A type is a list of names joined by dots, such as item.posts.created. In a
// pattern, a name may be *, which stands for one or more names.
package pattern

import (
	"errors"
	"fmt"
	"strings"
)

// MaxLength bounds types and patterns, in bytes.
const MaxLength = 200

// Match reports whether eventType fits pattern.
func Match(pattern, eventType string) bool {
	// Only the last * seen ever needs to take more names, so matching is at
	// worst quadratic however many there are.
	var afterStar, untaken string
	starred := false
	for eventType != "" {
		want, patternRest, _ := strings.Cut(pattern, ".")
		name, typeRest, _ := strings.Cut(eventType, ".")
		switch {
		case want == "*":
			starred, afterStar, untaken = true, patternRest, typeRest
			pattern, eventType = patternRest, typeRest
		case want == name && pattern != "":
			pattern, eventType = patternRest, typeRest
		case starred:
			_, untaken, _ = strings.Cut(untaken, ".")
			pattern, eventType = afterStar, untaken
		default:
			return false
		}
	}
	return pattern == ""
}

// Check reports what is wrong with a pattern.
func Check(pattern string) error {
	if err := check(pattern, true); err != nil {
		return fmt.Errorf("event pattern %s: %w", quote(pattern), err)
	}
	return nil
}

// CheckType reports what is wrong with an event type.
func CheckType(eventType string) error {
	if err := check(eventType, false); err != nil {
		return fmt.Errorf("event type %s: %w", quote(eventType), err)
	}
	return nil
}

// Reserved reports whether eventType belongs to sidehook's own notices.
func Reserved(eventType string) bool {
	first, _, _ := strings.Cut(eventType, ".")
	return strings.EqualFold(first, "sidehook")
}

func check(text string, stars bool) error {
	if text == "" {
		return errors.New("is empty; write names joined by dots, such as content.published")
	}
	if len(text) > MaxLength {
		return fmt.Errorf("is longer than %d bytes", MaxLength)
	}
	for name := range strings.SplitSeq(text, ".") {
		switch {
		case name == "":
			return errors.New("has a dot with no name before or after it")
		case stars && name == "*":
			continue
		case stars && strings.Contains(name, "*"):
			return errors.New("* must stand alone between dots, as in content.* or *.deleted")
		}
		for _, r := range name {
			if !nameRune(r) {
				return fmt.Errorf("has %q; names take ASCII letters, digits, _ and -", r)
			}
		}
	}
	return nil
}

// nameRune admits only what is safe in an HTTP header and a URL.
func nameRune(r rune) bool {
	return r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z' || r >= '0' && r <= '9' || r == '_' || r == '-'
}

func quote(text string) string { return fmt.Sprintf("%.60q", text) }
