package proxy

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

const saveRule = `
rules:
  - name: save
    match: {method: PUT, path: "/items/{id}"}
    key: "{{ path.id }}"
    emit: [{type: item.saved, data: {id: '{{ response.json("id") }}'}}]
`

// A ledger is a CMS that remembers which writes it committed. It refuses ids that end in 7.
type ledger struct{ committed sync.Map }

func (l *ledger) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	id := path.Base(r.URL.Path)
	if _, err := io.Copy(io.Discard, r.Body); err != nil || strings.HasSuffix(id, "7") {
		w.WriteHeader(http.StatusForbidden)
		return
	}
	if _, twice := l.committed.LoadOrStore(id, true); twice {
		l.committed.Store("twice: "+id, true)
	}
	fmt.Fprintf(w, `{"id":%q}`, id)
}

// save reports whether the client saw the write succeed, and whether it got any answer.
func save(url, id string) (succeeded, answered bool) {
	req, _ := http.NewRequest(http.MethodPut, url+"/items/"+id, strings.NewReader("{}"))
	res, err := harness.Client.Do(req)
	if err != nil {
		return false, false
	}
	res.Body.Close()
	return res.StatusCode == http.StatusOK, true // the status alone counts, as for a browser
}

func TestKillUnderLoadLosesNothing(t *testing.T) {
	const rounds, writers = 50, 8
	cms := new(ledger)
	upstream := httptest.NewServer(cms)
	defer upstream.Close()
	receiver := harness.NewReceiver(t)
	s := harness.Serve(t, "upstream: "+upstream.URL+saveRule+receiver.Config())

	var acknowledged sync.Map
	var next atomic.Int64
	random := rand.New(rand.NewPCG(1, 2))
	for range rounds {
		var running sync.WaitGroup
		killAfter := next.Load() + 2*writers + random.Int64N(40)
		for range writers {
			running.Go(func() {
				for {
					id := fmt.Sprint(next.Add(1))
					if succeeded, answered := save(s.URL, id); succeeded {
						acknowledged.Store(id, true)
					} else if !answered {
						return
					}
				}
			})
		}
		for deadline := time.Now().Add(testenv.Patience); next.Load() < killAfter && s.Running() && time.Now().Before(deadline); {
			time.Sleep(100 * time.Microsecond)
		}
		s.Kill()
		running.Wait()
		s.Start(t)
	}
	upstream.Close() // waits for the writes that it still has

	stored := s.Events(t)
	receiver.WaitFor(t, stored)
	events, notices := map[string]int{}, map[string]int{}
	for _, e := range stored {
		if e.Type == "item.saved" {
			events[e.Key]++
		} else {
			notices[e.Key]++
		}
	}
	var committed, seen, onlyNotice int
	for id := range cms.committed.Range {
		committed++
		onlyNotice += notices[id.(string)]
		if events[id.(string)]+notices[id.(string)] != 1 {
			t.Errorf("write %s was committed, and has %d events and %d notices", id, events[id.(string)], notices[id.(string)])
		}
	}
	for id := range acknowledged.Range {
		if seen++; events[id.(string)] != 1 {
			t.Errorf("write %s was acknowledged, and has no event", id)
		}
	}
	for id := range events {
		if _, ok := cms.committed.Load(id); !ok {
			t.Errorf("write %s has an event, but was not committed", id)
		}
	}
	if seen < rounds || onlyNotice == 0 {
		t.Error("the kills did not land among writes")
	}
	t.Logf("%d kills: %d writes committed, %d acknowledged, %d events, %d notices (%d of them for committed writes), %d repeated deliveries",
		rounds, committed, seen, len(events), len(notices), onlyNotice, len(receiver.Deliveries())-len(stored))
}

// A kill cannot show that a sync happened, since the page cache survives it.
func TestSyncsPrecedeTheRequestAndTheResponse(t *testing.T) {
	const writes = 5
	strace := testenv.Need(t, "strace", "apt-get install strace")
	upstream := httptest.NewServer(new(ledger))
	defer upstream.Close()
	trace := filepath.Join(t.TempDir(), "trace")
	s := harness.New(t)
	s.Wrapper = []string{strace, "-f", "--seccomp-bpf", "-o", trace, "-s", "256", "-e", "trace=read,write,msync,fsync,fdatasync"}
	s.Configure(t, "upstream: "+upstream.URL+saveRule)
	s.Start(t)
	for i := range writes {
		harness.Send(t, http.MethodPut, fmt.Sprint(s.URL, "/items/", i), "{}").Expect(t, http.StatusOK)
	}

	// Each is the line on which a read or a sync returns, or a write begins.
	steps := []struct {
		name string
		line *regexp.Regexp
	}{
		{"request", regexp.MustCompile(`read.*"PUT /items/`)},
		{"forward", regexp.MustCompile(`write\(.*"PUT /items/`)},
		{"answer", regexp.MustCompile(`read.*"HTTP/1.1 200 .*\\"id\\"`)},
		{"release", regexp.MustCompile(`write\(.*"HTTP/1.1 200 .*\\"id\\"`)},
		{"sync", regexp.MustCompile(`(msync|fsync|fdatasync)[( ].*= 0$`)},
	}
	var order string
	testenv.Wait(t, "strace to write its log", func() bool {
		text, err := os.ReadFile(trace)
		check(t, err)
		order = ""
		for line := range strings.SplitSeq(string(text), "\n") {
			for _, step := range steps {
				if step.line.MatchString(line) {
					order += step.name + " "
				}
			}
		}
		return strings.Count(order, "release") >= writes
	})
	if n := len(regexp.MustCompile(`request (sync )+forward (sync )*answer (sync )+release `).FindAllString(order, -1)); n != writes {
		t.Errorf("%d of %d writes were synced before each step: %s", n, writes, order)
	}
}
