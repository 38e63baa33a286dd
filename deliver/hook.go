package deliver

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/expr-lang/expr"
	"golang.org/x/time/rate"

	"github.com/sidehook/sidehook/internal/braces"
	"github.com/sidehook/sidehook/internal/pattern"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

const (
	apiPrefix = "wh_"

	resumeAuto   = "auto"
	resumeManual = "manual"

	defaultFormat      = "standard"
	defaultTimeout     = Duration(15 * time.Second)
	defaultConcurrency = 16
	defaultBatchWait   = Duration(time.Second)
)

var (
	defaultBreaker = Breaker{Failures: 10, Resume: resumeAuto, Probe: Duration(time.Minute), Drain: "100/s"}
	defaultRetry   = []Duration{
		Duration(5 * time.Second), Duration(5 * time.Minute), Duration(30 * time.Minute),
		Duration(2 * time.Hour), Duration(5 * time.Hour), Duration(10 * time.Hour),
		Duration(14 * time.Hour), Duration(20 * time.Hour), Duration(24 * time.Hour),
	}
)

// A definition is all that a node needs to send a webhook's requests.
type definition struct {
	Webhook Webhook `json:"webhook"`
	// Format is a copy of the user-defined format, for nodes whose file lacks it.
	Format *Format `json:"format,omitempty"`
	// Secret is the one that the store keeps. One in the config file outranks it.
	Secret       string    `json:"secret,omitempty"`
	Retired      string    `json:"retired,omitempty"`
	RetiredUntil time.Time `json:"retired_until,omitzero"`
}

func (d definition) secret() string { return cmp.Or(d.Webhook.Secret, d.Secret) }

// A hook is a compiled definition. It never changes.
type hook struct {
	Webhook // with defaults filled in
	id      string
	format  *format

	filter, debounceBy *expression
	renames            []rename
	data, body         shape
	keys               []key // none until a generated secret is stored

	url           *url.URL
	header        http.Header // names as typed, since some receivers mind their case
	transport     *transport
	scrubber      scrubber
	limit, drain  rate.Limit
	maxRetryAfter time.Duration
	filterLog     rate.Sometimes

	broken    error // the stored definition does not compile
	forbidden error // the policy rules out the URL
	guarded   error // the guard is sure to refuse the URL or the proxy
}

func compileHook(id string, def definition, custom []Format, p policy) (*hook, error) {
	name := cmp.Or(def.Webhook.Format, defaultFormat)
	formatDef := cmp.Or(findFormat(builtinFormats(), name), def.Format, findFormat(custom, name))
	if formatDef == nil {
		return nil, yamlfile.Field("format", unknown("format", name, formatNames(custom)))
	}
	f, err := compileFormat(*formatDef)
	if err != nil {
		return nil, yamlfile.Field("format", err)
	}
	h := &hook{Webhook: def.Webhook, id: id, format: f, maxRetryAfter: p.MaxRetryAfter.Std()}
	h.filterLog.Interval = time.Minute
	var c checker
	h.checkSizes(&c)
	if c.err != nil {
		return nil, c.err
	}
	h.compilePace(&c)
	h.compileShape(&c)
	h.compileSelection(&c)
	h.compileKeys(&c, def)
	h.compileTarget(&c, p)
	h.scrubber = newScrubber(def, p.Proxy)
	return h, c.err
}

func (h *hook) checkSizes(c *checker) {
	c.length("name", len(h.Name), 200, "bytes")
	for key, s := range map[string]string{
		"description": h.Description, "url": h.URL, "secret": h.Secret, "previous_secret": h.PreviousSecret,
		"filter": h.Filter, "proxy": h.Proxy, "debounce.by": h.Debounce.By,
		"sites": strings.Join(h.Sites, ""), "params": strings.Join(slices.Collect(maps.Values(h.Params)), ""),
	} {
		c.length(key, len(s), maxTextSize, "bytes")
		c.require(key, utf8.ValidString(s), "is not UTF-8 text")
	}
	c.length("tls", len(h.TLS.CA+h.TLS.Cert+h.TLS.Key), maxTemplateSize, "bytes")
	c.length("events", len(h.Events), maxListLength, "entries")
	c.length("rename", len(h.Rename), maxListLength, "entries")
}

