package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/state"
)

// plan is what a seed chooses before its run starts. Each run enables only some
// faults and attacks, as all at once would mostly hide one another.
type plan struct {
	Options
	faults          []fault
	attacks         []attack
	byzantineClient bool
	// faultless runs have no fault except a Byzantine client or lies about state, and must stay in view 0.
	faultless bool
	// frequentFaults sets off the run's faults at nearly every chance.
	frequentFaults bool
	// endsIdle says that the run ends by checking that an idle cluster falls silent.
	endsIdle bool

	latency, jitter, lag time.Duration
	ordered              bool
	// lasting is how long faults and commands go on.
	lasting         time.Duration
	clients, bursts int
	// churn makes client processes give up, exit and be replaced.
	churn bool
	// heavy adds a burst of commands that is too much work for one block.
	heavy bool
	// changes are made in this order, at times drawn from the seed.
	changes []change
	// mixed says that hosts run different programs, and upgrades are the rules that the administrators then ask for.
	mixed    bool
	upgrades []cluster.Rules
	// readers adds reads, subscribers, nodes with clients of their own, and so many observers.
	readers       bool
	observerCount int
}

// rareCheckpoints is an interval between checkpoints that a run does not reach.
const rareCheckpoints = 1000 * state.BlockWeight

func drawPlan(seed uint64) plan {
	rng := newRandom(seed, "plan")
	p := plan{Options: Options{Seed: seed}}
	p.drawSettings(rng)
	p.ViewTimeout = pick(rng, 500*time.Millisecond, time.Second)
	p.latency = pick(rng, 100*time.Microsecond, time.Millisecond, 5*time.Millisecond, 15*time.Millisecond)
	p.jitter = pick(rng, 0, p.latency/2, p.latency, 10*time.Millisecond)
	p.lag = pick(rng, 0, 200*time.Microsecond, 2*time.Millisecond)
	p.SyncDelay = pick(rng, 100*time.Microsecond, time.Millisecond, 5*time.Millisecond)
	p.USIGDelay = pick(rng, 100*time.Microsecond, 4*time.Millisecond)
	p.ordered = rng.chance(0.5)
	p.OutsideUSIG = pick(rng, set{}, set{}, below(p.Replicas), rng.half(p.Replicas)).ids()

	p.lasting = time.Duration(rng.between(3, 10)) * p.ViewTimeout
	p.clients, p.bursts, p.churn = rng.between(1, 3), rng.between(3, 8), rng.chance(0.15)
	switch kind := rng.IntN(100); {
	case kind < 5:
		p.faultless, p.byzantineClient = true, true
	case kind < 35:
		p.focusOnViewChange(rng)
	case kind < 41:
		p.focusOnTransfer(rng)
	case kind < 47:
		p.focusOnProgress(rng)
	case kind < 52:
		p.focusOnState(rng)
	case kind < 58:
		p.focusOnReads(rng)
	default:
		p.byzantineClient = rng.chance(0.15)
		p.drawFaults(rng)
		if rng.chance(0.7) {
			p.drawByzantine(rng)
			p.drawAttacks(rng)
		}
	}
	p.endsIdle = p.endsIdle || len(p.Byzantine) == 0 && rng.chance(0.4)
	p.heavy = !p.frequentFaults && rng.chance(0.04)
	if rng := newRandom(seed, "changes"); !p.faultless && rng.chance(0.27) {
		p.drawChanges(rng)
	}
	p.drawRules(newRandom(seed, "rules"))
	p.drawReaders(newRandom(seed, "reader plan"))
	return p
}

