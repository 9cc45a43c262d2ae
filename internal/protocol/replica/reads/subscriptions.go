package reads

import (
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/wire"
)

// subscriptionLife is how long a subscription waits for an event. Clients repeat theirs well within it.
const subscriptionLife = 10 * time.Second

// subscriptions is the part of a Server that answers wire.Subscribe. Each is answered once, so a
// subscriber gets no more than it asks for, and a slow one costs nothing.
type subscriptions struct {
	byID map[subscriptionID]*subscription
	// parked holds those whose event has yet to come, as far as was known at checkedSlot.
	// changed says that some have come since.
	parked      []*subscription
	checkedSlot uint64
	changed     bool
}

type subscriptionID struct {
	route wire.Route
	id    uint64
	own   bool
}

type subscription struct {
	subscriptionID
	account *account
	from    uint64
	renewed time.Duration
}

// OnSubscribe takes a subscription from a connection. It drops one that there is no room for.
func (s *Server) OnSubscribe(connection wire.Route, m *wire.Subscribe) {
	if s.clients.Carries(connection, m.Route) {
		s.subscribe(subscriptionID{m.Route, m.ID, false}, s.accountOf(m.Route.Client), m.From)
	}
}

// OnOwnSubscribe takes a subscription from the node's own client.
func (s *Server) OnOwnSubscribe(m *wire.Subscribe) {
	s.subscribe(subscriptionID{m.Route, m.ID, true}, s.own, m.From)
}

func (s *Server) subscribe(id subscriptionID, a *account, from uint64) {
	sub := s.byID[id]
	if sub == nil {
		if !s.env.Config.HasQueries() || !s.hold(a, messageBytes) {
			return
		}
		sub = &subscription{subscriptionID: id, account: a}
		s.byID[id], s.parked = sub, append(s.parked, sub)
	}
	sub.from, sub.renewed, s.changed = from, s.env.Now(), true
}

func (s *Server) scheduleSubscriptions() {
	if len(s.parked) == 0 || s.Diverged() || !s.changed && s.checkedSlot == s.env.State.Slot() {
		return
	}
	s.checkedSlot, s.changed = s.env.State.Slot(), false
	_, next, err := s.env.State.KeptEvents()
	s.env.Fail(err)
	s.parked = slices.DeleteFunc(s.parked, func(sub *subscription) bool {
		if sub.from < next {
			s.schedule(sub.account, func() int { return s.sendEvents(sub) })
		}
		return sub.from < next
	})
}

// sendEvents answers a subscription, and returns the work that it did.
func (s *Server) sendEvents(sub *subscription) (work int) {
	m := &wire.Events{Nonce: sub.route.Nonce, ID: sub.id, From: sub.from}
	oldest, next, err := s.env.State.KeptEvents()
	switch {
	case s.Diverged() || sub.from >= next: // one of these has changed while it waited for its turn
		s.parked, s.changed = append(s.parked, sub), true
		return 0
	case sub.from < oldest:
		m.Oldest = oldest
	default:
		m.Events, work, err = s.env.State.Events(sub.from)
	}
	s.env.Fail(err)
	s.unsubscribe(sub)
	if sub.own {
		s.env.AnswerOwn(m)
	} else {
		s.clients.Send(sub.route, m)
	}
	return work
}

func (s *Server) unsubscribe(sub *subscription) {
	delete(s.byID, sub.subscriptionID)
	s.free(sub.account, messageBytes)
}

func (s *Server) expireSubscriptions() {
	s.changed = true // a snapshot may have replaced the state at the same slot
	s.parked = slices.DeleteFunc(s.parked, func(sub *subscription) bool {
		lapsed := s.env.Now()-sub.renewed >= subscriptionLife
		if lapsed {
			s.unsubscribe(sub)
		}
		return lapsed
	})
}
