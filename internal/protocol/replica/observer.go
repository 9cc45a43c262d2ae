package replica

import "github.com/duobft/duobft/internal/protocol/wire"

// This file has both ends of the link between an observer and a member.

// observe is an observer's takeSteps.
func (r *Replica) observe() {
	heartbeatDue := r.env.Now() >= r.nextHeartbeat
	if heartbeatDue {
		r.nextHeartbeat = r.env.Now() + r.env.HeartbeatInterval()
		r.env.CountHeartbeat()
		r.transfer.Heartbeat()
		r.queries.Heartbeat()
		r.checkpoints.ReleaseGenesis()
		r.logMigration()
	}
	for _, c := range r.chains.All() {
		c.Advance()
	}
	r.chains.Save()
	r.sendStatus(heartbeatDue)
	r.reader.Advance()
	r.handover.Advance()
}

// receiveAsObserver takes a member's message on an observer.
func (r *Replica) receiveAsObserver(from int, e wire.Envelope) {
	switch m := e.Message.(type) {
	case *wire.Status:
		r.peers.OnStatus(from, m)
	case *wire.Position:
		r.reader.OnPosition(from, m)
	case *wire.Evidence:
		r.evidence.OnEvidence(m)
	case *wire.SignedCheckpoint:
		r.checkpoints.OnCheckpoint(from, m)
	case *wire.Chunk:
		r.transfer.OnChunk(from, m, r.onSnapshot)
	default:
		r.chains.Get(e.Chain).Receive(from, m)
	}
}

// fromObserver takes an observer's message on a member. None of them can affect a vote.
func (r *Replica) fromObserver(route wire.Route, e wire.Envelope) {
	if e.Config != r.env.Config.Number || e.Chain < 0 || e.Chain >= r.chains.Len() || !r.clients.Carries(route, route) {
		return
	}
	from, admitted := r.observers.Admit(route)
	if !admitted {
		return
	}
	switch m := e.Message.(type) {
	case *wire.Status:
		r.peers.OnStatus(from, m)
	case *wire.Probe:
		r.reader.OnProbe(from, m)
	case *wire.FetchChunk:
		r.snapshots.OnFetch(from, m)
	case *wire.Fetch:
		r.chains.Get(e.Chain).Receive(from, m)
	}
}
