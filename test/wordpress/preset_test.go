package wordpress

import (
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

// scenarios are the ways to write to WordPress, each with the requests that look like it and write nothing.
var scenarios = []func(*testing.T, *site){
	logins, movedLoginForm, falseLogouts,
	restLifecycle, eventData, restSpellings, restOddWrites, restNonWrites, restDisguises, falseActors, restBatch,
	blockEditor, blockEditorAutosave,
	classicEditor, classicCustomTypes, classicPreviewAndAutosave, quickDraft, quickEdit,
	postLinks, bulkActions, bulkActionOnHiddenPosts, emptyTrash, crashAfterWrite,
	uploads, imageEdits, mediaDeletes,
	commentForm, commentModeration, commentLinks, commentRepliesAndEdits, commentsInBulk, commentsOverREST,
	userScreens, usersOverREST, registrationAndReset,
	categoriesAdded, categoriesEdited, categoriesDeleted,
	xmlrpcPosts, xmlrpcOthers,
}

func (s *site) runAll(t *testing.T, scenarios ...func(*testing.T, *site)) {
	for _, scenario := range scenarios {
		name := runtime.FuncForPC(reflect.ValueOf(scenario).Pointer()).Name()
		s.run(t, name[strings.LastIndexByte(name, '.')+1:], scenario)
	}
}

// Polls run throughout, so any edit that they reported again would fail a check.
func TestPreset(t *testing.T) {
	t.Parallel()
	s := startSite(t, setup{config: "poll: {interval: 2s}\n"})
	s.runAll(t, scenarios...)
	s.awaitPolls(t, 1)
	s.expect(t)
	s.finish(t)
}

// The same scenarios and the same judge, so the same events.
func TestPresetThroughEnvoy(t *testing.T) {
	t.Parallel()
	s := startSite(t, setup{envoy: true})
	s.runAll(t, scenarios...)
	s.finish(t)
}

func TestPresetWithoutCredentials(t *testing.T) {
	t.Parallel()
	s := startSite(t, setup{noCredentials: true})
	s.sidehook.WaitLog(t, "application password")
	s.runAll(t, scenarios...)
	s.finish(t)
}

func TestPresetUnderSubPath(t *testing.T) {
	t.Parallel()
	s := startSite(t, setup{base: "/blog"})
	s.runAll(t, logins, falseLogouts, eventData, restBatch, bulkActions, commentForm, initAndCheck)
	s.finish(t)
}

func TestPresetWithCoreInItsOwnDirectory(t *testing.T) {
	t.Parallel()
	s := startSite(t, setup{coreDir: "/wp"})
	s.runAll(t, logins, falseLogouts, eventData, mediaDeletes, initAndCheck)
	s.finish(t)
}

// initAndCheck follows a newcomer: init writes a config, and check tries it with credentials.
func initAndCheck(t *testing.T, s *site) {
	path := filepath.Join(t.TempDir(), "config.yaml")
	home, _ := url.Parse(s.url)
	harness.Output(t, harness.Command(t, "init", s.wp.Upstream+home.Path, "--config", path))
	config, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	check := func(lookup string) harness.Result {
		harness.WriteFile(t, path, string(config)+lookup)
		return harness.Run(t, harness.Command(t, "check", "--probe", "--config", path))
	}
	if res := check(s.wp.LookupConfig()); res.Code != 0 || !strings.Contains(res.Stdout, "wordpress") {
		t.Errorf("check --probe: %+v\nof this config:\n%s", res, config)
	}
	if res := check("\nlookup: {username: sidehook, password: wrong}\n"); res.Code == 0 {
		t.Errorf("check --probe accepts a wrong password: %+v", res)
	}
}
