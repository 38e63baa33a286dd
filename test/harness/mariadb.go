package harness

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
)

// database is a MariaDB server and one client that stays connected, since
// starting a client costs far more than a query.
type database struct {
	mu      sync.Mutex
	client  *Process
	input   io.Writer
	results *bufio.Reader
}

// startDatabase serves an empty database at the socket dir/db.sock.
func startDatabase(t testing.TB, dir, name string) *database {
	t.Helper()
	const install = "apt-get install mariadb-server"
	server, client := testenv.Need(t, "mariadbd", install), testenv.Need(t, "mariadb", install)
	data, socket := filepath.Join(dir, "db"), filepath.Join(dir, "db.sock")
	if err := os.MkdirAll(filepath.Join(data, name), 0o700); err != nil {
		t.Fatal(err)
	}
	// MyISAM starts at once and never waits for the disk.
	args := []string{
		"--no-defaults", "--datadir=" + data, "--socket=" + socket, "--skip-networking", "--skip-grant-tables",
		"--skip-innodb", "--default-storage-engine=MyISAM", "--skip-sync-frm",
	}
	if os.Geteuid() == 0 {
		args = append(args, "--user=root")
	}
	Start(t, exec.Command(server, args...)).WaitListening(t, "unix", socket)

	cmd := exec.Command(client, "--no-defaults", "--socket="+socket, "--default-character-set=utf8mb4",
		"--batch", "--unbuffered", "--skip-column-names", name)
	input, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	results, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	return &database{client: Start(t, cmd), input: input, results: bufio.NewReader(results)}
}

var unescapeSQL = strings.NewReplacer(`\\`, `\`, `\t`, "\t", `\n`, "\n", `\0`, "\x00")

func (db *database) query(t testing.TB, statements string) [][]string {
	t.Helper()
	db.mu.Lock()
	defer db.mu.Unlock()
	const end = "end of the results"
	fmt.Fprintf(db.input, "%s;\nSELECT '%s';\n", statements, end)
	var rows [][]string
	for {
		line, err := db.results.ReadString('\n')
		if err != nil { // the client exits at the first error
			db.client.Wait(t)
			t.Fatalf("running SQL: %s", db.client.Log())
		}
		if line == end+"\n" {
			return rows
		}
		row := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
		for i := range row {
			row[i] = unescapeSQL.Replace(row[i])
		}
		rows = append(rows, row)
	}
}
