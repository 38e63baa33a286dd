//go:build linux

// Package storage tests the real binary on a disk that fills up, and its backups.
package storage

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

// A site is a CMS that accepts every write and repeats its text.
type site struct {
	config string
	writes atomic.Int64
}

func newSite(t *testing.T) *site {
	s := new(site)
	cms := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			fmt.Fprint(w, "a page")
			return
		}
		text, _ := io.ReadAll(r.Body)
		fmt.Fprintf(w, `{"id":%d,"text":%q}`, s.writes.Add(1), text)
	}))
	t.Cleanup(cms.Close)
	s.config = "upstream: " + cms.URL + `
rules:
  - name: saved
    match: {method: POST, path: /articles}
    emit:
      - type: content.created
        data: {id: '{{ response.json("id") }}', text: '{{ response.json("text") }}'}
`
	return s
}

// smallDisk mounts a tmpfs in a namespace of its own, which needs no privileges
// and ends with the test.
func smallDisk(t *testing.T, size string) string {
	unshare, dir := testenv.Need(t, "unshare", "apt-get install util-linux"), t.TempDir()
	const script = `mount -t tmpfs -o size="$1" tmpfs "$2" && echo mounted && exec sleep 3600`
	holder := harness.Start(t, exec.Command(unshare, "--user", "--map-root-user", "--mount", "sh", "-c", script, "sh", size, dir))
	testenv.Wait(t, "the mount", func() bool { return strings.Contains(holder.Log(), "mounted\n") || !holder.Running() })
	if !holder.Running() {
		testenv.Missing(t, "a user namespace ("+strings.TrimSpace(holder.Log())+")", "sysctl kernel.apparmor_restrict_unprivileged_userns=0")
	}
	return filepath.Join("/proc", strconv.Itoa(holder.PID()), "root", dir)
}

// fill takes the last byte of a disk, as another program might.
func fill(t *testing.T, disk string) (undo func()) {
	f, err := os.CreateTemp(disk, "filler")
	if err != nil {
		t.Fatal(err)
	}
	for block := make([]byte, 64<<10); err == nil; {
		_, err = f.Write(block)
	}
	f.Close()
	return func() {
		if err := os.Remove(f.Name()); err != nil {
			t.Fatal(err)
		}
	}
}

func TestFullDisk(t *testing.T) {
	t.Parallel()
	disk, cms, r := smallDisk(t, "64m"), newSite(t), harness.NewReceiver(t)
	r.Answer(http.StatusServiceUnavailable)
	s := harness.New(t)
	s.DataDir = filepath.Join(disk, "data")
	s.Configure(t, cms.config+"storage: {min_free: 8MiB}\n"+r.Config()+"    retry: [1s, 1s, 1s, 1s, 1s, 1s]\n    breaker: {failures: 1, resume: manual}\n")
	s.Start(t)

	text := strings.Repeat("x", 100<<10)
	write := func() bool { return harness.Send(t, http.MethodPost, s.URL+"/articles", text).Status == http.StatusOK }
	acknowledged := 0
	for write() {
		acknowledged++
	}
	full := func(when string) {
		t.Helper()
		page := harness.Send(t, http.MethodGet, s.URL+"/", "")
		refusal := harness.Send(t, http.MethodPost, s.URL+"/articles", text)
		if page.Body != "a page" || refusal.Status != http.StatusServiceUnavailable || cms.writes.Load() != int64(acknowledged) {
			t.Fatalf("%s: page %q, write %d; the CMS saw %d writes and %d were acknowledged", when, page.Body, refusal.Status, cms.writes.Load(), acknowledged)
		}
		if s.Ready() || s.Metric(t, "sidehook_storage_full") != 1 {
			t.Fatalf("%s: /readyz or the metric does not say so", when)
		}
	}
	s.WaitLog(t, "storage is full")
	full("filled by its own backlog")
	if t.Logf("%d writes of 100 KiB fit", acknowledged); acknowledged < 150 {
		t.Fatal("that is too few for 64 MiB")
	}

	makeRoom := fill(t, disk)
	full("filled to the last byte")
	for _, end := range []func(){func() { s.Stop(t) }, func() { s.Kill() }} {
		end()
		s.Launch(t)
		s.WaitListening(t, "tcp", s.AdminAddr)
		full("started on a full disk")
	}

	// Without the filler there is room only to drain. What is delivered is pruned, and that makes the rest.
	r.Answer(http.StatusNoContent)
	makeRoom()
	s.Until(t, "the store to open", func() bool {
		return s.API(t, http.MethodPost, "/webhooks/receiver/resume", "").Status == http.StatusOK
	})
	s.Until(t, "recovery", func() bool { return s.Ready() && write() })
	s.Until(t, "every acknowledged write", func() bool {
		ids := map[int64]bool{}
		for _, d := range r.Deliveries() {
			if d.Type == "content.created" {
				ids[d.Get("id").Int()] = true
			}
		}
		return len(ids) == acknowledged+1
	})
	s.WaitLog(t, "storage has room again")
}