func (p *plan) drawSettings(rng random) {
	s := &p.Settings
	s.Protocol, s.Votes, s.Chains, s.Primaries = cluster.DuoBFT, cluster.VotesAll, 1, cluster.PrimariesOne
	p.Replicas = pick(rng, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 5, 5, 6, 7, rng.between(7, 10))
	if rng.chance(0.2) {
		s.Protocol, p.Replicas = cluster.MinBFT, pick(rng, 3, 3, 3, 3, 4, 5, 5, p.Replicas)
	}
	if rng.chance(0.3) {
		s.Votes = cluster.VotesLinear
	}
	if rng.chance(0.2) {
		s.Chains, s.Primaries = pick(rng, 2, 2, 2, 3, 4), pick(rng, cluster.PrimariesOne, cluster.PrimariesAll)
	}
	if s.Faults = s.Protocol.MostFaults(p.Replicas); rng.chance(0.15) {
		s.Faults = rng.between(1, s.Faults)
	}
	s.Window = pick(rng, 1, 2, 3, 4, 8, cluster.DefaultWindow)
	s.Sessions = pick[uint64](rng, 4, 8, cluster.DefaultSessions)
	s.CheckpointBytes = pick[uint64](rng, 2*state.BlockWeight, 5*state.BlockWeight, 10*state.BlockWeight, rareCheckpoints, rareCheckpoints)
	p.PoolCommands = pick(rng, 0, 0, 4, 16)
	p.BlockCommands = pick(rng, 0, 1, 1, 2, 4)
	p.BlockBytes = pick(rng, 0, 0, 400)
	p.ChunkBytes = pick(rng, 0, 128, 512)
}

func (p *plan) drawFaults(rng random) {
	odds := pick(rng, 0.05, 0.15, 0.3)
	for f := range handoverCrash {
		if rng.chance(odds) || f >= crashAfterSigning && rng.chance(0.3) {
			p.faults = append(p.faults, f)
		}
	}
	if slices.Contains(p.faults, absence) || slices.Contains(p.faults, divergence) && rng.chance(0.5) {
		p.Settings.CheckpointBytes = pick[uint64](rng, 1, 1, 2, 3) * state.BlockWeight
	}
}

// focusOnViewChange aims a run at the view change alone: a small cluster in which view after view ends
// with a block that only some replicas have seen.
func (p *plan) focusOnViewChange(rng random) {
	s := &p.Settings
	p.frequentFaults, p.Replicas = true, 4
	if s.Protocol = pick(rng, cluster.DuoBFT, cluster.DuoBFT, cluster.MinBFT); s.Protocol == cluster.MinBFT {
		p.Replicas = 3
	}
	s.Faults, s.Chains, s.Primaries = 1, 1, cluster.PrimariesOne
	p.OutsideUSIG = pick(rng, set{}, rng.half(p.Replicas)).ids()
	p.lasting = time.Duration(rng.between(6, 14)) * p.ViewTimeout
	p.faults = []fault{blockSeenByFew}
	for _, f := range []fault{crashAfterSigning, cutCommitter, spoiledOpening} {
		if rng.chance(0.25) {
			p.faults = append(p.faults, f)
		}
	}
	p.drawByzantine(rng)
	p.attacks = []attack{falseReports, falseNewViews}
	for _, t := range []attack{starvation, votesForEverything, equivocation, relaying, rerooting} {
		if rng.chance(0.3) {
			p.attacks = append(p.attacks, t)
		}
	}
}

// focusOnTransfer aims a run at state transfer: a replica needs a snapshot, and
// either its peers lie about that or it crashes on the way.
func (p *plan) focusOnTransfer(rng random) {
	p.Settings.CheckpointBytes, p.ChunkBytes = state.BlockWeight, pick(rng, 128, 512)
	p.lasting = time.Duration(rng.between(5, 8)) * p.ViewTimeout
	if rng.chance(0.3) {
		p.faults = []fault{divergence, crash}
		return
	}
	p.faults = pick(rng, []fault{absence}, []fault{absence, crash})
	p.drawByzantine(rng)
	p.attacks = []attack{falseSnapshots}
	if rng.chance(0.4) { // so many chunks that a slow source could hold it up for long
		p.attacks, p.ChunkBytes, p.bursts = []attack{falseSnapshots, slowAnswers}[rng.IntN(2):], 16, 30
	}
}

