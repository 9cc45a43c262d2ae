package kv

import (
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/duobft/duobft/internal/kvstore/kvop"
	"github.com/duobft/duobft/internal/protocol/state"
)

// read runs a kvop.Read or ReadOn. All reads of a command share one page's allowance of work and
// bytes, so a later read may return only the place to continue from.
func (s *store) read(op *kvop.Op) (page kvop.Response, err error) {
	entries, scanned, floor := s.scan(op.Key, op.End), s.scanned, s.floor
	if op.Kind == kvop.ReadOn {
		floor = s.swept
	}
	switch {
	case op.Revision > s.revision:
		return page, s.future()
	case op.Revision > 0 && op.Revision < floor:
		return page, s.compacted()
	case s.scanned >= pageReadBytes || s.returned >= pageBytes:
		return kvop.Response{More: true, Next: op.Key, Revision: s.continueAt(op)}, nil
	case op.Revision > 0:
		if entries, err = s.scanAt(op.Key, op.End, op.Revision); err != nil {
			return page, err
		}
	}
	// The work of reading the events is not counted against this read, so that it always makes
	// progress.
	size, limit := s.returned, pageReadBytes+s.scanned-scanned
	skip := op.Skip != 0 && s.maySkip()
	for e := range entries {
		wanted := !op.CountOnly && (op.Limit == 0 || page.Number < op.Limit)
		if s.scanned >= limit || skip && !wanted || wanted && (size >= pageBytes || len(page.Entries) == kvop.MaxPage) {
			page.More, page.Next, page.Revision = true, e.Key, s.continueAt(op)
			break
		}
		s.scanned += stepWork + entrySize(e)
		if e.Version == 0 {
			continue
		}
		page.Number++
		if op.KeysOnly {
			e.Value = nil
		}
		if wanted {
			size += entrySize(e)
			page.Entries = append(page.Entries, e)
		}
	}
	return page, nil
}

// maySkip reports whether a Read may heed its Skip. The first engine's commands must ignore it.
func (s *store) maySkip() bool { return s.unlimited || (*state.Tx)(s.tx).CanEmit() }

// continueAt returns a revision at which later pages will see op's range as op sees it now.
func (s *store) continueAt(op *kvop.Op) int64 {
	if op.Revision > 0 {
		return op.Revision
	}
	if !slices.ContainsFunc(s.pending, func(e event) bool { return s.touches(op, e.key) }) {
		return s.revision
	}
	s.unfinished = append(s.unfinished, op)
	return s.revision + 1
}

// touches reports whether key is in op's range. After maxCompared comparisons it always returns
// true. That ends the caller's search, and the command is then refused.
func (s *store) touches(op *kvop.Op, key string) bool {
	s.compared += 1 + len(key)/64
	return s.compared > maxCompared || kvop.Holds(op.Key, op.End, key)
}

// scanAt yields a range as it was at a revision. Each key is either unchanged, or has the record
// that the first later event replaced. A key that was created later is yielded with Version 0, so
// that the caller can stop in a long run of such keys.
func (s *store) scanAt(start, end string, revision int64) (iter.Seq[kvop.Entry], error) {
	replaced, limit := map[string]int64{}, s.scanned+maxListWork
	note := func(e event) {
		s.scanned += 2 * (12 + len(e.key))
		if !kvop.Holds(start, end, e.key) {
			return
		}
		if _, seen := replaced[e.key]; !seen {
			replaced[e.key] = e.replaced
		}
	}
	for e := range s.eventsFrom(revision + 1) {
		if note(e); s.scanned > limit && !s.unlimited {
			return nil, fmt.Errorf("%w: too much has changed since %d; read a later one", ErrCompacted, revision)
		}
	}
	for _, e := range s.pending {
		note(e)
	}
	changed := slices.Sorted(maps.Keys(replaced))
	return func(yield func(kvop.Entry) bool) {
		// yieldNext yields the first of the changed keys, unless it did not exist.
		yieldNext := func() bool {
			key := changed[0]
			if changed = changed[1:]; replaced[key] == 0 {
				return true
			}
			e, _ := s.oldRecord(key, replaced[key])
			return yield(e)
		}
		for e := range s.scan(start, end) {
			for len(changed) > 0 && changed[0] < e.Key {
				if !yieldNext() {
					return
				}
			}
			if e.ModRevision > revision {
				s.scanned += stepWork + entrySize(e)
				changed = changed[1:]
				if mod := replaced[e.Key]; mod != 0 {
					e, _ = s.oldRecord(e.Key, mod)
				} else {
					e = kvop.Entry{Key: e.Key}
				}
			}
			if !yield(e) {
				return
			}
		}
		for len(changed) > 0 {
			if !yieldNext() {
				return
			}
		}
	}, nil
}

// changes runs a kvop.Changes. It ignores the floor that Compact sets, so that a compaction does
// not cancel a watcher that is only slightly behind.
func (s *store) changes(op *kvop.Op) (page kvop.Response, err error) {
	if op.Revision < s.swept {
		return page, s.compacted()
	}
	size, work := 0, 0
	for e := range s.eventsFrom(op.Revision) {
		if e.revision != page.Revision {
			page.Revision, page.Number = e.revision, 0
		}
		if e.revision == op.Revision && page.Number < op.Skip {
			page.Number++
			continue
		}
		if page.More = work >= pageReadBytes || len(page.Entries) == kvop.MaxPage; page.More {
			return page, nil
		}
		work += 2 * (12 + len(e.key))
		if kvop.Holds(op.Key, op.End, e.key) {
			after, before := s.entriesOf(e, op.Previous)
			work += 3*stepWork + entrySize(after) + entrySize(before)
			if op.KeysOnly {
				after.Value, before.Value = nil, nil
			}
			size += entrySize(after) + entrySize(before)
			if page.More = size > pageBytes && len(page.Entries) > 0; page.More {
				return page, nil
			}
			page.Entries = append(page.Entries, after, before)
		}
		page.Number++
	}
	page.Revision, page.Number = max(op.Revision, s.revision+1), 0
	return page, nil
}

// entriesOf returns the entry that an event wrote and, if previous is set, the one that it
// replaced.
func (s *store) entriesOf(e event, previous bool) (after, before kvop.Entry) {
	after = kvop.Entry{Key: e.key, ModRevision: e.revision}
	if !e.deleted {
		var replaced bool
		if after, replaced = s.oldRecord(e.key, e.revision); !replaced {
			after, _ = s.get(e.key)
		}
	}
	if previous && e.replaced != 0 {
		before, _ = s.oldRecord(e.key, e.replaced)
	}
	return after, before
}
