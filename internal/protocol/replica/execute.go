package replica

import "github.com/duobft/duobft/internal/protocol/state"

// executeBudget is how much one Execute may do, in the units of state.MaxBlockWork.
const executeBudget = 4 << 20

// Execute runs some of the blocks and queries that are ready, and reports whether there may be more.
// The host calls it after Drain, so that votes leave before the work starts, and drains again in either case.
func (r *Replica) Execute() bool {
	worked := !r.stopped() && !r.checkpoints.Diverged() && r.execute()
	r.handover.SetIdle(!worked)
	return !r.stopped() && r.queries.Serve() || worked
}

func (r *Replica) execute() bool {
	r.chains.Save() // the stored state must not get ahead of the stored proof that it is final
	worked := r.executor.RollBackReplaced()
	for budget := executeBudget; budget > 0 && r.env.Err() == nil && !r.checkpoints.Diverged(); worked = true {
		if r.finalizeNext() {
			budget -= state.BlockWeight
		} else if r.executor.RunNext() {
			budget -= state.BlockWeight + r.env.State.Work()
		} else {
			break
		}
	}
	return r.executor.AnswerEarly(r.attester.Waiting()) || worked
}

// finalizeNext moves the next block into final state if it is ready, and tells the parts that wait for that.
func (r *Replica) finalizeNext() bool {
	weightBefore := r.env.State.Weight()
	block := r.executor.FinalizeNext()
	if block == nil {
		return false
	}
	for i := range block.Ran {
		ran := &block.Ran[i]
		r.clients.ReplyFinal(ran, block.Answered)
		r.timer.Retire(ran)
		r.proposer.Retire(ran)
	}
	r.checkpoints.OnFinalBlock(weightBefore)
	r.backups.OnFinalBlock(block.Ran)
	r.queries.OnFinalBlock()
	r.handover.Endorse()
	return true
}
