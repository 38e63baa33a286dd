// Package proxy tests the built-in proxy's promises on the real binary.
package proxy

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"net/textproto"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

const (
	get = "GET / HTTP/1.1\nHost: a\n\n"
	ok  = "HTTP/1.1 200 OK\nContent-Length: 2\n\nok"
)

// An exchange is raw text in which \n stands for CRLF. An empty side is get or ok.
type exchange struct {
	request, response string
	// differs lists what the proxy cannot keep, as pairs of what is seen directly
	// and what is seen through it. docs/proxy.md has a row for each.
	differs []string
}

func target(text string) string { return "GET " + text + " HTTP/1.1\nHost: a\n\n" }

func gzipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	fmt.Fprint(w, text)
	w.Close()
	return out.String()
}

var exchanges = map[string]exchange{
	"host with port and case": {request: "GET / HTTP/1.1\nHost: Www.Example.COM:8443\n\n"},
	"IPv6 host":               {request: "GET / HTTP/1.1\nHost: [::1]:80\n\n"},
	"escaped slash":           {request: target("/a%2Fb/%2e%2E/c%7e")},
	"escaped slash and pipe":  {request: target(`/a%2Fb|c^{"}\`)},
	"raw UTF-8 and Latin-1":   {request: target("/café/\xe9?q=é\xe9")},
	"dot segments":            {request: "POST /a//b/../c/./ HTTP/1.1\nHost: a\nContent-Length: 0\n\n"},
	"leading slashes":         {request: target("//other.test/a%2Fb;v=1[0]")},
	"awkward query":           {request: target("/?z=1&a=1;b=2&c=%zz&y=%20+&&=&x??")},
	"empty query":             {request: target("/a?")},
	"fragment":                {request: target("/a#b?c#d")},
	"many parameters":         {request: target("/?" + strings.Repeat("b=1&a=2&", 6000))},
	"OPTIONS *":               {request: "OPTIONS * HTTP/1.1\nHost: a\n\n"},
	"unusual method":          {request: "PropFind /dav HTTP/1.1\nHost: a\nContent-Length: 4\n\n<a/>"},
	"repeated headers":        {request: "GET / HTTP/1.1\nHost: a\nCookie: b=2\nX-A: 2\nCookie: a=1\nX-A: 1, 3\nX-Empty:\nX_Under: caf\xe9\n\n"},
	"long header":             {request: "GET / HTTP/1.1\nHost: a\nCookie: " + strings.Repeat("c", 200<<10) + "\n\n"},
	"credentials":             {request: "GET / HTTP/1.1\nHost: a\nAuthorization: Basic YTpi\nUser-Agent: x/1\n\n"},
	"GET with a body":         {request: "GET / HTTP/1.1\nHost: a\nContent-Length: 3\n\nabc"},
	"DELETE without a length": {request: "DELETE /a HTTP/1.1\nHost: a\n\n"},
	"DELETE of length 0":      {request: "DELETE /a HTTP/1.1\nHost: a\nContent-Length: 0\n\n"},
	"binary body":             {request: "PUT /a HTTP/1.1\nHost: a\nContent-Length: 300000\n\n" + strings.Repeat("\x00\xff\x80", 100000)},
	"chunked request":         {request: "POST / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\n\n2\nab\n1\nc\n0\n\n"},
	"empty chunked request":   {request: "POST / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\n\n0\n\n"},
	"request trailer":         {request: "POST / HTTP/1.1\nHost: a\nTE: trailers\nTrailer: Sum\nTransfer-Encoding: chunked\n\n2\nab\n0\nSum: 1\n\n"},
	"100 continue":            {request: "POST / HTTP/1.1\nHost: a\nExpect: 100-continue\nContent-Length: 2\n\nab"},

	"no type and no date": {response: "HTTP/1.1 200 OK\nContent-Length: 6\n\n<html>"},
	"repeated response headers": {
		response: "HTTP/1.1 200 OK\nSet-Cookie: b=2\nVary: A\nSet-Cookie: a=1; Expires=Thu, 01 Jan 1970 00:00:01 GMT\nVary: B\nDate: yesterday\nServer: x\nContent-Length: 0\n\n",
	},
	"redirect":             {response: "HTTP/1.1 302 Found\nLocation: ../a b?c=%zz\nContent-Length: 0\n\n"},
	"unusual status":       {response: "HTTP/1.1 599 Odd\nContent-Length: 1\n\nx"},
	"no content":           {response: "HTTP/1.1 204 No Content\nX-A: 1\n\n"},
	"not modified":         {response: "HTTP/1.1 304 Not Modified\nETag: W/\"1\"\n\n"},
	"HEAD":                 {request: "HEAD / HTTP/1.1\nHost: a\n\n", response: "HTTP/1.1 200 OK\nContent-Length: 1234\n\n"},
	"HEAD without length":  {request: "HEAD / HTTP/1.1\nHost: a\n\n", response: "HTTP/1.1 200 OK\nX-A: 1\n\n"},
	"short chunked answer": {response: "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n2\nab\n0\n\n"},
	"empty chunked answer": {response: "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n0\n\n"},
	"response trailer":     {response: "HTTP/1.1 200 OK\nTrailer: Sum\nTransfer-Encoding: chunked\n\n2\nab\n0\nSum: 1\n\n"},
	"unannounced trailer":  {response: "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n2\nab\n0\nSum: 1\n\n"},
	"early hints":          {response: "HTTP/1.1 103 Early Hints\nLink: </a.css>\n\nHTTP/1.1 102 Processing\n\nHTTP/1.1 200 OK\nContent-Length: 6\n\n<html>"},
	"body cut short":       {response: "HTTP/1.1 200 OK\nContent-Length: 10\n\nabc"},
	"chunks cut short":     {response: "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n2\nab\n"},
	"event stream":         {response: "HTTP/1.1 200 OK\nContent-Type: text/event-stream\nTransfer-Encoding: chunked\n\n7\ndata: 1\n0\n\n"},
	"gzip unasked":         {response: fmt.Sprintf("HTTP/1.1 200 OK\nContent-Encoding: gzip\nContent-Length: %d\n\n%s", len(gzipped("{}")), gzipped("{}"))},
	"false gzip": {
		request:  "GET / HTTP/1.1\nHost: a\nAccept-Encoding: gzip, br;q=0.5\n\n",
		response: "HTTP/1.1 200 OK\nContent-Encoding: gzip\nContent-Length: 2\n\nno",
	},
	"range": {
		request:  "GET / HTTP/1.1\nHost: a\nRange: bytes=2-3\nIf-Range: \"1\"\n\n",
		response: "HTTP/1.1 206 Partial Content\nContent-Range: bytes 2-3/10\nContent-Length: 2\n\ncd",
	},
	"upgrade": {
		request:  "GET /ws HTTP/1.1\nHost: a\nConnection: Upgrade\nUpgrade: websocket\nSec-WebSocket-Key: a2V5\n\n",
		response: "HTTP/1.1 101 Switching Protocols\nConnection: Upgrade\nUpgrade: websocket\n\n\x81\x02hi",
	},

	"stray byte after //":     {request: target("//a%2Fb|c"), differs: []string{"|", "%7C"}},
	"absolute target":         {request: target("http://a/b%2Fc?d"), differs: []string{"http://a", ""}},
	"POST without a length":   {request: "POST / HTTP/1.1\nHost: a\n\n", differs: []string{"POST /\n", "POST /\nContent-Length: 0\n"}},
	"GET of length 0":         {request: "GET / HTTP/1.1\nHost: a\nContent-Length: 0\n\n", differs: []string{"Content-Length: 0\n", ""}},
	"two user agents":         {request: "GET / HTTP/1.1\nHost: a\nUser-Agent: x\nUser-Agent: y\n\n", differs: []string{"User-Agent: y\n", ""}},
	"hop-by-hop header":       {request: "GET / HTTP/1.1\nHost: a\nProxy-Authorization: x\n\n", differs: []string{"Proxy-Authorization: x\n", ""}},
	"pragma alone":            {request: "GET / HTTP/1.1\nHost: a\nPragma: no-cache\n\n", differs: []string{"Host:", "Cache-Control: no-cache\nHost:"}},
	"304 with a type":         {response: "HTTP/1.1 304 Not Modified\nContent-Type: text/css\n\n", differs: []string{"Content-Type: text/css\n", ""}},
	"body that ends by close": {response: "HTTP/1.1 200 OK\n\nabc", differs: []string{"200\n", "200\nTransfer-Encoding: chunked\n"}},
}

// watchAll makes every exchange take the captured path, with both bodies held.
const watchAll = `
rules:
  - name: all
    match: {path: "/{...}"}
    when: request.text() != response.text()
    emit: [{type: any.thing, data: {}}]
`

func TestBothEndsSeeTheSame(t *testing.T) {
	cms, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer cms.Close()
	for name, rules := range map[string]string{"unmatched": "", "matched": watchAll} {
		s := harness.Serve(t, "upstream: http://"+cms.Addr().String()+"\n"+rules)
		for title, x := range exchanges {
			t.Run(name+"/"+title, func(t *testing.T) {
				want := x.run(t, cms, cms.Addr().String())
				if x.differs != nil {
					direct := want
					if want = strings.Replace(direct, x.differs[0], x.differs[1], 1); want == direct {
						t.Fatalf("%q is not in\n%s", x.differs[0], direct)
					}
				}
				if diff := cmp.Diff(want, x.run(t, cms, s.Addr)); diff != "" {
					t.Errorf("-direct +proxied:\n%s", diff)
				}
			})
		}
		if held := s.Metric(t, "sidehook_rule_outcomes_total"); rules != "" && int(held) < len(exchanges)-1 {
			t.Errorf("only %v exchanges took the captured path", held)
		}
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wire(text, fallback string) string {
	if text == "" {
		text = fallback
	}
	return strings.ReplaceAll(text, "\n", "\r\n")
}

// run plays both ends, and returns what each saw.
func (x exchange) run(t *testing.T, cms net.Listener, addr string) string {
	deadline, atCMS := time.Now().Add(testenv.Patience), make(chan string, 1)
	go func() {
		conn, err := cms.Accept()
		if err != nil {
			return
		}
		defer conn.Close()
		_ = conn.SetDeadline(deadline)
		r := bufio.NewReader(conn)
		line, header := readHead(r)
		if header.Get("Expect") != "" {
			fmt.Fprint(conn, "HTTP/1.1 100 Continue\r\n\r\n")
		}
		atCMS <- describe(line[:strings.LastIndex(line, " ")], header) + readBody(r, header, false)
		// Without this the proxy could reuse the connection before it learns of the close.
		response := wire(x.response, ok)
		if !strings.Contains(response, "Connection:") {
			last := strings.LastIndex(response, "HTTP/1.1 ")
			response = response[:last] + strings.Replace(response[last:], "\r\n", "\r\nConnection: close\r\n", 1)
		}
		fmt.Fprint(conn, response)
	}()

	conn, err := net.Dial("tcp", addr)
	check(t, err)
	defer conn.Close()
	check(t, conn.SetDeadline(deadline))
	request := wire(x.request, get)
	head, body, _ := strings.Cut(request, "\r\n\r\n")
	if !strings.Contains(head, "Expect:") {
		head, body = request, ""
	} else {
		head += "\r\n\r\n"
	}
	fmt.Fprint(conn, head)
	atClient := readResponse(conn, body, strings.HasPrefix(request, http.MethodHead))
	select {
	case seen := <-atCMS:
		return seen + "\n\n" + atClient
	default:
		t.Fatalf("the CMS got nothing, and the client:\n%s", atClient)
		return ""
	}
}

// readResponse sends withheld when it is told to continue.
func readResponse(conn net.Conn, withheld string, headOnly bool) (seen string) {
	for r := bufio.NewReader(conn); ; {
		line, header := readHead(r)
		status, _ := strconv.Atoi(strings.Fields(line + " - 0 0")[1])
		switch seen += describe(strconv.Itoa(status), header); {
		case status == http.StatusContinue:
			fmt.Fprint(conn, withheld)
		case status == http.StatusProcessing, status == http.StatusEarlyHints:
		case headOnly, status == http.StatusNoContent, status == http.StatusNotModified:
			return seen
		default:
			return seen + readBody(r, header, true)
		}
	}
}

// readHead does not use net/http, whose own changes are what is being looked for.
func readHead(r *bufio.Reader) (string, textproto.MIMEHeader) {
	text := textproto.NewReader(r)
	line, _ := text.ReadLine()
	header, _ := text.ReadMIMEHeader()
	return line, header
}

func describe(start string, header textproto.MIMEHeader) string {
	var lines []string
	for name, values := range header {
		if name != "Connection" && !strings.HasPrefix(name, "X-Forwarded-") {
			lines = append(lines, name+": "+strings.Join(values, "\n"+name+": ")+"\n")
		}
	}
	slices.Sort(lines)
	return start + "\n" + strings.Join(lines, "")
}

func readBody(r *bufio.Reader, header textproto.MIMEHeader, toClose bool) string {
	var body []byte
	var trailer textproto.MIMEHeader
	var err error
	length, lengthErr := strconv.Atoi(header.Get("Content-Length"))
	switch {
	case header.Get("Transfer-Encoding") == "chunked":
		if body, err = io.ReadAll(httputil.NewChunkedReader(r)); err == nil {
			trailer, err = textproto.NewReader(r).ReadMIMEHeader()
		}
	case lengthErr == nil:
		body = make([]byte, length)
		length, err = io.ReadFull(r, body)
		body = body[:length]
	case toClose:
		body, err = io.ReadAll(r)
	}
	return describe(fmt.Sprintf("body %q, whole: %v", body, err == nil), trailer)
}
