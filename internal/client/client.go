// Package client calls the admin API for the command line.
package client

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/sidehook/sidehook/internal/admin"
)

// A Client calls one server. A refusal is returned as an *admin.Problem.
type Client struct {
	base, token string
	http        *http.Client
}

// New returns a client for the admin port at baseURL.
func New(baseURL, token string) *Client {
	// No proxy from the environment and no redirects: the token goes to baseURL alone.
	return &Client{base: strings.TrimRight(baseURL, "/"), token: token, http: &http.Client{
		Transport:     &http.Transport{DialContext: (&net.Dialer{Timeout: 10 * time.Second}).DialContext},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// A Request is one call of the API.
type Request struct {
	Method string // GET if empty
	Path   string // below /api/v1; see Path
	Query  url.Values
	Header http.Header
	Body   any // a []byte is sent as it is, and anything else as JSON
}

// Path joins names into a path, escaped so that an id cannot change the route.
func Path(names ...string) string {
	var path strings.Builder
	for _, name := range names {
		if name == "" {
			name = " " // which names nothing, where an empty name would select the list
		}
		path.WriteString("/" + strings.ReplaceAll(url.PathEscape(name), ".", "%2E"))
	}
	return path.String()
}

// JSON is json.Marshal without its escapes for <, > and &, which would be stored
// and delivered as they were sent.
func JSON(v any) ([]byte, error) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(v)
	return bytes.TrimSpace(text.Bytes()), err
}

// Do makes a request and decodes the answer into result, unless that is nil.
func (c *Client) Do(ctx context.Context, r Request, result any) error {
	body, err := c.open(ctx, r)
	if err != nil {
		return err
	}
	defer body.Close()
	if result == nil {
		return nil
	}
	if err := json.NewDecoder(body).Decode(result); err != nil {
		return fmt.Errorf("read the answer of %s: %w; is that sidehook's admin port?", c.base, err)
	}
	return nil
}

// Backup copies a backup of the running server's store to w.
func (c *Client) Backup(ctx context.Context, w io.Writer) error {
	body, err := c.open(ctx, Request{Path: "/backup"})
	if err != nil {
		return err
	}
	defer body.Close()
	if _, err := io.Copy(w, body); err != nil {
		return fmt.Errorf("the backup was cut short: %w", err)
	}
	return nil
}

func (c *Client) open(ctx context.Context, r Request) (io.ReadCloser, error) {
	req, err := c.newRequest(ctx, r)
	if err != nil {
		return nil, err
	}
	resp, err := c.http.Do(req)
	if failed, ok := errors.AsType[*net.OpError](err); ok {
		return nil, fmt.Errorf("no answer at %s (%w): is `sidehook serve` running with this config?", c.base, failed.Err)
	} else if err != nil {
		return nil, err
	}
	if resp.StatusCode/100 == 2 {
		return resp.Body, nil
	}
	defer resp.Body.Close()
	problem := new(admin.Problem)
	if json.NewDecoder(io.LimitReader(resp.Body, 1<<20)).Decode(problem) != nil || problem.Detail == "" {
		problem.Detail = fmt.Sprintf("%s answered %s: is that sidehook's admin port?", c.base, resp.Status)
	}
	problem.Status = resp.StatusCode
	return nil, problem
}

func (c *Client) newRequest(ctx context.Context, r Request) (*http.Request, error) {
	body, raw := r.Body.([]byte)
	if !raw && r.Body != nil {
		var err error
		if body, err = JSON(r.Body); err != nil {
			return nil, err
		}
	}
	req, err := http.NewRequestWithContext(ctx, r.Method, c.base+admin.Prefix+r.Path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.URL.RawQuery = r.Query.Encode()
	if r.Header != nil {
		req.Header = r.Header.Clone()
	}
	req.Header.Set("Authorization", "Bearer "+c.token)
	if body != nil {
		req.Header.Set("Content-Type", "application/json")
	}
	return req, nil
}

// SignInLink returns a URL that opens the dashboard once, without the token.
func (c *Client) SignInLink(ctx context.Context) (string, error) {
	var link admin.SignInLink
	err := c.Do(ctx, Request{Method: http.MethodPost, Path: "/sign-in-links"}, &link)
	return link.URL, err
}
