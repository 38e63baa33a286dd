package outbox

import (
	"encoding/json"
	"time"
)

// Limits on what the outbox stores. Past one, the call fails with ErrTooLarge
// and stores nothing.
const (
	// MaxEventSize bounds an event's data, a state value and a webhook's spec.
	// It leaves room for the rest of a record within 1 MiB, which is the most
	// that Badger keeps in its synced log and that NATS takes by default.
	MaxEventSize = 900 << 10
	// MaxKeySize bounds an event's key, a state key and an idempotency key.
	MaxKeySize = 1024
	// MaxEvents bounds the events in one commit.
	MaxEvents = 10000
	// MaxRoutes bounds the deliveries that one event can start at a time. They
	// and the event must also fit one transaction, as 300 do beside the largest.
	MaxRoutes = 1000
)

// Origin says what produced an event.
type Origin string

// The origins of events. A notice is sidehook's own word about itself.
const (
	OriginRule   Origin = "rule"
	OriginPoll   Origin = "poll"
	OriginManual Origin = "manual"
	OriginNotice Origin = "notice"
)

// An Event is something that happened. It is stored once and never changes.
type Event struct {
	// ID is a ULID. Commit fills in ID, Time and Site where they are empty.
	ID   string    `json:"id"`
	Type string    `json:"type"`
	Time time.Time `json:"time"`
	// Key names the item that the event is about. It may be empty.
	Key string `json:"key,omitempty"`
	// Data is stored as given: the caller validates and redacts it.
	Data        json.RawMessage `json:"data"`
	Origin      Origin          `json:"origin"`
	Site        string          `json:"site,omitempty"`
	Traceparent string          `json:"traceparent,omitempty"`
	Trail       Trail           `json:"trail,omitzero"`
}

// A Trail says how an event came about. It is for people, so an over-long path
// or list is cut short when stored.
type Trail struct {
	Rule   string `json:"rule,omitempty"`
	Method string `json:"method,omitempty"`
	Path   string `json:"path,omitempty"`
	// Status is what the CMS answered.
	Status int `json:"status,omitempty"`
	// Dropped lists the paths of the fields that were left out as secret.
	Dropped []string `json:"dropped,omitempty"`
	// Incomplete is set when a look-up failed and Data holds only what was known.
	Incomplete bool `json:"incomplete,omitempty"`
}

// A Route asks for one delivery of an event.
type Route struct {
	Webhook string
	// Lane, unless empty, holds the delivery back until the webhook's earlier
	// deliveries in the same lane have finished.
	Lane string
	// Debounce, unless empty, names a group in which the delivery replaces the
	// one before it, if that is neither finished nor being sent. It is due
	// after Wait, but no later than MaxWait (0: no limit) after the first
	// delivery that it stands for.
	Debounce      string
	Wait, MaxWait time.Duration
}

// A Replay asks for new deliveries of a stored event.
type Replay struct {
	// Event is the event's id.
	Event  string
	Routes []Route
}

// A Commit is what one exchange, poll or API request stores.
type Commit struct {
	Events []Event
	// State sets the last known state of items. A nil value forgets the item.
	State map[string]json.RawMessage
	// Expect fails the commit with ErrConflict unless each of these state keys
	// still has the given State.Updated, which is zero for a key never set.
	Expect map[string]time.Time
	// Settles is the id of an intent that this commit makes needless.
	Settles string
	// IdempotencyKey, unless empty, makes a repeat within a day store nothing
	// and return the first receipt. A repeat whose events differ in type, key
	// or data fails with ErrConflict.
	IdempotencyKey string
}

// A Receipt proves that a commit is on disk.
type Receipt struct {
	// IDs are those of the commit's events, in order.
	IDs []string
	// Duplicate is set when the idempotency key had been used already.
	Duplicate bool
}

// State is the last known state of an item.
type State struct {
	Key string
	// Value is nil when the item is unknown or forgotten.
	Value json.RawMessage
	// Updated grows with every write of the key. It is kept for a day after
	// the item is forgotten, so that a poll can tell that it came too late.
	Updated time.Time
}

// A Webhook is a stored definition. The outbox does not look inside Spec.
type Webhook struct {
	ID   string
	Spec json.RawMessage
}

// EventQuery selects events. Zero fields select everything.
type EventQuery struct {
	// Type is a type or a pattern such as content.*.
	Type   string
	Key    string
	Site   string
	Origin Origin
	// Text must occur in the id, type, key or data, in any letter case.
	Text string
	// Since is inclusive and Until exclusive.
	Since, Until time.Time
	// Cursor is the Next of the page before.
	Cursor string
	// Limit is 50 by default and 1,000 at most.
	Limit int
	// Oldest lists the oldest first instead of the newest.
	Oldest bool
}

// A Page is part of a list. The work spent on one page is bounded, so a page
// can be short or even empty before the end: only an empty Next marks the end.
type Page[T any] struct {
	Items []T    `json:"items"`
	Next  string `json:"next"`
}
