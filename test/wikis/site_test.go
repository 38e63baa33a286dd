// Package wikis drives real MediaWiki and DokuWiki through the real binary.
package wikis

import (
	"bytes"
	"fmt"
	"image"
	"image/png"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

const wrongPassword = "not-the-right-one"

// A site is a wiki behind sidehook, with the wiki's own record as the judge.
type site struct {
	*harness.Sidehook
	// record returns all changes that the wiki has made, spelled as by describe.
	record  func(t *testing.T) []string
	judged  int
	secrets []string
}

func serve(t *testing.T, config string, record func(*testing.T) []string) *site {
	s := &site{Sidehook: harness.Serve(t, config+"\nlog: {level: debug}\n"), record: record, judged: len(record(t))}
	s.secret(harness.WikiPassword, harness.WikiLookupPassword, wrongPassword)
	t.Cleanup(func() { s.checkForLeaks(t) })
	return s
}

// describe spells an event as "type subject".
func describe(e harness.Event) string {
	if old := e.Get("old_title"); old.Exists() {
		return fmt.Sprint(e.Type, " ", old, " > ", e.Get("title"))
	}
	return e.Type + " " + e.Get("title").String() + e.Get("username").String()
}

// expect checks the events since its last call against want, and want against
// the wiki's record.
func (s *site) expect(t *testing.T, want ...string) []harness.Event {
	t.Helper()
	events := s.NewEvents(t)
	s.compare(t, events, want)
	return events
}

// expectLater is expect for events that a poll finds.
func (s *site) expectLater(t *testing.T, want ...string) (events []harness.Event) {
	t.Helper()
	testenv.Wait(t, strings.Join(want, ", "), func() bool {
		events = append(events, s.NewEvents(t)...)
		return len(events) >= len(want)
	})
	s.compare(t, events, want)
	return events
}

func (s *site) compare(t *testing.T, events []harness.Event, want []string) {
	t.Helper()
	var got []string
	for _, e := range events {
		got = append(got, strings.TrimSpace(describe(e)))
	}
	changes := slices.DeleteFunc(slices.Clone(want), func(w string) bool {
		return strings.HasPrefix(w, "auth.") || strings.HasPrefix(w, "sidehook.")
	})
	// MediaWiki finishes its record after it has answered.
	var made []string
	testenv.Wait(t, fmt.Sprintf("the wiki to record %q", changes), func() bool {
		made = s.record(t)[s.judged:]
		return len(made) >= len(changes) || !slices.Equal(got, want)
	})
	s.judged += len(made)
	if !slices.Equal(got, want) || !slices.Equal(slices.Sorted(slices.Values(made)), slices.Sorted(slices.Values(changes))) {
		t.Fatalf("\nwant   %q\nevents %q\nwiki   %q\n%v", want, got, made, events)
	}
}

// has checks fields of an event's data, written path=value.
func has(t *testing.T, e harness.Event, fields ...string) {
	t.Helper()
	for _, field := range fields {
		if path, want, _ := strings.Cut(field, "="); e.Get(path).String() != want {
			t.Errorf("%s: want %s", e, field)
		}
	}
}

func incomplete(e harness.Event) bool { return e.Get("incomplete").Bool() }

func (s *site) secret(values ...string) {
	for _, value := range values {
		if len(value) >= 16 { // shorter cookies are names and settings
			s.secrets = append(s.secrets, value, url.QueryEscape(value))
		}
	}
}

// visitor returns a new client whose cookies and form tokens count as secrets.
func (s *site) visitor() *harness.Visitor {
	v := harness.NewVisitor(s.URL)
	v.Client.Transport = secretFinder{v.Client.Transport, s}
	return v
}

type secretFinder struct {
	http.RoundTripper
	site *site
}

var hexToken = regexp.MustCompile(`[0-9a-f]{32,}`)

func (f secretFinder) RoundTrip(r *http.Request) (*http.Response, error) {
	for _, cookie := range r.Cookies() {
		f.site.secret(cookie.Value)
	}
	var sent bytes.Buffer
	if r.GetBody != nil && r.ContentLength < 1<<16 {
		body, _ := r.GetBody()
		_, _ = sent.ReadFrom(body)
	}
	f.site.secret(hexToken.FindAllString(r.URL.RawQuery+" "+sent.String(), -1)...)
	return f.RoundTripper.RoundTrip(r)
}

func (s *site) checkForLeaks(t *testing.T) {
	shown := s.Log() + s.API(t, "GET", "/missed-writes", "").Expect(t, 200).Body
	for _, e := range s.Events(t) {
		shown += e.JSON.Raw
	}
	slices.Sort(s.secrets)
	for _, secret := range slices.Compact(s.secrets) {
		if at := strings.Index(shown, secret); at >= 0 {
			t.Errorf("%q leaked: %s", secret, shown[max(0, at-200):at+len(secret)])
		}
	}
}

// picture returns a PNG of noise, different for each width.
func picture(width int) string {
	img := image.NewRGBA(image.Rect(0, 0, width, width))
	_, _ = rand.NewChaCha8([32]byte{}).Read(img.Pix)
	var buf bytes.Buffer
	_ = (&png.Encoder{CompressionLevel: png.NoCompression}).Encode(&buf, img)
	return buf.String()
}

// hugePicture is larger than what sidehook keeps of a body.
func hugePicture() string { return picture(1100) }

// checkInit has `sidehook init` write a config for upstream, and `check` accept it.
func checkInit(t *testing.T, upstream, preset string) {
	config := filepath.Join(t.TempDir(), "config.yaml")
	harness.Output(t, harness.Command(t, "init", upstream, "--config", config))
	text, err := os.ReadFile(config)
	if err != nil || !strings.Contains(string(text), preset) {
		t.Fatalf("init wrote %s, %v", text, err)
	}
	harness.Output(t, harness.Command(t, "check", "--probe", "--config", config))
}
