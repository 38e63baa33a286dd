package poll

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/sidehook/sidehook/internal/units"
)

func scenario(t *testing.T, articles int, text string, run func(*testing.T, *cms)) {
	synctest.Test(t, func(t *testing.T) {
		c := newCMS(t, articles)
		c.start(text, Config{}, false)
		c.expect(0)
		run(t, c)
	})
}

func TestChangesAreReportedOnceAfterASilentBaseline(t *testing.T) {
	scenario(t, 25, testRules, func(t *testing.T, c *cms) {
		c.expect(2)
		c.write(3, "second")
		c.write(26, "new")
		c.with(func() {
			c.articles[12] = article{12, "by SQL", c.articles[12].Modified}
			delete(c.articles, 20)
		})
		c.expect(3, "poll updated 3 second", "poll created 26 new", "poll updated 12 by SQL", "poll deleted 20 first")
		if hits := c.poller.RuleStats()["articles"].Hits; hits != 4 || testutil.ToFloat64(c.poller.stats.events) != 4 {
			t.Errorf("hits = %d", hits)
		}
	})
}

func TestARestartKeepsTheBaselineUnlessTheRuleChanged(t *testing.T) {
	scenario(t, 5, testRules, func(_ *testing.T, c *cms) {
		c.stop()
		c.write(1, "while down")
		c.start(testRules, Config{}, false)
		c.expect(1, "poll updated 1 while down")

		c.start(strings.Replace(testRules, `title: "{{ a.title }}"`, `title: "{{ upper(a.title) }}"`, 1), Config{}, false)
		c.expect(2)
		c.write(2, "later")
		c.expect(1, "poll updated 2 LATER")
	})
}

func TestEachSourceHasItsOwnBaseline(t *testing.T) {
	sourced := func(sources string) string {
		return strings.Replace(testRules, "      gone: article(old.id).missing\n", "      sources: "+sources, 1)
	}
	keyed := func(text string) string {
		return strings.Replace(text, "article/{{ item.id }}", "a/{{ source }}/{{ item.id }}", 1)
	}
	scenario(t, 2, keyed(sourced("[x]")), func(_ *testing.T, c *cms) {
		c.stop()
		c.write(1, "second")
		c.start(keyed(sourced("[x, y]")), Config{}, false)
		c.expect(2, "poll updated 1 second")
	})
}

func TestAFailedListingIsNoDeletion(t *testing.T) {
	trusting := strings.Replace(testRules, "article(old.id).missing", "true", 1)
	scenario(t, 30, trusting, func(t *testing.T, c *cms) {
		c.whileListing(func(page int, _ string) error { return map[int]error{2: errDown}[page] })
		c.expect(10)
		if stat := c.poller.RuleStats()["articles"]; stat.Errors != 10 || !strings.Contains(stat.LastError, "refused") {
			t.Errorf("stats = %+v", stat)
		}

		// Article 11 slips onto page 1 just after that was read.
		c.whileListing(func(page int, since string) error {
			if page == 1 && since == "" {
				c.with(func() { delete(c.articles, 1) })
			}
			return nil
		})
		c.expect(5, "poll deleted 1 first")

		c.with(func() { clear(c.articles) })
		c.expect(5)
		if fault := c.poller.RuleStats()["articles"].LastError; !strings.Contains(fault, "29 items left the listing") {
			t.Errorf("the fault is %q", fault)
		}
	})
}

func TestConfirmedDeletionsMayBeMany(t *testing.T) {
	scenario(t, 250, testRules, func(t *testing.T, c *cms) {
		c.with(func() { clear(c.articles) })
		c.wait(2 * time.Minute)
		if events := c.events(); len(events) != 250 {
			t.Errorf("%d events", len(events))
		}
	})
}

func TestAFailedBaselineStaysSilentAndResumes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCMS(t, 30)
		c.whileListing(func(page int, _ string) error { return map[int]error{3: errDown}[page] })
		// The second rule would take the articles of page 3 for new.
		c.start(testRules+`
  - name: latest
    key: "article/{{ item.id }}"
    emit: {use: "events(old, new)"}
    poll: {get: "/articles?page=1&since=29", items: reply.json("items"), state: "{{ summary(item) }}"}
`, Config{}, false)
		c.with(func() { c.articles[25], c.articles[30] = article{25, "first", 99}, article{30, "first", 1} })
		c.expect(1)
		c.whileListing(nil)
		c.takeRequests()
		c.expect(1)
		if requests := c.takeRequests(); requests[0] != "/articles?page=3" {
			t.Errorf("requests = %v", requests)
		}
		c.expect(3)
	})
}

func TestAnItemThatTheBaselineSkippedIsNotNew(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCMS(t, 30)
		// Article 11 slips onto page 1 just after that was read, and 2 is edited.
		var once sync.Once
		c.whileListing(func(int, string) error {
			once.Do(func() {
				c.write(2, "second")
				c.with(func() { delete(c.articles, 1) })
			})
			return nil
		})
		c.start(testRules, Config{}, false)
		c.expect(3, "poll updated 2 second", "poll deleted 1 first")
	})
}