// focusOnProgress aims a run at progress: the first primary is Byzantine, and keeps the others waiting while it can.
func (p *plan) focusOnProgress(rng random) {
	s := &p.Settings
	p.Replicas, p.Byzantine, s.Protocol, s.Faults = 4, []int{0}, cluster.DuoBFT, 1
	p.OutsideUSIG = pick(rng, set{}, rng.half(p.Replicas)).ids()
	if rng.chance(0.4) {
		p.lasting = time.Duration(rng.between(2, 4)) * p.ViewTimeout
		p.attacks = pick(rng, []attack{rationing}, []attack{rationing, slowAnswers}, []attack{rationing, relaying})
		return
	}
	// Enough blocks for a trail to reach down to pruned ones, and then one that gets no QC.
	s.Chains, s.Primaries = 1, cluster.PrimariesOne
	s.Window, s.CheckpointBytes, p.BlockCommands = cluster.DefaultWindow, state.BlockWeight, 1
	p.bursts, p.faults = rng.between(6, 10), []fault{blockSeenByFew}
	p.attacks = pick(rng, []attack{rerooting, boycott}, []attack{rerooting, boycott, relaying})
}

// focusOnState aims a run at the comparison of states: a replica diverges, or others lie about their
// state and ask for migrations, or both. None of that may keep an idle cluster writing.
func (p *plan) focusOnState(rng random) {
	s := &p.Settings
	p.endsIdle, s.CheckpointBytes = true, pick(rng, rareCheckpoints, s.CheckpointBytes)
	lies := []attack{falseDigests, needlessMigrations}
	switch rng.IntN(4) {
	case 0:
		p.drawByzantine(rng)
		p.faultless, p.attacks = true, lies
	case 1:
		if p.Replicas, s.Faults = 7, 2; s.Protocol == cluster.MinBFT {
			p.Replicas = 5
		}
		p.Byzantine, p.attacks, p.faults = []int{rng.IntN(p.Replicas)}, lies, []fault{divergence}
	default:
		p.faults = []fault{divergence, pick(rng, crash, loss, longDelay, partition)}
	}
}

func (p *plan) drawByzantine(rng random) {
	var members set
	for count := pick(rng, p.Settings.Faults, p.Settings.Faults, rng.between(1, p.Settings.Faults)); members.size() < count; {
		// The first primaries can do the most harm in a short run.
		members = members.with(pick(rng, 0, 1, rng.IntN(p.Replicas)))
	}
	p.Byzantine = members.ids()
	if p.Settings.Protocol == cluster.DuoBFT {
		p.USIGs = pick(rng, Sound, Sound, OwnBroken, AllLeaked)
	}
}

func (p *plan) drawAttacks(rng random) {
	odds := pick(rng, 0.1, 0.25)
	for t := range falseHandovers {
		sharp := t == equivocation || t == votesForEverything || t == falseReports || t == falseNewViews || t == relaying
		if rng.chance(odds) && (t != silence && t != rationing && t != boycott || rng.chance(0.3)) || sharp && rng.chance(0.45) {
			p.attacks = append(p.attacks, t)
		}
	}
}

func (p plan) String() string {
	return fmt.Sprintf("seed %d: N %d, %+v\n"+
		"  timeout %v, latency %v+%v, ordered %v, sync %v, outside USIGs %v, pool %d, block %d commands or %d bytes, chunk %d\n"+
		"  %d clients, churn %v, heavy commands %v, rogue client %v, faults for %v: %q\n"+
		"  Byzantine %v, USIGs %v: %q\n"+
		"  changes %q, enclaves %v, orders replace liars' USIGs %v\n"+
		"  rules %q, mixed programs %v, upgrades %q, migrations %+v\n"+
		"  readers %v, %d observers, USIGs without a status %v",
		p.Seed, p.Replicas, p.Settings,
		p.ViewTimeout, p.latency, p.jitter, p.ordered, p.SyncDelay, p.OutsideUSIG, p.PoolCommands, p.BlockCommands, p.BlockBytes, p.ChunkBytes,
		p.clients, p.churn, p.heavy, p.byzantineClient, p.lasting, p.faults,
		p.Byzantine, p.USIGs, p.attacks,
		p.changes, p.enclaves, p.replacesByzantineUSIGs,
		p.Rules, p.mixed, p.upgrades, p.migrations,
		p.readers, p.observerCount, p.releasedUSIGs)
}
