package sim

import (
	"bytes"

	"github.com/duobft/duobft/internal/protocol/caller"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// executionChecker checks what replicas compute, and what clients are told. It records every call.
type executionChecker struct {
	c       *Cluster
	calls   []*Call
	pending int
	moment  int64
	// histories holds every sequence of commands that any replica has run, by its digest.
	histories map[uint64]*history
	// final is the longest that has been seen in a final state from which events were sent.
	final *history
	// results holds the first committed result that any correct replica gave.
	results  map[commandID]wire.Result
	digests  map[configSlot]crypt.Digest
	blocks   map[uint64]wire.Ref
	sessions map[crypt.PublicKey]map[wire.Session]bool
	// requests are those of correct clients, for others to replay.
	requests []*wire.Request
	// receipts is the chance that a command asks for one.
	receipts float64
	rng      random
}

type configSlot struct{ config, slot uint64 }

type commandID struct {
	client   crypt.PublicKey
	session  wire.Session
	sequence uint64
}

func newExecutionChecker(c *Cluster) *executionChecker {
	empty := new(history)
	return &executionChecker{
		c: c, rng: newRandom(c.options.Seed, "receipts"), results: map[commandID]wire.Result{}, digests: map[configSlot]crypt.Digest{},
		blocks: map[uint64]wire.Ref{}, sessions: map[crypt.PublicKey]map[wire.Session]bool{}, histories: map[uint64]*history{0: empty}, final: empty,
	}
}

func (x *executionChecker) begin(client *Client, cmd command) *Call {
	x.moment++
	x.pending++
	cmd.id = uint64(len(x.calls) + 1)
	call := &Call{Sent: x.c.now, client: client, command: cmd, began: x.moment}
	x.calls = append(x.calls, call)
	return call
}

func (x *executionChecker) abandon(call *Call) {
	call.abandoned = true
	x.pending--
}

func (x *executionChecker) requested(m wire.ToReplica) {
	if q, ok := m.(*wire.Query); ok {
		x.c.reads.noteQuery(q)
	}
	r, ok := m.(*wire.Request)
	if !ok || len(x.requests) > 0 && x.requests[len(x.requests)-1] == r {
		return
	}
	x.requests = append(x.requests, r)
	if x.sessions[r.Client] == nil {
		x.sessions[r.Client] = map[wire.Session]bool{}
	}
	x.sessions[r.Client][r.Session] = true
}

// sawEvent checks that replicas run the same block in each slot.
func (x *executionChecker) sawEvent(h *host, e replica.Event) {
	if e.Kind != replica.FinalCommit {
		return
	}
	if first, seen := x.blocks[e.Slot]; seen && first != e.Block {
		x.c.fail("agreement", "%s ran %v in slot %d, where another ran %v", h.name, e.Block, e.Slot, first)
	}
	x.blocks[e.Slot] = e.Block
}

func (x *executionChecker) sawState(h *host, info wire.Info) {
	at := configSlot{h.epoch.Config.Number, info.FinalHeight}
	if h.diverged || at.slot < h.epoch.Config.GenesisSlot() { // it has yet to fetch the state
		return
	}
	if info.Repairing {
		x.c.fail("equal state", "%s finds that its state differs from the quorum's", h.name)
	}
	if details := info.Details; details != nil && details.Differing > h.epoch.Config.Faults {
		x.c.fail("equal state", "%s finds that %d peers differ from it", h.name, details.Differing)
	}
	if first, seen := x.digests[at]; seen && first != info.StateDigest {
		x.c.fail("equal state", "%s has digest %s at slot %d, where another had %s", h.name, info.StateDigest.Short(), info.FinalHeight, first.Short())
	}
	x.digests[at] = info.StateDigest
}

func ran(r wire.Result) bool { return r.Outcome == wire.OK || r.Outcome == wire.Failed }

func same(a, b wire.Result) bool { return a.Outcome == b.Outcome && bytes.Equal(a.Value, b.Value) }

// answered checks a correct replica's message to a client, whether or not it arrives.
func (x *executionChecker) answered(h *host, a replica.Answer) {
	h.epoch.checkAllowed(h.name, a.Message)
	switch m := a.Message.(type) {
	case *wire.Reply:
		x.replied(h, a.To, m)
	case *wire.Busy:
		x.c.countIf("client: told busy", true)
	case *wire.QueryReply:
		x.c.reads.checkReply(h, a.To, m)
	case *wire.Events:
		h.checkEvents(m)
	case *wire.Tunnel:
		h.checkTunnel(a.To, m.Envelope)
	}
}

func (x *executionChecker) replied(h *host, to wire.Route, reply *wire.Reply) {
	c := h.epoch
	c.reads.noteGiven(c, reply.Level, reply.Results...)
	if reply.Alarm && c.hybridHolds() {
		c.fail("false alarm", "%s raised the alarm, though every USIG is sound", h.name)
	}
	if reply.Level == wire.Voted {
		c.ledger.signed(0, h.index, wire.KindHybrid, reply.Block, reply.Attestation)
	}
	if reply.Level == wire.Voted || reply.Level == wire.Hybrid && !c.hybridHolds() {
		return
	}
	for _, result := range reply.Results {
		if !ran(result) {
			continue
		}
		id := commandID{to.Client, reply.Session, result.Sequence}
		if first, seen := x.results[id]; !seen {
			x.results[id] = result
		} else if !same(first, result) {
			c.fail("equal results", "%s answers %v, where another committed answer was %v", h.name, result, first)
		}
	}
}

// accepted checks what a correct client concludes.
func (x *executionChecker) accepted(call *Call, event caller.Event) {
	c, name := call.client.epoch, call.client.name
	c.tracef("%s accepts #%d: final %v, outcome %d, %q, undone %v, alarm %v", name, event.Sequence, event.Final, event.Result.Outcome, event.Result.Value, event.Undone, event.Alarm)
	x.moment++
	answer := &Answer{event, c.now, event.Final || call.client.hybridHolds()}
	if event.Alarm && call.client.hybridHolds() {
		c.fail("false alarm", "%s raised the alarm, though every USIG is sound", name)
	}
	if call.ended == 0 && ran(event.Result) && answer.promised {
		call.ended = x.moment
		c.reads.acknowledge(x.observe(call.command, event.Result).history)
	}
	if !event.Final {
		if call.Early != nil {
			c.fail("client events", "%s got two early answers to #%d", name, call.sequence)
		}
		c.countIf("client: early answer", true)
		c.countIf("client: early answer after a convicted USIG was replaced", c.hybridHolds() && c.Count(replica.Accused) > 0)
		call.Early = answer
		return
	}
	call.Final = answer
	x.pending--
	if !ran(event.Result) {
		c.countIf("client: session expired", true)
		opened := uint64(len(x.sessions[call.client.route.Client]))
		if event.Result.Outcome != wire.Expired || opened < c.Config.Sessions {
			c.fail("exactly once", "%s's #%d ended as %v, and its key has opened only %d sessions", name, call.sequence, event.Result, opened)
		}
		return
	}
	if call.changeProposal != nil {
		c.admins.answered(call.changeProposal, event.Result)
	}
	if call.receipt {
		x.checkReceipt(call, event)
	}
	undone := call.Early != nil && !same(call.Early.Result, event.Result)
	c.countIf("client: early answer undone", undone)
	if undone && call.Early.promised {
		c.fail("hybrid promise", "%s's #%d was %v early, but %v in the end", name, call.sequence, call.Early.Result, event.Result)
	}
	if undone != event.Undone {
		c.fail("client events", "%s's #%d has Undone %v", name, call.sequence, event.Undone)
	}
}

// result is the answer that the protocol promises to stand by, if there is one.
func (call *Call) result() (wire.Result, bool) {
	switch {
	case call.ended == 0:
		return wire.Result{}, false
	case call.Final != nil && ran(call.Final.Result):
		return call.Final.Result, true
	}
	return call.Early.Result, true
}