// compilePace settles when requests are sent, and how often.
func (h *hook) compilePace(c *checker) {
	f := h.format
	c.schedule(h.Timeout, h.Retry, h.Attempts, h.Breaker)
	c.count("concurrency", h.Concurrency, maxConcurrency)
	c.count("batch.size", h.Batch.Size, maxBatchSize)
	c.duration("batch.wait", h.Batch.Wait, maxTimeout)
	c.require("batch.size", h.Batch.Size > 0 || h.Batch.Wait == 0, "is required")
	c.require("batch", h.Batch.Size == 0 || f.BatchContentType != "", "the %s format has one event in a request", f.Name)
	c.require("debounce.wait", h.Debounce.Wait > 0 || h.Debounce == Debounce{}, "is required")
	c.duration("debounce.wait", h.Debounce.Wait, maxWait)
	c.duration("debounce.max_wait", h.Debounce.MaxWait, maxWait)
	c.require("debounce.max_wait", h.Debounce.MaxWait == 0 || h.Debounce.MaxWait >= h.Debounce.Wait, "must not be less than wait")

	if h.Retry == nil {
		h.Attempts = cmp.Or(h.Attempts, f.Attempts)
		if h.Retry = f.Retry; h.Retry == nil {
			h.Retry = defaultRetry
		}
	}
	h.Attempts = cmp.Or(h.Attempts, len(h.Retry)+1)
	c.require("attempts", h.Attempts == 1 || len(h.Retry) > 0, "needs at least one wait in retry")
	h.Timeout = cmp.Or(h.Timeout, f.Timeout, defaultTimeout)
	h.Concurrency = cmp.Or(h.Concurrency, defaultConcurrency)
	h.Batch.Wait = cmp.Or(h.Batch.Wait, defaultBatchWait)
	h.Debounce.MaxWait = cmp.Or(h.Debounce.MaxWait, 10*h.Debounce.Wait)
	h.Breaker = Breaker{
		Failures: cmp.Or(h.Breaker.Failures, f.Breaker.Failures, defaultBreaker.Failures),
		Resume:   cmp.Or(h.Breaker.Resume, f.Breaker.Resume, defaultBreaker.Resume),
		Probe:    cmp.Or(h.Breaker.Probe, f.Breaker.Probe, defaultBreaker.Probe),
		Drain:    cmp.Or(h.Breaker.Drain, f.Breaker.Drain, defaultBreaker.Drain),
	}
	var err error
	h.limit, err = h.RateLimit.limit()
	c.field("rate_limit", err)
	h.drain, _ = h.Breaker.Drain.limit() // schedule has checked it
}

// wait is the scheduled time between the given attempt and the next.
func (h *hook) wait(attempt int) time.Duration {
	last := min(attempt, len(h.Retry))
	growth := math.Pow(max(h.format.Backoff, 1), float64(attempt-last))
	return time.Duration(min(float64(h.Retry[last-1])*growth, float64(maxWait)))
}

func (h *hook) compileShape(c *checker) {
	params := map[string]string{}
	maps.Copy(params, h.format.Params)
	for name, value := range h.Params {
		if _, ok := params[name]; !ok {
			c.field("params."+name, unknown("parameter", name, slices.Sorted(maps.Keys(h.format.Params))))
		}
		params[name] = value
	}
	h.Params = params
	h.data = c.shape("data", h.Data, params)
	if h.body = c.shape("body", h.Body, params); h.body == nil {
		h.body = h.format.body
	}
	var err error
	h.renames, err = compileRenames(h.Rename)
	c.field("rename", err)
}

