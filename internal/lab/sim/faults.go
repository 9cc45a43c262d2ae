package sim

import (
	"time"

	"github.com/duobft/duobft/internal/protocol/consensus"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// fault is a kind of failure that is not Byzantine.
type fault int

const (
	loss fault = iota
	longDelay
	duplication
	drift
	// These strike at times drawn from the seed.
	partition
	oneWayCut
	selectiveCut
	absence
	pause
	diskStall
	fullDisk
	crash
	blackout
	usigOutage
	divergence
	// These wait for a step of the protocol.
	crashAfterSigning
	blockSeenByFew
	cutCommitter
	spoiledOpening
	// These need a change to be under way.
	handoverCrash
	handoverCut
	// This needs readers, and strikes at times drawn from the seed.
	lagBehind
	faultCount
)

func (f fault) String() string {
	return [faultCount]string{
		"loss", "delay", "duplication", "clock drift", "partition", "one-way cut", "cut by kind of message",
		"long absence", "pause", "disk stall", "full disk", "crash", "crash of all", "USIG outage", "state diverges",
		"crash just after signing", "block seen by few", "committer cut off", "view change spoiled",
		"crash during a handover", "handover seen by few", "readers hear from those behind",
	}[f]
}

// nemesis injects the faults of a seeded run, as in Jepsen, until it is told to heal them.
type nemesis struct {
	c       *Cluster
	rng     random
	network *faultyNetwork
	enabled [faultCount]bool
	healed  bool
	// submit has some client send a command.
	submit   func()
	diverged *host
	// operators is nil unless hosts run different programs.
	operators *operators
	// lateCrashes is how many more may come in the middle of a transfer or of pruning.
	lateCrashes int
	// triggerOdds is the odds that a step of the protocol sets off a fault. restUntil keeps each such
	// fault from coming again before it has had its effect.
	triggerOdds float64
	restUntil   [faultCount]time.Duration
}

func (n *nemesis) timeouts(low, high float64) time.Duration {
	timeout := float64(n.c.options.ViewTimeout)
	return n.rng.span(time.Duration(low*timeout), time.Duration(high*timeout))
}

// trips is about as long as that many messages take, with a sync each.
func (n *nemesis) trips(count int) time.Duration {
	return time.Duration(count) * (n.network.latency + n.network.jitter + n.c.options.SyncDelay)
}

func (n *nemesis) after(delay time.Duration, do func()) {
	n.c.After(delay, func() {
		if !n.healed {
			do()
		}
	})
}

func (n *nemesis) begin(faults []fault, lasting time.Duration) {
	c, rng := n.c, n.rng
	c.onSend, c.OnEvent, c.onSwitch = n.onSend, n.onEvent, n.onSwitch
	for _, f := range faults {
		n.enabled[f] = true
		if f == crash || f == crashAfterSigning {
			n.lateCrashes++
		}
		switch {
		case f == loss:
			n.network.loss = pick(rng, 0.01, 0.05, 0.15, 0.3)
		case f == longDelay:
			n.network.longDelay = pick(rng, 0.01, 0.05, 0.2)
		case f == duplication:
			c.duplicates = pick(rng, 0.02, 0.2)
		case f == drift:
			for _, h := range c.hosts {
				h.clockRate = time.Duration(rng.between(700, 1400))
			}
		case f < crashAfterSigning || f == lagBehind:
			times, latest := rng.between(1, 3), lasting
			if f == absence {
				times, latest = 1, lasting-3*c.options.ViewTimeout
			}
			for range times {
				n.after(rng.span(0, latest), func() { n.inject(f) })
			}
		}
		c.countIf("fault: "+f.String(), f < partition)
	}
}

// victim is often a primary, as that is where a fault does most.
func (n *nemesis) victim() *host {
	h := pick(n.rng, n.c.peers...)
	if h.member() && n.rng.chance(0.4) {
		return h.epoch.peers[pick(n.rng, h.core.Info().Chains...).Primary]
	}
	return h
}

func (n *nemesis) inject(f fault) {
	c, rng, h := n.c, n.rng, n.victim()
	addresses, lasting := c.firstClient()+len(c.clients), n.timeouts(0.2, 4)
	n.note(f, h.id)
	switch f {
	case partition:
		n.network.isolate(pick(rng, setOf(h.id), rng.half(addresses)), lasting, rng.chance(0.3))
	case oneWayCut:
		k := cut{from: setOf(h.id), to: pick(rng, everybody, rng.half(addresses)), kinds: allTraffic, view: everyView, hold: rng.chance(0.3)}
		if rng.chance(0.5) {
			k.from, k.to = k.to, k.from
		}
		n.network.add(k, lasting)
	case selectiveCut:
		kinds := traffic(rng.Uint32()) & pick(rng, allTraffic, normalCase)
		n.network.add(cut{from: everybody, to: pick(rng, everybody, rng.half(addresses)), kinds: kinds, view: everyView, hold: rng.chance(0.3)}, lasting)
	case absence:
		n.absent(h)
	case divergence:
		if h.correct && n.diverged == nil && c.canSpare(h) {
			n.diverged = h
			h.diverge(pick[byte](rng, 0, 0, 1))
			n.traffic(0, lasting, 6)
		}
	case lagBehind:
		n.lagBehind(lasting)
	case pause:
		h.pausedUntil = c.now + lasting
	case diskStall:
		h.stalledUntil = c.now + lasting
	case fullDisk:
		h.disk.full = true
	case crash:
		n.crash(h, pick(rng, n.trips(1), lasting))
	case blackout:
		for _, h := range c.hosts {
			n.crash(h, n.timeouts(0, 1))
		}
	case usigOutage:
		if h.device != nil {
			h.device.fail(lasting, rng.chance(0.5))
		}
	}
}

// absent keeps a replica away while the others prune the log that it needs.
func (n *nemesis) absent(h *host) {
	if a := n.c.adversary; a != nil && len(a.members) > 0 && (a.attacks[falseSnapshots] || a.attacks[slowAnswers]) {
		// A replica first asks the next one up for a snapshot.
		replicas := n.c.Config.N()
		h = n.c.peers[(a.member()+replicas-1)%replicas]
	}
	lasting := n.timeouts(3, 4)
	if n.rng.chance(0.5) {
		n.crash(h, lasting)
	} else {
		n.network.isolate(setOf(h.id), lasting, false)
	}
	n.traffic(n.timeouts(0, 1), lasting, n.rng.between(6, 14))
}

func (n *nemesis) traffic(from, to time.Duration, commands int) {
	for range commands {
		n.after(n.rng.span(from, to), n.submit)
	}
}

func (n *nemesis) note(f fault, id int) {
	n.c.countIf("fault: "+f.String(), true)
	n.c.tracef("FAULT %v, around r%d", f, id)
}

func (n *nemesis) crash(h *host, downtime time.Duration) {
	keep := 0
	if n.rng.chance(0.3) {
		keep = n.rng.between(0, h.disk.Applied()-h.disk.Synced())
	}
	h.crash(keep)
	n.after(downtime, h.start)
}

func (n *nemesis) triggers(f fault, id int, odds float64) bool {
	if n.healed || !n.enabled[f] || n.c.now < n.restUntil[f] || !n.rng.chance(odds*n.triggerOdds) {
		return false
	}
	n.restUntil[f] = n.c.now + n.timeouts(0, 2)
	n.note(f, id)
	return true
}

// freeze stops a view's normal case, so that it is the reports that decide what survives.
func (n *nemesis) freeze(view uint64, except set) {
	n.network.add(cut{from: everybody, to: except.not(), kinds: normalCase, view: view, hold: n.rng.chance(0.2)}, n.timeouts(2, 5))
}

// mute keeps up to f of the informed replicas out of the next view change.
func (n *nemesis) mute(e *epoch, informed set) {
	var muted set
	for _, index := range n.rng.Perm(e.Config.N()) {
		if h := e.peers[index]; informed.has(h.id) && h.correct && muted.size() < e.Config.Faults {
			muted = muted.with(h.id)
		}
	}
	kinds := pick(n.rng, allTraffic, allTraffic&^answers&^heartbeats)
	n.network.add(cut{from: muted, to: everybody, kinds: kinds, view: everyView}, n.timeouts(2, 5))
}

func (n *nemesis) onSend(h *host, e wire.Envelope) {
	config, from := h.epoch.Config, h.id
	kind, view := classify(e.Message)
	odds := 0.1
	if kind&(reports|newViews|openingVotes) != 0 {
		odds = 0.5
	}
	if kind == openingVotes { // rare, and always soon after a report
		n.restUntil[crashAfterSigning] = 0
	}
	switch {
	case kind&(proposals|votes|locks|certificates|reports|newViews|openingVotes) != 0 && n.triggers(crashAfterSigning, from, odds):
		n.crashAfterSigning(n.c.byID[from], view)
	case kind == proposals && config.Primary(e.Chain, view) == h.index && n.triggers(blockSeenByFew, from, 0.6):
		n.blockSeenByFew(h.epoch, h.index, view)
	case kind == endorsements:
		n.onEndorsement(h)
	case kind == newViews && n.triggers(spoiledOpening, from, 1):
		few := h.epoch.addresses(n.rng.some(config.N(), n.rng.between(0, config.Quorum()-1)))
		kinds := pick(n.rng, newViews, openingVotes, proposals) | certificates | proofs | proposals
		n.network.add(cut{from: everybody, to: few.not(), kinds: kinds, view: view, hold: n.rng.chance(0.3)}, n.timeouts(1.5, 4))
	}
}

// crashAfterSigning crashes a replica as its message leaves, or while the next waits for the disk. It may
// then cut links so that the replica, if it has forgotten the message, would sign one that conflicts.
func (n *nemesis) crashAfterSigning(h *host, view uint64) {
	rng := n.rng
	n.after(pick(rng, 0, 0, rng.span(0, n.trips(2))), func() {
		n.crash(h, pick(rng, 0, n.trips(1), n.timeouts(0, 1)))
		switch rng.IntN(3) {
		case 0:
			n.freeze(view, set{})
		case 1: // it hears nothing of later views, and so goes on in the old one
			kinds := heartbeats | reports | newViews | certificates | proofs
			n.network.add(cut{from: everybody, to: setOf(h.id), kinds: kinds, view: everyView}, n.timeouts(0.5, 2))
		}
	})
}

// blockSeenByFew lets only a few replicas see one stage of a block's way to finality, and then cuts them
// off.
func (n *nemesis) blockSeenByFew(e *epoch, primary int, view uint64) {
	config, rng := e.Config, n.rng
	stage := rng.IntN(3)
	few := rng.some(config.N(), pick(rng, 0, 1, rng.between(1, config.Faults), rng.between(1, config.Quorum())))
	if stage == 0 {
		few = few.with(primary)
	}
	if rng.chance(0.7) {
		few = few.or(e.byzantine)
	}
	few = e.addresses(few)
	kinds := [...]traffic{normalCase, normalCase &^ proposals, locks | proofs}[stage]
	n.network.add(cut{from: everybody, to: few.not(), kinds: kinds, view: view, hold: rng.chance(0.2)}, n.timeouts(2, 5))
	n.after(rng.span(n.trips(stage+1), n.trips(stage+6)), func() {
		n.freeze(view, pick(rng, few, set{}))
		n.mute(e, few)
	})
}

func (n *nemesis) onEvent(id int, e replica.Event) {
	switch e.Kind {
	case replica.HybridCommit, replica.FinalCommit, consensus.Locked:
		if n.triggers(cutCommitter, id, 0.15) {
			n.mute(n.c.byID[id].epoch, setOf(id))
			n.freeze(e.Block.View, setOf(id))
		}
	case replica.TransferStarted, replica.SnapshotInstalled, replica.LogPruned:
		// Transfers mostly come late, so these crashes go on after the healing.
		odds := 0.1
		if e.Kind == replica.TransferStarted {
			odds = 0.8
		}
		if h := n.c.byID[id]; n.lateCrashes > 0 && n.rng.chance(odds) {
			n.lateCrashes--
			h.later(n.rng.span(0, n.trips(4)), func() {
				h.crash(n.rng.between(0, h.disk.Applied()-h.disk.Synced()))
				h.start()
			})
		}
	}
}
