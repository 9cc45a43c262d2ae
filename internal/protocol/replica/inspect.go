package replica

import (
	"slices"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica/peers"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// silentTimeouts is for how many view timeouts a member may be silent and still count as up.
const silentTimeouts = 3

// Info describes the replica to an operator.
func (r *Replica) Info() wire.Info {
	e := r.env
	checkpoint := e.State.Checkpoint()
	info := wire.Info{
		Replica: e.ID, HybridHeight: checkpoint.Slot + uint64(r.executor.HybridLayers()), FinalHeight: checkpoint.Slot,
		StateDigest:      crypt.Hash(checkpoint.Text(e.Config.ID, e.Config.Number)),
		CheckpointHeight: r.checkpoints.StableSlot(),
		Repairing:        r.checkpoints.Diverged() && !e.State.Absent(), Transferring: r.transfer.Slot() != 0 || e.State.Absent(),
		USIGLost: r.attester.Lost(), USIGDown: r.attester.Down(),
		Evidence: r.evidence.Pieces(),
		Details:  &wire.Details{Program: r.application.Rules(), ViewTimeout: e.ViewTimeout, Differing: r.checkpoints.Differing()},
	}
	if !r.checkpoints.Diverged() {
		progress := e.State.Progress()
		info.Details.Migrated, info.Details.MigrationError = progress.Version, progress.Failure
	}
	for _, c := range r.chains.All() {
		info.Chains = append(info.Chains, wire.ChainInfo{View: c.View(), Started: c.Started(), Primary: c.Primary()})
	}
	return info
}

// Vitals is what the host needs for metrics and health checks. Clients see only its Info.
type Vitals struct {
	wire.Info
	// Heard says, for each index in Config.Replicas, whether that member's status has come recently.
	Heard []bool
	// Frontier is a final height that f+1 of those members claim, so a correct one has reached it.
	Frontier uint64
	// Waiting is the load of the pool, in the units of Options.PoolCommands.
	Waiting int
	Clients int
	// Observers counts those that follow this member.
	Observers int
	// Alarm says that some USIG is known to be broken.
	Alarm bool
}

// Vitals describes the replica to its host, and changes nothing.
func (r *Replica) Vitals() Vitals {
	v := Vitals{Info: r.Info(), Heard: make([]bool, r.env.Config.N()), Waiting: r.pool.Load(), Clients: r.clients.Len(), Alarm: r.evidence.Alarmed()}
	v.Observers = r.observers.Len()
	var heights []uint64
	for peer := range v.Heard {
		if status := r.peers.Recent(peer, silentTimeouts); status != nil {
			v.Heard[peer], heights = true, append(heights, status.Executed)
		}
	}
	if i := len(heights) - r.env.Config.Witnesses(); i >= 0 {
		slices.Sort(heights)
		v.Frontier = heights[i]
	}
	return v
}

// Sizes calls visit with the size and the limit of each thing that grows, so that tests can check the bounds.
func (r *Replica) Sizes(visit func(name string, size, limit int)) {
	for _, c := range r.chains.All() {
		c.Sizes(visit)
	}
	report := func(name string, measure func() (size, limit int)) {
		size, limit := measure()
		visit(name, size, limit)
	}
	visit("pool", r.pool.Load(), r.pool.Limit())
	report("proposed requests", r.proposer.Size)
	report("layers", r.executor.Size)
	report("own checkpoints", r.checkpoints.Size)
	report("backups", r.backups.Size)
	report("checkpoint marks", r.checkpoints.Marks)
	report("rounds of reads", r.reader.Size)
	report("USIG statuses", r.attester.Size)
	r.queries.Sizes(visit)
	visit("observers", r.observers.Len(), peers.MaxObservers)
}
