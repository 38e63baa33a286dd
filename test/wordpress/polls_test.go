package wordpress

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

func TestPolls(t *testing.T) {
	t.Parallel()
	s := startSite(t, setup{config: "poll: {interval: 200ms}\n", pageSize: 10, seed: seedPosts(12)})
	s.expectFromPoll(t) // the baseline is silent
	s.runAll(t, scheduledPostGoesLive, sqlEdits, commandLineEdits, purges, markStaysInThePast, failedListings, pollsAfterAnOutage, editsRaceThePoll)
	if !strings.Contains(fmt.Sprint(s.wp.Lookups(t)), "per_page=10&status=any,trash&orderby=id&order=asc&page=2") {
		t.Error("no poll read a second page of 10")
	}
	s.finish(t)
}

// On a large site a sweep takes many rounds. Scripts' edits and scheduled posts must not wait for it.
func TestPollsOnALargeSite(t *testing.T) {
	t.Parallel()
	s := startSite(t, setup{config: "poll: {interval: 300ms, pages: 1}\n", pageSize: 2, seed: seedPosts(100)})
	from := len(s.wp.Lookups(t))
	await := func(want string) {
		t.Helper()
		s.sidehook.Until(t, want, func() bool {
			return slices.ContainsFunc(s.sidehook.Events(t), func(e harness.Event) bool { return e.Type == want })
		})
		s.expect(t, want)
	}
	s.schedule(t)
	s.runCron(t)
	await(published)
	s.wp.Eval(t, fmt.Sprintf("wp_update_post(['ID' => %d, 'post_title' => 'By a script']);", firstSeeded+99))
	await(updated)
	if strings.Contains(fmt.Sprint(s.wp.Lookups(t)[from:]), "&page=50") {
		t.Error("the changes were found only when the sweep reached them")
	}
}

// expectFromPoll is expect once polls have had the chance to report a change, and to report it again.
func (s *site) expectFromPoll(t *testing.T, want ...string) []harness.Event {
	t.Helper()
	s.awaitPolls(t, 2)
	events := s.expect(t, want...)
	for _, e := range events {
		if e.Origin != "poll" {
			t.Errorf("%s has the origin %q", e, e.Origin)
		}
	}
	return events
}

// schedule creates a post that is due in a moment, and returns its id.
func (s *site) schedule(t *testing.T) string {
	t.Helper()
	// WordPress publishes at once what is due within a minute, and the test cannot wait
	// that long. So it is told that a post with a past date is still to come.
	s.wp.Plugin(t, `add_filter('wp_insert_post_data', fn($post) => isset($_GET['schedule']) ? ['post_status' => 'future'] + $post : $post);`)
	return s.newItem(t, "posts?schedule", object{"title": s.title(), "status": "publish", "date": "2021-01-01T00:00:00"}, created, scheduled)
}

// runCron publishes the posts that are due, out of the proxy's sight.
func (s *site) runCron(t *testing.T) {
	t.Helper()
	s.wp.Eval(t, `_set_cron_array(array_filter(array_map(fn($hooks) => array_intersect_key($hooks, ['publish_future_post' => 0]), _get_cron_array())));
		delete_transient('doing_cron');`)
	harness.Send(t, http.MethodGet, s.wp.Upstream+"/wp-cron.php", "").Expect(t, http.StatusOK)
}

func scheduledPostGoesLive(t *testing.T, s *site) {
	s.schedule(t)
	s.runCron(t)
	checkFields(t, s.expectFromPoll(t, published)[0], "previous_status", `"future"`, "actor", "")
}

// sqlEdits leave the modified date alone, so only a sweep finds them.
func sqlEdits(t *testing.T, s *site) {
	s.wp.SQL(t, fmt.Sprintf("UPDATE wp_posts SET post_title = 'By SQL' WHERE ID = %d", firstSeeded+11))
	checkFields(t, s.expectFromPoll(t, updated)[0], "changes.title.old", `"Seeded 1012"`, "changes.title.new", `"By SQL"`)
	s.wp.SQL(t, "UPDATE wp_posts SET post_status = 'draft' WHERE ID = 2; UPDATE wp_posts SET post_content = 'New' WHERE ID = 1")
	s.expectFromPoll(t, updated, unpublished, updated)
}

