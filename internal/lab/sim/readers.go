package sim

import (
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// This is the part of a seed's workload that reads, subscribes and observes.

const (
	// eagerReads bounds the reads that begin at the very moment when something is acknowledged.
	eagerReads = 16
	// readingNodes bounds the members that have programs of their own.
	readingNodes = 3
)

func (p *plan) drawReaders(rng random) {
	if p.readers = p.readers || rng.chance(0.4); !p.readers {
		return
	}
	p.observers = true
	p.observerCount = pick(rng, 0, 0, 1, 1, 1, 2)
	for _, t := range []attack{falsePositions, falseResults, falseEvents, falseFeeds} {
		if len(p.Byzantine) > 0 && !p.faultless && !slices.Contains(p.attacks, t) && rng.chance(0.5) {
			p.attacks = append(p.attacks, t)
		}
	}
	for _, id := range p.OutsideUSIG {
		if rng.chance(0.2) {
			p.releasedUSIGs = p.releasedUSIGs.with(id)
		}
	}
}

// focusOnReads aims a run at stale reads: few replicas know of a commit, those are slow to answer
// readers, and a Byzantine one that knows says that it does not.
func (p *plan) focusOnReads(rng random) {
	s := &p.Settings
	p.readers, p.frequentFaults, p.Replicas, p.Byzantine, s.Faults = true, true, 4, []int{pick(rng, 0, 0, 0, 1)}, 1
	if s.Protocol == cluster.MinBFT {
		p.Replicas = 3
	} else {
		p.USIGs = pick(rng, Sound, Sound, Sound, OwnBroken)
	}
	p.OutsideUSIG = pick(rng, set{}, rng.half(p.Replicas)).ids()
	p.lasting = time.Duration(rng.between(3, 6)) * p.ViewTimeout
	p.faults = pick(rng, []fault{lagBehind}, []fault{lagBehind}, []fault{lagBehind, blockSeenByFew})
	p.attacks = pick(rng, []attack{falsePositions}, []attack{falsePositions, falseResults}, []attack{falsePositions, falseResults, starvation})
}

// lagBehind keeps blocks from all but the primary, the Byzantine replicas and a few more, and holds up
// the positions of some that are correct. Readers then hear first from those that know least.
func (n *nemesis) lagBehind(lasting time.Duration) {
	c, rng := n.c, n.rng
	informed := c.addresses(c.byzantine.with(0).or(rng.some(c.Config.N(), rng.between(1, c.Config.Witnesses()))))
	replicas := below(c.firstClient())
	n.network.add(cut{from: everybody, to: replicas.and(informed.not()), kinds: normalCase | fetches, view: everyView}, lasting)
	n.network.add(cut{from: informed.and(c.byzantineIDs.not()), to: everybody, kinds: positions | queries, view: everyView, hold: rng.chance(0.5)}, lasting)
	n.traffic(0, lasting/2, rng.between(1, 4))
}

// readers drives the reads of a run.
type readers struct {
	*run
	rng random
	// nodes are the members that may read, and the observers.
	nodes []*host
	eager int
}

func (r *run) scheduleReaders() {
	w := &readers{run: r, rng: newRandom(r.plan.Seed, "readers"), eager: eagerReads}
	p, rng, n := &r.plan, w.rng, r.nemesis
	r.readers = w
	for _, i := range rng.Perm(len(r.byID)) {
		if h := r.byID[i]; h.correct && len(w.nodes) < readingNodes {
			w.nodes = append(w.nodes, h)
		}
	}
	for range p.observerCount {
		w.scheduleObserver()
	}
	for range rng.between(1, 4) {
		at := rng.span(0, p.lasting)
		for range pick(rng, 1, 2, 4) {
			n.after(at+rng.span(0, n.trips(4)), w.read)
		}
	}
	for range rng.between(0, 3) {
		n.after(rng.span(0, p.lasting), w.subscribe)
	}
	for range rng.between(0, 4) {
		n.after(rng.span(0, p.lasting), w.submitOwn)
	}
	odds := pick(rng, 0.1, 0.4)
	if p.frequentFaults {
		odds = 0.5
	}
	r.onAcknowledge = func() {
		if w.eager > 0 && rng.chance(odds) {
			w.eager--
			n.after(0, w.read)
		}
	}
}

// scheduleObserver starts one early or late, and may crash it or cut it off.
func (w *readers) scheduleObserver() {
	h, rng, n, lasting := w.addObserver(), w.rng, w.nemesis, w.plan.lasting
	w.nodes = append(w.nodes, h)
	w.After(pick(rng, 0, 0, rng.span(0, lasting)), h.start)
	for range pick(rng, 0, 0, 1, 2) {
		n.after(rng.span(0, lasting), func() {
			switch downtime := pick(rng, n.trips(1), n.timeouts(0.2, 4)); {
			case !h.up:
			case rng.chance(0.6):
				w.countIf("observer: crashed", true)
				n.crash(h, downtime)
			default:
				n.network.isolate(setOf(h.own.client.Address), downtime, false)
			}
		})
	}
}

// node draws one that is up and has a client, or nil.
func (w *readers) node() *host {
	if h := pick(w.rng, w.nodes...); h.ownClient() != nil {
		return h
	}
	return nil
}

func (w *readers) draw() *read {
	rng := w.rng
	r := &read{level: pick(rng, wire.Hybrid, wire.Hybrid, wire.Final), command: command{op: opPeek, key: byte(rng.IntN(registers))}}
	switch rng.IntN(16) {
	case 0:
		r.command.op = opScribble
	case 1:
		r.nextEvent = true
	}
	return r
}

func (w *readers) read() {
	if w.rng.chance(0.6) {
		if h := w.node(); h != nil {
			h.read(w.draw())
			return
		}
	}
	pick(w.rng, w.running()...).query(w.draw(), w.rng.chance(0.1))
}

func (w *readers) subscribe() {
	rng, client := w.rng, pick(w.rng, w.running()...)
	if rng.chance(0.5) {
		if h := w.node(); h != nil {
			client = h.own.client
		}
	}
	next := w.reads.acknowledged.events + 1
	client.subscribe(pick(rng, 1, 1, next, 1+rng.Uint64N(next+2)), pick(rng, 0, 0, w.nemesis.trips(4), w.plan.ViewTimeout))
}

func (w *readers) submitOwn() {
	if h := w.node(); h != nil {
		h.own.client.Swap(byte(w.rng.IntN(registers)), w.rng.chance(0.7))
	}
}

// readEverywhere begins a read on each healthy node, and on one client.
func (w *readers) readEverywhere() {
	for _, h := range w.nodes {
		if h.healthy() && h.ownClient() != nil {
			h.read(w.draw())
		}
	}
	pick(w.rng, w.running()...).query(w.draw(), false)
}

// finish waits, in a healed cluster, for the observers, a last read of each kind and every event.
func (w *readers) finish(limit time.Duration) error {
	var goal uint64
	for _, h := range w.hosts {
		if h.healthy() {
			goal = max(goal, h.finalSlot)
		}
	}
	behind := func(h *host) bool { return w.Config.HasQueries() && (h.epoch != w.epoch || h.finalSlot < goal) }
	if err := w.RunUntil(limit, func() bool { return !slices.ContainsFunc(w.observers, behind) }); err != nil {
		return err
	}
	w.readEverywhere()
	events := w.reads.acknowledged.events
	return w.RunUntil(limit, func() bool { return w.reads.settled() && w.subscribersHave(events) })
}

// checkIdleReads reads from a cluster that has fallen silent, and in which nothing is faulty.
func (w *readers) checkIdleReads(limit time.Duration) {
	if w.Config.HasQueries() {
		w.checkReadsWriteNothing(limit, w.readEverywhere)
	}
}

func (c *Cluster) checkReadsWriteNothing(limit time.Duration, begin func()) {
	written, requests := c.lastWrite, len(c.execution.requests)
	begin()
	if c.RunUntil(limit, c.reads.settled) != nil || c.RunFor(c.options.ViewTimeout/4) != nil {
		return
	}
	if c.lastWrite != written || len(c.execution.requests) != requests {
		c.fail("silence when idle", "reads sent %d requests, and a disk was last written at %v\n%s", len(c.execution.requests)-requests, c.lastWrite, c.summary())
	}
	c.countIf("run: read without writing", true)
}
