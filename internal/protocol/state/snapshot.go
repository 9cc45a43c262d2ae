package state

import (
	"encoding/binary"
	"fmt"
	"sort"

	"github.com/duobft/duobft/internal/protocol/storage"
)

// MaxChunk is the largest chunk that may be asked for. A chunk ends with the
// entry that takes it past that size, and then still fits a message.
const MaxChunk = 4 << 20

// Snapshot is final state as it once was. It must be released.
type Snapshot struct {
	store      storage.Snapshot
	generation byte
	// undone overrides the store, in key order.
	undone []pair
	// skipped counts the bytes that Chunk has read and left out.
	skipped int
}

// TakePassed returns how many bytes Chunk has read and left out since the last call, so that they can be
// charged to the peer that asked.
func (s *Snapshot) TakePassed() (bytes int) {
	bytes, s.skipped = s.skipped, 0
	return bytes
}

// Snapshot holds final state as it is now. It copies nothing.
func (s *State) Snapshot() *Snapshot {
	return &Snapshot{store: s.store.Snapshot(), generation: s.position.generation}
}

// Release lets the store drop what has since been overwritten.
func (s *Snapshot) Release() { s.store.Release() }

// Chunk encodes at least size bytes of the entries from a key onward, unless they
// are the last. Each entry is its key and its value, each after its length.
func (s *Snapshot) Chunk(from []byte, size int) (entries []byte, last bool, err error) {
	last = true
	add := func(key, value []byte) {
		if value != nil {
			if last = len(entries) < size; last {
				entries = appendSized(appendSized(entries, key), value)
			}
		}
	}
	undone := s.undone[sort.Search(len(s.undone), func(i int) bool { return s.undone[i].key >= string(from) }):]
	start, end := generationRange(s.generation)
	err = s.store.Scan(append(start, from...), end, func(key, value []byte) bool {
		overridden := false
		for key = key[2:]; last && len(undone) > 0 && undone[0].key <= string(key); undone = undone[1:] {
			overridden = undone[0].key == string(key)
			add([]byte(undone[0].key), undone[0].value)
		}
		if value == nil {
			value = []byte{} // empty, not absent
		}
		if overridden {
			s.skipped += len(key) + len(value)
		} else {
			add(key, value)
		}
		return last
	})
	if err != nil {
		return nil, false, fmt.Errorf("read a snapshot: %w", err)
	}
	for ; last; undone = undone[1:] {
		if len(undone) == 0 {
			return entries, true, nil
		}
		add([]byte(undone[0].key), undone[0].value)
	}
	return entries, false, nil
}

// generationRange is the part of the store that holds a generation, which is 0 or 1.
func generationRange(generation byte) (start, end []byte) {
	return []byte{storage.StatePrefix, generation}, []byte{storage.StatePrefix, generation + 1}
}

func appendSized(to, data []byte) []byte {
	return append(binary.AppendUvarint(to, uint64(len(data))), data...)
}

func cutSized(data []byte, limit int) (item, rest []byte, ok bool) {
	size, n := binary.Uvarint(data)
	if n <= 0 || size > uint64(min(limit, len(data)-n)) {
		return nil, nil, false
	}
	end := n + int(size)
	return data[n:end:end], data[end:], true
}
