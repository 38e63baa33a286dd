//go:build !unix

package harness

import (
	"os"
	"os/exec"
)

func startGroup(cmd *exec.Cmd) (end func(), err error) { return func() {}, cmd.Start() }

func killGroup(p *os.Process) { _ = p.Kill() }