func commandLineEdits(t *testing.T, s *site) {
	s.wp.Eval(t, fmt.Sprintf(`wp_insert_post(['post_type' => 'book', 'post_title' => 'By a script', 'post_status' => 'publish']);
		wp_trash_post(%d);`, firstSeeded))
	s.expectFromPoll(t, created, published, trashed)
}

func purges(t *testing.T, s *site) {
	id := s.newPost(t, "pages", "draft")
	s.rest(t, http.MethodDelete, "pages/"+id, nil)
	s.expect(t, trashed)
	s.wp.Eval(t, fmt.Sprintf("update_post_meta(%s, '_wp_trash_meta_time', time() - 31 * DAY_IN_SECONDS); wp_scheduled_delete();", id))
	s.expectFromPoll(t, deleted)
}

// A scheduled post counts as modified at its future date, which must not blind the incremental listing.
func markStaysInThePast(t *testing.T, s *site) {
	s.newItem(t, "posts", object{"title": s.title(), "status": "publish", "date": farFuture}, created, scheduled)
	s.expectFromPoll(t)
	if requests := fmt.Sprint(s.wp.Lookups(t)); !strings.Contains(requests, "modified_after=") || strings.Contains(requests, "modified_after=2099") {
		t.Errorf("want incremental listings from a past time, got %.2000s", requests)
	}
}

// failedListings must not look like deletions.
func failedListings(t *testing.T, s *site) {
	for name, code := range map[string]string{
		"the second page fails": `if (($_GET['page'] ?? '') === '2') { http_response_code(503); exit; }`,
		"a plugin hides posts":  `add_filter('rest_post_query', fn($args) => ['post__in' => [1]] + $args);`,
		"the API is turned off": `add_filter('rest_endpoints', '__return_empty_array');`,
	} {
		t.Run(name, func(t *testing.T) {
			s.wp.Plugin(t, code)
			s.awaitLookups(t, 3, "/wp/v2/posts&")
		})
	}
	s.expectFromPoll(t)
}

// pollsAfterAnOutage add what incomplete events left out, and repeat nothing.
func pollsAfterAnOutage(t *testing.T, s *site) {
	id := s.newPost(t, "posts", "draft")
	t.Run("outage", func(t *testing.T) {
		s.failLookups(t)
		redirects(t, openClassic(t, s.admin, "post").submit(t, "auto-draft", "publish", "Publish"), "message=6")
		s.expect(t, created, published)
		redirects(t, s.admin.bulk(t, "edit", []string{id}, "bulk_edit", "Update", "_status", "publish"), "updated=1")
		s.expectOr(t, []string{updated})
	})
	s.awaitPolls(t, 2)
	checkTypes(t, s.sidehook.NewEvents(t), []string{published})
}

// editsRaceThePoll holds each response back until a poll has listed the edit.
func editsRaceThePoll(t *testing.T, s *site) {
	id := s.newPost(t, "posts", "draft")
	var edit sync.WaitGroup
	t.Run("held", func(t *testing.T) {
		s.holdResponses(t)
		req := harness.NewRequest(t, http.MethodPut, s.url+"/wp-json/wp/v2/posts/"+id+"?hold=edit", `{"status":"publish"}`, jsonType, s.wp.Authorization())
		edit.Go(func() { sendAndForget(harness.Client, req) })
		s.awaitHeld(t, "edit")
		s.awaitLookups(t, 1, "/wp/v2/posts&")
	})
	edit.Wait()
	s.awaitPolls(t, 2)
	s.expect(t, updated, published)
}

// An editor gets to a post that has just gone live before any poll does.
func editBeatsThePoll(t *testing.T, s *site) {
	id := s.schedule(t)
	s.runCron(t)
	s.rest(t, http.MethodPut, "posts/"+id, object{"title": s.title()}).Expect(t, http.StatusOK)
	s.expect(t, updated, published)
}
