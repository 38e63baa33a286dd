package cluster

import (
	"log/slog"
	"sync"
	"time"
)

// A troubleLog reports a failure that keeps recurring once a minute, and its end once.
type troubleLog struct {
	log       *slog.Logger
	bad, good string

	mu       sync.Mutex
	reported time.Time // zero while all is well
}

// note takes the result of the latest try.
func (t *troubleLog) note(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case err == nil && !t.reported.IsZero():
		t.log.Info(t.good)
		t.reported = time.Time{}
	case err != nil && time.Since(t.reported) > time.Minute:
		t.log.Warn(t.bad, "error", err)
		t.reported = time.Now()
	}
}
