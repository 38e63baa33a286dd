package harness

import (
	"crypto/rand"
	_ "embed" // for the PHP files
	"encoding/base64"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
)

// The accounts of a new WordPress. Both are administrators.
const (
	WordPressAdmin      = "admin"
	WordPressPassword   = "correct-horse-battery"
	WordPressLookupUser = "sidehook"
)

const (
	wordPressPackage = "/usr/share/wordpress"
	installWordPress = "apt-get install wordpress wordpress-theme-twentytwentythree php-cli php-xml"
)

var (
	//go:embed wordpress/router.php
	wordPressRouter string
	//go:embed wordpress/wp-config.php
	wordPressConfig string
)

// WordPress is Debian's WordPress, newly installed on a MariaDB of its own.
// Its cron runs only when wp-cron.php is requested.
type WordPress struct {
	Upstream string // the PHP server's own URL
	URL      string // the public URL that WordPress believes in

	// Application passwords of WordPressAdmin and WordPressLookupUser.
	AppPassword, LookupPassword string

	dir string
	db  *database
}

// StartWordPress installs and serves a site. Its public URL is its own address until SetURL.
func StartWordPress(t testing.TB) *WordPress {
	t.Helper()
	testenv.NeedFile(t, wordPressPackage+"/wp-load.php", installWordPress)
	// t.TempDir can be too long for the path of a unix socket.
	dir, err := os.MkdirTemp("", "wordpress") //nolint:usetesting // see above
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })

	wp := &WordPress{dir: dir, db: startDatabase(t, dir, "wordpress")}
	wp.linkFiles(t)
	wp.Upstream = StartPHP(t, PHP{Root: wp.path("www"), Router: wp.path("router.php"), INI: []string{"opcache.validate_timestamps=0"}})
	wp.SetURL(t, wp.Upstream)
	wp.install(t)
	return wp
}

func (wp *WordPress) path(name string) string { return filepath.Join(wp.dir, name) }

func (wp *WordPress) linkFiles(t testing.TB) {
	t.Helper()
	WriteFile(t, wp.path("router.php"), wordPressRouter)
	WriteFile(t, wp.path("access.log"), "")
	WriteFile(t, wp.path("www/wp-config.php"), wordPressConfig)
	WriteFile(t, wp.path("www/wp-content/index.php"), "")
	for _, name := range []string{"wp-cron.php", "wp-load.php"} { // see router.php
		code, err := os.ReadFile(filepath.Join(wordPressPackage, name))
		if err != nil {
			t.Fatal(err)
		}
		WriteFile(t, wp.path("www/"+name), string(code))
	}
	entries, err := os.ReadDir(wordPressPackage)
	if err != nil {
		t.Fatal(err)
	}
	names := []string{"wp-content/themes"}
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	for _, name := range names {
		symlink(t, filepath.Join(wordPressPackage, name), wp.path("www/"+name))
	}
}

// symlink makes a link unless something is already there.
func symlink(t testing.TB, target, link string) {
	t.Helper()
	if err := os.Symlink(target, link); err != nil && !os.IsExist(err) {
		t.Fatal(err)
	}
}

func (wp *WordPress) install(t testing.TB) {
	t.Helper()
	out := wp.run(t, "define('WP_INSTALLING', true);", fmt.Sprintf(`
		require ABSPATH . 'wp-admin/includes/upgrade.php';
		$admin = wp_install('Test site', %q, 'admin@example.com', true, '', %q)['user_id'];
		update_option('permalink_structure', '/%%postname%%/');
		delete_option('rewrite_rules');
		$reader = wp_insert_user(['user_login' => %q, 'user_pass' => wp_generate_password(), 'role' => 'administrator']);
		foreach ([$admin, $reader] as $user) {
			echo WP_Application_Passwords::create_new_application_password($user, ['name' => 'tests'])[0], "\n";
		}`, WordPressAdmin, WordPressPassword, WordPressLookupUser))
	if _, err := fmt.Sscan(out, &wp.AppPassword, &wp.LookupPassword); err != nil || strings.Count(out, "\n") != 2 {
		t.Fatalf("installing WordPress printed: %s", out)
	}
}

// SetURL moves the site to a public URL, which may have a path such as /blog.
// Sessions end, because the names of cookies depend on it.
func (wp *WordPress) SetURL(t testing.TB, publicURL string) {
	t.Helper()
	u, err := url.Parse(publicURL)
	if err != nil {
		t.Fatal(err)
	}
	for segment := range strings.SplitSeq(u.Path, "/") {
		symlink(t, ".", wp.path("www/"+segment))
	}
	WriteFile(t, wp.path("url"), publicURL)
	wp.URL = publicURL
}

// LookupConfig returns the line of a config that holds the look-up credentials.
func (wp *WordPress) LookupConfig() string {
	return fmt.Sprintf("\nlookup: {username: %s, password: %q}\n", WordPressLookupUser, wp.LookupPassword)
}

// Authorization returns the header with which REST requests act as WordPressAdmin.
func (wp *WordPress) Authorization() string {
	return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(WordPressAdmin+":"+wp.AppPassword))
}

// Plugin installs PHP code as a must-use plugin until the test ends.
func (wp *WordPress) Plugin(t testing.TB, code string) {
	t.Helper()
	// A new name for each, or PHP's opcode cache would serve the previous code.
	path := wp.path("www/wp-content/mu-plugins/" + rand.Text() + ".php")
	WriteFile(t, path, "<?php\n"+code)
	t.Cleanup(func() { os.Remove(path) })
}

// Eval runs PHP code with WordPress loaded, as a command-line tool would, and returns its output.
func (wp *WordPress) Eval(t testing.TB, code string) string {
	t.Helper()
	return wp.run(t, "", code)
}

func (wp *WordPress) run(t testing.TB, prelude, code string) string {
	t.Helper()
	cmd := exec.Command(NeedPHP(t), "-d", "sendmail_path=/usr/bin/true")
	cmd.Stdin = strings.NewReader(fmt.Sprintf("<?php %s define('ABSPATH', '%s/'); require ABSPATH . 'wp-load.php'; %s", prelude, wp.path("www"), code))
	return Output(t, cmd)
}

// SQL runs statements on the site's database and returns the rows they select.
func (wp *WordPress) SQL(t testing.TB, statements string) [][]string {
	t.Helper()
	return wp.db.query(t, statements)
}

// Lookups returns every request so far that was made as WordPressLookupUser, as "METHOD target".
func (wp *WordPress) Lookups(t testing.TB) []string {
	t.Helper()
	log, err := os.ReadFile(wp.path("access.log"))
	if err != nil {
		t.Fatal(err)
	}
	var requests []string
	for line := range strings.Lines(string(log)) {
		if request, ok := strings.CutPrefix(line, WordPressLookupUser+" "); ok {
			requests = append(requests, strings.TrimSpace(request))
		}
	}
	return requests
}
