package reads

import (
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/replica/attest"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// maxViews bounds the recent final states that are kept for queries.
const maxViews = 256

// queries is the part of a Server that answers wire.Query.
type queries struct {
	// waiting holds the queries whose state has yet to come.
	waiting []*query
	// views holds final state at each recent slot, so that a client whose replies differ can have its
	// queries run at one slot everywhere. They are taken only while queries keep coming.
	views     []keptView
	lastQuery time.Duration
}

type keptView struct {
	*state.View
	takenAt time.Duration
}

type query struct {
	*wire.Query
	account *account
	bytes   int
	arrived time.Duration
	// position has only its nonce if the query names a slot.
	position wire.Position
}

// OnQuery takes a query from a connection. It drops one that there is no room for.
func (s *Server) OnQuery(connection wire.Route, m *wire.Query) {
	if !s.env.Config.HasQueries() || !s.clients.Carries(connection, m.Route) || len(m.Bodies) == 0 {
		return
	}
	q := &query{Query: m, account: s.accountOf(m.Route.Client), bytes: messageBytes, arrived: s.env.Now(), position: wire.Position{Nonce: m.Probe.Nonce}}
	for _, body := range m.Bodies {
		q.bytes += len(body) + 32
	}
	if !s.hold(q.account, q.bytes) {
		return
	}
	s.lastQuery = s.env.Now()
	s.keepView()
	if m.Slot > 0 {
		s.waiting = append(s.waiting, q)
		return
	}
	s.position(attest.Reader{Client: m.Route.Client}, m.Probe, func(p *wire.Position) {
		q.position = *p
		s.waiting = append(s.waiting, q)
	})
}

// OnFinalBlock notes each final state as it passes. Replicas that stood at one position then
// answer from the same state, however many blocks each makes final in one step.
func (s *Server) OnFinalBlock() {
	s.keepView()
	s.scheduleQueries()
}

func (s *Server) queriedLately() bool {
	return s.lastQuery > 0 && s.env.Now()-s.lastQuery < s.env.ViewTimeout
}

func (s *Server) keepView() {
	if !s.queriedLately() || s.Diverged() || s.keptView(s.env.State.Slot()) != nil {
		return
	}
	if len(s.views) == maxViews {
		s.dropViews(1)
	}
	s.views = append(s.views, keptView{s.env.State.View(0), s.env.Now()})
}

func (s *Server) keptView(slot uint64) *state.View {
	for _, view := range slices.Backward(s.views) {
		if view.Slot() == slot {
			return view.View
		}
	}
	return nil
}

// DropViews releases the kept states, because final state is being replaced or closed.
func (s *Server) DropViews() { s.dropViews(len(s.views)) }

func (s *Server) dropViews(oldest int) {
	for _, view := range s.views[:oldest] {
		view.Release()
	}
	s.views = slices.Delete(s.views, 0, oldest)
}

func (s *Server) scheduleQueries() {
	if len(s.waiting) == 0 {
		return
	}
	final, hybrid, places := s.committed(wire.Final), s.committed(wire.Hybrid), s.places()
	s.waiting = slices.DeleteFunc(s.waiting, func(q *query) bool {
		now := &final
		if q.Level == wire.Hybrid {
			now = &hybrid
		}
		slot := now.slot
		switch {
		case s.Diverged() || s.farBehind(now.tips, q.position.Chains):
			s.reply(q, new(wire.QueryReply)) // its position may still help the client
			return true
		case q.Slot > slot || !covers(now.tips, q.position.Chains):
			return false
		case q.Slot > 0:
			slot = q.Slot
		case covers(now.tips, places):
			q.position.Chains = places // a later position is as good, and may confirm a peer's empty block
		}
		s.schedule(q.account, func() int { return s.run(q, slot) })
		return true
	})
}

// committedState is how far the state has come at one level.
type committedState struct {
	slot uint64
	tips []wire.Ref
}

func (s *Server) committed(level wire.Level) committedState {
	depth := s.Executor.Depth(level)
	return committedState{s.env.State.Slot() + uint64(depth), s.env.State.Tips(depth)}
}

// covers reports whether a state has all the commands up to this replica's own position.
func covers(tips []wire.Ref, position []wire.Place) bool {
	for chain, place := range position {
		if place.Busy.Above(tips[chain]) {
			return false
		}
	}
	return true
}

// farBehind reports whether the replica is catching up, so that a client should not wait for it.
func (s *Server) farBehind(tips []wire.Ref, position []wire.Place) bool {
	for chain, place := range position {
		if place.Busy.Height > tips[chain].Height+s.Chains.MaxLead() {
			return true
		}
	}
	return false
}

// run answers a query from the state at a slot, and returns the work that it did.
func (s *Server) run(q *query, slot uint64) (work int) {
	reply := new(wire.QueryReply)
	defer s.reply(q, reply)
	final, view := s.env.State.Slot(), s.keptView(slot)
	if view == nil && slot >= final && slot-final <= uint64(s.Executor.Depth(q.Level)) && !s.Diverged() {
		view = s.env.State.View(int(slot - final))
		defer view.Release()
		work = s.env.State.LayerBytes() // the view may have had to copy them
	}
	// Once a configuration has ended, the next may have committed anything.
	if view == nil || view.Ended() {
		return work
	}
	results, queryWork, err := view.Queries(s.env.State.ClientName(q.Route.Client), q.Bodies)
	if !s.env.Fail(err) {
		reply.Slot, reply.Tips, reply.Results = slot, view.Tips(), results
	}
	return work + queryWork
}

func (s *Server) reply(q *query, reply *wire.QueryReply) {
	reply.Nonce, reply.Position = q.Route.Nonce, q.position
	s.clients.Send(q.Route, reply)
	s.free(q.account, q.bytes)
}

func (s *Server) expireQueries() {
	old := func(since time.Duration) bool { return s.env.Now()-since >= s.env.ViewTimeout }
	s.waiting = slices.DeleteFunc(s.waiting, func(q *query) bool {
		if old(q.arrived) {
			s.reply(q, new(wire.QueryReply))
		}
		return old(q.arrived)
	})
	// A state is needed for a while after the next has replaced it.
	for len(s.views) > 1 && old(s.views[1].takenAt) || len(s.views) > 0 && !s.queriedLately() {
		s.dropViews(1)
	}
}
