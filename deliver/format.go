package deliver

import (
	"cmp"
	_ "embed"
	"errors"
	"fmt"
	"slices"
	"sync"
	"unicode/utf8"

	"golang.org/x/net/http/httpguts"

	"github.com/sidehook/sidehook/internal/pattern"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

// A Format is what a receiver expects: envelope, headers, signature and
// default schedule. Only Name and Body are required.
type Format struct {
	// Name is what a webhook's format key refers to.
	Name string `yaml:"name" json:"name"`
	// Params are values that each webhook may set, with their defaults. Templates read them as params.NAME.
	Params map[string]string `yaml:"params" json:"params,omitempty"`

	// Body is the template of the request body.
	Body Template `yaml:"body" json:"body"`
	// OmitNull leaves out the body's top-level keys whose value is null.
	OmitNull bool `yaml:"omit_null" json:"omit_null,omitzero"`
	// DataDefaults is a template of keys that are added to the data where it lacks them.
	DataDefaults Template `yaml:"data_defaults" json:"data_defaults,omitzero"`
	// Changes is both (the default) to send data.changes as {field: {old, new}}, or new for {field: new}.
	Changes string `yaml:"changes" json:"changes,omitempty"`
	// Encoding is json (the default), or javascript for bytes that survive JSON.parse and JSON.stringify.
	Encoding string `yaml:"encoding" json:"encoding,omitempty"`
	// ContentType is the type of the body. Default: application/json.
	ContentType string `yaml:"content_type" json:"content_type,omitempty"`
	// BatchContentType is the type of an array of bodies. Without it the format cannot be batched.
	BatchContentType string `yaml:"batch_content_type" json:"batch_content_type,omitempty"`

	// Headers are templates. One that comes out empty is not sent.
	Headers map[string]string `yaml:"headers" json:"headers,omitempty"`
	// Signature describes an HMAC-SHA256 header. Default: Standard Webhooks.
	Signature Signature `yaml:"signature" json:"signature,omitzero"`
	// Test is the event that a test ping sends.
	Test TestEvent `yaml:"test" json:"test,omitzero"`

	// Retry lists the waits between attempts. Default: 5s 5m 30m 2h 5h 10h 14h 20h 24h.
	Retry []Duration `yaml:"retry" json:"retry,omitzero"`
	// Backoff multiplies the last wait for each attempt past the end of retry. Default: 1.
	Backoff float64 `yaml:"backoff" json:"backoff,omitzero"`
	// Attempts is how many attempts a delivery gets in all. Default: one more than there are waits.
	Attempts int `yaml:"attempts" json:"attempts,omitzero"`
	// Timeout bounds one attempt. Default: 15s.
	Timeout Duration `yaml:"timeout" json:"timeout,omitzero"`
	// Breaker holds the defaults for a webhook's breaker.
	Breaker Breaker `yaml:"breaker" json:"breaker,omitzero"`
}

// A Signature is an HMAC-SHA256 of the body, keyed with the secret as typed.
type Signature struct {
	// Header carries the signature.
	Header string `yaml:"header" json:"header,omitempty"`
	// Prefix is a template for what precedes the digest in the header, such as sha256=.
	Prefix string `yaml:"prefix" json:"prefix,omitempty"`
	// SignedPrefix is a template for what is signed ahead of the body, such as a timestamp.
	SignedPrefix string `yaml:"signed_prefix" json:"signed_prefix,omitempty"`
	// Encoding of the digest: hex (the default) or base64.
	Encoding string `yaml:"encoding" json:"encoding,omitempty"`
}

// A TestEvent is what a test ping sends.
type TestEvent struct {
	// Type is the event's type. Default: webhook.test.
	Type string `yaml:"type" json:"type,omitempty"`
	// Data is the template of the event's data.
	Data Template `yaml:"data" json:"data,omitzero"`
}

//go:embed formats.yaml
var formatsYAML []byte

var builtinFormats = sync.OnceValue(func() (formats []Format) {
	root, err := yamlfile.Parse("formats.yaml", formatsYAML)
	if err == nil {
		err = yamlfile.Decode("formats.yaml", root, &formats)
	}
	if err != nil {
		panic(err)
	}
	return formats
})

var defaultTestData = Template{`{"webhook_id":"{{ webhook.id }}","message":"This is a test from sidehook."}`}

func formatNames(custom []Format) (names []string) {
	for _, f := range slices.Concat(builtinFormats(), custom) {
		names = append(names, f.Name)
	}
	return names
}

func findFormat(formats []Format, name string) *Format {
	if i := slices.IndexFunc(formats, func(f Format) bool { return f.Name == name }); i >= 0 {
		return &formats[i]
	}
	return nil
}

// A format is a compiled Format.
type format struct {
	Format
	body, dataDefaults, testData shape
	headers                      map[string]text
	prefix, signedPrefix         text
}

// standard reports whether the format is signed as Standard Webhooks.
func (f *Format) standard() bool { return f.Signature.Header == "" }

func compileFormat(def Format) (*format, error) {
	f := &format{Format: def, headers: map[string]text{}}
	f.ContentType = cmp.Or(f.ContentType, "application/json")
	f.Test = TestEvent{cmp.Or(f.Test.Type, "webhook.test"), cmp.Or(f.Test.Data, defaultTestData)}

	var c checker
	c.field("name", checkName(f.Name))
	c.require("body", !f.Body.IsZero(), "is required")
	c.require("data_defaults", f.DataDefaults.IsZero() || f.DataDefaults.json[0] == '{', "must be keys and values")
	c.oneOf("changes", f.Changes, "both", "new")
	c.oneOf("encoding", f.Encoding, "json", "javascript")
	c.field("content_type", checkHeader("Content-Type", f.ContentType))
	c.field("batch_content_type", checkHeader("Content-Type", f.BatchContentType))
	c.field("test.type", pattern.CheckType(f.Test.Type))
	c.require("backoff", f.Backoff == 0 || f.Backoff >= 1 && f.Backoff <= 10, "must be from 1 to 10")
	c.schedule(f.Timeout, f.Retry, f.Attempts, f.Breaker)
	c.require("signature.header", !f.standard() || f.Signature == Signature{}, "is required")
	c.oneOf("signature.encoding", f.Signature.Encoding, "hex", "base64")
	if !f.standard() {
		c.field("signature.header", checkHeader(f.Signature.Header, ""))
	}

	f.body = c.shape("body", f.Body, f.Params)
	f.dataDefaults = c.shape("data_defaults", f.DataDefaults, f.Params)
	f.testData = c.shape("test.data", f.Test.Data, f.Params)
	f.prefix = c.text("signature.prefix", f.Signature.Prefix, f.Params)
	f.signedPrefix = c.text("signature.signed_prefix", f.Signature.SignedPrefix, f.Params)
	c.headers(f.Headers)
	for name, value := range f.Headers {
		c.require("headers."+name, !f.signs(name), "carries the signature")
		f.headers[name] = c.text("headers."+name, value, f.Params)
	}
	return f, c.err
}

// checkHeader never quotes the value, which may be a secret.
func checkHeader(name, value string) error {
	switch {
	case !httpguts.ValidHeaderFieldName(name):
		return errors.New("is not a header name")
	case containsFold([]string{"Content-Length", "Transfer-Encoding", "Connection", "Upgrade", "Trailer", "TE", "Expect", "Keep-Alive"}, name):
		return errors.New("is set by HTTP itself")
	case !httpguts.ValidHeaderFieldValue(value) || !utf8.ValidString(value):
		return errors.New("has a line break, a control character or bytes that are not UTF-8")
	case len(value) > maxTextSize:
		return fmt.Errorf("is longer than %d bytes", maxTextSize)
	}
	return nil
}
