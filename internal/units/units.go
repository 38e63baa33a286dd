// Package units reads durations and sizes the way people write them in a
// config file or an API request.
package units

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const day = 24 * time.Hour

// Duration is a time.Duration whose text form also takes days: 30d, 1d12h.
type Duration time.Duration

var leadingDays = regexp.MustCompile(`^(\d+(?:\.\d+)?)d`)

// ParseDuration reads a duration such as 500ms, 5m or 30d. It refuses negative
// values, and numbers without a unit other than 0.
func ParseDuration(text string) (time.Duration, error) {
	bad := fmt.Errorf("%q is not a duration: write a number with a unit, such as 30s, 5m, 2h or 7d", text)
	rest := strings.ToLower(strings.ReplaceAll(text, " ", ""))
	var days float64
	if m := leadingDays.FindStringSubmatch(rest); m != nil {
		days, _ = strconv.ParseFloat(m[1], 64) // the pattern admits only numbers
		if rest = rest[len(m[0]):]; rest == "" {
			rest = "0"
		}
	}
	d, err := time.ParseDuration(rest)
	if err != nil || d < 0 || days*float64(day)+float64(d) >= math.MaxInt64 {
		return 0, bad
	}
	return time.Duration(days*float64(day)) + d, nil
}

// Std returns d as the standard library's type.
func (d Duration) Std() time.Duration { return time.Duration(d) }

// String gives the shortest usual spelling: 5m rather than 5m0s.
func (d Duration) String() string {
	std := d.Std()
	if std > day && std%day == 0 {
		return fmt.Sprintf("%dd", std/day)
	}
	text := std.String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error {
	parsed, err := ParseDuration(string(text))
	*d = Duration(parsed)
	return err
}

// Size is a number of bytes, written 4096, 512KiB, 10MB or 2GiB.
type Size int64

// Binary multiples, for defaults.
const (
	KiB Size = 1 << (10 * (iota + 1))
	MiB
	GiB
	TiB
)

var (
	sizePattern = regexp.MustCompile(`^(\d+(?:\.\d+)?) *([a-z]*)$`)
	sizeUnits   = map[string]Size{
		"": 1, "b": 1,
		"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
		"kib": KiB, "mib": MiB, "gib": GiB, "tib": TiB,
		"k": KiB, "m": MiB, "g": GiB, "t": TiB, // as in php.ini and nginx.conf
	}
)

// String gives s in the largest binary unit that fits, to one decimal.
func (s Size) String() string {
	for _, unit := range []string{"TiB", "GiB", "MiB", "KiB"} {
		if size := sizeUnits[strings.ToLower(unit)]; s >= size {
			return strings.TrimSuffix(fmt.Sprintf("%.1f", float64(s)/float64(size)), ".0") + unit
		}
	}
	return fmt.Sprintf("%dB", int64(s))
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Size) UnmarshalText(text []byte) error {
	if m := sizePattern.FindStringSubmatch(strings.ToLower(strings.TrimSpace(string(text)))); m != nil {
		number, _ := strconv.ParseFloat(m[1], 64) // the pattern admits only numbers
		if unit, ok := sizeUnits[m[2]]; ok && number*float64(unit) < math.MaxInt64 {
			*s = Size(number * float64(unit))
			return nil
		}
	}
	return fmt.Errorf("%q is not a size: write bytes, or a number with a unit, such as 512KiB, 10MiB or 2GiB", text)
}
