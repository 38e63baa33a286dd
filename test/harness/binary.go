// Package harness runs the real sidehook binary, and the real programs around
// it, for end-to-end tests and benchmarks.
//
// What a function starts is stopped when its test ends, or when the test
// process dies. Methods take the running test, so that subtests can share what
// their parent started.
package harness

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/rogpeppe/go-internal/lockedfile"
)

// BinaryEnv names a prebuilt binary to test, such as a -race build.
const BinaryEnv = "SIDEHOOK_TEST_BINARY"

// RaceEnv stops a -race build from sleeping for a second at every exit.
const RaceEnv = "GORACE=atexit_sleep_ms=0"

// Binary returns the path of the sidehook binary, which it builds once per
// test process unless BinaryEnv is set.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := binary()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// Root returns the top directory of the repository.
func Root(t testing.TB) string {
	t.Helper()
	root, err := moduleRoot()
	if err != nil {
		t.Fatal(err)
	}
	return root
}

var moduleRoot = sync.OnceValues(func() (string, error) {
	out, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("finding the module: %w", err)
	}
	return filepath.Dir(strings.TrimSpace(string(out))), nil
})

var binary = sync.OnceValues(func() (string, error) {
	root, err := moduleRoot()
	if err != nil {
		return "", err
	}
	statSources(root)
	if path := os.Getenv(BinaryEnv); path != "" {
		return filepath.Abs(path)
	}
	return build(root)
})

// build keeps the binary at one path per checkout, because go build skips the
// link when its target is up to date.
func build(root string) (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = os.TempDir()
	}
	sum := sha256.Sum256([]byte(root))
	dir := filepath.Join(cache, "sidehook-test", fmt.Sprintf("%x", sum[:6]))
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", err
	}
	// go test runs several packages at once.
	unlock, err := lockedfile.MutexAt(filepath.Join(dir, "lock")).Lock()
	if err != nil {
		return "", err
	}
	defer unlock()

	path := filepath.Join(dir, "sidehook")
	if runtime.GOOS == "windows" {
		path += ".exe"
	}
	cmd := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-w", "-o", path, ".")
	cmd.Dir = root
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building sidehook: %w\n%s", err, out)
	}
	return path, nil
}

// statSources shows go test's result cache which files the binary is made of.
// The cache sees what a test touches, but not what the test's children do.
func statSources(root string) {
	_ = filepath.WalkDir(root, func(path string, _ fs.DirEntry, _ error) error {
		info, err := os.Lstat(path)
		if err == nil && info.IsDir() && path != root && strings.HasPrefix(info.Name(), ".") {
			return filepath.SkipDir
		}
		return nil
	})
}

// Command returns a sidehook command that is ready to run.
func Command(t testing.TB, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command(Binary(t), args...)
	cmd.Env = append(os.Environ(), RaceEnv)
	return cmd
}

// Result is what a finished command left behind.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Run runs a command to its end. A non-zero exit is a result, not a failure.
func Run(t testing.TB, cmd *exec.Cmd) Result {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	var exit *exec.ExitError
	if err := cmd.Run(); err != nil && !errors.As(err, &exit) {
		t.Fatalf("running %s: %v", cmd, err)
	}
	checkRaces(t, stderr.String())
	return Result{Stdout: stdout.String(), Stderr: stderr.String(), Code: cmd.ProcessState.ExitCode()}
}

// Output runs a command that must succeed and returns its standard output.
func Output(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	res := Run(t, cmd)
	if res.Code != 0 {
		t.Fatalf("%s: exit code %d\n%s%s", cmd, res.Code, res.Stdout, res.Stderr)
	}
	return res.Stdout
}

func checkRaces(t testing.TB, log string) {
	t.Helper()
	if i := strings.Index(log, "WARNING: DATA RACE"); i >= 0 {
		report, _, _ := strings.Cut(log[i:], "==================")
		t.Errorf("the race detector reported:\n%s", report)
	}
}
