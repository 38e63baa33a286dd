package deliver

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/sidehook/sidehook/internal/ctxtime"
	"github.com/sidehook/sidehook/internal/units"
)

// A Rate is a number of requests in a period, written 10/s, 100/h or 1/5m. A
// bare number is per second. The empty Rate is unset.
type Rate string

// UnmarshalJSON accepts a string or a number.
func (r *Rate) UnmarshalJSON(data []byte) error {
	if _, err := strconv.ParseFloat(string(data), 64); err == nil {
		*r = Rate(data)
		return nil
	}
	return json.Unmarshal(data, (*string)(r))
}

func (r Rate) limit() (rate.Limit, error) {
	if r == "" {
		return rate.Inf, nil
	}
	count, unit, hasUnit := strings.Cut(strings.ReplaceAll(string(r), " ", ""), "/")
	if !hasUnit {
		unit = "s"
	}
	period, err := units.ParseDuration("1" + unit)
	if given, givenErr := units.ParseDuration(unit); givenErr == nil {
		period, err = given, nil
	}
	n, countErr := strconv.ParseFloat(count, 64)
	if limit := n / period.Seconds(); err == nil && countErr == nil && limit >= 1/(24*time.Hour).Seconds() && limit <= 1e9 {
		return rate.Limit(limit), nil
	}
	return 0, fmt.Errorf("%q is not a rate of at least one a day: write it like 10/s, 100/h or 1/5m", r)
}

// A pacer spaces requests evenly. It is waited on before work is claimed, so
// that what waits can still be merged or skipped.
type pacer struct{ limiter *rate.Limiter }

// ready returns how many requests may start now.
func (p *pacer) ready(limit rate.Limit) int {
	if limit == rate.Inf {
		p.limiter = nil
		return maxConcurrency
	}
	if p.limiter == nil || p.limiter.Limit() != limit {
		// Timers are too coarse for high rates, which get a burst of 10 ms' worth.
		p.limiter = rate.NewLimiter(limit, max(1, int(limit/100)))
	}
	return max(int(p.limiter.Tokens()), 0)
}

// wait returns how many requests may start, or 0 if ctx has ended.
func (p *pacer) wait(ctx context.Context, limit rate.Limit) int {
	for {
		if n := p.ready(limit); n > 0 {
			return n
		}
		seconds := (1 - p.limiter.Tokens()) / float64(limit)
		if !ctxtime.Sleep(ctx, time.Duration(seconds*float64(time.Second))+1) {
			return 0
		}
	}
}

func (p *pacer) take() {
	if p.limiter != nil {
		p.limiter.Reserve()
	}
}
