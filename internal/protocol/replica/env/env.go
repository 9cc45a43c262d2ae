// Package env holds the little that all parts of a replica share: who the replica is,
// the time, the store, the output that is being collected, and the first fatal error.
//
// Env is the only type with behaviour. Output and Event are what leaves a replica.
package env

import (
	"fmt"
	"log/slog"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/consensus"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// HeartbeatsPerTimeout is the number of heartbeats in one view timeout.
const HeartbeatsPerTimeout = 8

// Setup is the part of an Env that is fixed when the replica is made.
// Package replica describes the fields in its Options.
type Setup struct {
	Config      *cluster.Config
	ID          int
	Identity    crypt.Signer
	Verifier    crypt.Verifier
	Store       storage.Store
	State       *state.State
	Log         *slog.Logger
	Observer    func(Event)
	ViewTimeout time.Duration
	ChunkBytes  int
	Secret      crypt.Digest
}

// Env is the surroundings of a replica's parts. It knows none of them.
type Env struct {
	Setup
	// Batch collects writes until Write applies them together.
	Batch storage.Batch

	// tunnels has the connection of each observer, by its index among the peers.
	tunnels map[int]wire.Route

	now        time.Duration
	heartbeats uint64
	out        Output
	err        error
}

// New returns an Env whose time is just above zero, so that zero can mean "never".
func New(setup Setup) *Env { return &Env{Setup: setup, now: 1, tunnels: map[int]wire.Route{}} }

// Observing reports whether this replica is an observer, which signs nothing.
func (e *Env) Observing() bool { return e.ID == consensus.Passive }

// Now is how long the replica has been running.
func (e *Env) Now() time.Duration { return e.now }

// Elapse moves the time forward.
func (e *Env) Elapse(d time.Duration) { e.now += d }

// HeartbeatInterval is the time between two heartbeats.
func (e *Env) HeartbeatInterval() time.Duration { return e.ViewTimeout / HeartbeatsPerTimeout }

// CountHeartbeat records that a heartbeat has begun.
func (e *Env) CountHeartbeat() { e.heartbeats++ }

// Every is true during one heartbeat out of every n.
func (e *Env) Every(n uint64) bool { return e.heartbeats%n == 0 }

// ChainOf is the index of the chain that orders a request.
func (e *Env) ChainOf(request *wire.Request) int { return int(request.Chain) % e.Config.Chains }

// Fail stops the replica if err is not nil, and reports whether that was so.
// Only the first error is kept.
func (e *Env) Fail(err error) bool {
	if e.err == nil {
		e.err = err
	}
	return err != nil
}

// Err is the error that stopped the replica, or nil.
func (e *Env) Err() error { return e.err }

// Write applies Batch and empties it. A replica that has failed writes nothing,
// because it may have acted on a failed read.
func (e *Env) Write() {
	if e.err == nil && len(e.Batch.Ops) > 0 {
		if err := e.Store.Apply(&e.Batch); err != nil {
			e.Fail(fmt.Errorf("writing to the store: %w", err))
		}
	}
	e.Batch.Reset()
}

// Load reads and decodes a record. It returns nil if there is none.
// If the record cannot be read, it stops the replica and also returns nil.
func Load[T any](e *Env, key []byte, decode func([]byte) (*T, error)) *T {
	data, found, err := e.Store.Get(key)
	var record *T
	if err == nil && found {
		record, err = decode(data)
	}
	if err != nil {
		e.Fail(fmt.Errorf("reading record %q from the store: %w", key[:1], err))
		return nil
	}
	return record
}
