package config

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// inDir writes the files, given as name and text, and returns the first as a source.
func inDir(t *testing.T, files ...string) Source {
	t.Helper()
	dir := t.TempDir()
	for file := range slices.Chunk(files, 2) {
		if err := os.WriteFile(filepath.Join(dir, file[0]), []byte(file[1]), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return Source{File: filepath.Join(dir, files[0])}
}

func mustLoad(t *testing.T, s Source) *Config {
	t.Helper()
	c, err := s.Load()
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s = %v; want %v", what, got, want)
	}
}

const upstream = "upstream: http://127.0.0.1:8081\n"

func TestDefaults(t *testing.T) {
	s := inDir(t, "c.yaml", upstream)
	c := mustLoad(t, s)
	expect(t, "listen", c.Proxy.Listen, "127.0.0.1:8080")
	expect(t, "admin URL", c.AdminURL(), "http://127.0.0.1:8090")
	expect(t, "data_dir", c.DataDir, filepath.Join(filepath.Dir(s.File), "data"))
	expect(t, "shutdown_timeout", c.ShutdownTimeout.Std(), 25*time.Second)
}

func TestFlagsBeatEnvironmentBeatsFile(t *testing.T) {
	s := inDir(t, "c.yaml", upstream+"site: file\nlisten: ':1'\ndata_dir: file\nadmin: {listen: ':2'}")
	s.Flags = map[string]any{"listen": ":3", "data_dir": "flag"}
	t.Setenv("SIDEHOOK_LISTEN", ":4")
	t.Setenv("SIDEHOOK_SITE", "0123")
	t.Setenv("SIDEHOOK_LOOKUP_TIMEOUT", "9s")
	t.Setenv("SIDEHOOK_ADMIN_TOKEN", "as-it-is-${HOME}-0123456789")
	t.Setenv("SIDEHOOK_PORT", "tcp://from-kubernetes") // names no setting
	c := mustLoad(t, s)
	expect(t, "listen", c.Proxy.Listen, ":3")
	expect(t, "data_dir", c.DataDir, "flag")
	expect(t, "site", c.Site, "0123")
	expect(t, "lookup.timeout", c.Proxy.Lookup.Timeout.Std(), 9*time.Second)
	expect(t, "admin.token", c.Admin.Token, "as-it-is-${HOME}-0123456789")
	expect(t, "admin URL", c.AdminURL(), "http://127.0.0.1:2")

	s.IgnoreEnvironment = true
	expect(t, "site without the environment", mustLoad(t, s).Site, "file")
}

func TestSecrets(t *testing.T) {
	t.Setenv("TRICKY", "a: b\n# ${OTHER} ]")
	t.Setenv("WORD", "null")
	for typed, want := range map[string]string{
		"${TRICKY}":         "a: b\n# ${OTHER} ]",
		"${WORD}":           "null",
		"x${UNSET:-y}z":     "xyz",
		"${file:pw}":        "from a file",
		"pa$$word$${KEPT}$": "pa$$word${KEPT}$",
		"007":               "007",
		"1e3":               "1e3",
	} {
		s := inDir(t, "c.yaml", upstream+"lookup:\n  username: u\n  password: "+typed, "pw", "\ufefffrom a file\r\n")
		expect(t, typed, mustLoad(t, s).Proxy.Lookup.Password, want)
	}
}

func TestErrors(t *testing.T) {
	t.Setenv("EMPTY", "")
	for text, want := range map[string]string{
		"webhook: []":                     `c.yaml:2: unknown key "webhook": did you mean "webhooks"?`,
		"rule: []":                        `did you mean "rules"?`,
		"site: ${UNSET}":                  "c.yaml:2: the environment variable UNSET is not set",
		"site: ${EMPTY}":                  "EMPTY is empty",
		"site: ${file:absent}":            "no such file",
		"site: a${b":                      "write $${",
		"site: a b":                       "c.yaml:2: site: use at most",
		"listen: 8080":                    "c.yaml:2: listen: want host:port",
		"listen: 127.0.0.1:8090":          "same address as admin.listen",
		"admin: {listen: ':80900'}":       "c.yaml:2: admin.listen: want host:port",
		"listen: off":                     "only when envoy.listen is set",
		"admin: 8090":                     "c.yaml:2: admin: want keys and values",
		"log:\n  level: loud":             "c.yaml:3: log.level: want debug, info, warn or error",
		"log: {format: xml}":              "want text or json",
		"storage: {retention: 30}":        `c.yaml:2: storage.retention: "30" is not a duration`,
		"rule_files: absent.yaml":         "absent.yaml: no such file",
		"rule_files: more.yaml":           "more.yaml:2:",
		"webhooks:\n- name: a\n  url: no": "c.yaml:4: webhooks.0.url:",
	} {
		_, err := inDir(t, "c.yaml", upstream+text, "more.yaml", "rules:\n  - zebra: x").Load()
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v; want %q", text, err, want)
		}
	}
}

