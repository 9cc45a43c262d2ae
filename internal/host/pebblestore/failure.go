package pebblestore

import (
	"fmt"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// When a write fails, Pebble ends the process with an exit or a panic.
// A replica may be one part of a larger program, so the goroutine that meets the
// failure is halted instead, and the store's owner is told.

// Failed is closed when the store can no longer be trusted to read or write.
func (s *Store) Failed() <-chan struct{} { return s.failed }

// Err says why the store has failed, or is nil.
func (s *Store) Err() error {
	select {
	case <-s.failed:
		return s.failure
	default:
		return nil
	}
}

// Await runs work, and returns when it ends or the store fails.
func (s *Store) Await(work func() error) error {
	if err := s.Err(); err != nil {
		return err
	}
	done := make(chan error, 1)
	go func() { done <- work() }()
	select {
	case err := <-done:
		return err
	case <-s.failed:
		return s.failure
	}
}

// fail marks the store as failed, unless err is nil. It returns the first failure.
func (s *Store) fail(err error) error {
	if err == nil {
		return nil
	}
	s.failOnce.Do(func() {
		s.failure = s.explain(err)
		close(s.failed)
	})
	return s.failure
}

func (s *Store) explain(err error) error {
	switch {
	case pebble.IsCorruptionError(err):
		return s.damaged(err)
	case vfs.IsNoSpaceError(err):
		return fmt.Errorf("the disk under %s is full: %w; free some space and start the %s again", s.dir, err, s.owner())
	}
	return fmt.Errorf("the store in %s has failed: %w; check the disk and start the %s again", s.dir, err, s.owner())
}

func (s *Store) damaged(err error) error {
	if s.observer {
		return fmt.Errorf("%w: %s: %w; remove that directory, and the observer fetches the state again", ErrDamaged, s.dir, err)
	}
	return fmt.Errorf("%w: %s: %w; a replica that may have forgotten a vote must not vote again, "+
		"so leave this one stopped, and do not restore an older copy", ErrDamaged, s.dir, err)
}

// halt fails the store and blocks for ever, unless err is nil.
func (s *Store) halt(err error) error {
	if s.fail(err) != nil {
		select {}
	}
	return nil
}

func (s *Store) listener() *pebble.EventListener {
	return &pebble.EventListener{
		BackgroundError: func(err error) { _ = s.halt(err) }, // or Pebble would retry for ever
		DataCorruption:  func(info pebble.DataCorruptionInfo) { _ = s.fail(info.Details) },
		WriteStallBegin: func(info pebble.WriteStallBeginInfo) { s.log.Warn("writes wait for the disk", "reason", info.Reason) },
	}
}

type logger struct{ store *Store }

func (l logger) Infof(format string, args ...any) {
	l.store.log.Debug("pebble", "says", fmt.Sprintf(format, args...))
}

func (l logger) Errorf(format string, args ...any) {
	l.store.log.Error("pebble", "says", fmt.Sprintf(format, args...))
}

func (l logger) Fatalf(format string, args ...any) { _ = l.store.halt(fmt.Errorf(format, args...)) }

// haltingFS keeps the errors of writes from reaching Pebble.
type haltingFS struct {
	vfs.FS
	store *Store
}

func (fs haltingFS) wrap(file vfs.File, err error) (vfs.File, error) {
	return haltingFile{file, fs.store}, fs.store.halt(err)
}

func (fs haltingFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return fs.wrap(fs.FS.Create(name, category))
}

func (fs haltingFS) ReuseForWrite(old, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return fs.wrap(fs.FS.ReuseForWrite(old, name, category))
}

func (fs haltingFS) OpenDir(name string) (vfs.File, error) { return fs.wrap(fs.FS.OpenDir(name)) }

func (fs haltingFS) Unwrap() vfs.FS { return fs.FS }

type haltingFile struct {
	vfs.File
	store *Store
}

func (f haltingFile) Write(data []byte) (int, error) {
	n, err := f.File.Write(data)
	return n, f.store.halt(err)
}

func (f haltingFile) SyncTo(length int64) (bool, error) {
	whole, err := f.File.SyncTo(length)
	return whole, f.store.halt(err)
}

func (f haltingFile) Sync() error     { return f.store.halt(f.File.Sync()) }
func (f haltingFile) SyncData() error { return f.store.halt(f.File.SyncData()) }
func (f haltingFile) Close() error    { return f.store.halt(f.File.Close()) }
