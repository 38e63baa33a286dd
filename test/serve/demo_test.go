package serve_test

import (
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

func TestDemo(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "curl", "apt-get install curl")
	empty := t.TempDir()
	cmd := harness.Command(t, "demo")
	cmd.Dir = empty
	cmd.Env = append(cmd.Environ(), "TMPDIR="+empty, "SIDEHOOK_DATA_DIR="+empty+"/not-the-demos")
	demo := harness.Start(t, cmd)
	demo.WaitLog(t, "/api/v1/events")
	printed := func(pattern string) (groups []string) {
		for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(demo.Log(), -1) {
			groups = append(groups, m[1])
		}
		if groups == nil {
			t.Fatalf("the demo printed nothing like %s", pattern)
		}
		return groups
	}

	const want = "auth.login item.pages.created item.pages.updated media.uploaded item.pages.deleted"
	if got := strings.Join(printed(` verified  (\S+)`), " "); got != want {
		t.Errorf("verified webhooks: %s; want %s", got, want)
	}
	if deleted := printed(`deleted\n\s+(.*)`)[0]; !strings.Contains(deleted, `"title":"Hello, world"`) {
		t.Errorf("the delete lacks the old record: %s", deleted)
	}
	if strings.Contains(demo.Log(), `"preview_token"`) || strings.Contains(demo.Log(), "level=") {
		t.Error("the demo printed a secret field or a warning")
	}

	harness.Send(t, http.MethodGet, printed(`Edit the site +(\S+)`)[0], "").Expect(t, http.StatusOK)
	harness.Output(t, exec.Command("sh", "-c", printed(`(curl .*)`)[0]))
	demo.WaitLog(t, "verified  deployment.completed")

	demo.Stop(t)
	if left, err := os.ReadDir(empty); err != nil || len(left) > 0 {
		t.Errorf("the demo left %v behind (%v)", left, err)
	}
}
