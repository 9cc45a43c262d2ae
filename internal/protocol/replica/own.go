package replica

import (
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// These methods serve the programs of the party that runs the replica, which trust it.

// BeginRead starts a linearizable read at wire.Hybrid or wire.Final, and returns its ticket. One of
// Output.Reads ends it, unless the epoch ends first.
func (r *Replica) BeginRead(level wire.Level) (ticket uint64) { return r.reader.Begin(level) }

// View returns the state that is committed at a level, which may be stale. It is nil if the state
// is wrong or absent. The host must release it, and may use it only once every Output so far has been released.
func (r *Replica) View(level wire.Level) *state.View {
	if r.env.Err() != nil || r.checkpoints.Diverged() {
		return nil
	}
	return r.env.State.View(r.executor.Depth(level))
}

// SetOwn names the route of the node's own client, whose answers then come as Output.Own.
func (r *Replica) SetOwn(route wire.Route) { r.clients.SetOwn(route) }

// SubmitOwn takes a message from the node's own client. That client sends its requests to the
// members like any other, so one that comes here only asks for results that it may have missed.
func (r *Replica) SubmitOwn(message wire.ToReplica) {
	if r.stopped() {
		return
	}
	switch m := message.(type) {
	case *wire.Request:
		if !r.checkpoints.Diverged() {
			r.clients.RepeatOwn(m)
		}
	case *wire.Subscribe:
		r.queries.OnOwnSubscribe(m)
	}
}