func TestRestoredStoreDeliversItsBacklog(t *testing.T) {
	t.Parallel()
	cms, r := newSite(t), harness.NewReceiver(t)
	s := harness.Serve(t, cms.config)
	webhook := fmt.Sprintf(`{"name":"made-by-api","url":%q,"secret":%q,"events":["content.*"]}`, r.URL, r.Secret)
	id := s.API(t, http.MethodPost, "/webhooks", webhook).Expect(t, http.StatusCreated).JSON("id").String()
	s.API(t, http.MethodPost, "/webhooks/"+id+"/pause", "").Expect(t, http.StatusOK)
	for i := range 20 {
		harness.Send(t, http.MethodPost, s.URL+"/articles", strconv.Itoa(i)).Expect(t, http.StatusOK)
	}
	var backlog []harness.Event
	for _, e := range s.Events(t) {
		if e.Type == "content.created" {
			backlog = append(backlog, e)
		}
	}
	file := filepath.Join(t.TempDir(), "sidehook.backup")
	s.CLI(t, "backup", file)
	if info, err := os.Stat(file); err != nil || info.Mode().Perm() != 0o600 {
		t.Fatalf("the backup holds secrets and is %v, %v", info, err)
	}
	refused := func(want string, args ...string) {
		t.Helper()
		if result := harness.Run(t, s.Command(t, args...)); result.Code == 0 || !strings.Contains(result.Stderr, want) {
			t.Fatalf("%v gave %+v, want %q", args, result, want)
		}
	}
	refused("is not empty", "restore", file)
	refused("is not a file", "backup", s.DataDir)

	s.Kill()
	refused("", "backup", file) // and the good one stays
	if err := os.RemoveAll(s.DataDir); err != nil {
		t.Fatal(err)
	}
	refused("not made by sidehook backup", "restore", s.ConfigPath)
	s.CLI(t, "restore", file)
	s.Start(t)
	s.API(t, http.MethodPost, "/webhooks/"+id+"/resume", "").Expect(t, http.StatusOK)
	if got := r.WaitFor(t, backlog); len(got) != 20 {
		t.Fatalf("%d of 20 were delivered", len(got))
	}
}

func TestTwoServersCannotShareAStore(t *testing.T) {
	t.Parallel()
	cms := newSite(t)
	first, second := harness.Serve(t, cms.config), harness.New(t)
	second.DataDir = first.DataDir
	second.Configure(t, cms.config)
	if result := harness.Run(t, second.Command(t, "serve")); result.Code == 0 || !strings.Contains(result.Stderr, "another sidehook process is using it") {
		t.Fatalf("the second gave %+v", result)
	}
	harness.Send(t, http.MethodPost, first.URL+"/articles", "x").Expect(t, http.StatusOK)
}
