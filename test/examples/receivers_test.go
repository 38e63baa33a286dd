package examples

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	cloudevents "github.com/cloudevents/sdk-go/v2"
	"github.com/tidwall/gjson"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

// awkward holds what encoders disagree about.
const (
	awkwardTitle = "Café 🎉 <b>&amp;</b> a/b \u2028 \"quoted\""
	awkward      = `{"title":"Café 🎉 <b>&amp;<\/b> a/b ` + "\u2028" + ` \"quoted\"","price":1.0,"big":9007199254740993,"10":"\u00e9","2":{}}`
)

func example(t *testing.T, path string) string {
	return filepath.Join(harness.Root(t), "examples", path)
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// startReceiver runs one of examples/receivers and returns its URL.
func startReceiver(t *testing.T, path, format, secret string) (string, *harness.Process) {
	addr := testenv.FreeAddr(t)
	_, port, _ := net.SplitHostPort(addr)
	file := example(t, "receivers/"+path)
	var cmd *exec.Cmd
	switch filepath.Ext(path) {
	case ".php":
		cmd = exec.Command(harness.NeedPHP(t), "-S", addr, file)
	case ".mjs":
		cmd = exec.Command(testenv.Need(t, "node", "apt-get install nodejs"), file)
	case ".py":
		cmd = exec.Command(testenv.Need(t, "python3", "apt-get install python3"), "-X", "utf8", file)
	default:
		program := filepath.Join(t.TempDir(), "receiver")
		harness.Output(t, exec.Command("go", "build", "-o", program, file))
		cmd = exec.Command(program)
	}
	cmd.Env = append(os.Environ(), "PORT="+port, "WEBHOOK_SECRET="+secret, "WEBHOOK_FORMAT="+format)
	process := harness.Start(t, cmd)
	process.WaitListening(t, "tcp", addr)
	return "http://" + addr, process
}

func TestReceivers(t *testing.T) {
	s := harness.Serve(t, "upstream: http://"+testenv.FreeAddr(t))
	for i, c := range []struct{ path, format string }{
		{"php/standard.php", "standard"},
		{"node/standard.mjs", "standard"},
		{"python/standard.py", "standard"},
		{"python/standard.py", "cloudevents"},
		{"go", "standard"},
		{"node/sonicjs.mjs", "sonicjs"},
		{"php/hex.php", "newmeta"},
		{"php/hex.php", "modulacms"},
		{"php/hex.php", "core-notify"},
		{"php/hex.php", "goldstandard"},
	} {
		t.Run(c.format+" in "+c.path, func(t *testing.T) {
			secret, eventType := deliver.GenerateSecret(), fmt.Sprintf("case%d.updated", i)
			url, receiver := startReceiver(t, c.path, c.format, secret)
			definition := fmt.Sprintf(`{"url":%q,"format":%q,"secret":%q,"events":[%q]}`, url, c.format, secret, eventType)
			webhook := "/webhooks/" + s.API(t, "POST", "/webhooks", definition).Expect(t, 201).JSON("id").Str

			s.API(t, "POST", "/events", fmt.Sprintf(`{"type":%q,"data":%s}`, eventType, awkward)).Expect(t, 202)
			receiver.WaitLog(t, eventType+" {")
			receiver.Until(t, "the whole line", func() bool { return strings.Contains(receiver.Log(), "}\n") })
			_, printed, _ := strings.Cut(receiver.Log(), eventType+" ")
			if data := gjson.Parse(printed); data.Get("title").Str != awkwardTitle || data.Get("big").String() != "9007199254740993" && c.path != "node/standard.mjs" {
				t.Errorf("the receiver got %s", data.Raw)
			}

			ping := func() int64 { return s.API(t, "POST", webhook+"/test", "").Expect(t, 200).JSON("status").Int() }
			s.API(t, "POST", webhook+"/rotate-secret", "").Expect(t, 200)
			if overlaps := c.format == "standard" || c.format == "cloudevents"; overlaps && ping() != 204 {
				t.Error("the old secret was refused during the overlap")
			}
			s.API(t, "POST", webhook+"/rotate-secret", `{"overlap":"0"}`).Expect(t, 200)
			if status := ping(); status != 401 {
				t.Errorf("a request signed with another secret got %d", status)
			}
		})
	}
}

// A sink accepts every request and keeps it.
type sink struct {
	*httptest.Server
	mu       sync.Mutex
	requests []arrival
}

type arrival struct {
	*http.Request
	body gjson.Result
}

func newSink(t *testing.T) *sink {
	s := new(sink)
	s.Server = httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		s.mu.Lock()
		defer s.mu.Unlock()
		s.requests = append(s.requests, arrival{r.Clone(r.Context()), gjson.ParseBytes(body)})
	}))
	t.Cleanup(s.Close)
	return s
}

func (s *sink) wait(t *testing.T, n int) (requests []arrival) {
	t.Helper()
	testenv.Wait(t, fmt.Sprint(n, " requests"), func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		requests = s.requests
		return len(requests) >= n
	})
	return requests
}

func TestCloudEventsSDK(t *testing.T) {
	receiver := newSink(t)
	s := harness.Serve(t, fmt.Sprintf("upstream: %s\nsite: blog\nwebhooks: [{name: a, url: %[1]q, format: cloudevents}]", receiver.URL))
	id := s.API(t, "POST", "/events", `{"type":"content.updated","key":"post/7","data":`+awkward+`}`).Expect(t, 202).JSON("id").Str

	got := receiver.wait(t, 1)[0]
	got.Body = io.NopCloser(strings.NewReader(got.body.Raw))
	event, err := cloudevents.NewEventFromHTTPRequest(got.Request)
	if err != nil {
		t.Fatal(err)
	}
	var data struct{ Title string }
	if err := event.DataAs(&data); err != nil || event.Validate() != nil || data.Title != awkwardTitle || event.Time().IsZero() {
		t.Errorf("the SDK read %v (%v)", event, err)
	}
	if got, want := fmt.Sprintln(event.ID(), event.Type(), event.Source(), event.Subject()), id+" content.updated /sidehook/blog post/7\n"; got != want {
		t.Errorf("got %swant %s", got, want)
	}
}
