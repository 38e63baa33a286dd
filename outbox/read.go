package outbox

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dgraph-io/badger/v4"
	"github.com/oklog/ulid/v2"
)

// A reader reads one version of the store.
type reader struct{ tx *badger.Txn }

// view runs read on the latest committed version.
func (o *Outbox) view(ctx context.Context, read func(reader) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	o.mu.Lock()
	r, err := o.openReader()
	o.mu.Unlock()
	if err != nil {
		return err
	}
	defer o.closeReader(r)
	return read(r)
}

// openReader needs o.mu. Until closeReader, compaction spares the version and
// Close waits.
func (o *Outbox) openReader() (reader, error) {
	if o.life.Err() != nil {
		return reader{}, ErrClosed
	}
	if o.db == nil {
		return reader{}, o.guard.unopened()
	}
	o.readers[o.version]++
	o.busy.Add(1)
	return reader{o.db.NewTransactionAt(o.version, false)}, nil
}

func (o *Outbox) closeReader(r reader) {
	version := r.tx.ReadTs()
	r.tx.Discard()
	o.mu.Lock()
	if o.readers[version]--; o.readers[version] == 0 {
		delete(o.readers, version)
	}
	o.mu.Unlock()
	o.busy.Done()
}

// get decodes the value of k, if there is one.
func (r reader) get(k []byte, into record) (found bool, err error) {
	item, err := r.tx.Get(k)
	if errors.Is(err, badger.ErrKeyNotFound) {
		return false, nil
	}
	var value []byte
	if err == nil {
		value, err = item.ValueCopy(nil)
	}
	if err == nil {
		err = decode(value, into)
	}
	if err != nil {
		return false, fmt.Errorf("read key %x: %w", k, err)
	}
	return true, nil
}

func (r reader) event(id ulid.ULID) (Event, error) {
	e := Event{ID: id.String()}
	found, err := r.get(eventKey(id), &e)
	if err == nil && !found {
		err = fmt.Errorf("event %s: %w", id, ErrNotFound)
	}
	return e, err
}

func (r reader) delivery(id ref) (*delivery, error) {
	d := &delivery{ref: id}
	found, err := r.get(deliveryKey(id), d)
	if err == nil && !found {
		err = fmt.Errorf("delivery %s: %w", id, ErrNotFound)
	}
	return d, err
}

// deliveriesOf returns an event's deliveries, oldest first.
func (r reader) deliveriesOf(event ulid.ULID) ([]*delivery, error) {
	var all []*delivery
	for {
		d := &delivery{ref: newRef(event, uint32(len(all)+1))}
		if found, err := r.get(deliveryKey(d.ref), d); !found {
			return all, err
		}
		all = append(all, d)
	}
}

// A span is the keys under prefix whose rest is at least lo and less than hi.
// A nil hi is no bound.
type span struct {
	prefix, lo, hi []byte
	reverse        bool
}

// after narrows s to what a scan reaches after rest.
func (s span) after(rest []byte) span {
	if s.reverse {
		s.hi = slices.Clone(rest)
	} else {
		s.lo = append(slices.Clone(rest), 0)
	}
	return s
}

// sort puts rests in the order of a scan.
func (s span) sort(rests [][]byte) {
	if slices.SortFunc(rests, bytes.Compare); s.reverse {
		slices.Reverse(rests)
	}
}

// walk visits the keys of s until visit returns false, deleted ones too; rest
// is valid only during the call. Badger's usual iterator would pass over any
// number of deleted keys, even beyond s, before it gave us a say.
func (r reader) walk(s span, visit func(rest []byte, live bool) bool) {
	it := r.tx.NewIterator(badger.IteratorOptions{Prefix: s.prefix, Reverse: s.reverse, AllVersions: true})
	defer it.Close()
	start := s.lo
	if s.reverse {
		if start = s.hi; start == nil {
			start = lastPosition[:]
		}
	}
	var rest []byte
	for it.Seek(slices.Concat(s.prefix, start)); it.Valid(); {
		rest = append(rest[:0], it.Item().Key()[len(s.prefix):]...)
		live := !it.Item().IsDeletedOrExpired()
		for it.Next(); it.Valid() && bytes.Equal(it.Item().Key()[len(s.prefix):], rest); it.Next() {
			if s.reverse { // the newest version comes last
				live = !it.Item().IsDeletedOrExpired()
			}
		}
		above := s.hi != nil && bytes.Compare(rest, s.hi) >= 0
		if above && s.reverse {
			continue
		}
		if above || bytes.Compare(rest, s.lo) < 0 || !visit(rest, live) {
			return
		}
	}
}

// keys returns the rests of the first limit live keys of s.
func (r reader) keys(s span, limit int) (rests [][]byte) {
	r.walk(s, func(rest []byte, live bool) bool {
		if live {
			rests = append(rests, slices.Clone(rest))
		}
		return len(rests) < limit
	})
	return rests
}

// merged is keys over the same bounds under several prefixes.
func (r reader) merged(prefixes [][]byte, s span, limit int) (rests [][]byte) {
	for _, s.prefix = range prefixes {
		rests = append(rests, r.keys(s, limit)...)
		if s.sort(rests); len(rests) < limit {
			continue
		}
		// Only what beats the last so far is still of interest.
		if rests = rests[:limit]; s.reverse {
			s.lo = rests[limit-1]
		} else {
			s.hi = rests[limit-1]
		}
	}
	return rests
}

// names lists the names in a space that start with prefix, with one seek for
// each. It may include some whose keys have all been deleted.
func (r reader) names(space byte, prefix string) (names []string) {
	from := key(space, []byte(prefix))
	it := r.tx.NewIterator(badger.IteratorOptions{Prefix: from, AllVersions: true})
	defer it.Close()
	for it.Seek(from); it.Valid(); it.Seek(from) {
		name, _, _ := bytes.Cut(it.Item().Key()[1:], []byte{0})
		names = append(names, string(name))
		from = append(key(space, name), 1)
	}
	return names
}
