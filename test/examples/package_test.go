package examples

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

func expectText(t *testing.T, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("%q is not in:\n%s", want, text)
		}
	}
}

// Only the host's target is built, since each compiles every dependency anew.
func TestPackages(t *testing.T) {
	if runtime.GOOS != "linux" || testing.Short() {
		t.Skip("needs Linux, and a minute or two")
	}
	dpkgDeb := testenv.Need(t, "dpkg-deb", "apt-get install dpkg")
	dist := t.TempDir()
	run := func(t *testing.T, program string, args ...string) string {
		t.Helper()
		cmd := exec.Command(program, args...)
		// GOFLAGS may hold -race, which needs cgo.
		cmd.Dir, cmd.Env = dist, append(os.Environ(), "DIST="+dist, "VERSION=v1.2.3-rc1", "MAINTAINER=R&D <ops@example.com>", "GOFLAGS=-buildvcs=false")
		return harness.Output(t, cmd)
	}
	run(t, filepath.Join(harness.Root(t), ".ci/package"), "linux/"+runtime.GOARCH)
	run(t, "sha256sum", "--check", "SHA256SUMS")

	t.Run("archive", func(t *testing.T) {
		name := "sidehook_1.2.3-rc1_linux_" + runtime.GOARCH
		run(t, "tar", "-xzf", name+".tar.gz")
		program := filepath.Join(dist, name, "sidehook")
		expectText(t, run(t, program, "version"), "sidehook 1.2.3-rc1 ")
		run(t, program, "check", "--config", name+"/config.yaml")
		expectStatic(t, program)

		demo := exec.Command(program, "demo", "--once")
		demo.Dir = t.TempDir()
		expectText(t, harness.Output(t, demo), "auth.login", "media.uploaded")
	})

	deb := "sidehook_1.2.3~rc1_" + runtime.GOARCH + ".deb"
	run(t, dpkgDeb, "--raw-extract", deb, "root")
	t.Run("deb", func(t *testing.T) {
		listing := strings.Join(strings.Fields(run(t, dpkgDeb, "--contents", deb)), " ")
		expectText(t, listing, "-rw-r----- root/root", "-rw------- root/root", "./usr/share/doc/sidehook/docs/install.md")
		expectText(t, run(t, dpkgDeb, "--field", deb, "Maintainer"), "R&D <ops@example.com>")
		expectText(t, read(t, dist+"/root/usr/share/doc/sidehook/copyright"), "Inter: LICENSE.txt", "badger/v4: LICENSE", "The Go Authors")
		run(t, filepath.Join(dist, "root/usr/bin/sidehook"), "check", "--config", "root/etc/sidehook/config.yaml")
		for _, script := range []string{"postinst", "prerm", "postrm"} {
			run(t, "sh", "-n", "root/DEBIAN/"+script)
		}
	})
	t.Run("unit", func(t *testing.T) {
		analyze := testenv.Need(t, "systemd-analyze", "apt-get install systemd")
		unit := filepath.Join(dist, "sidehook.service")
		harness.WriteFile(t, unit, replaced(t, read(t, dist+"/root/lib/systemd/system/sidehook.service"), "/usr/bin/", dist+"/root/usr/bin/"))
		if r := harness.Run(t, exec.Command(analyze, "verify", unit)); r.Code != 0 || strings.Contains(r.Stderr, "sidehook.service") {
			t.Errorf("systemd-analyze verify: %s", r.Stderr)
		}
		run(t, analyze, "security", "--offline=true", "--threshold=20", unit) // of 100
	})
}

func expectStatic(t *testing.T, program string) {
	file, err := elf.Open(program)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	if libraries, _ := file.ImportedLibraries(); len(libraries) > 0 || file.Section(".interp") != nil {
		t.Errorf("the binary is linked to %v", libraries)
	}
}
