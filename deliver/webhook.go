package deliver

import (
	"time"

	"github.com/sidehook/sidehook/internal/units"
)

// Duration is written 30s, 5m or 7d in YAML and JSON.
type Duration = units.Duration

// A Webhook says which events go to which URL, and how. It has the same shape
// in the config file and in the API. Only URL is required, and Name in a file.
type Webhook struct {
	// Name is the id of a webhook in the config file, and a label otherwise.
	Name string `yaml:"name" json:"name,omitempty"`
	// Description is a note for people.
	Description string `yaml:"description" json:"description,omitempty"`
	// URL receives the POST requests. A user and password in it are sent as Basic authentication.
	URL string `yaml:"url" json:"url"`

	// Secret signs each request. Leave it out to have one generated.
	Secret string `yaml:"secret" json:"secret,omitempty"`
	// PreviousSecret also signs each request, while the receiver moves to a new secret.
	PreviousSecret string `yaml:"previous_secret" json:"previous_secret,omitempty"`
	// Signing is the kind of secret to generate: hmac (the default) or ed25519.
	Signing string `yaml:"signing" json:"signing,omitempty"`

	// Events are the types to send, as patterns such as content.published, media.* or *.deleted. Default: all.
	Events []string `yaml:"events" json:"events,omitzero"`
	// Sites limits the webhook to events from these sites. Default: all.
	Sites []string `yaml:"sites" json:"sites,omitempty"`
	// Filter is an expression that must be true of an event, such as data.post_type == "page".
	Filter string `yaml:"filter" json:"filter,omitempty"`

	// Format names the envelope, headers and signature. Default: standard.
	Format string `yaml:"format" json:"format,omitempty"`
	// Params sets the format's parameters, such as the source of a CloudEvent.
	Params map[string]string `yaml:"params" json:"params,omitempty"`
	// Rename maps types to the names that the receiver expects, as in content.*: article.*.
	Rename map[string]string `yaml:"rename" json:"rename,omitempty"`
	// Data is a template that replaces the event's data inside the format's envelope.
	Data Template `yaml:"data" json:"data,omitzero"`
	// Body is a template that replaces the format's envelope.
	Body Template `yaml:"body" json:"body,omitzero"`
	// Headers are added to each request. Their values are treated as secrets.
	Headers map[string]string `yaml:"headers" json:"headers,omitempty"`

	// Timeout bounds one attempt. Default: the format's.
	Timeout Duration `yaml:"timeout" json:"timeout,omitzero"`
	// Retry lists the waits between attempts. Default: the format's.
	Retry []Duration `yaml:"retry" json:"retry,omitzero"`
	// Attempts is how many attempts a delivery gets in all. Default: one more than there are waits.
	Attempts int `yaml:"attempts" json:"attempts,omitzero"`
	// Concurrency is how many requests may be open at once. Default: 16.
	Concurrency int `yaml:"concurrency" json:"concurrency,omitzero"`
	// RateLimit spaces requests evenly, as in 10/s or 100/h. Default: no limit.
	RateLimit Rate `yaml:"rate_limit" json:"rate_limit,omitzero"`
	// Breaker pauses the webhook while its receiver is down.
	Breaker Breaker `yaml:"breaker" json:"breaker,omitzero"`

	// Ordered makes events with the same key arrive in order: each waits until the one before has finished.
	Ordered bool `yaml:"ordered" json:"ordered,omitzero"`
	// Debounce sends only the last event of a burst.
	Debounce Debounce `yaml:"debounce" json:"debounce,omitzero"`
	// Batch sends several events in one request, as a JSON array.
	Batch Batch `yaml:"batch" json:"batch,omitzero"`

	// TLS sets a private certificate authority or a client certificate.
	TLS TLS `yaml:"tls" json:"tls,omitzero"`
	// Proxy is the http, https or socks5 URL of an outbound proxy. Default: delivery.proxy.
	Proxy string `yaml:"proxy" json:"proxy,omitempty"`
}

