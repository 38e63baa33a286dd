package outbox

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/klauspost/compress/gzip"
)

// A backup is gzip, whose trailer shows that it is whole. Inside are the magic
// line and then each live key as an entry with its length in front. Badger's
// own backup reads several versions at once and takes far more memory.
const (
	backupMagic  = "sidehook backup 1\n"
	maxEntrySize = 2 << 20
)

type backupEntry struct {
	key, value []byte
	expires    int64 // Unix seconds, or 0
}

func (e *backupEntry) fields(c *codec) {
	text(c, &e.key)
	text(c, &e.value)
	number(c, &e.expires)
}

// Backup writes the store as it is at one moment, while work goes on. The copy
// is not encrypted and holds the webhooks' secrets.
func (o *Outbox) Backup(ctx context.Context, w io.Writer) error {
	return o.view(ctx, func(r reader) error {
		zipped, _ := gzip.NewWriterLevel(w, gzip.BestSpeed) // the level is valid
		if _, err := io.WriteString(zipped, backupMagic); err != nil {
			return err
		}
		it := r.tx.NewIterator(badger.IteratorOptions{})
		defer it.Close()
		var entry backupEntry
		for it.Rewind(); it.Valid(); it.Next() {
			if o.life.Err() != nil {
				return ErrClosed
			}
			var err error
			entry.key, entry.expires = it.Item().Key(), int64(it.Item().ExpiresAt())
			if entry.value, err = it.Item().ValueCopy(entry.value); err != nil || ctx.Err() != nil {
				return errors.Join(err, ctx.Err())
			}
			encoded := encode(&entry, len(entry.key)+len(entry.value)+16)
			if _, err := zipped.Write(append(binary.AppendUvarint(nil, uint64(len(encoded))), encoded...)); err != nil {
				return err
			}
		}
		return zipped.Close()
	})
}

// Restore makes a store in dir from a backup. dir must be missing or empty, and
// stays so unless the whole backup was good.
func Restore(dir string, backup io.Reader) error {
	dir = filepath.Clean(dir)
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		return fmt.Errorf("%w: %s is not empty: stop sidehook and move that directory away first", ErrConflict, dir)
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o700); err != nil {
		return err
	}
	staging, err := os.MkdirTemp(filepath.Dir(dir), filepath.Base(dir)+".restoring-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(staging)
	if err := load(staging, backup, freeSpace); err != nil {
		return err
	}
	if err := os.Remove(dir); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	if err := os.Rename(staging, dir); err != nil {
		return err
	}
	return syncDir(filepath.Dir(dir))
}

// load writes through an Outbox, for the sake of its disk guard.
func load(dir string, backup io.Reader, free func(string) (int64, error)) (err error) {
	unzipped, err := gzip.NewReader(backup)
	var in *bufio.Reader
	magic := make([]byte, len(backupMagic))
	if err == nil {
		in = bufio.NewReader(unzipped)
		_, err = io.ReadFull(in, magic)
	}
	if err != nil || string(magic) != backupMagic {
		return fmt.Errorf("%w backup: it was not made by sidehook backup, or by a newer version", ErrInvalid)
	}
	// A janitor would prune a half-loaded store. The reserve is for a running one.
	o, err := newOutbox(dir, Config{MinFree: 1}, Options{}, free)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, o.Close()) }()
	if err := o.Writable(); err != nil {
		return err
	}
	for {
		entries, err := readEntries(in)
		if err != nil {
			return fmt.Errorf("%w backup: it is cut short or damaged: %w", ErrInvalid, err)
		}
		if len(entries) == 0 {
			return o.db.checkFormat()
		}
		err = o.writeSteps(context.Background(), forDraining, len(entries), func(t *txn, i int) error {
			e := entries[i]
			t.changed(len(e.key)+len(e.value), t.tx.SetEntry(&badger.Entry{Key: e.key, Value: e.value, ExpiresAt: uint64(e.expires)}))
			return nil
		})
		if err != nil {
			return err
		}
	}
}

// readEntries reads about a transaction's worth, and none at the end.
func readEntries(in *bufio.Reader) (entries []backupEntry, err error) {
	for weight := 0; weight < partWeight; {
		size, err := binary.ReadUvarint(in)
		switch {
		case errors.Is(err, io.EOF):
			return entries, nil
		case err != nil:
			return nil, err
		case size > maxEntrySize:
			return nil, errDamaged
		}
		var entry backupEntry
		encoded := make([]byte, size)
		if _, err := io.ReadFull(in, encoded); err != nil {
			return nil, err
		}
		if err := decode(encoded, &entry); err != nil {
			return nil, err
		}
		entries = append(entries, entry)
		weight += len(encoded) + keyWeight
	}
	return entries, nil
}
