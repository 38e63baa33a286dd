package wordpress

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/tidwall/gjson"

	"github.com/sidehook/sidehook/test/harness"
)

const (
	created     = "content.created"
	updated     = "content.updated"
	published   = "content.published"
	unpublished = "content.unpublished"
	scheduled   = "content.scheduled"
	trashed     = "content.trashed"
	restored    = "content.restored"
	deleted     = "content.deleted"
	loginFailed = "auth.login_failed"
	unknown     = "sidehook.outcome_unknown"
)

// item names a row of the database by the first word of its events and its id.
type item struct{ kind, id string }

// row is an item's state. The zero row is an item that does not exist.
type row struct{ status, title, rest string }

type snapshot map[item]row

const snapshotSQL = `
SELECT IF(post_type = 'attachment', 'media', 'content'), ID, post_status, post_title,
	MD5(CONCAT_WS('|', post_content, post_excerpt, post_author, post_parent, menu_order,
		(SELECT SUM(term_taxonomy_id) FROM wp_term_relationships WHERE object_id = ID)))
	FROM wp_posts WHERE post_type IN ('post', 'page', 'book', 'memo', 'attachment') AND post_status != 'auto-draft';
SELECT 'comment', comment_ID, CASE comment_approved WHEN '1' THEN 'approved' WHEN '0' THEN 'hold' ELSE comment_approved END, '', ''
	FROM wp_comments;
SELECT 'user', ID, 'exists', user_login, MD5(CONCAT_WS('|', user_pass, user_email, display_name, meta_value))
	FROM wp_users JOIN wp_usermeta ON user_id = ID AND meta_key = 'wp_capabilities';
SELECT 'category', term_id, 'exists', name, CONCAT_WS('|', slug, parent, description)
	FROM wp_terms JOIN wp_term_taxonomy USING (term_id) WHERE taxonomy = 'category';
SELECT 'auth', user_login, 'exists', user_login, meta_value
	FROM wp_users JOIN wp_usermeta ON user_id = ID AND meta_key = 'session_tokens';`

func (s *site) snapshot(t *testing.T) snapshot {
	t.Helper()
	db := snapshot{}
	for _, r := range s.wp.SQL(t, snapshotSQL) {
		db[item{r[0], r[1]}] = row{r[2], r[3], r[4]}
	}
	return db
}

// owed says which events a change of one row calls for. It shares nothing with the preset.
func owed(kind string, was, now row) []string {
	born, gone := was == row{}, now == row{}
	became := func(status string) bool { return now.status == status && was.status != status }
	var verbs map[string]bool
	switch kind {
	case "content":
		wentLive := was.status == "future" && now == row{"publish", was.title, was.rest}
		verbs = map[string]bool{
			"created": born, "deleted": gone, "published": became("publish"), "scheduled": became("future"), "trashed": became("trash"),
			"updated":     !born && !gone && was.status != "trash" && now.status != "trash" && !wentLive,
			"restored":    was.status == "trash" && !gone && now.status != "trash",
			"unpublished": was.status == "publish" && !gone && now.status != "publish" && now.status != "trash",
		}
	case "media":
		verbs = map[string]bool{"uploaded": born, "deleted": gone}
	case "comment":
		verbs = map[string]bool{
			"created": born, "deleted": gone || became("trash"), "approved": !born && became("approved"),
			"rejected": !born && became("spam") || was.status == "approved" && became("hold"),
		}
	case "auth":
		sessions := strings.Count(now.rest, "expiration") - strings.Count(was.rest, "expiration")
		verbs = map[string]bool{"login": sessions > 0, "logout": sessions < 0}
	default:
		verbs = map[string]bool{"created": born, "deleted": gone, "updated": !born && !gone}
	}
	var types []string
	for verb, due := range verbs {
		if due {
			types = append(types, kind+"."+verb)
		}
	}
	return types
}

// fact is an event without its details.
type fact struct{ Type, ID string }

func (was snapshot) factsUntil(now snapshot) []fact {
	all := maps.Clone(was)
	maps.Copy(all, now)
	var facts []fact
	for it := range all {
		if was[it] != now[it] {
			for _, typ := range owed(it.kind, was[it], now[it]) {
				facts = append(facts, fact{typ, it.id})
			}
		}
	}
	return facts
}

