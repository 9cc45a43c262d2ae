package sim

import "github.com/duobft/duobft/internal/protocol/storage"

// snapshot checks what the store in memory would forgive, and a real one would not.
type snapshot struct {
	storage.Snapshot
	h *host
	// open is the count of the core that took it.
	open     *int
	released bool
}

// countingStore is a core's view of its disk. It counts the snapshots that the core has not released.
type countingStore struct {
	*disk
	h    *host
	open *int
}

func (s countingStore) Snapshot() storage.Snapshot {
	*s.open++
	return &snapshot{Snapshot: s.disk.Snapshot(), h: s.h, open: s.open}
}

func (s *snapshot) use() {
	if s.released {
		s.h.c.fail("snapshots", "%s uses a snapshot of its store that it has released", s.h.name)
	}
}

func (s *snapshot) Get(key []byte) ([]byte, bool, error) {
	s.use()
	return s.Snapshot.Get(key)
}

func (s *snapshot) Scan(start, end []byte, visit func(key, value []byte) bool) error {
	s.use()
	return s.Snapshot.Scan(start, end, visit)
}

func (s *snapshot) Release() {
	s.use()
	s.released = true
	*s.open--
}

// checkSnapshotsReleased is called once a core has been closed. The views in held outputs are the host's to release.
func (h *host) checkSnapshotsReleased() {
	for i := range h.held {
		for _, readable := range h.held[i].Reads {
			if readable.View != nil {
				readable.View.Release()
			}
		}
		if view := h.held[i].view; view != nil {
			view.Release()
		}
	}
	if *h.snapshots != 0 {
		h.c.fail("snapshots", "%s has closed its core, and %d snapshots of its store are not released", h.name, *h.snapshots)
	}
}
