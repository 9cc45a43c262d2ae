package pebblestore

import (
	"errors"
	"sync"

	"github.com/duobft/duobft/internal/protocol/storage"
)

// ErrClosed is what a snapshot returns once its store has closed.
var ErrClosed = errors.New("the store is closed")

// snapshotSet lets a store close while other goroutines hold its snapshots. It waits only for the
// calls that are under way, so a slow reader cannot hold it up.
type snapshotSet struct {
	// inUse is held for reading during each call to a snapshot. close takes it and never gives it
	// back, so TryRLock fails from then on.
	inUse     sync.RWMutex
	closeOnce sync.Once
	open      sync.Map // the set of those not yet released
}

func (set *snapshotSet) close() {
	set.closeOnce.Do(set.inUse.Lock)
	for open := range set.open.Range {
		open.(*snapshot).release()
	}
}

// snapshot reads with Pebble's Get. An iterator like stateLookup's would save a microsecond or two,
// and would keep memtables alive for as long as a reader likes.
type snapshot struct {
	reader reader
	set    *snapshotSet
}

// Snapshot implements storage.Store. The result is safe for concurrent use.
func (s *Store) Snapshot() storage.Snapshot {
	taken := &snapshot{reader{s.db.NewSnapshot(), s}, &s.snapshots}
	s.snapshots.open.Store(taken, nil)
	return taken
}

func (s *snapshot) Get(key []byte) ([]byte, bool, error) {
	if !s.set.inUse.TryRLock() {
		return nil, false, ErrClosed
	}
	defer s.set.inUse.RUnlock()
	return s.reader.Get(key)
}

func (s *snapshot) Scan(start, end []byte, visit func(key, value []byte) bool) error {
	if !s.set.inUse.TryRLock() {
		return ErrClosed
	}
	defer s.set.inUse.RUnlock()
	return s.reader.Scan(start, end, visit)
}

func (s *snapshot) Release() {
	if s.set.inUse.TryRLock() {
		defer s.set.inUse.RUnlock()
		s.release()
	}
}

func (s *snapshot) release() {
	if _, open := s.set.open.LoadAndDelete(s); open {
		_ = s.reader.source.Close() // closing a snapshot cannot fail
	}
}
