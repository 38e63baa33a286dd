package harness

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/testenv"
)

// Sidehook is one `sidehook serve`, with its config, ports and data directory.
// These and the log outlast a restart.
type Sidehook struct {
	*Process // the latest run

	Addr       string // host:port of the site's traffic
	URL        string // http:// and Addr
	AdminAddr  string
	AdminURL   string
	Token      string // the admin token
	Dir        string // holds the config file; relative paths start here
	ConfigPath string
	DataDir    string

	// Env is added to the environment of the server and of CLI calls.
	Env []string
	// Wrapper is a command that runs the server, such as strace and its flags.
	Wrapper []string

	log  *logBuffer
	seen map[string]bool // events that NewEvents has returned
}

// Serve starts sidehook with a config, completed as by Configure, and waits until it is ready.
func Serve(t testing.TB, config string) *Sidehook {
	t.Helper()
	s := New(t)
	s.Configure(t, config)
	s.Start(t)
	return s
}

// New picks ports and a directory but starts nothing, for a test that needs the
// address first or changes a field. Call Configure, then Start.
func New(t testing.TB) *Sidehook {
	t.Helper()
	dir := t.TempDir()
	s := &Sidehook{
		Addr:       testenv.FreeAddr(t),
		AdminAddr:  testenv.FreeAddr(t),
		Token:      "admin-token-for-the-tests-0123456789",
		Dir:        dir,
		ConfigPath: filepath.Join(dir, "config.yaml"),
		DataDir:    filepath.Join(dir, "data"),
		log:        new(logBuffer),
		seen:       map[string]bool{},
	}
	s.URL, s.AdminURL = "http://"+s.Addr, "http://"+s.AdminAddr
	t.Cleanup(func() {
		if s.Process != nil {
			s.Kill()
		}
		s.log.report(t, "sidehook")
	})
	return s
}

// Configure replaces the config file. Where config does not set them, it adds
// listen (if there is an upstream), data_dir, admin.listen, admin.token, and
// the delivery settings that let webhooks reach loopback over plain HTTP.
func (s *Sidehook) Configure(t testing.TB, config string) {
	t.Helper()
	var doc yaml.Node
	if err := yaml.Unmarshal([]byte(config), &doc); err != nil || len(doc.Content) == 0 {
		t.Fatalf("the test's config is empty or not YAML: %v\n%s", err, config)
	}
	defaults := map[string]any{
		"data_dir": s.DataDir,
		"admin":    map[string]any{"listen": s.AdminAddr, "token": s.Token},
		"delivery": map[string]any{"allow_http": true, "allow_networks": []string{"127.0.0.0/8"}},
	}
	root := doc.Content[0]
	if child(root, "upstream") != nil {
		defaults["listen"] = s.Addr
	}
	var extra yaml.Node
	if err := extra.Encode(defaults); err != nil {
		t.Fatal(err)
	}
	addMissing(root, &extra)
	text, err := yaml.Marshal(root)
	if err != nil {
		t.Fatal(err)
	}
	// A server that watches the file must not see half of it.
	WriteFile(t, s.ConfigPath+".new", string(text))
	if err := os.Rename(s.ConfigPath+".new", s.ConfigPath); err != nil {
		t.Fatal(err)
	}
}

func addMissing(mapping, defaults *yaml.Node) {
	for pair := range slices.Chunk(defaults.Content, 2) {
		switch have := child(mapping, pair[0].Value); {
		case have == nil:
			mapping.Content = append(mapping.Content, pair...)
		case have.Kind == yaml.MappingNode:
			addMissing(have, pair[1])
		}
	}
}

func child(mapping *yaml.Node, key string) *yaml.Node {
	for pair := range slices.Chunk(mapping.Content, 2) {
		if pair[0].Value == key {
			return pair[1]
		}
	}
	return nil
}

// Start starts the server, also after Stop or Kill, and waits until /readyz answers 200.
func (s *Sidehook) Start(t testing.TB) {
	t.Helper()
	s.Launch(t)
	s.Until(t, "sidehook to be ready", s.Ready)
}

// Launch starts the server and does not wait.
func (s *Sidehook) Launch(t testing.TB) {
	t.Helper()
	if s.Process != nil && s.Running() {
		t.Fatal("sidehook is already running")
	}
	cmd := s.Command(t, "serve")
	if len(s.Wrapper) > 0 {
		wrapped := exec.Command(s.Wrapper[0], slices.Concat(s.Wrapper[1:], cmd.Args)...)
		wrapped.Env, wrapped.Dir = cmd.Env, cmd.Dir
		cmd = wrapped
	}
	s.Process = start(t, cmd, s.log)
}

// Restart stops the server gracefully and starts it again.
func (s *Sidehook) Restart(t testing.TB) {
	t.Helper()
	s.Stop(t)
	s.Start(t)
}

// Ready reports whether /readyz answers 200.
func (s *Sidehook) Ready() bool {
	resp, err := Client.Get(s.AdminURL + "/readyz")
	if err != nil {
		return false
	}
	resp.Body.Close()
	return resp.StatusCode == http.StatusOK
}

// Command returns a sidehook command with this server's --config.
func (s *Sidehook) Command(t testing.TB, args ...string) *exec.Cmd {
	t.Helper()
	cmd := Command(t, slices.Concat(args, []string{"--config", s.ConfigPath})...)
	cmd.Env = append(cmd.Env, s.Env...)
	cmd.Dir = s.Dir
	return cmd
}

// CLI runs a command that must succeed and returns its standard output.
func (s *Sidehook) CLI(t testing.TB, args ...string) string {
	t.Helper()
	return Output(t, s.Command(t, args...))
}

// WriteFile writes a private file, and the directories that lead to it.
func WriteFile(t testing.TB, path, text string) {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}
