package harness

import (
	"crypto/md5"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
)

// The accounts of a new wiki. DokuWiki spells the names in lower case.
const (
	WikiAdmin    = "Admin"
	WikiPassword = "correct-horse-battery"
	// WikiLookupUser, on DokuWiki only, may read everything and write nothing.
	WikiLookupUser     = "sidehook"
	WikiLookupPassword = "staple-paper-clip"
)

const (
	dokuWikiRoot  = "/usr/share/dokuwiki"
	mediaWikiRoot = "/usr/share/mediawiki"
)

// The two wikis compile hundreds of files per request without it. It must not
// cache the settings, which tests rewrite.
func opcache(t testing.TB, dir string) []string {
	WriteFile(t, filepath.Join(dir, "uncached"), dir+"\n")
	return []string{"opcache.enable_cli=1", "opcache.blacklist_filename=" + filepath.Join(dir, "uncached"), "session.save_path=" + dir}
}

// DokuWiki is Debian's DokuWiki with new settings and no pages. Visitors may
// read all but the namespace private, and write nothing.
type DokuWiki struct {
	Upstream string
	Data     string // its savedir, with pages/, media/ and meta/
	conf     string
}

// StartDokuWiki serves a wiki that builds its links from the Host header.
func StartDokuWiki(t testing.TB) *DokuWiki {
	t.Helper()
	testenv.NeedFile(t, dokuWikiRoot+"/doku.php", "apt-get install dokuwiki")
	w := &DokuWiki{conf: t.TempDir(), Data: t.TempDir()}
	for _, name := range []string{"attic", "cache", "index", "locks", "log", "media", "media_attic", "media_meta", "meta", "pages", "tmp"} {
		if err := os.Mkdir(filepath.Join(w.Data, name), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	prepend := filepath.Join(w.conf, "prepend.php")
	WriteFile(t, prepend, fmt.Sprintf("<?php define('DOKU_CONF', '%s/');", w.conf))
	WriteFile(t, filepath.Join(w.conf, "users.auth.php"), fmt.Sprintf("admin:%x:Admin:admin@example.com:admin,user\n%s:%x:Reader:reader@example.com:reader\n",
		md5.Sum([]byte(WikiPassword)), WikiLookupUser, md5.Sum([]byte(WikiLookupPassword))))
	WriteFile(t, filepath.Join(w.conf, "acl.auth.php"), "* @ALL 1\nprivate:* @ALL 0\nprivate:* @reader 1\n")
	w.Configure(t, "")
	w.Upstream = StartPHP(t, PHP{Root: dokuWikiRoot, INI: append(opcache(t, w.conf), "auto_prepend_file="+prepend)})
	return w
}

// Configure replaces the wiki's settings with the defaults and these PHP statements.
func (w *DokuWiki) Configure(t testing.TB, settings string) {
	t.Helper()
	WriteFile(t, filepath.Join(w.conf, "local.php"), fmt.Sprintf(`<?php
$conf['savedir'] = '%s';
$conf['useacl'] = 1;
$conf['superuser'] = '@admin';
$conf['remote'] = 1;
$conf['remoteuser'] = '';
$conf['updatecheck'] = 0;
$conf['dnslookups'] = 0;
$conf['gzip_output'] = 1;
$conf['compression'] = '0';
%s`, w.Data, settings))
}

// MediaWiki is Debian's MediaWiki, newly installed on SQLite. Visitors may
// read and not write.
type MediaWiki struct {
	Upstream string
	dir      string
}

// StartMediaWiki installs and serves a wiki that builds its links from the Host header.
func StartMediaWiki(t testing.TB) *MediaWiki {
	t.Helper()
	testenv.NeedFile(t, mediaWikiRoot+"/api.php", "apt-get install mediawiki php-sqlite3")
	w := &MediaWiki{dir: t.TempDir()}
	w.Maintain(t, "", "install.php", "--dbtype=sqlite", "--dbname=wiki", "--dbpath="+w.dir, "--confpath="+w.dir,
		"--server=http://localhost", "--scriptpath=", "--skins=Vector", "--pass="+WikiPassword, "Test", WikiAdmin)
	w.Configure(t, "")
	w.Upstream = StartPHP(t, PHP{Root: mediaWikiRoot, Env: []string{w.env()},
		INI: append(opcache(t, w.dir), "output_buffering=0", "upload_max_filesize=32M", "post_max_size=32M")})
	return w
}

func (w *MediaWiki) env() string { return "MW_CONFIG_FILE=" + filepath.Join(w.dir, "settings.php") }

// Configure replaces the wiki's settings with the defaults and these PHP statements.
func (w *MediaWiki) Configure(t testing.TB, settings string) {
	t.Helper()
	next := filepath.Join(w.dir, "next.php")
	WriteFile(t, next, `<?php
require __DIR__ . '/LocalSettings.php';
$wgServer = 'http://' . ($_SERVER['HTTP_HOST'] ?? 'localhost');
$wgCacheDirectory = __DIR__ . '/cache';
$wgUploadDirectory = __DIR__ . '/images';
$wgDBerrorLog = false;
$wgDebugLogGroups = [];
$wgEnableUploads = true;
$wgUseImageMagick = false;
$wgPingback = false;
$wgJobRunRate = 0;
$wgRateLimits = [];
$wgPasswordAttemptThrottle = [];
$wgGroupPermissions['*']['edit'] = false;
`+settings)
	if err := os.Rename(next, filepath.Join(w.dir, "settings.php")); err != nil {
		t.Fatal(err)
	}
}

// Maintain runs one of MediaWiki's maintenance scripts and returns its output.
func (w *MediaWiki) Maintain(t testing.TB, stdin, script string, args ...string) string {
	t.Helper()
	cmd := exec.Command(NeedPHP(t), append([]string{mediaWikiRoot + "/maintenance/" + script}, args...)...)
	cmd.Env, cmd.Stdin = append(os.Environ(), w.env()), strings.NewReader(stdin)
	return Output(t, cmd)
}

// SQL runs a query on the wiki's database and returns a line per row.
func (w *MediaWiki) SQL(t testing.TB, query string) []string {
	t.Helper()
	const code = `foreach ((new PDO("sqlite:$argv[1]"))->query($argv[2], PDO::FETCH_NUM) as $row) echo implode(' ', $row), "\n";`
	out := Output(t, exec.Command(NeedPHP(t), "-r", code, filepath.Join(w.dir, "wiki.sqlite"), query))
	return strings.FieldsFunc(out, func(r rune) bool { return r == '\n' })
}
