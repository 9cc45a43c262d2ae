// Package observers is a member's side of the observers that follow it.
//
// An observer connects as a client, and the Server gives it an index among the peers. It is then sent
// statuses, stable checkpoints and proofs of finality, and it fetches blocks and snapshots as a member does.
// Start reading at Server.Admit.
package observers

import (
	"math"
	"time"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica/chains"
	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/replica/peers"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	// keyObservers leaves room for the observers of other keys.
	keyObservers = peers.MaxObservers / 2
	// proofSpacing is the average time between two proofs, however many observers there are. Each then
	// gets fewer, and a proof covers all the blocks before it.
	proofSpacing = 250 * time.Microsecond
)

// Server holds the observers that are attached to one member.
type Server struct {
	env    *env.Env
	peers  *peers.Table
	chains *chains.Set
	forget func(observer int)

	indexes map[wire.Route]int
	// byKey counts the observers of each key that may have some.
	byKey map[crypt.PublicKey]int
	// proved is the height of the last proof that was sent on each chain. No more leave before nextProof.
	proved    []uint64
	nextProof time.Duration
	// ended says that the configuration's last blocks have been sent.
	ended bool
}

// NewServer returns a Server with no observers. It calls forget with the index of each that leaves.
func NewServer(e *env.Env, table *peers.Table, chains *chains.Set, forget func(observer int)) *Server {
	s := &Server{
		env: e, peers: table, chains: chains, forget: forget,
		indexes: map[wire.Route]int{}, byKey: map[crypt.PublicKey]int{}, proved: make([]uint64, e.Config.Chains),
	}
	for _, client := range e.Config.Clients {
		if client.Observer && e.Config.HasQueries() {
			s.byKey[client.Key] = 0
		}
	}
	return s
}

// Len counts the observers.
func (s *Server) Len() int { return len(s.indexes) }

// Admit returns the index of a connection's observer, if the administrators allow it and there is room.
func (s *Server) Admit(route wire.Route) (index int, ok bool) {
	if index, ok = s.indexes[route]; ok {
		return index, true
	}
	if count, allowed := s.byKey[route.Client]; !allowed || count >= keyObservers {
		return 0, false
	}
	if index, ok = s.peers.AddObserver(); ok {
		s.indexes[route] = index
		s.byKey[route.Client]++
		s.env.OpenTunnel(index, route)
	}
	return index, ok
}

// Detach forgets the observer of a connection that has closed.
func (s *Server) Detach(route wire.Route) {
	if index, ok := s.indexes[route]; ok {
		delete(s.indexes, route)
		s.byKey[route.Client]--
		s.peers.RemoveObserver(index)
		s.env.CloseTunnel(index)
		s.forget(index)
	}
}

// SendProofs sends the proofs that are new. Once the configuration is ending it sends its last blocks
// instead, as the members delete them when they move on, and will not wait for an observer to ask.
func (s *Server) SendProofs(ending bool) {
	if ending && !s.ended {
		s.ended = true
		s.sendLastBlocks()
	}
	if s.env.Now() < s.NextTick() {
		return
	}
	s.nextProof = s.env.Now()
	for _, c := range s.chains.All() {
		if c.ProvenHeight() > s.proved[c.Index] {
			s.proved[c.Index] = c.ProvenHeight()
			for observer := range s.peers.Observers() {
				c.SendProof(observer)
				s.nextProof += proofSpacing
			}
		}
	}
}

// NextTick is when SendProofs next has something to do.
func (s *Server) NextTick() time.Duration {
	for i := 0; i < len(s.proved) && len(s.indexes) > 0 && !s.ended; i++ {
		if s.chains.Get(i).ProvenHeight() > s.proved[i] {
			return s.nextProof
		}
	}
	return math.MaxInt64
}

func (s *Server) sendLastBlocks() {
	for observer := range s.peers.Observers() {
		status := s.peers.Recent(observer, 1)
		for i := 0; status != nil && !status.NeedsSnapshot && i < s.chains.Len(); i++ {
			s.chains.Get(i).SendBlocks(observer, s.chains.HeightUpTo(status.Executed, i))
		}
	}
}

// Heartbeat makes up for lost proofs.
func (s *Server) Heartbeat() {
	for observer := range s.peers.Observers() {
		status := s.peers.Recent(observer, 1)
		for i := 0; status != nil && !s.ended && i < min(len(status.Chains), s.chains.Len()); i++ {
			if c := s.chains.Get(i); status.Chains[i].FinalHeight < c.ProvenHeight() {
				c.SendProof(observer)
			}
		}
	}
}
