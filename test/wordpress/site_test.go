// Package wordpress tests the real binary in front of real WordPress.
package wordpress

import (
	"cmp"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/fakeenvoy"
	"github.com/sidehook/sidehook/test/harness"
)

// sitePlugin gives the site what plugins commonly do, and makes no write of its own.
const sitePlugin = `
add_action('init', function () {
	register_post_type('book', ['public' => true, 'show_in_rest' => true, 'rest_base' => 'books']);
	register_post_type('memo', ['show_ui' => true]);                            // watched, but not in the REST API
	register_post_type('setting', ['show_ui' => true, 'show_in_rest' => true]); // not watched
});
add_filter('use_block_editor_for_post', fn($use) => $use && !isset($_GET['classic']));
add_filter('comment_flood_filter', '__return_false', 99);
add_action('wp_after_insert_post', fn($id, $post) => $post->post_title === 'Crash' ? crash() : null, 10, 2);

// Registering blocks takes half of each request's time, and only a browser needs them.
if (!str_contains($_SERVER['HTTP_USER_AGENT'] ?? '', 'Chrome')) {
	foreach ($GLOBALS['wp_filter']['init']->callbacks as $priority => $callbacks) {
		foreach (preg_grep('/register_.*block/', array_keys($callbacks)) as $name) remove_action('init', $name, $priority);
	}
}
`

const (
	password = "a-password-of-the-other-users"
)

// setup says how a site differs from the usual one.
type setup struct {
	envoy         bool   // clients go through the ext_proc stand-in, not the built-in proxy
	base          string // the site's sub-path
	coreDir       string // where WordPress's own files are, below that
	noCredentials bool
	preset        string // further lines of the preset's entry
	pageSize      int    // of polls
	config        string // further lines of the config
	seed          string // SQL to run before sidehook starts
}

// site is WordPress behind sidehook, with the database as the judge of its events.
type site struct {
	wp       *harness.WordPress
	sidehook *harness.Sidehook
	receiver *harness.Receiver
	url      string // the site's address
	coreURL  string // that of wp-admin and the other scripts
	lookups  bool   // look-ups can succeed

	admin, editor, contributor, visitor *session

	salt    string   // of nonces
	secrets []string // what no event or log may hold
	db      snapshot // as of the last check
	serial  int
}

func startSite(t *testing.T, with setup) *site {
	t.Helper()
	wp := harness.StartWordPress(t)
	s := &site{wp: wp, sidehook: harness.New(t), receiver: harness.NewReceiver(t), lookups: !with.noCredentials}
	s.secrets = []string{password, harness.WordPressPassword, wp.AppPassword, wp.LookupPassword, wp.Authorization()[len("Authorization: Basic "):]}
	wp.Plugin(t, sitePlugin)
	s.salt = wp.Eval(t, fmt.Sprintf(`
		foreach (['editor', 'contributor'] as $role) {
			wp_insert_user(['user_login' => $role, 'user_pass' => %q, 'user_email' => "$role@example.com", 'role' => $role]);
		}
		update_option('users_can_register', 1);
		update_option('timezone_string', 'America/Denver');
		echo wp_salt('nonce');`, password))
	wp.SQL(t, with.seed)

	origin, config := s.sidehook.URL, with.config
	if with.envoy {
		public := testenv.FreeAddr(t)
		origin = "http://" + public
		config += fmt.Sprintf("envoy: {listen: %s, generate: {listen: %s}}\n", testenv.FreeAddr(t), public)
	}
	s.url = origin + with.base
	s.coreURL = s.url + with.coreDir
	wp.SetURL(t, s.coreURL) // makes the directory
	wp.SetURL(t, s.url)
	wp.Plugin(t, fmt.Sprintf("add_filter('option_siteurl', fn() => %q, 99);", s.coreURL))
	if s.lookups {
		config += wp.LookupConfig()
	}
	s.sidehook.Configure(t, fmt.Sprintf(`
upstream: %s
log: {level: debug}
presets:
  - name: wordpress
    base: %q
    params: {post_types: [post, page, book, memo], rest_bases: {book: books}, login_path: /door,
      failed_logins: 10/1h, page_size: %d, core_dir: %q}
    %s
%s%s`, wp.Upstream, with.base, cmp.Or(with.pageSize, 100), with.coreDir, with.preset, config, s.receiver.Config()))
	s.sidehook.Start(t)
	if with.envoy {
		fakeenvoy.Start(t, fakeenvoy.Parse(t, []byte(s.sidehook.CLI(t, "envoy", "config", "--json"))))
	}

	if s.lookups && !strings.Contains(with.preset, "poll-*") {
		s.sidehook.Until(t, "the polls' baseline", func() bool {
			return s.sidehook.Metric(t, "sidehook_poll_rounds_total", `rule="wordpress/poll-posts"`, `result="ok"`) > 0
		})
	}

	s.db = s.snapshot(t)
	s.visitor = s.newSession()
	s.admin = s.login(t, harness.WordPressAdmin, harness.WordPressPassword)
	s.editor = s.login(t, "editor", password)
	s.contributor = s.login(t, "contributor", password)
	return s
}