func TestRacesWithTheProxy(t *testing.T) {
	t.Run("the edit is listed before the proxy stores it", func(t *testing.T) {
		scenario(t, 3, testRules, func(_ *testing.T, c *cms) {
			c.inFlight.Go(func() { c.edit("PUT", 1, "slow", 90*time.Second) })
			c.expect(4, "rule updated 1 slow")
		})
	})
	t.Run("the edit is stored while an older page is on its way", func(t *testing.T) {
		scenario(t, 3, testRules, func(_ *testing.T, c *cms) {
			var once sync.Once
			c.whileListing(func(_ int, since string) error {
				if since == "" {
					once.Do(func() { c.edit("PUT", 1, "fast", 0) })
				}
				return nil
			})
			c.expect(3, "rule updated 1 fast")
		})
	})
	t.Run("the rule remembers nothing", func(t *testing.T) {
		scenario(t, 3, testRules, func(_ *testing.T, c *cms) {
			c.edit("PATCH", 1, "plain", 0)
			c.edit("PATCH", 2, "first", 0)
			c.expect(2, "rule updated 1 plain", "rule updated 2 first")
			c.write(1, "outside")
			c.write(2, "outside")
			c.expect(1, "poll updated 1 outside", "poll updated 2 outside")
		})
	})
	for name, config := range map[string]Config{"a cluster": {}, "grace": {Grace: units.Duration(10 * time.Second)}} {
		t.Run("another node's edit arrives late, with "+name, func(t *testing.T) {
			scenario(t, 3, testRules, func(_ *testing.T, c *cms) {
				c.start(testRules, config, config.Grace == 0)
				c.wait(58 * time.Second)
				c.edit("PUT", 1, "elsewhere", 8*time.Second)
				c.expect(3, "rule updated 1 elsewhere")
			})
		})
	}
}

func TestRandomRacesGiveEachEditOnce(t *testing.T) {
	scenario(t, 5, testRules, func(_ *testing.T, c *cms) {
		random, listing := rand.New(rand.NewPCG(1, 2)), rand.New(rand.NewPCG(3, 4))
		c.whileListing(func(int, string) error {
			time.Sleep(time.Duration(listing.IntN(3000)) * time.Millisecond)
			return nil
		})
		c.start(testRules, Config{Interval: units.Duration(time.Second), Grace: units.Duration(3 * time.Second)}, false)
		var want []string
		for i := range 300 {
			id := 1 + random.IntN(5)
			c.edit("PUT", id, fmt.Sprint(i), time.Duration(random.IntN(2900))*time.Millisecond)
			want = append(want, fmt.Sprintf("rule updated %d %d", id, i))
			time.Sleep(time.Duration(random.IntN(2000)) * time.Millisecond)
		}
		c.expect(1, want...)
	})
}

func TestALargeSiteIsReadGently(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCMS(t, 500)
		c.whileListing(func(int, string) error {
			time.Sleep(200 * time.Millisecond)
			return nil
		})
		c.start(testRules, Config{Pages: 5}, false)
		c.wait(19 * time.Second)
		if n := len(c.takeRequests()); n < 24 || n > 26 {
			t.Errorf("the baseline made %d requests of 200ms in 20s, want a quarter of the time", n)
		}
		c.wait(70 * time.Second)
		c.takeRequests()
		c.write(499, "second")
		c.with(func() { c.articles[498] = article{498, "by SQL", 1} })
		c.expect(1, "poll updated 499 second")
		want := []string{"page=1&since=500", "page=1&since=500", "page=1", "page=2", "page=3", "page=4", "page=5"}
		if got := c.takeRequests(); !slices.EqualFunc(got, want, strings.HasSuffix) {
			t.Errorf("a round made the requests %v", got)
		}
		c.expect(11, "poll updated 498 by SQL")
	})
}

func TestAFeedIsNeverSweptAndMayRepeatAKey(t *testing.T) {
	scenario(t, 1, `
rules:
  - name: feed
    key: page/one
    emit: {type: updated, data: {id: "{{ new.rev }}", title: "{{ item.title }}"}}
    poll:
      get: /articles?page=1&since={{ since }}
      items: reply.json("items")
      mark: item.modified
      sweep: false
      state: {rev: "{{ item.id }}"}
      if: new.rev > (old.rev ?? 0)
`, func(t *testing.T, c *cms) {
		c.write(1, "old")
		c.write(2, "a")
		c.write(3, "b")
		c.takeRequests()
		c.expect(2, "poll updated 2 a", "poll updated 3 b")
		if got := c.takeRequests(); !slices.EqualFunc(got, []string{"since=1", "since=1", "since=4"}, strings.HasSuffix) {
			t.Errorf("requests = %v", got)
		}
	})
}

func TestTriggersStartRoundsButNotTooMany(t *testing.T) {
	scenario(t, 1, testRules, func(t *testing.T, c *cms) {
		c.write(1, "second")
		c.poller.Trigger()
		c.expect(0, "poll updated 1 second")
		c.takeRequests()
		for range 200 {
			c.poller.Trigger()
			c.wait(100 * time.Millisecond)
		}
		if n := len(c.takeRequests()); n != 2*4 {
			t.Errorf("20s of triggers caused %d requests", n)
		}
	})
}

func TestSettings(t *testing.T) {
	scenario(t, 1, testRules, func(t *testing.T, c *cms) {
		c.poller.Configure(Config{Enabled: new(false)}, c.set)
		c.wait(time.Second)
		c.write(1, "second")
		c.expect(5)
		c.poller.Configure(Config{Interval: units.Duration(time.Hour)}, c.set)
		c.expect(1, "poll updated 1 second")
		c.write(1, "third")
		c.expect(58)
		c.expect(2, "poll updated 1 third")
		if (Config{Interval: 1}).Validate() == nil || (Config{Pages: -1}).Validate() == nil {
			t.Error("a setting out of range was accepted")
		}
	})
}
