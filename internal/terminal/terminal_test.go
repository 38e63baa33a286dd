package terminal

import "testing"

func TestEscaping(t *testing.T) {
	const text = "café 🎉\x1b[2J\u009b\u202e\xff\r\n\tend"
	if got, want := Line(text), `café 🎉\u001b[2J\u009b\u202e�\u000d\n\tend`; got != want {
		t.Errorf("Line = %q; want %q", got, want)
	}
	if got, want := Lines("a\n\tb\x07"), "a\n\tb\\u0007"; got != want {
		t.Errorf("Lines = %q; want %q", got, want)
	}
}
