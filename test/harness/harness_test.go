//go:build unix

package harness

import (
	"net"
	"os"
	"os/exec"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
)

// A test process that is killed runs no clean-up, yet PHP and its workers must end.
func TestChildrenEndWithTheTestProcess(t *testing.T) {
	const addrEnv = "HARNESS_TEST_PHP_ADDR"
	if addr := os.Getenv(addrEnv); addr != "" {
		StartPHP(t, PHP{Addr: addr, Root: "."})
		os.Stdout.WriteString("serving\n")
		<-t.Context().Done()
	}
	NeedPHP(t)
	addr := testenv.FreeAddr(t)
	cmd := exec.Command(os.Args[0], "-test.run="+t.Name())
	cmd.Env = append(os.Environ(), addrEnv+"="+addr)
	child := Start(t, cmd)
	child.WaitLog(t, "serving")
	child.Kill()
	testenv.Wait(t, "PHP to end", func() bool {
		conn, err := net.Dial("tcp", addr)
		if err == nil {
			conn.Close()
		}
		return err != nil
	})
}
