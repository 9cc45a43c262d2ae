package sim

import (
	"slices"

	"github.com/duobft/duobft/internal/protocol/cluster"
)

// heal ends the faults, but leaves broken as many replicas as the promise of progress allows.
func (n *nemesis) heal(breakSome bool) {
	c, rng := n.c, n.rng
	n.healed = true
	n.network.clear()
	for _, h := range c.hosts {
		h.pausedUntil, h.stalledUntil, h.disk.full, h.broken, h.quirk = 0, 0, false, false, 0
		for _, device := range h.devices {
			device.downUntil, device.nextOutage = 0, 0
		}
	}
	if n.operators != nil {
		n.operators.heal(breakSome)
	}
	for _, i := range rng.Perm(len(c.hosts)) {
		h := c.hosts[i]
		if h.core != nil {
			h.wake(c.now)
		}
		h.start()
		if breakSome && c.mayStayBroken(h) {
			h.broken = true
			n.leaveBroken(h)
		}
	}
	for _, h := range c.observers {
		h.start()
	}
	c.tracef("HEALED")
}

func (c *Cluster) mayStayBroken(h *host) bool {
	return h.healthy() && h.placeIn(c.Config) >= 0 && c.canSpare(h)
}

func (n *nemesis) leaveBroken(h *host) {
	n.c.tracef("%s stays broken", h.name)
	k := cut{from: setOf(h.id), to: everybody, kinds: allTraffic, view: everyView}
	switch way := n.rng.IntN(5); {
	case way == 0 && h.device != nil:
		h.device.downUntil = forever
		return
	case way <= 1:
		h.crash(0)
		return
	case way == 2:
		k.from, k.to = k.to, k.from
	case way == 3:
		k.to, k.kinds = n.rng.half(n.c.firstClient()), traffic(n.rng.Uint32())
	}
	n.network.add(k, forever)
}

// healthy says that a host is promised progress.
func (h *host) healthy() bool { return h.correct && !h.diverged && !h.broken }

// faulty counts those of a configuration's members that are not healthy or have lost a key, and also one more.
func (c *Cluster) faulty(config *cluster.Config, also *host) (count int) {
	for i, member := range config.Replicas {
		if h := c.byID[member.ID]; h == also || !h.healthy() || !h.holds[member.Identity] || !h.holds[config.USIG(i)] {
			count++
		}
	}
	return count
}

// canSpare reports whether a host may fail for good, with at most f faulty in each configuration that is or may be.
func (c *Cluster) canSpare(h *host) bool {
	tooMany := func(config *cluster.Config) bool { return c.faulty(config, h) > config.Faults }
	return !slices.ContainsFunc(c.epochs, func(e *epoch) bool { return tooMany(e.Config) }) &&
		!slices.ContainsFunc(c.admins.changeProposals, func(m *changeProposal) bool { return m.valid && tooMany(m.next) })
}
