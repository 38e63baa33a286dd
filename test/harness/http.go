package harness

import (
	"io"
	"net/http"
	"net/http/cookiejar"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"
)

// Client follows no redirects and ignores proxy settings. It opens a connection
// per request, so a restart leaves it no dead ones and it never sends twice.
var Client = &http.Client{
	Transport:     &http.Transport{DisableKeepAlives: true},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	Timeout:       2 * time.Minute,
}

// NewSession returns a client like Client that keeps cookies.
func NewSession() *http.Client {
	session := *Client
	session.Jar, _ = cookiejar.New(nil) // never fails
	return &session
}

// Response is an HTTP response, read to its end.
type Response struct {
	Status int
	Header http.Header
	Body   string
}

// JSON returns the value at a gjson path in the body.
func (r Response) JSON(path string) gjson.Result { return gjson.Get(r.Body, path) }

// Expect fails the test unless the response has this status.
func (r Response) Expect(t testing.TB, status int) Response {
	t.Helper()
	if r.Status != status {
		t.Fatalf("status %d, want %d; Location %q; body: %.1000s", r.Status, status, r.Header.Get("Location"), r.Body)
	}
	return r
}

// NewRequest builds a request. Headers are written "Name: value".
func NewRequest(t testing.TB, method, url, body string, headers ...string) *http.Request {
	t.Helper()
	req, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		req.Header.Set(name, value)
	}
	req.Host = req.Header.Get("Host")
	return req
}

// Do sends a request and reads the response.
func Do(t testing.TB, client *http.Client, req *http.Request) Response {
	t.Helper()
	resp, err := client.Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		t.Fatalf("reading the response to %s %s: %v", req.Method, req.URL, err)
	}
	return Response{Status: resp.StatusCode, Header: resp.Header, Body: string(body)}
}

// Send is NewRequest and Do with Client.
func Send(t testing.TB, method, url, body string, headers ...string) Response {
	t.Helper()
	return Do(t, Client, NewRequest(t, method, url, body, headers...))
}
