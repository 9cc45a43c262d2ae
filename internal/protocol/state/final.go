package state

import (
	"fmt"
	"hash/crc32"

	"github.com/duobft/duobft/internal/protocol/storage"
)

const (
	cacheSlots     = 256
	maxCachedEntry = 8 << 10
	maxChunkBytes  = 256 << 10
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// pair is a key and its value. Throughout the package a nil value means absent,
// and a value is never changed in place.
type pair struct {
	key   string
	value []byte
}

// finalState reads final state from the store. A failed read looks like an
// absent key and sets fault, which must be checked before any result is used.
type finalState struct {
	store      storage.Reader
	generation byte
	fault      error

	// cache is direct-mapped, and also remembers absent keys. It serves hot keys, and the write that
	// follows a read. Large entries stay out of it, and large holds the last of them.
	cache   []pair
	large   pair
	scratch []byte
}

func newFinalState(store storage.Reader, generation byte, cacheSlots int) finalState {
	return finalState{store: store, generation: generation, cache: make([]pair, cacheSlots)}
}

func (f *finalState) fail(err error) {
	if f.fault == nil {
		f.fault = err
	}
}

// catchStorePanic turns a panic of the store into a fault, so that it is not taken for a panic of the
// application.
func (f *finalState) catchStorePanic() {
	if cause := recover(); cause != nil {
		f.fail(fmt.Errorf("read final state: the store panicked: %v", cause))
	}
}

func (f *finalState) appendKey(to []byte, key string) []byte {
	return append(append(to, storage.StatePrefix, f.generation), key...)
}

func (f *finalState) storeKey(key string) []byte {
	return f.appendKey(make([]byte, 0, 2+len(key)), key)
}

func (f *finalState) place(storeKey []byte) *pair {
	return &f.cache[crc32.Checksum(storeKey, castagnoli)%uint32(len(f.cache))]
}

func (f *finalState) remember(place *pair, p pair) {
	if len(p.key)+len(p.value) > maxCachedEntry {
		place = &f.large
	}
	*place = p
}

func (f *finalState) get(key string) []byte {
	f.scratch = f.appendKey(f.scratch[:0], key)
	place := f.place(f.scratch)
	if place.key == key {
		return place.value
	}
	if f.large.key == key {
		return f.large.value
	}
	defer f.catchStorePanic()
	value, found, err := f.store.Get(f.scratch)
	switch {
	case err != nil:
		f.fail(fmt.Errorf("read final state: %w", err))
		return nil
	case !found:
		value = nil
	case value == nil:
		value = []byte{}
	}
	f.remember(place, pair{key, value})
	return value
}

// cacheScanned caches an entry that a scan has read.
func (f *finalState) cacheScanned(p pair) {
	f.scratch = f.appendKey(f.scratch[:0], p.key)
	f.remember(f.place(f.scratch), p)
}

// chunk copies out up to limit entries of [start, end), so that the application
// never runs inside a call to the store. If more is set, the range may go on.
func (f *finalState) chunk(start, end string, limit int) (pairs []pair, more bool) {
	defer f.catchStorePanic()
	size := 0
	err := f.store.Scan(f.storeKey(start), f.storeKey(end), func(key, value []byte) bool {
		pairs = append(pairs, pair{string(key[2:]), clone(value)})
		size += len(key) + len(value)
		more = len(pairs) == limit || size >= maxChunkBytes
		return !more
	})
	if err != nil {
		f.fail(fmt.Errorf("scan final state: %w", err))
		return nil, false
	}
	return pairs, more
}

// stage adds a write to a batch that is about to be applied.
func (f *finalState) stage(batch *storage.Batch, key string, value []byte) {
	storeKey := f.storeKey(key)
	if value == nil {
		batch.Delete(storeKey)
	} else {
		batch.Set(storeKey, value)
	}
	if f.large.key == key {
		f.large = pair{}
	}
	if place := f.place(storeKey); place.key == key {
		*place = pair{}
		f.remember(place, pair{key, value})
	}
}

// clone never returns nil, and leaves no spare capacity for an append to share.
func clone(data []byte) []byte {
	copied := make([]byte, len(data))
	copy(copied, data)
	return copied
}
