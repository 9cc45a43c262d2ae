package kv

import (
	"encoding/binary"
	"fmt"
	"iter"
	"slices"

	"github.com/duobft/duobft/internal/kvstore/kvop"
)

// The store's history is a list of events, split into pages, together with the records that those
// events replaced. So a write to a new key adds no entry to the state for its history. Sweeping
// deletes the oldest pages and their records.
const (
	// retention is the largest weight that the history may have before it is swept.
	retention = 64 << 20
	// listWeight is the weight of a byte in the list of events. A byte in a record weighs 1. This keeps
	// the list below 4 MiB, so that one command can read all of it.
	listWeight = 16
	// maxListWork is a little more than the work of reading such a list. The list is longer only while
	// sweeping lags behind large deletions.
	maxListWork = 2*retention/listWeight + 1<<20
	// A page is closed at pageSize bytes, or once sweeping it would take maxPageWork.
	pageSize    = 512
	maxPageWork = 256 << 10
	// A command may spend sweepWork more on sweeping than on its writes, so that sweeping keeps up.
	sweepWork = 64 << 10
	// maxDeleteSweep limits the extra sweeping that a command does for its deletions. The engine may
	// count twice as much, plus a last page with a value of 1 MiB. All that must fit in one command
	// together with maxRevokeWork.
	maxDeleteSweep = 1 << 20
)

// event is a change to a key.
type event struct {
	revision int64
	// replaced and replacedSize are the mod revision and the size of the key's previous record, or 0.
	replaced, replacedSize int64
	deleted                bool
	key                    string
}

func (e *event) weight() int64 { return e.replacedSize + listWeight*int64(12+len(e.key)) }

func (e *event) sweepWork() int64 {
	if e.replaced == 0 {
		return 0
	}
	return stepWork + e.replacedSize
}

func (e *event) appendTo(page []byte) []byte {
	lengthAndKind := int64(len(e.key)) << 1
	if e.deleted {
		lengthAndKind |= 1
	}
	for _, n := range [...]int64{e.revision, e.replaced, e.replacedSize, lengthAndKind} {
		page = binary.AppendUvarint(page, uint64(n))
	}
	return append(page, e.key...)
}

func eventsIn(page []byte) iter.Seq[event] {
	return func(yield func(event) bool) {
		for at, text := 0, string(page); at < len(page); {
			var fields [4]int64
			for i := range fields {
				n, size := binary.Uvarint(page[at:])
				fields[i], at = int64(n), at+size
			}
			end := at + int(fields[3]>>1)
			if !yield(event{fields[0], fields[1], fields[2], fields[3]&1 == 1, text[at:end]}) {
				return
			}
			at = end
		}
	}
}

// recordChange adds to the history that old, which may be absent, is about to be overwritten or
// deleted. All changes to one key in one revision make one event.
func (s *store) recordChange(old kvop.Entry, deleted bool) {
	if len(s.unfinished) > 0 && !s.tornRead {
		s.tornRead = slices.ContainsFunc(s.unfinished, func(op *kvop.Op) bool { return s.touches(op, old.Key) })
	}
	if deleted {
		s.deleted += 2*(stepWork+len(old.Key)) + len(old.Value) // for its record, and its share of a page
	}
	if len(s.pending) > 0 && s.pendingAt == nil { // most commands write one key, and need no map
		s.pendingAt = map[string]int{s.pending[0].key: 0}
	}
	if i, again := s.pendingAt[old.Key]; again {
		if old.Version > 0 {
			s.size -= recordSize(old)
		}
		s.pending[i].deleted = deleted
		return
	}
	e := event{revision: s.revision + 1, deleted: deleted, key: old.Key}
	if old.Version > 0 {
		e.replaced, e.replacedSize = old.ModRevision, recordSize(old)
		s.tx.Set(keyIn(oldSpace, old.ModRevision, old.Key), encodeRecord(old))
	}
	if s.pendingAt != nil {
		s.pendingAt[old.Key] = len(s.pending)
	}
	s.pending = append(s.pending, e)
}

// endRevision moves the pending events, if there are any, to the list.
func (s *store) endRevision() {
	if len(s.pending) == 0 {
		return
	}
	s.revision++
	for _, e := range s.pending {
		s.summary.Add(e.key)
		if e.deleted && e.replaced == 0 {
			continue // the key was created and deleted in one revision
		}
		s.open = e.appendTo(s.open)
		s.weight += e.weight()
		if s.pageWork += e.sweepWork(); len(s.open) >= pageSize || s.pageWork >= maxPageWork {
			s.tx.Set(appendNumber(keyIn(pageSpace, s.revision, ""), s.pages), s.open)
			s.open, s.pages, s.pageWork = s.open[:0], s.pages+1, 0
		}
	}
	s.pending, s.pendingAt, s.unfinished = s.pending[:0], nil, nil
}

// sweep drops the oldest pages, and the records that their events replaced.
func (s *store) sweep(retention int64) {
	if s.weight <= retention {
		return
	}
	work := int64(sweepWork + s.written + min(s.deleted, maxDeleteSweep))
	for key, page := range s.tx.Scan(keyIn(pageSpace, max(s.swept-1, 0), ""), keyIn(pageSpace, s.revision, "")) {
		for e := range eventsIn(page) {
			if e.replaced != 0 {
				s.tx.Delete(keyIn(oldSpace, e.replaced, e.key))
			}
			s.weight, s.size, work = s.weight-e.weight(), s.size-e.replacedSize, work-e.sweepWork()
		}
		s.tx.Delete(key)
		s.swept = number(key[len(pageSpace):]) + 1
		s.floor = max(s.floor, s.swept)
		// Sweeping to a little below the limit saves the next commands a scan.
		if work -= int64(stepWork + len(page)); work <= 0 || s.weight <= retention-retention/64 {
			return
		}
	}
}

// eventsFrom yields the events of the complete revisions, starting at the given one.
func (s *store) eventsFrom(revision int64) iter.Seq[event] {
	return func(yield func(event) bool) {
		yieldPage := func(page []byte) bool {
			for e := range eventsIn(page) {
				if e.revision >= revision && !yield(e) {
					return false
				}
			}
			return true
		}
		if revision > s.revision {
			return
		}
		for _, page := range s.tx.Scan(keyIn(pageSpace, max(revision, 0), ""), endOf(pageSpace)) {
			if !yieldPage(page) {
				return
			}
		}
		yieldPage(s.open)
	}
}

// oldRecord returns the record that a key was given at a revision, if it has since been replaced.
func (s *store) oldRecord(key string, modRevision int64) (kvop.Entry, bool) {
	record, found := s.tx.Get(keyIn(oldSpace, modRevision, key))
	if !found {
		return kvop.Entry{}, false
	}
	return decodeRecord(key, record), true
}

func (s *store) compact(revision int64) error {
	if revision <= s.floor {
		return s.compacted()
	}
	if revision > s.revision {
		return s.future()
	}
	s.floor = revision
	return nil
}

func (s *store) compacted() error {
	return fmt.Errorf("%w: the oldest that is kept is %d", ErrCompacted, s.floor)
}

func (s *store) future() error {
	return fmt.Errorf("%w: the store is at %d", kvop.ErrFutureRevision, s.revision)
}
