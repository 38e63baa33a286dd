// Package deliver sends the events of an outbox to webhooks.
//
// A [Dispatcher] decides which webhooks an event goes to ([Dispatcher.Route]),
// sends what is due ([Dispatcher.Run]) and manages the webhooks themselves.
// Definitions, secrets and pauses live in the outbox, so dispatchers that share
// one behave as one. A first try, a retry and a replay are the same thing here:
// a delivery that the outbox says is due.
package deliver

import "errors"

// The kinds of error that a Dispatcher's methods return, for errors.Is. Any
// other error comes from the outbox.
var (
	ErrNotFound = errors.New("no such webhook")
	ErrInvalid  = errors.New("invalid")
	ErrConflict = errors.New("conflict")
	ErrFromFile = errors.New("this webhook comes from the config file")
)

// The types of the notices that a Dispatcher emits.
const (
	NoticePaused  = "sidehook.webhook.paused"
	NoticeResumed = "sidehook.webhook.resumed"
	NoticeFailed  = "sidehook.delivery.failed"
)
