//go:build unix

package harness

import (
	"os"
	"os/exec"
	"strconv"
	"syscall"
)

// startGroup starts cmd in a new process group, beside a shell that kills the
// group when its input closes. The kernel closes that pipe even if the test
// process panics, times out or is killed, when no clean-up runs.
func startGroup(cmd *exec.Cmd) (end func(), err error) {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Setpgid = true
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	guard := exec.Command("sh", "-c", `read _; kill -s KILL -- "-$0"`, strconv.Itoa(cmd.Process.Pid))
	guard.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // out of reach of Ctrl-C
	input, err := guard.StdinPipe()
	if err == nil {
		err = guard.Start()
	}
	if err != nil {
		killGroup(cmd.Process)
		return nil, err
	}
	return func() {
		input.Close()
		_ = guard.Wait() // kill fails when the group is already empty
	}, nil
}

func killGroup(p *os.Process) { _ = syscall.Kill(-p.Pid, syscall.SIGKILL) }
