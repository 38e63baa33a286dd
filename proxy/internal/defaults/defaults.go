// Package defaults holds the default settings that Envoy's generated config
// shares with the built-in proxy.
package defaults

import (
	"time"

	"github.com/sidehook/sidehook/internal/units"
)

// The settings of these names in proxy.Timeouts and proxy.Capture.
const (
	Header       = units.Duration(30 * time.Second)
	Idle         = units.Duration(2 * time.Minute)
	Connect      = units.Duration(10 * time.Second)
	UpstreamIdle = units.Duration(time.Second) // Gunicorn keeps a connection for 2s, Apache and Node.js for 5s
	MaxBody      = 4 * units.MiB
)
