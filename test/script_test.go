package test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

// TestScripts runs testdata/script/*.txtar on the real binary. Beside
// testscript's own commands and variables, a script has:
//
//	$LISTEN, $ADMIN, $HOOK   free loopback addresses, as host:port
//	$UPSTREAM                the URL of a site that answers 200 with the request's body
//	$ROOT                    the top of the repository
//	http METHOD URL [BODY]   prints the status, then the response's body
//	ready URL                waits until URL answers 200
//	until TEXT COMMAND...    repeats a program until it prints TEXT
func TestScripts(t *testing.T) {
	bin := t.TempDir()
	if err := os.Symlink(harness.Binary(t), filepath.Join(bin, "sidehook")); err != nil {
		t.Fatal(err)
	}
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, _ = w.Write(body)
	}))
	t.Cleanup(upstream.Close)

	testscript.Run(t, testscript.Params{
		Dir: "testdata/script",
		Setup: func(env *testscript.Env) error {
			env.Setenv("PATH", bin+string(os.PathListSeparator)+env.Getenv("PATH"))
			env.Setenv("UPSTREAM", upstream.URL)
			env.Setenv("ROOT", harness.Root(t))
			for _, name := range []string{"LISTEN", "ADMIN", "HOOK"} {
				env.Setenv(name, testenv.FreeAddr(t))
			}
			env.Vars = append(env.Vars, harness.RaceEnv)
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"http": scriptHTTP, "ready": scriptReady, "until": scriptUntil,
		},
	})
}

func scriptHTTP(ts *testscript.TestScript, neg bool, args []string) {
	if neg || len(args) < 2 {
		ts.Fatalf("usage: http METHOD URL [BODY]")
	}
	req, err := http.NewRequest(args[0], args[1], strings.NewReader(strings.Join(args[2:], " ")))
	ts.Check(err)
	resp, err := harness.Client.Do(req)
	ts.Check(err)
	defer resp.Body.Close()
	fmt.Fprintln(ts.Stdout(), resp.StatusCode)
	_, err = io.Copy(ts.Stdout(), resp.Body)
	ts.Check(err)
}

func scriptReady(ts *testscript.TestScript, neg bool, args []string) {
	if neg || len(args) != 1 {
		ts.Fatalf("usage: ready URL")
	}
	scriptWait(ts, func() bool {
		resp, err := harness.Client.Get(args[0])
		if err != nil {
			return false
		}
		resp.Body.Close()
		return resp.StatusCode == http.StatusOK
	})
}

func scriptUntil(ts *testscript.TestScript, neg bool, args []string) {
	if neg || len(args) < 2 {
		ts.Fatalf("usage: until TEXT COMMAND...")
	}
	scriptWait(ts, func() bool {
		return ts.Exec(args[1], args[2:]...) == nil && strings.Contains(ts.ReadFile("stdout"), args[0])
	})
}

func scriptWait(ts *testscript.TestScript, cond func() bool) {
	for deadline := time.Now().Add(time.Minute); !cond(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			ts.Fatalf("gave up after a minute")
		}
	}
}
