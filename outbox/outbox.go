// Package outbox stores events and their deliveries on disk.
package outbox
