package units

import (
	"testing"
	"time"
)

func TestDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "500ms": 500 * time.Millisecond, "5m": 5 * time.Minute, "2h15m": 135 * time.Minute,
		"30d": 30 * day, "1d12h": 36 * time.Hour, "1.5d": 36 * time.Hour, "10 S": 10 * time.Second,
	} {
		var got, again Duration
		if err := got.UnmarshalText([]byte(text)); err != nil || got.Std() != want {
			t.Errorf("%q = %v, %v; want %v", text, got, err, want)
		}
		if err := again.UnmarshalText([]byte(got.String())); err != nil || again != got {
			t.Errorf("%q prints as %q, which reads back as %v, %v", text, got, again, err)
		}
	}
	for _, text := range []string{"", "30", "-5s", "1d-1h", "d", "soon", "999999999d"} {
		if got, err := ParseDuration(text); err == nil {
			t.Errorf("%q = %v; want an error", text, got)
		}
	}
}

func TestSize(t *testing.T) {
	for text, want := range map[string]Size{"4096": 4096, "1.5 KiB": 1536, "10MB": 10e6, "2g": 2 * GiB} {
		var got Size
		if err := got.UnmarshalText([]byte(text)); err != nil || got != want {
			t.Errorf("%q = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "-1", "1 parsec", "99999999999TiB"} {
		if err := new(Size).UnmarshalText([]byte(text)); err == nil {
			t.Errorf("%q: want an error", text)
		}
	}
	if got := (1536 * KiB).String(); got != "1.5MiB" {
		t.Errorf("String() = %q", got)
	}
}
