package shared

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"
)

// A Signal tells subscribers that something changed. Signals that a subscriber
// has not yet taken count as one. The zero value is ready.
type Signal struct {
	mu          sync.Mutex
	subscribers map[chan struct{}]context.Context
}

// Subscribe returns a channel that is signalled until ctx ends, and never closed.
func (s *Signal) Subscribe(ctx context.Context) <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.subscribers == nil {
		s.subscribers = map[chan struct{}]context.Context{}
	}
	ch := make(chan struct{}, 1)
	s.subscribers[ch] = ctx
	context.AfterFunc(ctx, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.subscribers, ch)
	})
	return ch
}

// Notify signals all subscribers without waiting.
func (s *Signal) Notify() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for ch := range s.subscribers {
		Nudge(ch)
	}
}

// Nudge wakes whoever waits on ch, now or the next time.
func Nudge(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

// NotifyAndWait signals all subscribers and waits, for five seconds at most,
// until each has dealt with the signal and come back for another.
func (s *Signal) NotifyAndWait(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	s.mu.Lock()
	subscribers := maps.Clone(s.subscribers)
	s.mu.Unlock()
	// The channel holds one signal, so the third send goes through only when
	// the subscriber takes the second, having finished with the first.
	for _, ch := range slices.Repeat(slices.Collect(maps.Keys(subscribers)), 3) {
		select {
		case ch <- struct{}{}:
		case <-subscribers[ch].Done():
		case <-ctx.Done():
		}
	}
}
