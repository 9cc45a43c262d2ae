package sim

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// keptEventBytes is what the latest events may weigh before any is dropped, less some slack.
const keptEventBytes = 62 << 20

// subscriber follows events through a client.
type subscriber struct {
	client *Client
	id     uint64
	// next is the position that it must be given next.
	next uint64
	// delay is how long it takes to poll.
	delay time.Duration
	// oldest is set once it has been told that its event is dropped.
	oldest uint64
}

func (cl *Client) subscribe(from uint64, delay time.Duration) *subscriber {
	s := &subscriber{client: cl, next: from, delay: delay}
	cl.c.tracef("%s subscribes from %d", cl.name, from)
	cl.act(func() { s.id, _ = cl.caller.Subscribe(from) })
	cl.subscribers = append(cl.subscribers, s)
	return s
}

func (s *subscriber) end() {
	s.client.caller.Unsubscribe(s.id)
	s.client.subscribers = slices.DeleteFunc(s.client.subscribers, func(other *subscriber) bool { return other == s })
}

func (cl *Client) onReady(id uint64) {
	for _, s := range cl.subscribers {
		if s.id == id {
			cl.c.After(s.delay, func() { cl.act(s.poll) })
		}
	}
}

func (s *subscriber) poll() {
	cl, c := s.client, s.client.c
	batch := cl.caller.Poll(s.id)
	if len(batch.Events) > 0 && batch.From != s.next {
		c.fail("events", "%s is given events from %d, and waits for %d", cl.name, batch.From, s.next)
	}
	for _, event := range batch.Events {
		c.tracef("%s gets event %d", cl.name, s.next)
		c.countIf("event: to a client", cl.node == nil)
		c.countIf("event: to a node's own client", cl.node != nil)
		c.reads.acknowledge(c.checkEvent(cl.name, s.next, event))
		s.next++
	}
	switch {
	case batch.Oldest > 0:
		c.checkDropped(cl.name, s.next, batch.Oldest)
		s.oldest = batch.Oldest
		s.end()
	case batch.TooOld:
		if c.origin.First().HasQueries() {
			c.fail("rules", "%s is told that the rules have no events", cl.name)
		}
		s.end()
	}
}

// checkEvent checks that an event is the final one at its position, and returns the history that emitted it.
func (c *Cluster) checkEvent(holder string, position uint64, event wire.Event) *history {
	h := c.execution.final
	if position == 0 || position > h.events {
		c.fail("events", "%s has event %d, and only %d are final", holder, position, h.events)
		return nil
	}
	for h.earlier.events >= position {
		h = h.earlier
	}
	if want := h.last.event(h.digest, int(position-h.earlier.events-1)); event.Topic != want.Topic || !bytes.Equal(event.Data, want.Data) {
		c.fail("events", "%s has %q %.9x as event %d, which is %q %.9x", holder, event.Topic, event.Data, position, want.Topic, want.Data)
	}
	return h
}

// checkDropped checks that the final events from just below oldest on are too heavy to keep.
func (c *Cluster) checkDropped(holder string, wanted, oldest uint64) {
	weight := 0
	for h := c.execution.final; h.earlier != nil && h.events >= oldest-1; h = h.earlier {
		if count := h.events - max(h.earlier.events, oldest-2); count > 0 {
			weight += int(count) * state.EventWeight(h.last.event(0, 0))
		}
	}
	if oldest <= wanted || weight < keptEventBytes {
		c.fail("events", "%s has it that event %d is dropped, and that %d is the oldest; only %d bytes have come since", holder, wanted, oldest, weight)
	}
}

// checkEvents checks what a correct host sends a subscriber.
func (h *host) checkEvents(m *wire.Events) {
	c := h.c
	if view := h.core.(*replica.Replica).View(wire.Final); view != nil {
		defer view.Release()
		result, _ := view.Query("", state.AppQuery(command{op: opPeek}.encode()))
		c.execution.sawFinal(h, c.execution.histories[binary.BigEndian.Uint64(result.Value[8+1:])])
	} else if len(m.Events) > 0 { // it has found since that its state is wrong
		c.execution.sawFinal(h, c.execution.histories[binary.BigEndian.Uint64(m.Events[len(m.Events)-1].Data)])
	}
	for i, event := range m.Events {
		c.checkEvent(h.name, m.From+uint64(i), event)
	}
	if m.Oldest > 0 && m.From > 0 {
		c.checkDropped(h.name, m.From, m.Oldest)
	}
}

// subscribersHave reports whether every subscriber has been given so many events.
func (c *Cluster) subscribersHave(events uint64) bool {
	return !slices.ContainsFunc(c.clients, func(cl *Client) bool {
		return !cl.exited && slices.ContainsFunc(cl.subscribers, func(s *subscriber) bool { return s.next <= events })
	})
}
