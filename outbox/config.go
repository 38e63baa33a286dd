package outbox

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/internal/yamlfile"
	"github.com/sidehook/sidehook/outbox/internal/shared"
)

// Errors to branch on with errors.Is. They come wrapped with the cause.
var (
	// ErrNotFound means that no event, delivery or webhook has the id.
	ErrNotFound = errors.New("not found")
	// ErrConflict means that the call does not fit what is stored.
	ErrConflict = errors.New("conflict")
	// ErrInvalid means that an argument, such as a cursor, makes no sense.
	ErrInvalid = errors.New("invalid")
	// ErrTooLarge means that one of the Max limits was passed.
	ErrTooLarge = errors.New("too large")
	// ErrFull means that nothing new is stored until there is room again.
	ErrFull = errors.New("storage is full")
	// ErrUnavailable means that the store cannot even be read for now: it was
	// started on a full disk, or the cluster is out of reach. WebhookChanges
	// signals when that is over.
	ErrUnavailable = errors.New("storage is unavailable")
	// ErrClosed means that Close was called.
	ErrClosed = errors.New("the outbox is closed")
)

// Config is the storage section of the config file.
type Config struct {
	// Retention is how long an event is kept after its last delivery finished.
	// The default is 30d. An event that is still undelivered is never removed.
	Retention units.Duration `yaml:"retention"`
	// FailedRetention is how long an event is kept after a delivery of it ran
	// out of attempts. By default it is kept until a retry or replay succeeds.
	FailedRetention units.Duration `yaml:"failed_retention"`
	// MaxSize caps the store on disk. Near the cap the oldest delivered events
	// are removed early; at the cap nothing new is stored. No cap by default.
	MaxSize units.Size `yaml:"max_size"`
	// MinFree is the disk space to leave free, on top of the room that the
	// store needs to compact itself. The default is 64MiB.
	MinFree units.Size `yaml:"min_free"`
}

const (
	defaultMinFree = 64 * units.MiB
	// leastMaxSize holds the write-ahead log and one table made from it.
	leastMaxSize = units.Size(2 * memTableSize)
)

// Validate refuses a cap under which the store could not work.
func (c Config) Validate() error {
	if c.MaxSize != 0 && c.MaxSize < leastMaxSize {
		return yamlfile.Field("max_size", fmt.Errorf("%s is too small: the least is %s", c.MaxSize, leastMaxSize))
	}
	return nil
}

func (c Config) withDefaults() Config {
	c.Retention = cmp.Or(c.Retention, units.Duration(shared.DefaultRetention))
	c.MinFree = cmp.Or(c.MinFree, defaultMinFree)
	return c
}

// Options are the settings that come from the program, not from the operator.
type Options struct {
	// Site is given to events that name none.
	Site string
	// Logger and Metrics may be nil.
	Logger  *slog.Logger
	Metrics prometheus.Registerer
	// NoCompaction is for small stores in tests under testing/synctest, where
	// Badger's compactors, which wake every 50 ms, make days pass slowly.
	NoCompaction bool
}
