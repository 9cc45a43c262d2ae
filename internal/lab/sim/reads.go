package sim

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// readChecker checks reads. A read must return a history that is committed at its level, and that
// includes the longest one that had been acknowledged when it began.
type readChecker struct {
	c *Cluster
	// waiting holds the reads that have neither ended nor been abandoned.
	waiting []*read
	// promised holds those that have returned a history which must never be undone.
	promised []*read
	// acknowledged is the longest history that any client, reader or subscriber has been promised.
	acknowledged *history
	// given holds each result that a correct replica has given, with the highest level that it claimed.
	given map[string]wire.Level
	// levels holds that of each query that a correct client has sent.
	levels map[queryID]wire.Level
}

// read is one query, whoever answers it.
type read struct {
	reader string
	level  wire.Level
	// command is an opPeek or an opScribble. With nextEvent, the query is for the next event's position instead.
	command   command
	nextEvent bool
	// client is that of the process that reads.
	client *Client
	// floor is what had been acknowledged when it began, and history is what it returned.
	floor, history *history
}

func (r *read) body() []byte {
	if r.nextEvent {
		return state.NextEventQuery()
	}
	return state.AppQuery(r.command.encode())
}

func (r *read) String() string { return fmt.Sprintf("%s's %s read", r.reader, levelName(r.level)) }

func (k *readChecker) begin(r *read) {
	r.floor, k.waiting = k.acknowledged, append(k.waiting, r)
	k.c.tracef("%v begins, after %d commands", r, r.floor.length)
}

func (k *readChecker) abandon(r *read) {
	k.waiting = slices.DeleteFunc(k.waiting, func(other *read) bool { return other == r })
}

func (k *readChecker) acknowledge(h *history) {
	if h == nil {
		return
	}
	if h.length > k.acknowledged.length {
		k.acknowledged = h
	}
	if k.c.onAcknowledge != nil {
		k.c.onAcknowledge()
	}
}

// noteGiven records results that a correct replica of an epoch has given at a level.
func (k *readChecker) noteGiven(e *epoch, level wire.Level, results ...wire.Result) {
	if level = max(level, wire.Hybrid); e.ledger.minBFT() {
		level = wire.Final
	}
	for _, result := range results {
		k.given[string(result.Value)] = max(k.given[string(result.Value)], level)
	}
}

// end checks the result of a read. hybridHolds says whether hybrid commits are promised to its reader.
func (k *readChecker) end(r *read, result wire.Result, hybridHolds bool) {
	c := k.c
	c.tracef("%v ends: outcome %d, %x", r, result.Outcome, result.Value)
	k.abandon(r)
	switch {
	case r.command.op == opScribble:
		if result.Outcome != wire.Failed || string(result.Value) != state.ErrReadOnly.Error() {
			c.fail("read-only", "%v tried to write, and gave %v", r, result)
		}
		c.countIf("read: refused for writing", true)
	case result.Outcome != wire.OK || k.given[string(result.Value)] < r.level:
		c.fail("uncommitted read", "%v gave %v, which no correct replica gave at that level", r, result)
	case r.level == wire.Hybrid && !hybridHolds:
	case r.nextEvent:
		if next := binary.BigEndian.Uint64(result.Value); next <= r.floor.events {
			c.fail("stale read", "%v gives %d as the next event, and %d had been acknowledged", r, next, r.floor.events)
		}
	default:
		k.checkFresh(r, c.execution.observe(r.command, result))
	}
}

// checkFresh leaves it to the check of linearizability that all these histories are prefixes of one.
func (k *readChecker) checkFresh(r *read, o observation) {
	switch {
	case o.history == nil || o.value != o.history.register(r.command.key):
		k.c.fail("linearizability", "%v gave %x for register %d, which its history does not explain", r, o.value, r.command.key)
	case o.history.length < r.floor.length:
		k.c.fail("stale read", "%v saw %d commands, and %d had been acknowledged before it began", r, o.history.length, r.floor.length)
	default:
		r.history, k.promised = o.history, append(k.promised, r)
		k.acknowledge(o.history)
	}
}

// checkCommitted checks a state from which a correct host answers a read.
func (h *host) checkCommitted(level wire.Level, slot uint64, tips []wire.Ref) {
	e, l := h.epoch, h.epoch.ledger
	if level == wire.Hybrid && !e.hybridHolds() {
		return
	}
	var blocks uint64
	for chain, tip := range tips {
		// A crash may have kept a member's commit on its disk, and lost the output that told of it.
		final := level == wire.Final
		if blocks += tip.Height; !l.isCommitted(chain, tip, final) && (h.observer || !l.founded(h.index, chain, tip, final)) {
			e.fail("uncommitted read", "%s reads from %v of chain %d, which is not %s", h.name, tip, chain, levelName(level))
		}
	}
	if blocks != slot {
		e.fail("uncommitted read", "%s reads from %v, and calls that slot %d", h.name, tips, slot)
	}
}

// checkNotEnded refuses a read from a configuration's last state, because the next may have committed anything.
func (h *host) checkNotEnded(slot uint64) {
	if l := h.epoch.ledger; l.next != nil && slot >= l.final.Slot {
		h.c.fail("ended", "%s reads from slot %d, which ended configuration %d", h.name, slot, h.epoch.Config.Number)
	}
}

func (k *readChecker) noteQuery(q *wire.Query) {
	id := queryID{q.Route, q.Probe.Nonce}
	if level, known := k.levels[id]; known && level != q.Level {
		k.c.fail("position", "a client uses the nonce %s for two rounds", q.Probe.Nonce.Short())
	}
	k.levels[id] = q.Level
}

func (k *readChecker) checkReply(h *host, to wire.Route, m *wire.QueryReply) {
	h.checkPosition(&m.Position)
	if level, known := k.levels[queryID{to, m.Position.Nonce}]; known && len(m.Results) > 0 {
		h.checkCommitted(level, m.Slot, m.Tips)
		h.checkNotEnded(m.Slot)
		k.noteGiven(h.epoch, level, m.Results...)
	}
}

// settled reports whether every read has ended that is owed an answer.
func (k *readChecker) settled() bool {
	return !slices.ContainsFunc(k.waiting, func(r *read) bool { return r.client.node == nil || r.client.node.healthy() })
}

func levelName(level wire.Level) string {
	return map[wire.Level]string{wire.Voted: "voted", wire.Hybrid: "hybrid", wire.Final: "final"}[level]
}
