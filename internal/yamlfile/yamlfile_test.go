package yamlfile

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/sidehook/sidehook/internal/units"
)

type hook struct {
	Name   string         `yaml:"name"`
	Secret string         `yaml:"secret"`
	Events []string       `yaml:"events"`
	Wait   units.Duration `yaml:"wait"`
	Tries  int            `yaml:"tries"`
	Quiet  bool           `yaml:"quiet"`
}

func (h hook) Validate() error {
	if h.Tries > 10 {
		return Field("tries", errors.New("at most 10"))
	}
	return nil
}

type place struct {
	DataDir string `yaml:"data_dir" path:"true"`
}

type document struct {
	Place place  `yaml:",inline"`
	Hooks []hook `yaml:"hooks"`
}

func decode(text string) (doc document, err error) {
	file := filepath.Join("etc", "c.yaml")
	root, err := Parse(file, []byte(text))
	if err != nil {
		return doc, err
	}
	err = Decode(file, root, &doc)
	return doc, err
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const clean = "data_dir: d\nhooks:\n  - name: café\n    secret: \"0123\"\n    events: [a]\n    wait: 2d\n    quiet: true\n"
	want := document{
		place{filepath.Join("etc", "d")},
		[]hook{{Name: "café", Secret: "0123", Events: []string{"a"}, Wait: units.Duration(48 * time.Hour), Quiet: true}},
	}
	encode := func(enc encoding.Encoding) string {
		text, err := enc.NewEncoder().String(clean)
		if err != nil {
			t.Fatal(err)
		}
		return text
	}
	for name, text := range map[string]string{
		"clean":            clean,
		"BOM":              "\ufeff" + clean,
		"CRLF":             strings.ReplaceAll(clean, "\n", "\r\n"),
		"UTF-16LE":         encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE, no BOM": encode(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"UTF-32":           encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"bare digits":      strings.Replace(clean, `"0123"`, "0123", 1),
		"scalar for list":  strings.Replace(clean, "[a]", "a", 1),
		"yes":              strings.Replace(clean, "true", "Yes", 1),
		"document markers": "---\n" + clean + "---\n",
		"! in a comment":   strings.Replace(clean, "hooks:", "hooks: # mind! this", 1),
		"standard tag":     strings.Replace(clean, `"0123"`, "!!str 0123", 1),
		"merge key":        strings.Replace(clean, "wait: 2d", "<<: {wait: 2d, name: other}", 1),
	} {
		got, err := decode(text)
		if diff := cmp.Diff(want, got); err != nil || diff != "" {
			t.Errorf("%s: %v\n%s", name, err, diff)
		}
	}
}

func TestErrorsNameLineAndCause(t *testing.T) {
	bomb := "a: &a [x,x,x,x,x,x,x,x,x,x]\n"
	for c := 'b'; c < 'j'; c++ {
		bomb += string(c) + ": &" + string(c) + " [" + strings.Repeat("*"+string(c-1)+",", 10) + "]\n"
	}
	for text, want := range map[string]string{
		"\ndataDir: x":                          `c.yaml:2: unknown key "dataDir": did you mean "data_dir"?`,
		"hooks:\n  - zebra: x":                  `c.yaml:2: hooks.0: unknown key "zebra": the keys at this level are name, secret`,
		"hooks:\n  - name: a\n    tries: 11":    "c.yaml:3: hooks.0.tries: at most 10",
		"hooks:\n  - tries: many":               `c.yaml:2: hooks.0.tries: want a whole number, got "many"`,
		"hooks:\n  - wait: 30":                  `c.yaml:2: hooks.0.wait: "30" is not a duration`,
		"hooks:\n  - name: [a]":                 "c.yaml:2: hooks.0.name: want a single value, got a list",
		"hooks:\n  - {secret:hunter2}":          `put a space after the colon of "secret"`,
		"hooks:\n\t- name: a":                   "c.yaml:2: this line is indented with a tab",
		"hooks:\n\u00a0\u00a0- name: a":         "c.yaml:2: this line has no-break spaces",
		"hooks:\n  - events: [*.deleted]":       "c.yaml:2: a value that starts with * needs quotes",
		"hooks:\n  - name: {{ path.id }}":       "starts with {{ needs quotes",
		"hooks:\n  - {secret: ${S}}":            "c.yaml:2: inside [ ] or { }, a variable needs quotes",
		"data_dir: a\ndata_dir: b":              `c.yaml:2: "data_dir" is already set on line 1`,
		"data_dir: a\n---\ndata_dir: b":         "c.yaml:2: a second YAML document",
		"hooks:\n  - name: caf\xe9":             "line 2 is not valid UTF-8",
		"data_dir:\u00a0a\nhooks: []":           "c.yaml:1: this line has no-break spaces",
		"```yaml\ndata_dir: a\n```":             "c.yaml:1: remove this line",
		"hooks:\n  - secret: !hunter2":          "c.yaml:2: YAML takes a leading ! for a tag",
		"hooks:\r  - {name: é, secret: ! a}":    "c.yaml:2: YAML takes a leading ! for a tag",
		"hooks:\n  - secret: &hunter2":          "c.yaml:2: YAML takes a leading & for an anchor",
		"hooks:\n\n\n  - secret: *hunter2":      "c.yaml:4: a value that starts with * needs quotes",
		"hooks:\n  - secret: @hunter2":          "c.yaml:2: a value that starts with !, &, @",
		"hooks:\n  - {secret: a,hunter2}":       "a value with a comma needs quotes",
		"data_dir: |\n  hunter2\n  more":        "c.yaml:1: data_dir: want the path of a file",
		"hooks: &h [*h]":                        "an alias contains itself",
		bomb:                                    "once its aliases are expanded",
		strings.Repeat("# filler\n", 1_000_000): "over the limit of 8MiB",
	} {
		if _, err := decode(text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%.40q: got %v; want %q", text, err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add("hooks: [{name: a, <<: {tries: 3}}, &x {wait: 1d}, *x]")
	f.Add("\xff\xfea\x00:\x00")
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := decode(text); err != nil && !strings.Contains(err.Error(), "c.yaml") {
			t.Errorf("the error does not name the file: %v", err)
		}
	})
}
