package admin

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

func readDoc(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(harness.Root(t), "docs", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestEveryCommandIsDocumented(t *testing.T) {
	doc := readDoc(t, "cli.md")
	listed := regexp.MustCompile(`(?m)^  ([a-z-]+)  +[A-Z]`)
	commands := listed.FindAllStringSubmatch(harness.Output(t, harness.Command(t, "--help")), -1)
	if len(commands) == 0 {
		t.Fatal("the help lists no commands")
	}
	for _, command := range commands {
		if name := command[1]; name != "help" && name != "completion" {
			wantMention(t, doc, "`"+name)
		}
	}
}

func TestEveryMetricIsDocumented(t *testing.T) {
	receiver := harness.NewReceiver(t)
	s := harness.Serve(t, "upstream: "+echoSite(t)+articleRule+receiver.Config())
	harness.Send(t, "PUT", s.URL+"/articles/7", `{"id": 7}`)
	receiver.Wait(t, 1)
	metrics := harness.Send(t, "GET", s.AdminURL+"/metrics", "", "Authorization: Bearer "+s.Token).Body
	found := regexp.MustCompile(`# TYPE (sidehook_\w+)`).FindAllStringSubmatch(metrics, -1)
	if len(found) == 0 {
		t.Fatalf("no metrics in %.200s", metrics)
	}
	doc := readDoc(t, "operations.md")
	for _, metric := range found {
		wantMention(t, doc, "`"+metric[1]+"`")
	}
}

func wantMention(t *testing.T, doc, text string) {
	t.Helper()
	if !strings.Contains(doc, text) {
		t.Errorf("the page does not mention %s", text)
	}
}
