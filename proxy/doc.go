// Package proxy forwards a site's traffic to its CMS unchanged and observes it.
// When a rule matches an exchange, the events are synced to the outbox before
// the response is released; when the outcome cannot be known, a notice says so.
package proxy
