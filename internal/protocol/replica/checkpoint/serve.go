package checkpoint

import (
	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/replica/peers"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Server sends chunks of the Tracker's snapshots to the members and observers that ask for them.
type Server struct {
	env         *env.Env
	peers       *peers.Table
	checkpoints *Tracker
	// pending holds each peer's request that is waiting for its allowance, or nil.
	pending []*wire.FetchChunk
}

// NewServer returns a Server with no requests.
func NewServer(e *env.Env, table *peers.Table, checkpoints *Tracker) *Server {
	return &Server{env: e, peers: table, checkpoints: checkpoints, pending: make([]*wire.FetchChunk, table.Len()+peers.MaxObservers)}
}

// Forget drops the request of an observer that has gone.
func (s *Server) Forget(observer int) { s.pending[observer] = nil }

// OnFetch answers a member's request, or keeps it until the member's allowance is renewed.
func (s *Server) OnFetch(from int, m *wire.FetchChunk) {
	s.pending[from] = nil
	if !s.peers.Afford(from, s.env.ChunkBytes) {
		s.pending[from] = m
		return
	}
	snapshot := s.checkpoints.snapshotAt(m.Slot)
	s.env.Send(from, ReadChunk(s.env, snapshot, m))
	if snapshot != nil {
		s.peers.Charge(from, snapshot.TakePassed())
	}
}

// Heartbeat answers the requests that were waiting.
func (s *Server) Heartbeat() {
	for from, m := range s.pending {
		if m != nil {
			s.OnFetch(from, m)
		}
	}
}

// ReadChunk makes the answer to a request. If snapshot is nil, the answer says that it is missing.
func ReadChunk(e *env.Env, snapshot *state.Snapshot, m *wire.FetchChunk) *wire.Chunk {
	chunk := &wire.Chunk{Slot: m.Slot, From: m.From, Missing: true}
	if snapshot != nil {
		var err error
		chunk.Entries, chunk.Last, err = snapshot.Chunk(m.From, e.ChunkBytes)
		chunk.Missing = e.Fail(err)
	}
	return chunk
}
