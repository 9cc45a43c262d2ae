package replica

import "time"

// roundsPerDrain bounds how often one Drain goes from proposing to attesting and back.
const roundsPerDrain = 4

// Tick gives the replica the time, measured from any origin. A long gap between two ticks counts
// for only two heartbeats, so that the primary is not blamed when this replica was not running.
func (r *Replica) Tick(now time.Duration) {
	if r.ticked {
		r.env.Elapse(max(0, min(now-r.hostNow, 2*r.env.HeartbeatInterval())))
	}
	r.hostNow, r.ticked = now, true
	for _, c := range r.chains.All() {
		c.Tick(r.env.Now())
	}
}

// NextTick is when, on the host's clock, the replica next has something to do without input.
func (r *Replica) NextTick() time.Duration {
	if r.handover.Done() {
		return r.hostNow + r.env.ViewTimeout
	}
	next := min(r.nextHeartbeat, r.reader.NextTick(), r.observers.NextTick())
	if !r.env.Observing() {
		next = min(next, r.proposer.NextBlock())
	}
	for _, c := range r.chains.All() {
		next = min(next, c.NextTick())
	}
	return r.hostNow + max(0, next-r.env.Now())
}

// Drain takes every step that is possible, and returns what the host must do.
// After an error the replica is dead, and the host must release nothing more.
func (r *Replica) Drain() (Output, error) {
	switch {
	case r.stopped():
	case r.env.Observing():
		r.observe()
	default:
		r.takeSteps()
	}
	return r.env.TakeOutput()
}

func (r *Replica) takeSteps() {
	r.advanceChains()
	heartbeatDue := r.env.Now() >= r.nextHeartbeat
	if heartbeatDue {
		r.heartbeat()
	}
	if !r.handover.Ending() {
		r.proposer.AskForMigration()
	}
	// A USIG in this process answers at once, and its answers may allow another block.
	more := true
	for round := 0; more && round < roundsPerDrain && r.env.Err() == nil; round++ {
		r.advanceChains()
		r.proposer.Propose(r.handover.Ending())
		r.chains.Save()
		more = r.attester.Ask()
	}
	r.advanceChains()
	r.chains.Save()
	if more {
		r.proposer.Wake()
	}
	r.timer.Start()
	r.sendStatus(heartbeatDue)
	r.reader.Advance()
	r.attester.AskStatuses()
	r.observers.SendProofs(r.handover.Ending())
	r.handover.Advance()
}

func (r *Replica) advanceChains() {
	viewStarted := r.chains.Advance(func(chain int) {
		r.proposer.OnViewEnded(chain)
		r.timer.OnViewEnded(chain)
	})
	if viewStarted {
		r.clients.NoticeAll()
	}
}

// heartbeat does all the work that is driven by time.
func (r *Replica) heartbeat() {
	r.nextHeartbeat = r.env.Now() + r.env.HeartbeatInterval()
	r.env.CountHeartbeat()
	r.peers.RenewAllowances()
	r.clients.RenewAllowances()
	// Once the epoch is ending no command will run, and the primary is not to blame for that.
	if !r.handover.Ending() {
		r.timer.Heartbeat()
	}
	for _, c := range r.chains.All() {
		c.Heartbeat()
	}
	r.clients.Heartbeat()
	r.gossip()
	r.checkpoints.Heartbeat()
	r.snapshots.Heartbeat()
	r.transfer.Heartbeat()
	r.backups.Heartbeat()
	r.queries.Heartbeat()
	r.observers.Heartbeat()
	r.checkpoints.ReleaseGenesis()
	r.handover.Heartbeat()
	r.proposer.DropUntimely()
	r.logMigration()
	if !r.handover.Ending() {
		if request := r.readmission.SendIfDue(); request != nil {
			r.proposer.OnReadmission(request)
		}
	}
}
