package outbox

import "time"

// Status is how far a delivery has come.
type Status string

// The statuses of a delivery. Pending and Retrying make up the backlog.
const (
	Pending  Status = "pending"  // not tried yet, or put back by Retry
	Retrying Status = "retrying" // tried, and due again
	Success  Status = "success"
	Failed   Status = "failed"  // out of attempts
	Merged   Status = "merged"  // replaced by a later delivery of its debounce group
	Skipped  Status = "skipped" // dropped from the backlog by the operator
)

// Finished reports whether a delivery with this status has left the backlog.
func (s Status) Finished() bool { return s != Pending && s != Retrying }

// A Delivery is the task of getting one event to one webhook.
type Delivery struct {
	// ID is the event's id, a hyphen and a suffix of letters and digits.
	ID        string `json:"id"`
	EventID   string `json:"event_id"`
	EventType string `json:"event_type"`
	Webhook   string `json:"webhook"`
	Status    Status `json:"status"`
	// Attempts counts the attempts made so far.
	Attempts int       `json:"attempts"`
	Created  time.Time `json:"created"`
	Updated  time.Time `json:"updated"`
	// NextAttempt is the earliest time to send it, and zero once it is finished.
	NextAttempt time.Time `json:"next_attempt,omitzero"`
	// ReplacedBy is the id of the delivery that a merged one gave way to.
	ReplacedBy string `json:"replaced_by,omitempty"`
	// Replaces counts the merged deliveries that this one stands for.
	Replaces int `json:"replaces,omitempty"`
	// Replay is set on deliveries made by Enqueue.
	Replay bool `json:"replay,omitempty"`
	// LastStatus and LastError repeat those of the latest attempt.
	LastStatus int    `json:"last_status,omitempty"`
	LastError  string `json:"last_error,omitempty"`
	// History holds the latest 20 attempts, oldest first. Only the Delivery
	// method fills it in.
	History []Attempt `json:"history,omitempty"`
}

// An Attempt is one request to a webhook.
type Attempt struct {
	Time     time.Time     `json:"time"`
	Duration time.Duration `json:"duration_ns"`
	// Status is the HTTP status, or 0 if there was no response.
	Status int `json:"status,omitempty"`
	// Error is kept up to 512 bytes.
	Error string `json:"error,omitempty"`
	// RequestBody is kept up to 16 KiB, not counting the event's data, which
	// is left out on disk and put back on reading.
	RequestBody string `json:"request_body,omitempty"`
	// ResponseBody is kept up to 4 KiB.
	ResponseBody string `json:"response_body,omitempty"`
}

// Work is a claimed delivery with its event. The event's Data and Trail may be
// shared and must not be changed.
type Work struct {
	Delivery Delivery
	Event    Event
}

// An Outcome ends a claim.
type Outcome struct {
	// Delivery is the claimed delivery's id.
	Delivery string
	// Attempt is recorded and counted. It is nil if nothing was sent.
	Attempt *Attempt
	// Status is Success, Retrying, Failed or Skipped. Empty hands the delivery
	// back with the status it had, and then an Attempt is recorded but does
	// not count towards Delivery.Attempts, as suits a breaker's probe.
	Status Status
	// NextAttempt is when an unfinished delivery is due again. Zero keeps its
	// place in the queue.
	NextAttempt time.Time
}

// DeliveryQuery selects deliveries. Zero fields select everything.
type DeliveryQuery struct {
	Webhook string
	// Event is an event's id.
	Event  string
	Status Status
	// Since (inclusive) and Until (exclusive) bound Delivery.Created.
	Since, Until time.Time
	// Cursor, Limit and Oldest are as in EventQuery.
	Cursor string
	Limit  int
	Oldest bool
}

// Stats sums up one webhook's deliveries. Retention does not lower the totals.
type Stats struct {
	// Pending to Skipped count deliveries by their present status.
	Pending  int64 `json:"pending"`
	Retrying int64 `json:"retrying"`
	Success  int64 `json:"success"`
	Failed   int64 `json:"failed"`
	Merged   int64 `json:"merged"`
	Skipped  int64 `json:"skipped"`
	// Attempts counts requests, and Failures those that did not succeed.
	Attempts int64 `json:"attempts"`
	Failures int64 `json:"failures"`
	// Duration is the time that all attempts took together.
	Duration    time.Duration `json:"duration_ns"`
	LastSuccess time.Time     `json:"last_success,omitzero"`
	LastFailure time.Time     `json:"last_failure,omitzero"`
	// Oldest is when the oldest delivery in the backlog was created.
	Oldest time.Time `json:"oldest,omitzero"`
}

// Backlog counts the deliveries that are still to be sent.
func (s Stats) Backlog() int64 { return s.Pending + s.Retrying }

// A Bucket counts the events stored and the attempts made in a span of time.
type Bucket struct {
	Start     time.Time `json:"start"`
	Events    int64     `json:"events"`
	Successes int64     `json:"successes"`
	Failures  int64     `json:"failures"`
}
