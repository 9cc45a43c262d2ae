package sim

import (
	"io"
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/consensus"
)

const (
	registers = 3
	// progressTimeouts is how many view timeouts a healed cluster gets for each thing that
	// it must do, while the Byzantine replicas go on attacking.
	progressTimeouts = 40
	// quietTimeouts is how long an idle cluster must keep silent.
	quietTimeouts = 3
)

// Result is the outcome of one seed.
type Result struct {
	Seed uint64
	// Plan says what the seed chose.
	Plan string
	// Violation is nil if every check passed.
	Violation *Violation
	// Counts says how often each path was taken.
	Counts map[string]int
	// Steps and Elapsed measure the run in simulated steps and time.
	Steps   int
	Elapsed time.Duration
}

// Run draws a cluster, a workload and faults from a seed, and checks the run.
// trace may be nil, and has no effect on the outcome.
func Run(seed uint64, trace io.Writer) Result {
	p := drawPlan(seed)
	p.Trace = trace
	r := &run{Cluster: assemble(p.Options), plan: p, work: newRandom(seed, "workload")}
	r.patientOdds = pick(newRandom(seed, "patience"), 0, 0.8, 1)
	r.tracef("%v", p)
	r.guarded(r.play)
	return Result{Seed: seed, Plan: p.String(), Violation: r.violation, Counts: r.counts, Steps: r.steps, Elapsed: r.now}
}

type run struct {
	*Cluster
	plan    plan
	work    random
	nemesis *nemesis
	// readers is nil unless the plan has them.
	readers *readers
	// callers are the correct client processes that are running.
	callers []*Client
	// upgraded counts the planned upgrades that have been proposed.
	upgraded int
}

func (r *run) play() {
	p := &r.plan
	r.setUp()
	r.scheduleWork()
	if r.RunFor(p.lasting) != nil {
		return
	}
	r.nemesis.heal(!p.faultless && r.work.chance(0.6))
	limit := r.progressLimit()
	if len(p.changes) > 0 && r.RunUntil(limit, r.admins.finished) != nil {
		return
	}
	if r.awaitMigration(limit) != nil {
		return
	}
	// A last command from every client shows progress, and reads what the faults left.
	for i, client := range r.running() {
		client.submit(command{op: opAudit, key: byte(i % registers)}, r.work.chance(0.5))
	}
	if r.RunUntil(limit, func() bool { return r.execution.pending == 0 && r.admins.finished() }) != nil || r.catchUp(limit) != nil {
		return
	}
	if p.readers && r.readers.finish(limit) != nil {
		return
	}
	if r.nemesis.diverged != nil {
		r.awaitRepair(r.nemesis.diverged, limit)
	}
	if p.endsIdle {
		r.checkIdle(limit)
	}
	if p.faultless && r.Count(consensus.ViewEntered) > 0 {
		r.fail("stable primary", "the view changed, though nothing held up a command")
	}
	if r.violation == nil {
		r.execution.checkLinearizable()
	}
}

// progressLimit adds the time for a snapshot that is fetched among Byzantine replicas. Only a whole
// one can be checked, so that is a multiple of what one correct source needs.
func (r *run) progressLimit() time.Duration {
	var bytes uint64
	for _, h := range r.hosts {
		if h.healthy() && h.member() && r.plan.ChunkBytes > 0 {
			if durable, err := h.durableState(); err == nil {
				bytes = max(bytes, durable.Checkpoint().Bytes)
			}
		}
	}
	transfer := r.nemesis.trips(2 * int(bytes) / max(r.plan.ChunkBytes, 1))
	return progressTimeouts*r.plan.ViewTimeout + time.Duration(4*r.Config.Witnesses())*transfer
}

func (r *run) setUp() {
	c, p := r.Cluster, &r.plan
	w := &faultyNetwork{c: c, rng: newRandom(p.Seed, "weather"), latency: p.latency, jitter: p.jitter, ordered: p.ordered}
	c.Link = w.link
	for _, h := range c.hosts {
		h.lag = p.lag
		h.syncDelay = func() time.Duration { return c.rng.span(p.SyncDelay/2, p.SyncDelay) }
	}
	if len(p.Byzantine) > 0 {
		c.attacks = new([attackCount]bool)
		for _, t := range p.attacks {
			c.attacks[t] = true
		}
		c.adversary = newAdversary(c.epoch)
		if rng := c.adversary.rng; c.attacks[twins] {
			c.After(pick(r.work, 0, r.work.span(0, p.lasting)), func() { c.split(rng) })
		}
	}
	c.execution.receipts = pick(c.execution.rng, 0, 0, 0.3)
	r.nemesis = &nemesis{c: c, rng: newRandom(p.Seed, "nemesis"), network: w, submit: r.submit}
	if r.nemesis.triggerOdds = pick(r.work, 0.1, 0.3, 0.8); p.frequentFaults {
		r.nemesis.triggerOdds = 1
	}
	r.nemesis.begin(p.faults, p.lasting)
	if p.mixed {
		r.setUpOperators()
	}
	c.start()
}

