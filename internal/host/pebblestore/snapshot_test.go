package pebblestore

import (
	"errors"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func TestStoreClosesUnderItsReaders(t *testing.T) {
	s := open(t, newDir(t, vfs.NewMem()))
	must(t, set(s, "sa", []byte("1")))
	idle := s.Snapshot()
	var reading, readers sync.WaitGroup
	for range 4 {
		taken := s.Snapshot()
		reading.Add(1)
		readers.Go(func() {
			defer taken.Release()
			var err error
			for begun := sync.OnceFunc(reading.Done); err == nil; begun() {
				var inner error
				err = taken.Scan([]byte("s"), []byte("t"), func(key, _ []byte) bool {
					_, _, inner = taken.Get(key)
					return true
				})
				err = errors.Join(err, inner)
			}
			if !errors.Is(err, ErrClosed) {
				t.Errorf("a reader got %v", err)
			}
		})
	}
	reading.Wait()
	must(t, s.Close())
	readers.Wait()
	if _, _, err := idle.Get([]byte("sa")); !errors.Is(err, ErrClosed) || s.Err() != nil {
		t.Fatalf("got %v, and the store says %v", err, s.Err())
	}
	idle.Release()
}
