package demo

import (
	"context"
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"strings"
	"time"
)

const (
	tourTimeout = time.Minute

	formType   = "application/x-www-form-urlencoded"
	jsonType   = "application/json"
	uploadType = "multipart/form-data; boundary=cut"
	uploadBody = "--cut\r\nContent-Disposition: form-data; name=\"file\"; filename=\"logo.svg\"\r\n\r\n<svg/>\r\n--cut--\r\n"
	pagesPath  = "/api/backend/item?table=pages"
)

// A step is one thing that the demo's editor does.
type step struct {
	says              string
	method, path      string
	contentType, body string
	refused           bool
}

var steps = []step{
	{"Log in with a wrong password", http.MethodPost, "/api/login", formType, "username=" + username + "&password=guess", true},
	{"Log in", http.MethodPost, "/api/login", formType, "username=" + username + "&password=" + password, false},
	{"Create a page; its preview_token is dropped as a secret", http.MethodPost, pagesPath, jsonType, `{"title":"Hello","body":"First words"}`, false},
	{"Rename it", http.MethodPatch, pagesPath + "&id=1", jsonType, `{"title":"Hello, world"}`, false},
	{"Upload a file", http.MethodPost, "/api/media", uploadType, uploadBody, false},
	{"Delete the page; the event carries the record as it was", http.MethodDelete, pagesPath + "&id=1", "", "", false},
}

// tour makes a few edits through the proxy, and prints the webhook that each gives.
func (d *demo) tour(ctx context.Context) error {
	jar, err := cookiejar.New(nil)
	if err != nil {
		return err
	}
	editor := &http.Client{Jar: jar, Timeout: tourTimeout, Transport: &http.Transport{DisableKeepAlives: true}}
	fmt.Fprint(d.out, "An editor works in a small CMS behind sidehook, and a receiver checks each webhook's signature.\n\n")
	for _, s := range steps {
		if err := d.take(ctx, editor, s); err != nil {
			return fmt.Errorf("demo step %q: %w", s.says, err)
		}
	}
	return nil
}

func (d *demo) take(ctx context.Context, editor *http.Client, s step) error {
	req, err := http.NewRequestWithContext(ctx, s.method, d.siteURL+s.path, strings.NewReader(s.body))
	if err != nil {
		return err
	}
	if s.contentType != "" {
		req.Header.Set("Content-Type", s.contentType)
	}
	resp, err := editor.Do(req)
	if err != nil {
		return err
	}
	resp.Body.Close()
	fmt.Fprintf(d.out, "> %s (%s %s: %d)\n", s.says, s.method, s.path, resp.StatusCode)
	if s.refused {
		fmt.Fprint(d.out, "          The CMS refuses with a 200. The rule looks for its session cookie, so no event is due.\n\n")
		return nil
	}
	select {
	case arrival := <-d.arrivals:
		fmt.Fprintf(d.out, "%v\n\n", arrival)
		if !arrival.Verified {
			return fmt.Errorf("the webhook did not verify: %s", arrival.Error)
		}
		return nil
	case <-time.After(tourTimeout):
		return fmt.Errorf("no webhook arrived within %v", tourTimeout)
	case <-ctx.Done():
		return ctx.Err()
	}
}