// scheduleWork sends commands in bursts, which fill windows and pools.
func (r *run) scheduleWork() {
	p, rng := &r.plan, r.work
	for i := range p.clients {
		r.callers = append(r.callers, r.startClient(i, nil))
	}
	for i := range p.bursts {
		at := rng.span(0, p.lasting*time.Duration(i)/time.Duration(p.bursts))
		spread := pick(rng, 0, r.nemesis.trips(2), r.nemesis.trips(8))
		for range pick(rng, 1, 1, 2, 3, 6) {
			r.nemesis.after(at+rng.span(0, spread), r.submit)
		}
	}
	r.scheduleChanges()
	if p.heavy {
		r.nemesis.after(rng.span(0, p.lasting), func() {
			client := pick(rng, r.running()...)
			for range rng.between(4, 5) {
				client.submit(command{op: opHeavy}, rng.chance(0.5))
			}
		})
	}
	if p.byzantineClient {
		attacker := &byzantineClient{Client: r.dial(r.newClient(byzantineClientKey)), rng: newRandom(p.Seed, "rogue")}
		for range rng.between(2, 8) {
			r.nemesis.after(rng.span(0, p.lasting), attacker.misbehave)
		}
		for i := 0; p.readers && i < 3; i++ {
			r.nemesis.after(attacker.rng.span(0, p.lasting), attacker.misbehaveAsReader)
		}
	}
	if p.readers {
		r.scheduleReaders()
	}
}

// running drops the callers whose keys have been revoked.
func (r *run) running() []*Client {
	r.callers = slices.DeleteFunc(r.callers, func(client *Client) bool { return client.exited })
	return r.callers
}

func (r *run) submit() {
	rng := r.work
	i := rng.IntN(len(r.running()))
	if r.plan.churn && rng.chance(0.4) {
		// The old process mostly lives on, so that its session can expire under it.
		if rng.chance(0.3) {
			r.callers[i].exit()
			r.callers = slices.Delete(r.callers, i, i+1)
		}
		i, r.callers = len(r.callers), append(r.callers, r.startClient(0, nil))
	}
	client := r.callers[i]
	cmd := command{op: pick(rng, opSwap, opSwap, opSwap, opSwap, opRead, opDelete, opFail), key: byte(rng.IntN(registers)), padding: pick(rng, 0, 0, 0, 100)}
	call := client.submit(cmd, rng.chance(0.7))
	if r.plan.churn && rng.chance(0.1) {
		r.After(rng.span(0, r.plan.ViewTimeout), func() { client.abandon(call) })
	}
}

// catchUp waits until each healthy member has all that any of them has now.
func (r *run) catchUp(limit time.Duration) error {
	var goal uint64
	for _, h := range r.hosts {
		if h.healthy() {
			goal = max(goal, h.finalSlot)
		}
	}
	return r.RunUntil(limit, func() bool {
		return !slices.ContainsFunc(r.peers[:r.Config.N()], func(h *host) bool {
			return h.healthy() && (h.epoch != r.epoch || h.finalSlot < max(goal, r.Config.GenesisSlot())) && h.placeIn(r.Config) >= 0
		})
	})
}

// checkIdle repairs everything, and waits until the cluster sends only heartbeats and digests, and writes nothing.
func (r *run) checkIdle(limit time.Duration) {
	if r.nemesis.heal(false); r.catchUp(limit) != nil {
		return
	}
	quiet, last := quietTimeouts*r.plan.ViewTimeout, &r.lastNoise
	if len(r.plan.Byzantine) > 0 { // their lies get replies
		last = &r.lastWrite
	}
	if !r.advance(limit, func() bool { return r.now-*last >= quiet }) {
		r.fail("silence when idle", "still sending or writing after %v\n%s", limit, r.summary())
	}
	r.countIf("run: fell silent", true)
	if r.plan.readers && len(r.plan.Byzantine) == 0 && r.violation == nil {
		r.readers.checkIdleReads(limit)
	}
}
