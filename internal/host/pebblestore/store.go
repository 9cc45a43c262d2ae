// Package pebblestore keeps a replica's store on disk, in Pebble. [Open] returns a [Store], which
// implements storage.Store. Start reading at [Store.Apply] and [Store.Sync].
//
// A replica that has forgotten a vote must not vote again. So the package adds three things to
// Pebble. It refuses a store that is missing or belongs to another replica (open.go). It notices
// lost writes (batchcount.go). And it reports a failing disk to its owner, where Pebble would end
// the process (failure.go).
package pebblestore

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/duobft/duobft/internal/protocol/storage"
)

// Store implements storage.Store. It is safe for concurrent use.
//
// Once Failed is closed, calls that are under way may never return. Use Await
// to wait for a goroutine that uses the store.
type Store struct {
	reader
	dir string
	// observer says that the store holds no votes, so that it may be lost and made again.
	observer bool
	log      *slog.Logger
	db       *pebble.DB
	lock     *pebble.Lock

	batches batchCounter
	lookup  stateLookup

	snapshots snapshotSet

	failOnce sync.Once
	failed   chan struct{}
	failure  error
}

// Apply implements storage.Store. The batch is durable only after Sync.
func (s *Store) Apply(batch *storage.Batch) error {
	if err := s.Err(); err != nil || len(batch.Ops) == 0 {
		return err
	}
	b := s.db.NewBatch()
	defer func() { _ = b.Close() }()
	for _, op := range batch.Ops {
		var err error
		switch {
		case op.Kind == storage.Set:
			err = b.Set(op.Key, op.Value, nil)
		case op.Kind == storage.Delete:
			err = b.Delete(op.Key, nil)
		case bytes.Compare(op.Key, op.Value) < 0:
			err = b.DeleteRange(op.Key, op.Value, nil)
		}
		if err != nil {
			return s.fail(err)
		}
	}
	err := s.batches.commit(b)
	return s.fail(cmp.Or(err, s.lookup.expire()))
}

// Sync makes durable every batch whose Apply has returned. It does not hold up Apply.
func (s *Store) Sync() error {
	if err := s.Err(); err != nil {
		return err
	}
	applied := s.batches.applied.Load()
	if err := s.db.LogData(nil, pebble.Sync); err != nil {
		return s.fail(err)
	}
	return s.fail(s.batches.record(applied))
}

// Close syncs and closes the store. Its snapshots are released, and reading one then fails with
// ErrClosed. A store that has failed stays locked until the process ends, as Pebble cannot then be
// stopped.
func (s *Store) Close() error {
	return s.Await(func() error {
		s.snapshots.close()
		err := errors.Join(s.lookup.expire(), s.db.Close())
		if err == nil {
			err = s.batches.close()
		}
		if err = errors.Join(err, s.lock.Close()); err != nil {
			return fmt.Errorf("closing the store in %s: %w", s.dir, err)
		}
		return nil
	})
}

type reader struct {
	source pebble.Reader
	store  *Store
}

func (r reader) Get(key []byte) ([]byte, bool, error) {
	value, closer, err := r.source.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, false, nil
	}
	if err != nil {
		return nil, false, r.store.fail(err)
	}
	value = append(make([]byte, 0, len(value)), value...)
	return value, true, closer.Close()
}

func (r reader) Scan(start, end []byte, visit func(key, value []byte) bool) (err error) {
	if bytes.Compare(start, end) >= 0 {
		return nil
	}
	entries, err := r.source.NewIter(&pebble.IterOptions{LowerBound: start, UpperBound: end})
	if err != nil {
		return r.store.fail(err)
	}
	// Deferred, because visit may run an application that panics.
	defer func() { err = r.store.fail(errors.Join(err, entries.Close())) }()
	for ok := entries.First(); ok; ok = entries.Next() {
		value, err := entries.ValueAndErr()
		if err != nil || !visit(entries.Key(), value) {
			return err
		}
	}
	return nil
}