var anyOrder = cmp.Options{
	cmpopts.EquateEmpty(),
	cmpopts.SortSlices(func(a, b fact) bool { return fmt.Sprint(a) < fmt.Sprint(b) }),
	cmpopts.SortSlices(func(a, b string) bool { return a < b }),
}

// expect judges everything since the last check. The events must be exactly
// those that the database's changes call for. They must also have the types in
// want, which proves that the test's requests did what they were meant to.
func (s *site) expect(t *testing.T, want ...string) []harness.Event {
	t.Helper()
	was, now := s.db, s.snapshot(t)
	s.db = now
	events := s.sidehook.NewEvents(t)
	var facts []fact
	for _, e := range events {
		if e.Type == loginFailed || e.Type == unknown {
			continue // no row shows these
		}
		it := itemOf(e, now)
		facts = append(facts, fact{e.Type, it.id})
		s.checkData(t, e, was[it], now[it])
	}
	if diff := cmp.Diff(was.factsUntil(now), facts, anyOrder); diff != "" {
		t.Fatalf("the events are not the database's changes (-database +events):\n%s\n%.2000s", diff, fmt.Sprint(events))
	}
	checkTypes(t, events, want)
	return events
}

// expectOr is expect for a write that the traffic alone does not show in full.
// Without look-ups it must give the types in blind.
func (s *site) expectOr(t *testing.T, blind []string, want ...string) {
	t.Helper()
	if s.lookups {
		s.expect(t, want...)
		return
	}
	s.db = s.snapshot(t)
	checkTypes(t, s.sidehook.NewEvents(t), blind)
}

func checkTypes(t *testing.T, events []harness.Event, want []string) {
	t.Helper()
	var types []string
	for _, e := range events {
		types = append(types, e.Type)
	}
	if diff := cmp.Diff(want, types, anyOrder); diff != "" {
		t.Fatalf("event types (-want +got):\n%s\n%.2000s", diff, fmt.Sprint(events))
	}
}

func itemOf(e harness.Event, db snapshot) item {
	kind, _, _ := strings.Cut(e.Type, ".")
	if kind == "auth" {
		return item{kind, e.Get("username").Str}
	}
	if kind == "user" && !e.Get("id").Exists() {
		return itemOfUser(db, e.Get("username").Str)
	}
	return item{kind, e.Get("id").Raw}
}

func itemOfUser(db snapshot, name string) item {
	for it, r := range db {
		if it.kind == "user" && r.title == name {
			return it
		}
	}
	return item{}
}

// checkData compares an event's fields with the row. Only an event that is marked incomplete may lack one.
func (s *site) checkData(t *testing.T, e harness.Event, was, now row) {
	t.Helper()
	if now == (row{}) {
		now = was
	}
	kind, _, _ := strings.Cut(e.Type, ".")
	fields := map[string]map[string]string{
		"content":  {"title": now.title, "status": now.status},
		"media":    {"title": now.title},
		"category": {"title": now.title},
		"comment":  {"status": now.status},
		"user":     {"username": now.title},
	}[kind]
	incomplete := isIncomplete(e)
	for name, want := range fields {
		if got := e.Get(name); got.Str != want && (got.Exists() || !incomplete) {
			t.Errorf("%s: the database has the %s %q", e, name, want)
		}
	}
	if id := e.Get("id"); kind != "auth" && id.Type != gjson.Number && (id.Exists() || !incomplete) {
		t.Errorf("%s: the id is not a number", e)
	}
	if incomplete && s.lookups && e.Get("type").Str != "memo" {
		t.Errorf("%s is marked incomplete", e)
	}
}

func isIncomplete(e harness.Event) bool { return e.Get("incomplete").Bool() }

// checkFields compares fields of an event's data, given as gjson paths and JSON.
func checkFields(t *testing.T, e harness.Event, pathsAndValues ...string) {
	t.Helper()
	for pair := range slices.Chunk(pathsAndValues, 2) {
		if got := e.Get(pair[0]).Raw; got != pair[1] {
			t.Errorf("%s is %s, want %s, in %s", pair[0], got, pair[1], e)
		}
	}
}

func times(n int, types ...string) []string { return slices.Repeat(types, n) }
