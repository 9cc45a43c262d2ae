package pebblestore

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"strings"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
)

// Why a store may not open.
var (
	ErrInUse   = errors.New("the store is in use")
	ErrForeign = errors.New("the store is not this replica's")
	ErrNewer   = errors.New("the store has a newer format")
	ErrMissing = errors.New("the store is missing")
	ErrDamaged = errors.New("the store is damaged")
)

const (
	// memoryBudget is the block cache, from which Pebble takes the memtables.
	memoryBudget = 96 << 20
	memTableSize = 16 << 20
)

// Observer stands for a replica's id in the store of an observer. That store holds no votes, so it
// needs no marker: it is made whenever it is missing.
const Observer = -1

// Options say where a store is, and whose.
type Options struct {
	Dir     string
	Cluster crypt.Digest
	// Replica is the stable id, which stays when members leave, or Observer.
	Replica int
	// Rules, if set, are those in force. See [Store.Stamp].
	Rules cluster.Rules
	// Marker names a file in Dir that permits a new store, and is then removed.
	Marker string
	Log    *slog.Logger
	// FS, if set, replaces the operating system's file system.
	FS vfs.FS
}

// Open locks and opens a replica's store.
func Open(o Options) (*Store, error) {
	if o.FS == nil {
		o.FS = vfs.Default
	}
	s := &Store{dir: o.Dir, observer: o.Replica == Observer, log: cmp.Or(o.Log, slog.Default()), failed: make(chan struct{})}
	if err := s.Await(func() error { return s.open(o) }); err != nil {
		return nil, err
	}
	if err := s.Await(func() error { return s.Stamp(o.Rules) }); err != nil {
		_ = s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Store) open(o Options) (err error) {
	if s.lock, err = pebble.LockDirectory(o.Dir, o.FS); err != nil {
		return s.explainLock(err)
	}
	defer func() {
		if err == nil || s.Err() != nil {
			return
		}
		if s.db != nil {
			_ = s.db.Close()
		}
		_ = s.lock.Close()
	}()

	marker := o.FS.PathJoin(o.Dir, o.Marker)
	info, err := o.FS.Stat(marker)
	marked := err == nil && !info.IsDir()
	isNew := marked || s.observer
	if err = s.inspect(o); err != nil && (!isNew || !errors.Is(err, ErrMissing)) {
		return err
	}
	options := s.pebbleOptions(o.FS)
	options.ErrorIfNotExists = !isNew
	if s.db, err = pebble.Open(o.Dir, options); err != nil {
		return s.explainOpen(err)
	}
	s.reader = reader{s.db, s}

	_, stamped, err := s.Get(stampKey)
	switch {
	case err != nil || stamped:
	case isNew:
		err = s.db.Set(stampKey, newStamp(o), pebble.Sync)
	default:
		err = s.missing()
	}
	if err != nil {
		return err
	}
	if err = s.batches.open(o.FS, o.Dir); err == nil && marked {
		err = removeDurably(o.FS, o.Dir, marker)
	}
	if err != nil {
		return s.explain(err)
	}
	return nil
}

// inspect checks the store without writing to it. A store that is refused then stays as it was, and
// opens again once a missing file is put back.
func (s *Store) inspect(o Options) error {
	options := s.pebbleOptions(o.FS)
	options.ReadOnly = true
	db, err := pebble.Open(o.Dir, options)
	if err != nil {
		return s.explainOpen(err)
	}
	s.reader = reader{db, s}
	stamp, stamped, err := s.Get(stampKey)
	if stamped && err == nil {
		err = checkStamp(stamp, o)
	}
	if err == nil {
		err = s.checkBatchCount(o.FS)
	}
	return errors.Join(err, db.Close())
}

func (s *Store) pebbleOptions(files vfs.FS) *pebble.Options {
	o := &pebble.Options{
		// In this format, Pebble can tell a damaged log from a torn last write. The version is fixed here,
		// so that a new release of Pebble does not upgrade stores by itself.
		FormatMajorVersion: pebble.FormatValueSeparation,
		FS:                 haltingFS{bufferedFS{files}, s},
		Merger:             adder,
		Lock:               s.lock,
		Logger:             logger{s},
		EventListener:      s.listener(),

		CacheSize:                   memoryBudget,
		MemTableSize:                memTableSize,
		MemTableStopWritesThreshold: 3,
		L0StopWritesThreshold:       24,
		BytesPerSync:                4 << 20,
		LBaseMaxBytes:               256 << 20,
	}
	o.TargetFileSizes[0] = 8 << 20
	// Values go to files of their own, so that compactions move only keys.
	o.Experimental.ValueSeparationPolicy = func() pebble.ValueSeparationPolicy {
		return pebble.ValueSeparationPolicy{
			Enabled: true, MinimumSize: 256, MaxBlobReferenceDepth: 10, RewriteMinimumAge: 10 * time.Second, TargetGarbageRatio: 0.3,
		}
	}
	for i := range o.Levels {
		o.Levels[i].Compression = func() *sstable.CompressionProfile { return sstable.NoCompression }
		o.Levels[i].FilterPolicy = bloom.FilterPolicy(10)
	}
	return o
}

func removeDurably(files vfs.FS, dir, path string) error {
	if err := files.Remove(path); err != nil {
		return err
	}
	return syncDir(files, dir)
}

func syncDir(files vfs.FS, dir string) error {
	d, err := files.OpenDir(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

// owner is the word for the store's owner in an error.
func (s *Store) owner() string {
	if s.observer {
		return "observer"
	}
	return "replica"
}

func (s *Store) missing() error {
	return fmt.Errorf("%w from %s, and a replica that has forgotten its votes must not vote again; "+
		"if the data was moved or its disk is not mounted, put it back; if it is lost, leave this replica stopped, and have the administrators replace it", ErrMissing, s.dir)
}

func (s *Store) explainLock(err error) error {
	var notOpened *fs.PathError
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return s.missing()
	case errors.As(err, &notOpened):
		return fmt.Errorf("cannot write to the store in %s: %w; check its owner and permissions", s.dir, err)
	}
	return fmt.Errorf("%w: %s is locked (%w); stop the %s that is running there", ErrInUse, s.dir, err, s.owner())
}

func (s *Store) explainOpen(err error) error {
	switch {
	case errors.Is(err, pebble.ErrDBDoesNotExist):
		return s.missing()
	case strings.Contains(err.Error(), "unknown format major version"): // Pebble has no error value for it
		return fmt.Errorf("%w: %w; run the newer release that wrote it", ErrNewer, err)
	case errors.Is(err, fs.ErrNotExist) || !errors.As(err, new(syscall.Errno)):
		return s.damaged(err) // the disk works, and what is on it makes no sense
	}
	return s.explain(err)
}
