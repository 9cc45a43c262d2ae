package node

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/storage/memstore"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// readRig plays the loop and the outbox for a node's own reads. Its views are of an empty state.
type readRig struct {
	*reads
	t       *testing.T
	state   *state.State
	store   *countingStore
	tickets uint64
}

// countingStore counts the snapshots that are held.
type countingStore struct {
	storage.Store
	held atomic.Int64
}

type countedSnapshot struct {
	storage.Snapshot
	held *atomic.Int64
}

func (s *countingStore) Snapshot() storage.Snapshot {
	s.held.Add(1)
	return countedSnapshot{s.Store.Snapshot(), &s.held}
}

func (s countedSnapshot) Release() { s.held.Add(-1) }

func newReadRig(t *testing.T) *readRig {
	r := &readRig{reads: newReads(t.Context()), t: t, store: &countingStore{Store: memstore.New()}}
	var err error
	r.state, err = state.Open(r.store, &cluster.Config{Settings: cluster.Settings{Chains: 1, Sessions: 1}}, count, slog.New(slog.DiscardHandler))
	must(t, err)
	return r
}

func (r *readRig) BeginRead(wire.Level) uint64 { r.tickets++; return r.tickets }
func (r *readRig) View(wire.Level) *state.View { return r.state.View(0) }

// read starts a read, which holds its view until its outcome is taken.
func (r *readRig) read(ctx context.Context, kind readKind) (outcome chan error) {
	outcome = make(chan error)
	go func() {
		if err := r.view(ctx, kind, func(*state.View) error { outcome <- nil; return nil }); err != nil {
			outcome <- err
		}
	}()
	synctest.Wait()
	return outcome
}

func (r *readRig) cover(through uint64) []func() {
	return r.decide(r, []replica.Readable{{Level: wire.Final, Through: through, View: r.state.View(0)}})
}

func (r *readRig) wantWaiting(outcomes ...chan error) {
	r.t.Helper()
	synctest.Wait()
	for _, outcome := range outcomes {
		select {
		case err := <-outcome:
			r.t.Fatalf("a read ended too early, with %v", err)
		default:
		}
	}
}

func (r *readRig) wantHeld(views int64) {
	r.t.Helper()
	if synctest.Wait(); r.store.held.Load() != views {
		r.t.Fatalf("%d views are held, want %d", r.store.held.Load(), views)
	}
}

var finalRead = readKind{level: wire.Final}

func TestReadsShareOnlyATicketThatCameAfterThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReadRig(t)
		ctx, abandon := context.WithCancel(t.Context())
		first, second, abandoned := r.read(t.Context(), finalRead), r.read(t.Context(), finalRead), r.read(ctx, finalRead)
		r.begin(r)
		late, stale := r.read(t.Context(), finalRead), r.read(t.Context(), readKind{wire.Final, true})
		r.begin(r)
		if abandon(); !errors.Is(<-abandoned, context.Canceled) || r.tickets != 2 {
			t.Fatalf("%d tickets were taken", r.tickets)
		}
		calls := r.cover(1)
		r.wantWaiting(first, second, late, stale) // for the sync
		for _, call := range calls {
			call()
		}
		must(t, errors.Join(<-first, <-stale))
		r.wantHeld(1)
		must(t, <-second)
		r.wantHeld(0)
		r.wantWaiting(late)
		r.decide(r, []replica.Readable{{Level: wire.Final, Through: 2}})[0]()
		if err := <-late; !errors.Is(err, clientcore.ErrUseLog) {
			t.Fatalf("got %v", err)
		}
	})
}

func TestReadsBeginAgainOnTheNextCore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReadRig(t)
		outcome := r.read(t.Context(), finalRead)
		r.begin(r)
		r.cover(1) // the epoch ends before the outbox gets to this
		r.resume(nil)
		r.wantHeld(0)
		r.begin(r)
		r.cover(1)[0]()
		r.wantWaiting(outcome)
		r.cover(2)[0]()
		must(t, <-outcome)

		outcome = r.read(t.Context(), finalRead)
		r.begin(r)
		r.refuse(clientcore.ErrNotMember)
		if err := <-outcome; !errors.Is(err, clientcore.ErrNotMember) {
			t.Fatalf("got %v", err)
		}
		r.wantHeld(0)
	})
}

func TestReadsAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReadRig(t)
		r.room = make(chan struct{}, 1)
		ctx, abandon := context.WithCancel(t.Context())
		first, second := r.read(ctx, finalRead), r.read(t.Context(), finalRead)
		r.begin(r)
		abandon()
		wantReason(t, <-first, "canceled")
		if synctest.Wait(); len(r.begun) != 0 || len(r.waiting) != 1 {
			t.Fatalf("%d batches have begun, and %d wait", len(r.begun), len(r.waiting))
		}
		r.begin(r)
		r.cover(2)[0]()
		must(t, <-second)
	})
}
