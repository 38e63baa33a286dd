package cluster

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// format names the layout in this file. It is kept in the streams' metadata.
const (
	formatKey = "sidehook.format"
	format    = "1"
)

// names is the cluster's name, from which all others follow.
//
//	NAME.event.ID.KEYHASH.TYPE…                        an event
//	NAME.delivery.pending.WEBHOOK.queued.EVENT.SUFFIX  a delivery in the backlog, with its event
//	NAME.delivery.STATUS.WEBHOOK.record.EVENT.SUFFIX   what has become of a delivery
//
// A queued message is never rewritten, so it keeps its place in its lane. Of the
// messages about one delivery, the latest counts. Those about finished
// deliveries, and events, carry their own time to live.
type names string

const (
	queued   = "queued"
	recorded = "record"
	anyToken = "*"
)

func (n names) subject(tokens ...string) string { return string(n) + "." + strings.Join(tokens, ".") }

func (n names) events() string     { return string(n) + "_events" }
func (n names) deliveries() string { return string(n) + "_deliveries" }
func (n names) changed() string    { return n.subject("changed", ">") }
func (n names) live() string       { return n.subject("live", ">") }

func (n names) streams() []jetstream.StreamConfig {
	events := n.subject("event", ">")
	return []jetstream.StreamConfig{
		{Name: n.events(), Subjects: []string{events}, RePublish: &jetstream.RePublish{Source: events, Destination: n.live()}},
		{Name: n.deliveries(), Subjects: []string{n.subject("delivery", ">")}},
	}
}

// buckets are in the order of link's fields.
func (n names) buckets() []jetstream.KeyValueConfig {
	webhooks := string(n) + "_webhooks"
	return []jetstream.KeyValueConfig{
		{Bucket: webhooks, RePublish: &jetstream.RePublish{Source: "$KV." + webhooks + ".>", Destination: n.changed(), HeadersOnly: true}},
		{Bucket: string(n) + "_shared"}, // item.SITE.KEYHASH, lease.NAME, stats.WEBHOOK
		{Bucket: string(n) + "_idempotency", TTL: shared.IdempotencyWindow},
		{Bucket: string(n) + "_activity", TTL: shared.ActivityWindow},
	}
}

func (n names) eventSubject(e *outbox.Event) string {
	return n.subject("event", e.ID, hash(e.Key), typeTokens(e.Type))
}

// An address is a delivery's subject, or with empty fields a filter for many.
type address struct {
	status                       outbox.Status
	webhook, kind, event, suffix string
}

func addressOf(id string) address {
	event, suffix, _ := strings.Cut(id, "-")
	return address{event: event, suffix: suffix}
}

func (n names) deliverySubject(a address) string {
	tokens := []string{"delivery"}
	for _, part := range []string{string(a.status), a.webhook, a.kind, a.event, a.suffix} {
		if part == "" {
			tokens = append(tokens, anyToken)
		} else {
			tokens = append(tokens, token(part))
		}
	}
	return n.subject(tokens...)
}

// token escapes any text into one token of a subject or a key.
func token(text string) string {
	if text == "" {
		return "="
	}
	var b strings.Builder
	for _, c := range []byte(text) {
		if c == '-' || c == '_' || '0' <= c && c <= '9' || 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' {
			b.WriteByte(c)
		} else {
			fmt.Fprintf(&b, "=%02X", c)
		}
	}
	return b.String()
}

// lastToken undoes token for the end of a subject.
func lastToken(subject string) string {
	text, _ := url.PathUnescape(strings.ReplaceAll(subject[strings.LastIndex(subject, ".")+1:], "=", "%"))
	return text
}

func typeTokens(eventType string) string {
	parts := strings.Split(eventType, ".")
	for i := range parts {
		parts[i] = token(parts[i])
	}
	return strings.Join(parts, ".")
}

func hash(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:12])
}

// A record is the body of a message about a delivery.
type record struct {
	outbox.Delivery
	// Lane and Group are hashes. They and the waits are the delivery's route.
	Lane    string        `json:"lane,omitempty"`
	Group   string        `json:"group,omitempty"`
	Wait    time.Duration `json:"wait_ns,omitempty"`
	MaxWait time.Duration `json:"max_wait_ns,omitempty"`
	// First is when the first delivery that this one stands for was made.
	First time.Time `json:"first,omitzero"`
	Tries []try     `json:"tries,omitempty"`
	// Event goes with what is undelivered, which may outlive the history.
	Event *outbox.Event `json:"event,omitempty"`
}

// A try is an attempt, with Body in place of RequestBody.
type try struct {
	outbox.Attempt
	Body shared.Body `json:"body,omitzero"`
}

func newRecord(e *outbox.Event, suffix string, route outbox.Route, now time.Time) record {
	r := record{Event: e, Delivery: outbox.Delivery{
		ID: e.ID + "-" + suffix, EventID: e.ID, EventType: e.Type, Webhook: route.Webhook,
		Status: outbox.Pending, Created: now, Updated: now, NextAttempt: now,
	}}
	if route.Lane != "" {
		r.Lane = hash(route.Lane)
	}
	if route.Debounce != "" {
		r.Group, r.Wait, r.MaxWait, r.First = hash(route.Debounce), route.Wait, route.MaxWait, now
		r.NextAttempt = shared.DebounceDue(now, now, r.Wait, r.MaxWait)
	}
	return r
}

func (r *record) address(kind string) address {
	a := addressOf(r.ID)
	a.status, a.webhook, a.kind = r.Status, r.Webhook, kind
	return a
}

// maxBody leaves room for a message's headers.
const maxBody = leastPayload - 8<<10

// pack makes a message's body: a line of JSON, then data byte for byte.
func pack(head any, data []byte) []byte {
	var b bytes.Buffer
	b.Grow(len(data) + 768)
	encoder := json.NewEncoder(&b)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(head) // our own types, whose times come from the clock
	b.Write(data)
	return b.Bytes()
}

func unpack(body []byte, head any) (data []byte, err error) {
	line, data, _ := bytes.Cut(body, []byte{'\n'})
	if err := json.Unmarshal(line, head); err != nil {
		return nil, fmt.Errorf("a message in NATS is not sidehook's: %w", err)
	}
	if len(data) == 0 {
		return nil, nil
	}
	return data, nil
}

func packEvent(e outbox.Event) []byte {
	data := e.Data
	e.Data = nil
	if body := pack(e, data); len(body) <= maxBody {
		return body
	}
	e.Trail.Dropped = nil
	return pack(e, data)
}

func unpackEvent(body []byte) (e outbox.Event, err error) {
	data, err := unpack(body, &e)
	e.Data = data
	return e, err
}

// pack drops the oldest attempts, and then the trail's list, until r fits.
func (r record) pack() []byte {
	var data []byte
	if r.Event != nil {
		r.Event = new(*r.Event)
		data, r.Event.Data = r.Event.Data, nil
	}
	for {
		switch body := pack(r, data); {
		case len(body) > maxBody && len(r.Tries) > 0:
			r.Tries = slices.Clone(r.Tries[1:])
		case len(body) > maxBody && r.Event != nil && r.Event.Trail.Dropped != nil:
			r.Event.Trail.Dropped = nil
		default:
			return body
		}
	}
}

func unpackRecord(body []byte) (r record, err error) {
	data, err := unpack(body, &r)
	if r.Event != nil {
		r.Event.Data = data
	}
	return r, err
}
