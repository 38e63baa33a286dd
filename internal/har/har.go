// Package har reads the HTTP Archive files that browsers export.
package har

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/sidehook/sidehook/internal/payload"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

// MaxSize is the largest file that Read takes, in bytes.
const MaxSize = 512 << 20

// An Entry is one exchange. A body that the browser left out is cut off.
type Entry struct {
	Method string
	Target string // raw path and query
	Host   string
	Header http.Header
	Body   *payload.Body

	Status         int
	ResponseHeader http.Header
	ResponseBody   *payload.Body
}

// Read returns the entries of the file at path, in its order. It leaves out
// those that got no response or are not HTTP.
func Read(path string) ([]Entry, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, MaxSize+1))
	if err != nil {
		return nil, err
	}
	entries, err := Parse(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return entries, nil
}

// Parse is Read for a file's content.
func Parse(data []byte) ([]Entry, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("it is over %d MiB: record fewer pages", MaxSize>>20)
	}
	data, err := yamlfile.Text(data)
	if err != nil {
		return nil, err
	}
	var file struct {
		Log struct{ Entries []record }
	}
	if err := json.Unmarshal(data, &file); err != nil {
		return nil, describe(data, err)
	}
	if file.Log.Entries == nil {
		return nil, errors.New("it is not a HAR file: it has no log.entries")
	}
	var entries []Entry
	for i, r := range file.Log.Entries {
		scheme, rest, _ := strings.Cut(strings.TrimSpace(r.Request.URL), "://")
		if r.Response.Status <= 0 || !slices.Contains([]string{"http", "https"}, strings.ToLower(scheme)) {
			continue
		}
		entry, err := r.entry(rest)
		if err != nil {
			return nil, fmt.Errorf("entry %d: %w", i+1, err)
		}
		entries = append(entries, entry)
	}
	return entries, nil
}

func describe(data []byte, err error) error {
	line := func(offset int64) int { return 1 + bytes.Count(data[:min(int(offset), len(data))], []byte("\n")) }
	if e, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("line %d: it is not valid JSON, so export it again: %w", line(e.Offset), err)
	}
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return fmt.Errorf("line %d: it is not a HAR file: %s should not be a JSON %s", line(e.Offset), cmp.Or(e.Field, "the whole"), e.Value)
	}
	return err
}

type record struct {
	Request struct {
		Method, URL      string
		Headers, Cookies []pair
		BodySize         int64
		PostData         content
	}
	Response struct {
		Status      int
		Headers     []pair
		RedirectURL string
		Content     content
	}
}

type pair struct{ Name, Value, FileName string }

type content struct {
	MimeType, Encoding string
	Size               int64
	Text               string
	Params             []pair
}

func (r *record) entry(address string) (e Entry, err error) {
	address, _, _ = strings.Cut(address, "#")
	end := strings.IndexAny(address+"/", "/?")
	e.Host = address[strings.LastIndexByte(address[:end], '@')+1 : end]
	e.Target = "/" + strings.TrimPrefix(address[end:], "/")
	e.Method, e.Status = strings.ToUpper(strings.TrimSpace(r.Request.Method)), r.Response.Status

	e.Header, e.ResponseHeader = header(r.Request.Headers), header(r.Response.Headers)
	if e.Header["Cookie"] == nil {
		for _, c := range r.Request.Cookies {
			e.Header.Add("Cookie", c.Name+"="+c.Value)
		}
	}
	if e.ResponseHeader["Location"] == nil && r.Response.RedirectURL != "" {
		e.ResponseHeader.Set("Location", r.Response.RedirectURL)
	}
	r.Request.PostData.Size = r.Request.BodySize
	if e.Body, err = r.Request.PostData.body(e.Header); err != nil {
		return e, err
	}
	e.ResponseBody, err = r.Response.Content.body(e.ResponseHeader)
	return e, err
}

func header(pairs []pair) http.Header {
	h := http.Header{}
	for _, p := range pairs {
		// Firefox joins repeated headers with line breaks.
		for value := range strings.SplitSeq(p.Value, "\n") {
			if !strings.HasPrefix(p.Name, ":") {
				h.Add(p.Name, strings.TrimSpace(value))
			}
		}
	}
	h.Del("Content-Encoding") // bodies are stored decoded
	h.Del("Content-Length")
	return h
}

func (c *content) body(h http.Header) (_ *payload.Body, err error) {
	if h["Content-Type"] == nil && c.MimeType != "" && c.MimeType != "x-unknown" {
		h.Set("Content-Type", c.MimeType)
	}
	label, params, _ := mime.ParseMediaType(h.Get("Content-Type"))
	data := []byte(c.Text)
	switch {
	case strings.EqualFold(c.Encoding, "base64"):
		if data, err = base64.StdEncoding.DecodeString(c.Text); err != nil {
			return nil, fmt.Errorf("a body is not the base64 that it claims to be: %w", err)
		}
	case c.Text != "" && params["charset"] != "":
		// The browser has turned the text into UTF-8 already.
		params["charset"] = "utf-8"
		h.Set("Content-Type", mime.FormatMediaType(label, params))
	case c.Text == "" && len(c.Params) > 0 && label == "multipart/form-data":
		data, err = c.multipart(h)
	case c.Text == "" && len(c.Params) > 0:
		data = c.urlencoded()
	case c.Text == "" && c.Size > 0:
		return payload.NewRecorder(h, 0).Body(), nil
	}
	return payload.NewBody(h, data, MaxSize), err
}

// urlencoded escapes only what would break the form: some browsers list the
// fields as sent, and others decoded.
func (c *content) urlencoded() []byte {
	escape := strings.NewReplacer("&", url.QueryEscape("&"), "=", url.QueryEscape("="))
	fields := make([]string, len(c.Params))
	for i, p := range c.Params {
		fields[i] = escape.Replace(p.Name) + "=" + escape.Replace(p.Value)
	}
	return []byte(strings.Join(fields, "&"))
}

func (c *content) multipart(h http.Header) ([]byte, error) {
	var out bytes.Buffer
	w := multipart.NewWriter(&out)
	h.Set("Content-Type", w.FormDataContentType())
	for _, p := range c.Params {
		create := w.CreateFormField
		if p.FileName != "" {
			create = func(name string) (io.Writer, error) { return w.CreateFormFile(name, p.FileName) }
		}
		part, err := create(p.Name)
		if err == nil {
			_, err = io.WriteString(part, p.Value)
		}
		if err != nil {
			return nil, err
		}
	}
	err := w.Close()
	return out.Bytes(), err
}
