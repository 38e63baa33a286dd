package outbox

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
)

// memTableSize must never be lowered: Badger dies on opening when the log that
// a crash left behind does not fit. A transaction may take 15% of it.
const memTableSize = 8 << 20

// A database is Badger in managed mode. With one writer we can hand out the
// versions ourselves, and then a reader never waits for a sync in progress.
type database struct {
	*badger.DB
	dir string
	log int // the number of the write-ahead log in use; the writer's own
}

func openDatabase(dir string, opts Options) (*database, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	// Badger's files are readable by all, so the directory must not be. Some
	// volumes have no modes, and are still better than no store.
	if err := os.Chmod(dir, 0o700); err != nil {
		opts.Logger.Warn("cannot make the store private", "error", err)
	}
	if err := removeEmptyFiles(dir); err != nil {
		return nil, err
	}
	db, err := badger.OpenManaged(badgerOptions(dir, opts))
	if err != nil {
		if text := err.Error(); strings.Contains(text, "Another process is using") {
			err = errLocked
		}
		return nil, err
	}
	d := &database{DB: db, dir: dir}
	if err := errors.Join(d.checkFormat(), d.findLog(), syncDir(filepath.Dir(dir))); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return d, nil
}

var errLocked = errors.New("another sidehook process is using it: stop that one, or give each its own data_dir")

func badgerOptions(dir string, opts Options) badger.Options {
	b := badger.DefaultOptions(dir).
		WithLogger(badgerLogger{opts.Logger}).
		WithMetricsEnabled(false).
		WithSyncWrites(true).
		WithDetectConflicts(false).
		WithMemTableSize(memTableSize).
		WithNumMemtables(1).
		// With four tables in level 0, Badger may merge them in a 256 MiB buffer.
		WithNumLevelZeroTables(2).
		WithNumLevelZeroTablesStall(3).
		// Records are written once more for each level, so there are few.
		WithBaseLevelSize(32 << 20).
		WithLevelSizeMultiplier(100).
		// Badger pools buffers of twice this size for building tables. With blocks
		// that waste little, a memtable fits in one, and they need not grow.
		WithBaseTableSize(memTableSize / 2).
		WithBlockSize(16 << 10).
		WithNumCompactors(2).
		WithCompression(options.None).
		WithBlockCacheSize(0).
		// No value reaches the value log, whose failed syncs Badger only logs:
		// all are under the default ValueThreshold. So it needs no collection.
		WithValueLogFileSize(1 << 20)
	b.TableSizeMultiplier = 1 // a compaction holds up to ten tables in memory
	if opts.NoCompaction {
		b = b.WithNumCompactors(0).WithNumLevelZeroTablesStall(math.MaxInt32)
	}
	return b
}

// removeEmptyFiles clears away the empty logs that a kill can leave, on which
// Badger fails to open. They hold nothing. It takes Badger's lock meanwhile,
// because the logs of a running process are empty for a moment too.
func removeEmptyFiles(dir string) error {
	unlock, err := lockDir(dir)
	if err != nil {
		return err
	}
	defer unlock()
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if ext := filepath.Ext(entry.Name()); ext != ".mem" && ext != ".vlog" {
			continue
		}
		if info, err := entry.Info(); err == nil && info.Size() == 0 {
			if err := os.Remove(filepath.Join(dir, entry.Name())); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkFormat marks a new store, and refuses one that it would misread.
func (d *database) checkFormat() error {
	version := d.MaxVersion()
	t := d.NewTransactionAt(version, true)
	defer t.Discard()
	var format counter
	switch found, err := (reader{t}).get(keyFormat, &format); {
	case err != nil:
		return err
	case found && format > formatVersion:
		return fmt.Errorf("it has format %d and this sidehook knows only format %d: run the newer version that wrote it", format, formatVersion)
	case found:
		return nil
	case version != 0:
		return errors.New("it holds a Badger database that is not sidehook's")
	}
	format = formatVersion
	if err := t.Set(keyFormat, encode(&format, 1)); err != nil {
		return err
	}
	return t.CommitAt(1, nil)
}

func (d *database) logPath(number int) string {
	return filepath.Join(d.dir, fmt.Sprintf("%05d.mem", number))
}

// findLog notes which log is in use, and makes its name durable.
func (d *database) findLog() error {
	entries, err := os.ReadDir(d.dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if name, ok := strings.CutSuffix(entry.Name(), ".mem"); ok {
			number, _ := strconv.Atoi(name) // Badger has refused any other name
			d.log = max(d.log, number)
		}
	}
	return syncDir(d.dir)
}

// commit makes t durable. Badger does not sync the directory when it starts a
// new log, so without our help a power cut could take the whole file.
func (d *database) commit(t *badger.Txn, version uint64) error {
	if err := t.CommitAt(version, nil); err != nil {
		return err
	}
	if _, err := os.Stat(d.logPath(d.log + 1)); err == nil {
		return d.findLog()
	}
	return nil
}

// badgerLogger passes on Badger's complaints and drops its chatter.
type badgerLogger struct{ log *slog.Logger }

func (l badgerLogger) Errorf(format string, args ...any) {
	l.log.Error("storage engine error", "error", strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (l badgerLogger) Warningf(format string, args ...any) {
	l.log.Debug("storage engine warning", "detail", strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (badgerLogger) Infof(string, ...any)  {}
func (badgerLogger) Debugf(string, ...any) {}
