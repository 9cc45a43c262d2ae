package replica

import "github.com/duobft/duobft/internal/protocol/wire"

// announced is what the last status said about final state and about each chain.
type announced struct {
	slot   uint64
	chains []wire.Progress
}

// sendStatus tells the peers how far this replica is. It does so when a heartbeat is due,
// and also at once when a chain has asked for a view change.
func (r *Replica) sendStatus(due bool) {
	for i, c := range r.chains.All() {
		due = due || c.Progress().Requested > r.announced.chains[i].Requested
	}
	if !due {
		return
	}
	status := &wire.Status{
		Chains: make([]wire.Progress, r.chains.Len()), Executed: r.env.State.Slot(),
		Pruned: r.checkpoints.PrunedSlot(), Stable: r.checkpoints.StableSlot(),
		NeedsSnapshot: r.transfer.Needed(), Transfer: r.transfer.Slot(), Accused: r.evidence.Accused(),
	}
	for i, c := range r.chains.All() {
		status.Chains[i] = c.Progress()
	}
	// Leavers stop, and members drop old state and log, because of Executed. So it must survive a crash.
	if status.Executed != r.announced.slot {
		r.env.Sync()
	}
	r.announced.slot = status.Executed
	copy(r.announced.chains, status.Chains)
	r.env.Send(Everyone, status)
	for leaver := r.env.Config.N(); leaver < r.peers.Len(); leaver++ {
		if r.peers.Alive(leaver, 2) {
			r.env.Send(leaver, status)
		}
	}
	for observer := range r.peers.Observers() {
		r.env.Send(observer, status)
	}
}

func (r *Replica) onStatus(from int, status *wire.Status) {
	if len(status.Chains) != r.chains.Len() {
		return
	}
	r.peers.OnStatus(from, status)
	for i, c := range r.chains.All() {
		c.OnProgress(from, status.Chains[i])
	}
}