func (h *hook) compileSelection(c *checker) {
	c.require("events", h.Events == nil || len(h.Events) > 0, "is empty: list some patterns, or leave it out for all events")
	for i, p := range h.Events {
		c.field("events."+strconv.Itoa(i), pattern.Check(p))
	}
	if h.Events == nil {
		h.Events = []string{"*"}
	}
	var err error
	if h.Filter != "" {
		h.filter, err = compileExpression(unbrace(h.Filter), h.Params, expr.AsBool())
		c.field("filter", err)
	}
	if h.Debounce.By != "" {
		h.debounceBy, err = compileExpression(unbrace(h.Debounce.By), h.Params)
		c.field("debounce.by", err)
	}
}

// unbrace lets a bare expression be written as a template too.
func unbrace(source string) string {
	if parts, _ := braces.Split(strings.TrimSpace(source)); len(parts) == 1 {
		return parts[0].Text
	}
	return source
}

func (h *hook) compileKeys(c *checker, def definition) {
	f := h.format
	c.oneOf("signing", h.Signing, signingHMAC, signingEd25519)
	c.require("signing", f.standard() || h.Signing != signingEd25519, "the %s format is signed with HMAC only", f.Name)
	c.require("signing", h.Signing == "" || h.Secret == "" || h.Signing == signingOf(h.Secret), "does not fit the secret: Ed25519 keys start with whsk_")
	c.require("previous_secret", f.standard() || h.PreviousSecret == "", "the %s format has room for one signature only", f.Name)
	add := func(field, secret string, until time.Time) {
		if secret == "" {
			return
		}
		k, err := f.parseKey(secret)
		c.field(field, err)
		if k.until = until; def.secret() != "" {
			h.keys = append(h.keys, k)
		}
	}
	add("secret", def.secret(), time.Time{})
	add("previous_secret", h.PreviousSecret, time.Time{})
	if f.standard() { // the format may have changed since the rotation
		add("secret", def.Retired, def.RetiredUntil)
	}
}

func (h *hook) compileTarget(c *checker, p policy) {
	var proxy *url.URL
	var err error
	h.url, err = parseURL(h.URL, "https", "http")
	c.field("url", err)
	if h.Proxy != "" {
		proxy, err = parseProxy(h.Proxy)
		c.field("proxy", err)
	}
	config, err := h.TLS.config()
	c.field("tls", err)
	c.headers(h.Headers)
	if c.err != nil {
		return
	}
	config.ServerName = h.url.Hostname() // behind a proxy, the request's URL holds an address
	h.transport = newTransport(p, config, proxy, h.Concurrency, h.Timeout.Std())

	h.header = http.Header{}
	if h.url.User != nil {
		h.header["Authorization"] = []string{"Basic " + basicCredentials(h.url.User)}
		h.url.User = nil
	}
	for name, value := range h.Headers {
		if !h.format.signs(name) {
			setHeader(h.header, name, value)
		}
	}

	if h.guarded = yamlfile.Field("url", p.guard.checkHost(h.url.Hostname())); h.guarded == nil && proxy != nil {
		h.guarded = yamlfile.Field("proxy", p.guard.checkHost(proxy.Hostname()))
	}
	if h.url.Scheme == "http" && !p.AllowHTTP {
		advice := "is not https: to send events unencrypted, set delivery.allow_http: true"
		if h.guarded != nil { // name both settings at once
			advice += "; also, " + errors.Unwrap(h.guarded).Error()
		}
		h.forbidden = yamlfile.Field("url", errors.New(advice))
	}
}

func (h *hook) warnings() (warnings []string) {
	if err := cmp.Or(h.broken, h.forbidden, h.guarded); err != nil {
		warnings = append(warnings, err.Error())
	}
	for _, name := range slices.Sorted(maps.Keys(h.Headers)) {
		if h.format.signs(name) {
			warnings = append(warnings, "headers."+name+": is ignored, since the signature needs that header")
		}
	}
	return warnings
}
