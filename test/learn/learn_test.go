// Package learn checks that rules learned from real CMSes work unedited.
package learn

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

const (
	wrongPassword = "not-the-right-one"
	// typed is in all that the user writes while learning, and must not reach the rules.
	typed = "Confidential"
)

// A cms is a real application and a user's script for it.
type cms interface {
	upstream() string
	moveTo(t *testing.T, publicURL string)
	// teach does what a user would while learning.
	teach(t *testing.T, v *harness.Visitor, refusals bool)
	// use works with the learned rules, and says what each step should give.
	use(t *testing.T, site string, expect func(events ...string))
}

func learnAndUse(t *testing.T, app cms) {
	for name, refusals := range map[string]bool{"from successes alone": false, "with refusals": true} {
		t.Run(name, func(t *testing.T) {
			rules := learn(t, app, refusals)
			t.Log("learned:\n" + rules)
			s := harness.New(t)
			harness.WriteFile(t, filepath.Join(s.Dir, "learned.yaml"), rules)
			s.Configure(t, "upstream: "+app.upstream()+"\nrule_files: [learned.yaml]")
			s.Start(t)
			app.moveTo(t, s.URL)
			app.use(t, s.URL, func(want ...string) {
				t.Helper()
				var got []string
				for _, e := range s.NewEvents(t) {
					got = append(got, e.String())
				}
				if !slices.Equal(got, want) {
					t.Fatalf("got  %q\nwant %q", got, want)
				}
			})
		})
	}
}

// learn has one session learned twice, live and from its HAR file, and returns
// the rules that both must give.
func learn(t *testing.T, app cms, refusals bool) string {
	addr := testenv.FreeAddr(t)
	var live bytes.Buffer
	cmd := harness.Command(t, "learn", "--upstream", app.upstream(), "--listen", addr)
	cmd.Stdout = &live
	process := harness.Start(t, cmd)
	process.WaitLog(t, "Ctrl-C")
	app.moveTo(t, "http://"+addr)

	v := harness.NewVisitor("http://" + addr)
	recording := &recorder{RoundTripper: v.Client.Transport}
	v.Client.Transport = recording
	app.teach(t, v, refusals)
	process.Signal(t, os.Interrupt)
	if code := process.Wait(t); code != 0 {
		t.Fatalf("learn ended with %d", code)
	}

	file := filepath.Join(t.TempDir(), "session.har")
	text, err := json.Marshal(map[string]any{"log": map[string]any{"entries": recording.entries}})
	if err != nil {
		t.Fatal(err)
	}
	harness.WriteFile(t, file, string(text))
	rules := harness.Output(t, harness.Command(t, "learn", file))
	if diff := cmp.Diff(live.String(), rules); diff != "" {
		t.Errorf("(-live +HAR)\n%s", diff)
	}
	for _, value := range []string{typed, harness.WikiPassword, harness.WordPressPassword, wrongPassword} {
		if strings.Contains(strings.ToLower(rules+process.Log()), strings.ToLower(value)) {
			t.Errorf("%q was printed:\n%s\n%s", value, rules, process.Log())
		}
	}
	return rules
}

// A recorder keeps exchanges as a browser's HAR export has them.
type recorder struct {
	http.RoundTripper
	entries []any
}

func (r *recorder) RoundTrip(req *http.Request) (*http.Response, error) {
	res, err := r.RoundTripper.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	received, err := io.ReadAll(res.Body)
	res.Body.Close()
	res.Body = io.NopCloser(bytes.NewReader(received))
	request := map[string]any{"method": req.Method, "url": req.URL.String(), "headers": headers(req.Header)}
	if req.ContentLength > 0 {
		body, _ := req.GetBody()
		sent, _ := io.ReadAll(body)
		request["postData"] = map[string]any{"mimeType": req.Header.Get("Content-Type"), "text": string(sent)}
	}
	r.entries = append(r.entries, map[string]any{"request": request, "response": map[string]any{
		"status": res.StatusCode, "headers": headers(res.Header),
		"content": map[string]any{"size": len(received), "encoding": "base64", "text": received},
	}})
	return res, err
}

func headers(h http.Header) (list []map[string]string) {
	for name, values := range h {
		for _, value := range values {
			list = append(list, map[string]string{"name": name, "value": value})
		}
	}
	return list
}

// follow loads the page that a redirect leads to, as a browser would.
func follow(t *testing.T, v *harness.Visitor, r harness.Response) string {
	t.Helper()
	to, _, _ := strings.Cut(r.Expect(t, http.StatusFound).Header.Get("Location"), "#")
	v.Get(t, to)
	return to
}
