package harness

import (
	"bytes"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/sidehook/sidehook/internal/testenv"
)

// shownLog is how much of a process's log a failed test prints.
const shownLog = 8 << 10

// Process is a program that runs in the background, in a process group of its own.
type Process struct {
	cmd  *exec.Cmd
	name string
	log  *logBuffer
	done chan struct{}
}

// Start starts any program and kills it, with its children, when the test
// ends. Output that cmd does not redirect goes to Log.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	log := new(logBuffer)
	t.Cleanup(func() { log.report(t, filepath.Base(cmd.Path)) })
	p := start(t, cmd, log)
	t.Cleanup(p.Kill)
	return p
}

func start(t testing.TB, cmd *exec.Cmd, log *logBuffer) *Process {
	t.Helper()
	if cmd.Stdout == nil {
		cmd.Stdout = log
	}
	if cmd.Stderr == nil {
		cmd.Stderr = log
	}
	cmd.WaitDelay = time.Second // an orphan may hold the output pipe open
	endGroup, err := startGroup(cmd)
	if err != nil {
		t.Fatalf("starting %s: %v", cmd, err)
	}
	p := &Process{cmd: cmd, name: filepath.Base(cmd.Path), log: log, done: make(chan struct{})}
	go func() {
		_ = cmd.Wait() // Wait reports the exit code
		endGroup()
		close(p.done)
	}()
	return p
}

// PID returns the process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Log returns what the process has printed so far.
func (p *Process) Log() string { return p.log.String() }

// Running reports whether the process is still alive.
func (p *Process) Running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

// Signal sends a signal to the process.
func (p *Process) Signal(t testing.TB, sig os.Signal) {
	t.Helper()
	if err := p.cmd.Process.Signal(sig); err != nil {
		t.Fatalf("sending %v to %s: %v", sig, p.name, err)
	}
}

// Kill is kill -9 for the process and its children. It returns once the process is gone.
func (p *Process) Kill() {
	if p.Running() {
		killGroup(p.cmd.Process)
	}
	<-p.done
}

// Wait waits for the process to end and returns its exit code, or -1 after a signal.
func (p *Process) Wait(t testing.TB) int {
	t.Helper()
	testenv.Wait(t, p.name+" to exit", func() bool { return !p.Running() })
	return p.cmd.ProcessState.ExitCode()
}

// Stop sends SIGTERM and expects a clean exit.
func (p *Process) Stop(t testing.TB) {
	t.Helper()
	p.Signal(t, syscall.SIGTERM)
	if code := p.Wait(t); code != 0 {
		t.Errorf("%s exited with code %d after SIGTERM", p.name, code)
	}
}

// Until waits for a condition, and fails at once if the process ends first.
func (p *Process) Until(t testing.TB, what string, cond func() bool) {
	t.Helper()
	testenv.Wait(t, what, func() bool {
		t.Helper()
		running := p.Running()
		if cond() {
			return true
		}
		if !running {
			t.Fatalf("waiting for %s: %s ended with %v", what, p.name, p.cmd.ProcessState)
		}
		return false
	})
}

// WaitLog waits until the process has printed text.
func (p *Process) WaitLog(t testing.TB, text string) {
	t.Helper()
	p.Until(t, "the log to say "+text, func() bool { return strings.Contains(p.Log(), text) })
}

// WaitListening waits until a "tcp" or "unix" address accepts connections.
func (p *Process) WaitListening(t testing.TB, network, addr string) {
	t.Helper()
	p.Until(t, p.name+" to listen on "+addr, func() bool {
		conn, err := net.Dial(network, addr)
		if err == nil {
			conn.Close()
		}
		return err == nil
	})
}

type logBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.String()
}

// report fails the test on a race report, and shows the log's end if the test failed.
func (l *logBuffer) report(t testing.TB, name string) {
	t.Helper()
	log := l.String()
	checkRaces(t, log)
	if t.Failed() && log != "" {
		t.Logf("%s printed:\n%s", name, log[max(0, len(log)-shownLog):])
	}
}
