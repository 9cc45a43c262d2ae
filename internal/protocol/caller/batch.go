package caller

import (
	"bytes"
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/read"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	maxBatches = 8
	// maxAttempts is how often a batch is sent before its queries go through the log.
	maxAttempts = 3
	// A batch of signedQueries or more asks for the USIGs' signatures from the start. Its states need
	// then cover only N−f positions, which under writes often saves running it twice.
	signedQueries = 16
)

// batch is some queries that every member runs on one state.
type batch struct {
	queries []*query
	bodies  [][]byte
	level   wire.Level
	// attempts all stay open, because an earlier one may only be slow.
	attempts []*attempt
}

// attempt is one round of positions, with the replies that came with them. If those differ, the
// members are asked again to run the queries at one slot.
type attempt struct {
	*read.Round
	// replies has each member's, at most one for each slot. firstSlots has the slots of those that came
	// with a position, in order, and asked the slots that have been named.
	replies           [][]stateReply
	firstSlots, asked []uint64
	// results holds each different list of results once.
	results [][]wire.Result
}

// stateReply is a wire.QueryReply whose results are an index in attempt.results.
type stateReply struct {
	slot    uint64
	tips    []wire.Ref
	results int
}

func (b *batch) latest() *attempt { return b.attempts[len(b.attempts)-1] }

// beginBatch sends the first waiting query, with as many others of its level as fit.
func (c *Caller) beginBatch() {
	b, size := new(batch), 0
	c.unsent = slices.DeleteFunc(c.unsent, func(q *query) bool {
		if q.ended || len(b.queries) > 0 && (q.level != b.level || len(b.queries) == wire.MaxQueries || size+len(q.body) > sharedBytes) {
			return q.ended
		}
		b.queries, b.bodies, b.level, size = append(b.queries, q), append(b.bodies, q.body), q.level, size+len(q.body)
		return true
	})
	if len(b.queries) > 0 {
		if c.alarm {
			b.level = wire.Final
		}
		c.batches = append(c.batches, b)
		c.beginAttempt(b)
	}
}

func (c *Caller) beginAttempt(b *batch) {
	probe := wire.Probe{Urgent: b.level == wire.Final, Signed: len(b.queries) >= signedQueries || c.connections() < len(c.peers)}
	a := &attempt{Round: c.prober.Begin(c.Config, c.Verifier, c.now, probe), replies: make([][]stateReply, len(c.peers))}
	b.attempts = append(b.attempts, a)
	c.sendToEveryone(c.queryOf(b, a, 0))
}

func (c *Caller) queryOf(b *batch, a *attempt, slot uint64) *wire.Query {
	return &wire.Query{Route: c.ownRoute(), Probe: a.Probe, Level: b.level, Slot: slot, Bodies: b.bodies}
}

func (c *Caller) onQueryReply(from int, m *wire.QueryReply) {
	for _, b := range c.batches {
		for _, a := range b.attempts {
			if a.Probe.Nonce != m.Position.Nonce {
				continue
			}
			usable := len(m.Results) > 0 && len(m.Results) <= len(b.queries)
			switch first := a.Add(from, &m.Position, c.now); {
			case first && usable:
				at, _ := slices.BinarySearch(a.firstSlots, m.Slot)
				a.firstSlots = slices.Insert(a.firstSlots, at, m.Slot)
				a.keep(from, m)
			case usable && slices.Contains(a.asked, m.Slot):
				a.keep(from, m)
			}
			c.decide(b, a)
			return
		}
	}
}

func (a *attempt) answeredAt(member int, slot uint64) bool {
	return slices.ContainsFunc(a.replies[member], func(r stateReply) bool { return r.slot == slot })
}

func (a *attempt) keep(from int, m *wire.QueryReply) {
	if a.answeredAt(from, m.Slot) {
		return
	}
	same := func(x, y wire.Result) bool { return x.Outcome == y.Outcome && bytes.Equal(x.Value, y.Value) }
	i := slices.IndexFunc(a.results, func(known []wire.Result) bool { return slices.EqualFunc(known, m.Results, same) })
	if i < 0 {
		i, a.results = len(a.results), append(a.results, m.Results)
	}
	a.replies[from] = append(a.replies[from], stateReply{slot: m.Slot, tips: m.Tips, results: i})
}

// decide accepts results that f+1 members give from states that cover the round. One of them is
// correct, so what it says of its state is true.
func (c *Caller) decide(b *batch, a *attempt) {
	if a.Answers() < c.Config.Quorum() {
		return
	}
	if c.alarm && b.level != wire.Final {
		c.endBatch(b, nil)
		return
	}
	givenBy := make([][]int, len(a.results))
	for member, replies := range a.replies {
		for _, reply := range replies {
			members := &givenBy[reply.results]
			if slices.Contains(*members, member) || !a.CoveredBy(reply.tips, a.Places(member)) {
				continue
			}
			if *members = append(*members, member); len(*members) == c.Config.Witnesses() {
				c.endBatch(b, a.results[reply.results])
				return
			}
		}
	}
	c.askAtOneSlot(b, a)
}

// askAtOneSlot names the lowest slot that enough members answered at or below. Each answered from a state that
// covered its own position, so the state at that slot covers them all. A faulty member can make the slot
// too high until the last correct one has answered, or too low, which shows once f+1 have answered there.
func (c *Caller) askAtOneSlot(b *batch, a *attempt) {
	needed := len(c.peers)
	if a.Probe.Signed {
		needed = c.Config.Quorum()
	}
	for _, slot := range a.firstSlots[min(needed-1, len(a.firstSlots)):] {
		var missing []int
		for member := range c.peers {
			if !a.answeredAt(member, slot) {
				missing = append(missing, member)
			}
		}
		if len(c.peers)-len(missing) >= c.Config.Witnesses() {
			continue
		}
		if !slices.Contains(a.asked, slot) {
			a.asked = append(a.asked, slot)
			for _, member := range missing {
				c.send(member, c.queryOf(b, a, slot))
			}
		}
		return
	}
}

// endBatch answers the first queries. The others wait for another batch, ahead of newer ones.
func (c *Caller) endBatch(b *batch, results []wire.Result) {
	for i, result := range results {
		c.answer(b.queries[i], Answer{Result: wire.Result{Outcome: result.Outcome, Value: result.Value}})
	}
	c.unsent = slices.Insert(c.unsent, 0, b.queries[len(results):]...)
	c.batches = slices.DeleteFunc(c.batches, func(other *batch) bool { return other == b })
}

func (c *Caller) batchDue(b *batch) time.Duration {
	return b.latest().Due(doubled(c.latency.timeout(), len(b.attempts)-1, maxRetry), c.isDown)
}

func (c *Caller) isDown(member int) bool { return !c.peers[member].connected }

func (c *Caller) retryBatches() {
	c.batches = slices.DeleteFunc(c.batches, func(b *batch) bool {
		if c.now < c.batchDue(b) {
			return false
		}
		a := b.latest()
		c.prober.Failed(a.Round, c.now)
		if len(b.attempts) == maxAttempts || a.Hopeless(c.isDown) {
			c.unlogged = append(slices.DeleteFunc(c.unlogged, hasEnded), b.queries...)
			return true
		}
		c.beginAttempt(b)
		return false
	})
}

// restartBatches has the queries sent again, in a new configuration.
func (c *Caller) restartBatches() {
	for len(c.batches) > 0 {
		c.endBatch(c.batches[len(c.batches)-1], nil)
	}
}
