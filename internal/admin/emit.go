package admin

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/sidehook/sidehook/internal/redact"
	"github.com/sidehook/sidehook/internal/traceparent"
	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/internal/yamlfile"
	"github.com/sidehook/sidehook/outbox"
)

const maxEventsPerRequest = 1000

// Accepted says that manual events are on disk.
type Accepted struct {
	ID  string   `json:"id,omitempty"`  // for one event
	IDs []string `json:"ids,omitempty"` // for an array
	// Duplicate is set when the Idempotency-Key had been used, and nothing new was stored.
	Duplicate bool `json:"duplicate,omitempty"`
	// Dropped lists the fields that were left out as secret.
	Dropped []string `json:"dropped,omitempty"`
}

func (s *server) emit(r *http.Request) (Accepted, error) {
	body, err := readJSON(r)
	if err != nil {
		return Accepted{}, err
	}
	value := gjson.ParseBytes(body)
	events, err := manualEvents(value, s.Settings().Redactor)
	if err != nil {
		return Accepted{}, err
	}
	var accepted Accepted
	trace := traceparent.From(r.Header)
	for i := range events {
		events[i].Traceparent = trace
		accepted.Dropped = append(accepted.Dropped, events[i].Trail.Dropped...)
	}
	receipt, err := s.Outbox.Commit(r.Context(), outbox.Commit{Events: events, IdempotencyKey: r.Header.Get("Idempotency-Key")})
	if err != nil {
		return Accepted{}, err
	}
	slices.Sort(accepted.Dropped)
	accepted.Dropped, accepted.Duplicate = slices.Compact(accepted.Dropped), receipt.Duplicate
	if value.IsArray() {
		accepted.IDs = receipt.IDs
	} else {
		accepted.ID = receipt.IDs[0]
	}
	return accepted, nil
}

// manualEvents reads one event or an array of them, from validated JSON.
func manualEvents(body gjson.Result, secrets *redact.Redactor) ([]outbox.Event, error) {
	if !body.IsArray() {
		event, err := manualEvent(body, secrets)
		return []outbox.Event{event}, err
	}
	var events []outbox.Event
	for _, item := range body.ForEach {
		if len(events) == maxEventsPerRequest {
			return nil, refuse(http.StatusRequestEntityTooLarge, "the array is over the limit of %d events; none was stored", maxEventsPerRequest)
		}
		event, err := manualEvent(item, secrets)
		if err != nil {
			return nil, fmt.Errorf("event %d of the array: %w; none was stored", len(events)+1, err)
		}
		events = append(events, event)
	}
	if len(events) == 0 {
		return nil, badRequest("the array holds no events")
	}
	return events, nil
}

func manualEvent(value gjson.Result, secrets *redact.Redactor) (outbox.Event, error) {
	event := outbox.Event{Origin: outbox.OriginManual, Data: json.RawMessage("{}")}
	name, key, data, err := eventFields(value)
	switch {
	case err != nil:
		return event, err
	case name.Type != gjson.String:
		return event, badRequest(`"type" must be a string, such as "deployment.completed"`)
	case key.Type != gjson.Null && key.Type != gjson.String && key.Type != gjson.Number:
		return event, badRequest(`"key" must be a string or a number`)
	case key.Type == gjson.Number:
		key.Str = key.Raw // the digits as sent
	}
	if err := checkManualType(name.Str); err != nil {
		return event, badRequest("%v", err)
	}
	if len(key.Str) > outbox.MaxKeySize {
		return event, refuse(http.StatusRequestEntityTooLarge, `"key" is over the limit of %d bytes`, outbox.MaxKeySize)
	}
	// Clones, so that a queued event does not keep the whole body in memory.
	event.Type, event.Key = strings.Clone(name.Str), strings.Clone(key.Str)
	if data.Type != gjson.Null {
		event.Data, event.Trail.Dropped, err = secrets.JSON([]byte(data.Raw))
	}
	if len(event.Data) > outbox.MaxEventSize {
		return event, refuse(http.StatusRequestEntityTooLarge, `"data" is over the limit of %v`, units.Size(outbox.MaxEventSize))
	}
	return event, err
}

var eventKeys = []string{"type", "key", "data"}

// eventFields takes names in any letter case, as .NET writes them capitalised.
func eventFields(event gjson.Result) (name, key, data gjson.Result, err error) {
	if !event.IsObject() {
		return name, key, data, badRequest(`want an event such as {"type": "deployment.completed", "data": {"id": 7}}`)
	}
	fields := [...]*gjson.Result{&name, &key, &data}
	for field, value := range event.ForEach {
		i := slices.Index(eventKeys, strings.ToLower(field.Str))
		if i < 0 {
			return name, key, data, unknownEventField(field.Str)
		}
		if fields[i].Exists() {
			return name, key, data, badRequest("%q is given twice", eventKeys[i])
		}
		*fields[i] = value
	}
	return name, key, data, nil
}

func unknownEventField(name string) error {
	name = fmt.Sprintf("%.60s", name)
	if likely := yamlfile.Suggest(name, eventKeys); likely != "" {
		return badRequest("unknown field %q: did you mean %q?", name, likely)
	}
	return badRequest(`unknown field %q: an event has "type", "data" and "key", and your own fields go inside "data"`, name)
}