// A Breaker pauses a webhook that keeps failing. Its events wait meanwhile and
// use up no attempts.
type Breaker struct {
	// Failures is how many failed requests in a row pause the webhook. Default: the format's, usually 10.
	Failures int `yaml:"failures" json:"failures,omitzero"`
	// Resume is auto, to resume when a probe succeeds, or manual, to wait for a person. Default: the format's, usually auto.
	Resume string `yaml:"resume" json:"resume,omitempty"`
	// Probe is how often a waiting delivery is tried during the pause. Default: 1m.
	Probe Duration `yaml:"probe" json:"probe,omitzero"`
	// Drain is the pace at which the backlog is sent after any pause. Default: 100/s.
	Drain Rate `yaml:"drain" json:"drain,omitzero"`
}

// Debounce merges a burst of events into its last one.
type Debounce struct {
	// Wait is how long it must be quiet before the last event is sent.
	Wait Duration `yaml:"wait" json:"wait,omitzero"`
	// MaxWait is the longest that a burst can hold back a request. Default: ten times wait.
	MaxWait Duration `yaml:"max_wait" json:"max_wait,omitzero"`
	// By is an expression, such as key or type: only events with the same value are merged. Default: all are.
	By string `yaml:"by" json:"by,omitempty"`
}

// Batch puts several events in one request.
type Batch struct {
	// Size is the most events in a request.
	Size int `yaml:"size" json:"size,omitzero"`
	// Wait is how long an event may wait for others to join it. Default: 1s.
	Wait Duration `yaml:"wait" json:"wait,omitzero"`
}

// TLS holds PEM text rather than paths, so that every node of a cluster has it
// and the API cannot be used to read files.
type TLS struct {
	// CA holds the certificates to trust in place of the system's, as PEM text: ${file:ca.pem}.
	CA string `yaml:"ca" json:"ca,omitempty"`
	// Cert is the client certificate, as PEM text.
	Cert string `yaml:"cert" json:"cert,omitempty"`
	// Key is the client certificate's private key, as PEM text.
	Key string `yaml:"key" json:"key,omitempty"`
}

// Info is a webhook and its condition. Secrets in it are replaced by [Mask],
// except in the Secret that Create, RotateSecret and RevealSecret return.
type Info struct {
	ID string `json:"id"`
	Webhook
	Source  string    `json:"source"` // file or api
	Created time.Time `json:"created,omitzero"`

	Paused   *Pause `json:"paused,omitempty"`
	Failures int    `json:"failures"` // failed requests in a row

	SecretUnseen  bool      `json:"secret_unseen,omitzero"`  // a generated secret waits for RevealSecret
	PublicKey     string    `json:"public_key,omitempty"`    // verifies an Ed25519 signature
	RotatingUntil time.Time `json:"rotating_until,omitzero"` // the secret before the last rotation signs until then
	Warnings      []string  `json:"warnings,omitempty"`
}

// A Pause says why a webhook is sent nothing.
type Pause struct {
	By        string    `json:"by"` // operator, breaker, or gone after a 410
	Reason    string    `json:"reason"`
	Since     time.Time `json:"since"`
	Auto      bool      `json:"auto"`                // it ends when a probe succeeds
	LastProbe time.Time `json:"last_probe,omitzero"` // when a probe last failed
}

// A Rotation describes a change of secret.
type Rotation struct {
	// Secret is the new secret. If empty, one is generated.
	Secret string `yaml:"secret" json:"secret,omitempty"`
	// Overlap is how long the old secret signs too. If nil, it is 24 hours in
	// formats that can carry two signatures, and none in the others.
	Overlap *Duration `yaml:"overlap" json:"overlap,omitempty"`
}

// A Replay selects stored events to send again. Zero fields select all.
type Replay struct {
	Since time.Time `yaml:"since" json:"since,omitzero"`
	Until time.Time `yaml:"until" json:"until,omitzero"`
	Types []string  `yaml:"types" json:"types,omitempty"` // patterns
}

// A TestResult is the outcome of a test ping.
type TestResult struct {
	OK           bool     `json:"ok"`
	Status       int      `json:"status,omitzero"` // 0 if there was no response
	Duration     Duration `json:"duration"`
	Error        string   `json:"error,omitempty"`
	RequestBody  string   `json:"request_body"`
	ResponseBody string   `json:"response_body"`
}

// An Orphan is the backlog of a webhook that no longer exists. It stays until
// it is adopted or skipped, or a webhook with that id is back.
type Orphan struct {
	Webhook string `json:"webhook"`
	Backlog int    `json:"backlog"`
}
