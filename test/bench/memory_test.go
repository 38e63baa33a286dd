package bench

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sidehook/sidehook/test/harness"
)

const mebibyte = 1 << 20

func BenchmarkMemory(b *testing.B) {
	receiver := newSink(b)
	s := harness.Serve(b, startCMS(b)+"presets: [wordpress]\nwebhooks:\n"+receiver.webhook("all", "events: '*'"))
	idle := 0.0
	for range 20 { // the peak of its first two seconds
		time.Sleep(100 * time.Millisecond)
		idle = max(idle, resident(b, s))
	}
	report("Resident memory, idle", "under 50 MiB", "%.0f MiB", idle)

	const upload = 2 << 30
	heap := peakHeap(b, s, func() { receiver.await(b, 1, func() { uploadZeros(b, s, upload) }) })
	if got := s.Events(b)[0]; got.Get("size").Int() != upload || got.Get("title").Str != "after" {
		b.Errorf("the upload gave %v", got)
	}
	report("Peak heap, a matched 2 GiB upload", "under 150 MiB", "%.0f MiB", heap)

	const n = 50_000
	heap = peakHeap(b, s, func() { receiver.await(b, n, func() { saveCall(s).repeat(b, n, connections) }) })
	report("Peak heap, captured writes at full load", "under 150 MiB", "%.0f MiB", heap)
}

func resident(b *testing.B, s *harness.Sidehook) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.PID()))
	if err != nil {
		b.Fatal(err)
	}
	kib, _ := strconv.ParseFloat(string(regexp.MustCompile(`VmRSS:\s+(\d+)`).FindSubmatch(status)[1]), 64)
	return kib / 1024
}

// peakHeap samples the heap in use, garbage included, while work runs.
func peakHeap(b *testing.B, s *harness.Sidehook, work func()) float64 {
	done, peak := make(chan struct{}), make(chan float64, 1)
	go func() {
		most := 0.0
		defer func() { peak <- most / mebibyte }()
		for {
			most = max(most, s.Metric(b, "go_memstats_heap_inuse_bytes"))
			select {
			case <-done:
				return
			case <-time.After(50 * time.Millisecond):
			}
		}
	}()
	func() {
		defer close(done)
		work()
	}()
	return <-peak
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

func uploadZeros(b *testing.B, s *harness.Sidehook, size int64) {
	req := harness.NewRequest(b, http.MethodPost, s.URL+"/media", "", "Content-Type: multipart/form-data; boundary=cut")
	req.GetBody, req.ContentLength = nil, -1
	req.Body = io.NopCloser(io.MultiReader(
		strings.NewReader("--cut\r\nContent-Disposition: form-data; name=\"file\"; filename=\"film.mp4\"\r\n\r\n"),
		io.LimitReader(zeros{}, size),
		strings.NewReader("\r\n--cut\r\nContent-Disposition: form-data; name=\"title\"\r\n\r\nafter\r\n--cut--\r\n")))
	harness.Do(b, harness.Client, req).Expect(b, http.StatusOK)
}