func TestMessagesHoldNoSecrets(t *testing.T) {
	t.Setenv("S", `hunter2"`+strings.Repeat("x", 300))
	t.Setenv("WORD", "hunter2")
	const webhook = "webhooks: [{name: a, url: 'https://example.com', "
	for text, want := range map[string]string{
		webhook + `body: {k: '${S} {{ x'}}]`:                                                      `in "${S}"`,
		webhook + `filter: 'key == "${WORD}" &&'}]`:                                               "${WORD}",
		webhook + `events: '${WORD}'}]`:                                                           `"${WORD}" matches no event type`,
		"lookup: {timeout: '${file:pw}'}":                                                         `"${file:pw}" is not a duration`,
		"tls: {cert: c.pem, key: '${file:key}'}":                                                  "tls.key: want the path of a file",
		`rules: {name: a, match: {method: POST, path: /}, when: '"${WORD}" ==', emit: {type: a}}`: "${WORD}",
	} {
		c, err := inDir(t, "c.yaml", upstream+text, "pw", "hunter2", "key", "-----BEGIN KEY-----\nhunter2\n").Load()
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprint(c.Warnings())
		}
		if !strings.Contains(got, want) || strings.Contains(got, "hunter2") {
			t.Errorf("%s: got %s; want %s", text, got, want)
		}
	}
}

func TestServerTakesTheTokenThatCommandsWouldSend(t *testing.T) {
	t.Setenv("SIDEHOOK_TOKEN", "exported")
	for text, want := range map[string]string{
		"": "exported", "admin: {token: own}": "own", "admin: {emit_token: exported}": "", "admin: {metrics_token: exported}": "",
	} {
		expect(t, text, mustLoad(t, inDir(t, "c.yaml", upstream+text)).Admin.Token, want)
	}
}

const savedRule = `
rules:
  - name: saved
    match: {method: POST, path: "/{table}"}
    emit: {type: "item.{{ path.table }}.created"}
`

func TestRuleFiles(t *testing.T) {
	c := mustLoad(t, inDir(t, "c.yaml", upstream+"rule_files: more.yaml", "more.yaml", savedRule))
	expect(t, "rules", len(c.RuleSet.Rules()), 1)
	expect(t, "watched files", len(c.Files), 2)
}

func TestWarnsOfPatternsThatMatchNothing(t *testing.T) {
	c := mustLoad(t, inDir(t, "c.yaml", upstream+savedRule+`
event_types: [{type: deploy.done}]
webhooks:
  - name: a
    url: https://example.com/
    events: ["*", item.posts.created, "item.*", "*.posts.*", deploy.done, "sidehook.*", deploy.don, "*.deleted"]
`))
	got := c.idlePatterns()
	if len(got) != 2 || !strings.Contains(got[0], `did you mean "deploy.done"?`) || !strings.Contains(got[1], `"*.deleted"`) {
		t.Errorf("warnings: %q", got)
	}
}

func TestClientsNeedNoOtherSecrets(t *testing.T) {
	c, err := inDir(t, "c.yaml", upstream+"admin: {listen: '0.0.0.0:7', emit_token: '${UNSET}'}\nlookup: {password: '${UNSET}'}").LoadLocal()
	if err != nil {
		t.Fatal(err)
	}
	expect(t, "admin URL", c.AdminURL(), "http://127.0.0.1:7")
	if _, err := c.AdminToken(); err == nil || !strings.Contains(err.Error(), "SIDEHOOK_TOKEN") {
		t.Errorf("with no token anywhere: %v", err)
	}

	generated, err := c.GeneratedToken()
	if err != nil {
		t.Fatal(err)
	}
	again, _ := c.GeneratedToken()
	expect(t, "second token", again, generated)
	found, _ := c.AdminToken()
	expect(t, "client's token", found, generated)
	for path, want := range map[string]os.FileMode{c.TokenFile(): 0o600, c.DataDir: 0o700} {
		info, err := os.Stat(path)
		if err != nil {
			t.Fatal(err)
		}
		expect(t, path, info.Mode().Perm(), want)
	}
}
