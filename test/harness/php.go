package harness

import (
	"os"
	"os/exec"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
)

// PHP describes a site for PHP's built-in web server.
type PHP struct {
	Addr   string   // host:port; a free one if empty
	Root   string   // the document root
	Router string   // optional router script
	INI    []string // settings, as name=value
	Env    []string // added to the environment
}

// NeedPHP returns the path of the php command, or skips the test.
func NeedPHP(t testing.TB) string {
	t.Helper()
	return testenv.Need(t, "php", "apt-get install php-cli")
}

// StartPHP serves a site with four workers and no mail, and returns its URL.
func StartPHP(t testing.TB, site PHP) string {
	t.Helper()
	if site.Addr == "" {
		site.Addr = testenv.FreeAddr(t)
	}
	args := []string{"-q", "-S", site.Addr, "-t", site.Root, "-d", "sendmail_path=/usr/bin/true"}
	for _, setting := range site.INI {
		args = append(args, "-d", setting)
	}
	if site.Router != "" {
		args = append(args, site.Router)
	}
	cmd := exec.Command(NeedPHP(t), args...)
	cmd.Env = append(append(os.Environ(), "PHP_CLI_SERVER_WORKERS=4"), site.Env...)
	Start(t, cmd).WaitListening(t, "tcp", site.Addr)
	return "http://" + site.Addr
}
