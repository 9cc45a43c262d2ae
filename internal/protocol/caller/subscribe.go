package caller

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	// MaxSubscriptions bounds those of one Caller.
	MaxSubscriptions = 4096
	// renewal is how often subscriptions are sent again, because they lapse and may be lost.
	renewal = 2 * time.Second
	// ownNode stands for the client's own node among a subscription's sources.
	ownNode = -1
)

// Batch is what a subscription has for its subscriber.
type Batch struct {
	// Events are those from the position From on.
	From   uint64
	Events []wire.Event
	// Oldest is set if the event at From has been dropped, and is the oldest that is kept.
	Oldest uint64
	// TooOld says that the rules in force have no events.
	TooOld bool
}

// subscriptions is the part of a Caller that follows events.
type subscriptions struct {
	// subscribed is in order of id.
	subscribed       []*subscription
	lastSubscription uint64
	renewAt          time.Duration
}

// subscription takes an event once f+1 members have sent the same one for its position. Positions
// have no gaps, so no member can hide one. A member is asked for more only when all that it sent has
// been used, and the subscriber has taken that. So a slow subscriber holds one message from each.
type subscription struct {
	id uint64
	// agreed holds the events just below next that Poll has yet to return.
	agreed Batch
	next   uint64
	// sources has the own node, and then each member.
	sources []source
	// local says that the own node gave the last events, so that the members are asked only at a renewal.
	local bool
}

type source struct {
	// events are those that it has sent from the subscription's next on.
	events []wire.Event
	// oldest is what it last said that it still has, if that is above next.
	oldest uint64
	asked  bool
}

// Subscribe starts following the final events from a position, which is at least 1.
func (c *Caller) Subscribe(from uint64) (id uint64, ok bool) {
	if len(c.subscribed) >= MaxSubscriptions {
		return 0, false
	}
	c.lastSubscription++
	s := &subscription{id: c.lastSubscription, next: from, agreed: Batch{From: from}, sources: make([]source, 1+len(c.peers)), local: c.Own}
	c.subscribed, c.renewAt = append(c.subscribed, s), min(c.renewAt, c.now+renewal)
	c.askIdle(s)
	return s.id, true
}

// Unsubscribe ends a subscription. The members forget it by themselves.
func (c *Caller) Unsubscribe(id uint64) {
	c.subscribed = slices.DeleteFunc(c.subscribed, func(s *subscription) bool { return s.id == id })
}

// Poll returns what has been agreed since the last call, which may be nothing.
func (c *Caller) Poll(id uint64) Batch {
	s := c.subscription(id)
	if s == nil {
		return Batch{}
	}
	batch := s.agreed
	s.agreed = Batch{From: s.next}
	c.askIdle(s)
	return batch
}

func (c *Caller) subscription(id uint64) *subscription {
	i, found := slices.BinarySearchFunc(c.subscribed, id, func(s *subscription, id uint64) int { return cmp.Compare(s.id, id) })
	if !found {
		return nil
	}
	return c.subscribed[i]
}

func (s *subscription) source(from int) *source { return &s.sources[from-ownNode] }

func (s *subscription) unpolled() bool {
	return len(s.agreed.Events) > 0 || s.agreed.Oldest > 0 || s.agreed.TooOld
}

func (c *Caller) ask(s *subscription, from int) {
	if s.unpolled() || !c.Config.HasQueries() {
		s.source(from).asked = false
		return
	}
	s.source(from).asked = true
	m := &wire.Subscribe{Route: c.ownRoute(), ID: s.id, From: s.next}
	if from != ownNode {
		c.send(from, m)
	} else if c.Own {
		c.out.Own = append(c.out.Own, m)
	}
}

// askIdle asks the sources that have nothing to offer, and owe no answer.
func (c *Caller) askIdle(s *subscription) {
	for from := ownNode; from < len(c.peers) && (from == ownNode || !s.local); from++ {
		if source := s.source(from); !source.asked && len(source.events) == 0 && source.oldest <= s.next {
			c.ask(s, from)
		}
	}
}

func (c *Caller) resubscribe(from int) {
	for _, s := range c.subscribed {
		if from == ownNode || !s.local {
			c.ask(s, from)
		}
	}
}

func (c *Caller) renewSubscriptions() {
	if c.now < c.renewAt {
		return
	}
	if c.renewAt = c.now + renewal; len(c.subscribed) == 0 {
		c.renewAt = Never
	}
	for _, s := range c.subscribed {
		for from := ownNode; from < len(c.peers); from++ {
			c.ask(s, from)
		}
	}
}

// restartSubscriptions forgets what the members of the last configuration have sent.
func (c *Caller) restartSubscriptions() {
	for _, s := range c.subscribed {
		s.sources = make([]source, 1+len(c.peers))
		c.ask(s, ownNode)
	}
}

func (c *Caller) refuseSubscriptions() {
	for i := 0; c.ready && !c.Config.HasQueries() && i < len(c.subscribed); i++ {
		if s := c.subscribed[i]; !s.agreed.TooOld {
			s.agreed.TooOld, c.out.Ready = true, append(c.out.Ready, s.id)
		}
	}
}

func (c *Caller) onEvents(from int, m *wire.Events) {
	s := c.subscription(m.ID)
	if s == nil || m.From > s.next {
		return
	}
	*s.source(from) = source{oldest: m.Oldest, events: m.Events[min(s.next-m.From, uint64(len(m.Events))):]}
	unpolled := s.unpolled()
	for {
		event, own, agreed := c.agreedEvent(s)
		if !agreed {
			break
		}
		if own {
			event.Data = bytes.Clone(event.Data) // the node's state may hold the same bytes
		}
		s.agreed.Events, s.next, s.local = append(s.agreed.Events, event), s.next+1, own
		for i := range s.sources {
			if events := &s.sources[i].events; len(*events) > 1 {
				*events = (*events)[1:]
			} else {
				*events = nil
			}
		}
	}
	if oldest := c.agreedOldest(s); len(s.agreed.Events) == 0 && oldest > s.next {
		s.agreed.Oldest = oldest
	}
	if !unpolled && s.unpolled() {
		c.out.Ready = append(c.out.Ready, s.id)
	}
	c.askIdle(s)
}

// agreedEvent returns the event at the subscription's next position, if the own node or f+1 members have sent it.
func (c *Caller) agreedEvent(s *subscription) (event wire.Event, own, agreed bool) {
	if events := s.source(ownNode).events; len(events) > 0 {
		return events[0], true, true
	}
	for i := range c.peers {
		count := 0
		for j := i; j < len(c.peers) && len(s.source(i).events) > 0; j++ {
			event = s.source(i).events[0]
			if other := s.source(j).events; len(other) > 0 && other[0].Topic == event.Topic && bytes.Equal(other[0].Data, event.Data) {
				count++
			}
			if count == c.Config.Witnesses() {
				return event, false, true
			}
		}
	}
	return wire.Event{}, false, false
}

// agreedOldest is a position below which some correct replica has said that it keeps no events.
func (c *Caller) agreedOldest(s *subscription) uint64 {
	claims := make([]uint64, 0, 16)
	for member := range c.peers {
		claims = append(claims, s.source(member).oldest)
	}
	return max(s.source(ownNode).oldest, c.highestConfirmed(claims))
}
