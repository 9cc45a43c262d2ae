package state

import (
	"encoding/binary"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/duobft/duobft/internal/protocol/storage"
)

// A snapshot does not outlive the process, and a new checkpoint takes f+1 signatures. Below N = 3f+1,
// fewer correct replicas than that may be up to date. In such a cluster each final block leaves an undo
// record of what it overwrote, so that the snapshot of the stable checkpoint can be made again.

// maxUndoBytes bounds the old values that such a snapshot holds in memory.
const maxUndoBytes = 256 << 20

func (s *State) keepsUndo() bool { return s.config.Quorum()-s.config.Faults < s.config.Witnesses() }

// HoldUndo keeps undo records in a cluster of any size. It is for the time in which fewer than f+1 correct
// replicas may hold a new configuration's state.
func (s *State) HoldUndo(hold bool) { s.holdsUndo = hold }

func undoKey(slot uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{storage.StateMetaPrefix, 'u'}, slot)
}

// encodeUndo lists each key with its old value, behind a flag that says there was one.
func encodeUndo(writes []*write) []byte {
	record := []byte{}
	for _, w := range writes {
		record = appendSized(record, []byte(w.key))
		if w.old == nil {
			record = append(record, 0)
		} else {
			record = appendSized(append(record, 1), w.old)
		}
	}
	return record
}

// decodeUndo adds the keys that old lacks.
func decodeUndo(record []byte, old map[string][]byte) bool {
	for len(record) > 0 {
		var value []byte
		key, rest, ok := cutSized(record, len(record))
		if !ok || len(rest) == 0 {
			return false
		}
		if record = rest[1:]; rest[0] == 1 {
			if value, record, ok = cutSized(record, len(record)); !ok {
				return false
			}
			value = clone(value)
		}
		if _, seen := old[string(key)]; !seen {
			old[string(key)] = value
		}
	}
	return true
}

// ForgetUndo drops what SnapshotAt would need to go back before a slot.
func (s *State) ForgetUndo(batch *storage.Batch, slot uint64) {
	if s.keepsUndo() || s.config.GenesisSlot() > 0 {
		batch.DeleteRange(undoKey(0), undoKey(slot+1))
	}
}

func (s *State) forgetAllUndo(batch *storage.Batch) {
	batch.DeleteRange(undoKey(0), undoKey(math.MaxUint64))
}

// SnapshotAt makes a snapshot of final state at an earlier slot, or returns nil if it cannot.
func (s *State) SnapshotAt(slot uint64) (*Snapshot, error) {
	old, next, bytes, sound := map[string][]byte{}, slot+1, 0, true
	err := s.store.Scan(undoKey(next), undoKey(s.position.slot+1), func(key, record []byte) bool {
		if bytes += len(record); bytes > maxUndoBytes || string(key) != string(undoKey(next)) {
			return false
		}
		next, sound = next+1, decodeUndo(record, old)
		return sound
	})
	switch {
	case err != nil:
		return nil, fmt.Errorf("read earlier state: %w", err)
	case !sound:
		return nil, errDamaged
	case next != s.position.slot+1:
		return nil, nil
	}
	snapshot := s.Snapshot()
	for _, key := range slices.Sorted(maps.Keys(old)) {
		snapshot.undone = append(snapshot.undone, pair{key, old[key]})
	}
	return snapshot, nil
}
