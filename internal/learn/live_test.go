package learn

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/test/harness"
)

func TestProxyPassesTrafficOnAndLearnsFromIt(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "s")
	listener, err := net.Listen("unix", socket)
	if err != nil {
		t.Fatal(err)
	}
	cms := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		size, _ := io.Copy(io.Discard, r.Body)
		fmt.Fprintf(w, `{"id":7,"saw":"%s %s %s %d"}`, r.Host, r.RequestURI, r.Header.Get("X-Forwarded-Proto"), size)
	}))
	cms.Listener.Close()
	cms.Listener = listener
	cms.Start()

	var l Learner
	reports := make(chan string, 2)
	handler, err := l.Proxy("unix:"+socket, func(line string) { reports <- line })
	if err != nil {
		t.Fatal(err)
	}
	front := httptest.NewServer(handler)
	defer front.Close()

	const size = 5 << 20
	reply := harness.Send(t, "POST", front.URL+"/media?a=1;b=%zz", strings.Repeat("x", size), "Content-Type: image/png", "X-Forwarded-Proto: https")
	if want := fmt.Sprint(front.Listener.Addr(), " /media?a=1;b=%zz https ", size); reply.JSON("saw").Str != want {
		t.Errorf("the CMS saw %s, want %s", reply.Body, want)
	}
	if got := <-reports; got != "POST /media 200" || !strings.Contains(l.Draft().YAML, "media.uploaded") {
		t.Errorf("reported %q and drafted\n%s", got, l.Draft().YAML)
	}

	cms.Close()
	harness.Send(t, "GET", front.URL, "").Expect(t, http.StatusBadGateway)
	if got := <-reports; !strings.Contains(got, "no response from the CMS") {
		t.Errorf("reported %q", got)
	}
}