// run runs a scenario from a clean slate, so that one failure stays one failure.
func (s *site) run(t *testing.T, name string, scenario func(*testing.T, *site)) {
	t.Run(name, func(t *testing.T) {
		scenario(t, s)
	})
	if t.Failed() {
		s.forget(t)
	}
}

// forget drops the events and database changes since the last check.
func (s *site) forget(t *testing.T) {
	t.Helper()
	s.sidehook.NewEvents(t)
	s.db = s.snapshot(t)
}

// title returns a new title with the characters that WordPress renders differently.
func (s *site) title() string {
	s.serial++
	return fmt.Sprintf(`Café "%d" -- it's 🙂`, s.serial)
}

func (s *site) name() string {
	s.serial++
	return fmt.Sprint("name", s.serial)
}

// newItem creates an item over REST and returns its id.
func (s *site) newItem(t *testing.T, route string, fields object, want ...string) string {
	t.Helper()
	id := s.rest(t, http.MethodPost, route, fields).Expect(t, http.StatusCreated).JSON("id").Raw
	s.expect(t, want...)
	return id
}

func (s *site) newPost(t *testing.T, route, status string) string {
	t.Helper()
	want := []string{created}
	if status == "publish" {
		want = append(want, published)
	}
	return s.newItem(t, route, object{"title": s.title(), "status": status}, want...)
}

// lock makes it look as if the editor has the post open.
func (s *site) lock(t *testing.T, id string) {
	t.Helper()
	s.wp.SQL(t, fmt.Sprintf(`INSERT INTO wp_postmeta (post_id, meta_key, meta_value)
		VALUES (%s, '_edit_lock', CONCAT(UNIX_TIMESTAMP() + 3600, ':', %s))`, id, s.editor.userID))
}

// awaitPolls returns when n whole sweeps have been made since now.
func (s *site) awaitPolls(t *testing.T, n int) {
	t.Helper()
	s.awaitLookups(t, n+1, `/wp/v2/posts&.*&page=1$`)
}

// awaitLookups returns when WordPress has had n further look-ups that fit a pattern.
func (s *site) awaitLookups(t *testing.T, n int, pattern string) {
	t.Helper()
	from, fits := len(s.wp.Lookups(t)), regexp.MustCompile("(?m)"+pattern)
	s.sidehook.Until(t, "look-ups like "+pattern, func() bool {
		return len(fits.FindAllString(strings.Join(s.wp.Lookups(t)[from:], "\n"), n)) == n
	})
}

// finish checks what must hold over a whole run: every event was delivered, and no secret got out.
func (s *site) finish(t *testing.T) {
	t.Helper()
	events := s.sidehook.Events(t)
	var stored, sent strings.Builder
	for i, d := range s.receiver.WaitFor(t, events) {
		stored.WriteString(events[i].JSON.Raw)
		sent.WriteString(d.Body)
	}
	metrics := harness.Send(t, http.MethodGet, s.sidehook.AdminURL+"/metrics", "", "Authorization: Bearer "+s.sidehook.Token)
	for place, text := range map[string]string{
		"an event": stored.String(), "a delivery": sent.String(), "the log": s.sidehook.Log(), "the metrics": metrics.Body,
	} {
		for _, secret := range s.secrets {
			if i := strings.Index(text, secret); i >= 0 {
				t.Errorf("%s holds the secret %q: %.300s", place, secret, text[max(0, i-150):])
			}
		}
	}
}
