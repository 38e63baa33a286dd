package rules

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

const maxState = 256 << 10 // bytes

// A record is the stored form of a key's last known state.
type record struct {
	Value json.RawMessage `json:"value,omitempty"`
	// Reported has the types of events that were given since Value was stored.
	// A poll that finds the difference must not give them again.
	Reported []string `json:"reported,omitempty"`
}

func decodeRecord(stored json.RawMessage) (r record, err error) {
	if stored != nil {
		if err = json.Unmarshal(stored, &r); err != nil {
			err = fmt.Errorf("the stored state is damaged: %w", err)
		}
	}
	return r, err
}

// encode returns nil, which forgets the key, if there is nothing to keep.
func (r record) encode() json.RawMessage {
	if r.Value == nil && r.Reported == nil {
		return nil
	}
	stored, _ := appendJSON(nil, r) // Value is valid JSON
	return stored
}

func (r record) value() any { return fromJSON(gjson.ParseBytes(r.Value)) }

func (ft *fetcher) record(key string) (record, error) {
	stored, err := ft.env.State(ft.ctx, key)
	if err != nil {
		return record{}, gapError{fmt.Errorf("reading last known state: %w", err)}
	}
	return decodeRecord(stored)
}

func (p *phase) state(key string) (any, error) {
	if p.fetcher == nil || len(key) > maxKey {
		return nil, nil
	}
	r, err := p.fetcher.record(key)
	return r.value(), err
}

// clean returns value as JSON without its secret fields.
func (s *Set) clean(value any) (json.RawMessage, error) {
	data, err := appendJSON(nil, value)
	if err == nil {
		data, _, err = s.redactor.JSON(data)
	}
	return data, err
}

func (s *Set) cleanState(value any) (json.RawMessage, error) {
	data, err := s.clean(value)
	if len(data) > maxState {
		return nil, fmt.Errorf("the state is over %d KiB: remember a digest of long text", maxState>>10)
	}
	return data, err
}

// noteReported marks the polled keys that got an event but no new state.
func (s *Set) noteReported(ft *fetcher, result *Result) {
	reported := map[string][]string{}
	for _, event := range result.Events {
		_, remembered := result.State[event.Key]
		polled := slices.ContainsFunc(s.polls, func(p *Poll) bool { return strings.HasPrefix(event.Key, p.Prefix) })
		if polled && !remembered {
			reported[event.Key] = append(reported[event.Key], event.Type)
		}
	}
	for key, types := range reported {
		// If the state cannot be read, a duplicate is better than overwriting it.
		if r, err := ft.record(key); err == nil {
			r.Reported = slices.Compact(slices.Sorted(slices.Values(append(r.Reported, types...))))
			result.setState(key, r)
		}
	}
}

func (result *Result) setState(key string, r record) {
	if result.State == nil {
		result.State = map[string]json.RawMessage{}
	}
	result.State[key] = r.encode()
}
