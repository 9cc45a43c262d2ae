package sim

import (
	"errors"
	"slices"

	labhost "github.com/duobft/duobft/internal/lab/host"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/replica"
)

const (
	// exchangesPerTimeout is how often each party dials those that are in another epoch.
	exchangesPerTimeout = 3
	// strandedTimeouts is how long an operator takes to see that a party's replicas have all gone.
	strandedTimeouts = 3
)

// update is a handover or a recovery order on its way.
type update []byte

// party is a host or a client, as the exchange of updates sees it.
type party interface {
	// epochState gives its address, and its history and epoch, which are nil while it is down.
	epochState() (int, *membership.History, *epoch)
	take(update)
}

// startExchanges begins the dialling, which a cluster that never changes can do without.
func (c *Cluster) startExchanges() {
	if c.exchanging {
		return
	}
	c.exchanging = true
	var round func()
	round = func() {
		for _, h := range c.hosts {
			c.exchangeWith(h)
		}
		for _, client := range c.clients {
			c.exchangeWith(client)
		}
		c.admins.pushOrder()
		c.After(c.options.ViewTimeout/exchangesPerTimeout, round)
	}
	c.After(0, round)
}

// exchangeWith has a party dial the replicas that it knows of. Whichever side is ahead sends an update.
func (c *Cluster) exchangeWith(p party) {
	_, history, e := p.epochState()
	if !c.exchanging || history == nil {
		return
	}
	known := e.peers
	informed := func(h *host) bool { return h.healthy() && !h.retired && h.epoch.Config.Number > e.Config.Number }
	if e.Config.Number < c.Config.Number && c.now > e.ledger.leftAt+strandedTimeouts*c.options.ViewTimeout &&
		slices.ContainsFunc(known, func(h *host) bool { return h.retired }) && !slices.ContainsFunc(known, informed) {
		// Every replica that it knows of has gone, so its operator must give it the update.
		c.countIf("exchange: history copied by hand", true)
		known = c.peers
	}
	for _, peer := range known {
		for h := peer; h != nil; h = h.twin {
			c.sendNextUpdate(h, p)
			c.sendNextUpdate(p, h)
		}
	}
}

func (c *Cluster) sendNextUpdate(from, to party) {
	source, ahead, _ := from.epochState()
	target, behind, e := to.epochState()
	if ahead == nil || behind == nil || source == target {
		return
	}
	next := ahead.After(behind.Epoch())
	if next == nil || c.byzantineIDs.has(source) && e.adversary != nil && e.adversary.withholdsUpdateFrom(target) {
		return
	}
	c.sendUpdate(source, to, next)
}

func (c *Cluster) sendUpdate(source int, to party, u update) {
	target, _, _ := to.epochState()
	c.transmit(Packet{From: source, To: target, Message: u}, func() { to.take(u) })
}

func (h *host) epochState() (int, *membership.History, *epoch) {
	if !h.up || h.c.now < h.pausedUntil {
		return h.id, nil, nil
	}
	return h.id, h.followed, h.epoch
}

func (h *host) take(u update) {
	switch {
	case h.member():
		h.accept(input{do: func(core labhost.Core) {
			if err := core.(*replica.Replica).Offer(u); err != nil && !errors.Is(err, membership.ErrOld) {
				h.c.admins.refused(h, u)
			}
		}})
	case h.up && !h.switching:
		if next, err := h.followed.With(u, verifier{}); err == nil {
			h.follow(next)
		}
	}
}

// followCore follows the update with which a replica's core has ended.
func (h *host) followCore(u update) {
	next, err := h.followed.With(u, verifier{})
	if err != nil {
		h.c.fail("fatal error", "%s followed an update that its history refuses: %v", h.name, err)
		return
	}
	if h.correct && !h.observer && next.Current().Number == h.epoch.Config.Number {
		h.checkOrderIsAhead(next.Current())
	}
	h.follow(next)
}

// follow writes a longer history, which counts only once that is done, and then starts a core for it.
func (h *host) follow(next *membership.History) {
	c, e := h.c, h.c.epochOf(next.Current())
	h.switching = true
	h.later(max(h.syncDelay(), h.stalledUntil-c.now), func() {
		if e.ledger.configLedger != h.epoch.ledger.configLedger {
			h.epoch.ledger.lastDisks[h.id] = h.disk.Clone()
		}
		h.closeCore()
		h.followed, h.epoch = next, e
		h.start()
		h.switched()
	})
	h.switched()
}

func (h *host) switched() {
	if h.c.onSwitch != nil && !h.observer {
		h.c.onSwitch(h)
	}
}

// closeCore stops in good order: the store is synced, though outputs that waited for that are dropped.
func (h *host) closeCore() {
	if core, ok := h.core.(interface{ Close() }); ok {
		core.Close()
		h.checkSnapshotsReleased()
	}
	if len(h.held) > 0 {
		h.epoch.ledger.mayHaveLostOutput(h)
	}
	h.disk.Sync(h.disk.Applied())
	h.stop()
}

func (h *host) replaceCore() {
	if h.up && !h.switching {
		h.closeCore()
		h.start()
	}
}

// retireIfReleased stops a leaver for good, as soon as it says that it may be.
func (h *host) retireIfReleased() {
	if leaver, ok := h.core.(*replica.Leaver); ok && leaver.Released() && !h.released {
		h.released = true
		h.later(pick(h.c.rng, 0, h.c.options.ViewTimeout), func() {
			h.c.countIf("host: leaver released", true)
			h.c.tracef("%s is released, and stopped for good", h.name)
			h.closeCore()
			h.endOwn()
			h.retired = true
		})
	}
}

func (cl *Client) epochState() (int, *membership.History, *epoch) {
	if cl.exited {
		return cl.Address, nil, nil
	}
	return cl.Address, cl.followed, cl.epoch
}

func (cl *Client) listed() bool { return cl.epoch.Config.ClientName(cl.route.Client) != "" }

func (cl *Client) take(u update) {
	c, wasListed := cl.c, cl.listed()
	next, err := cl.followed.With(u, verifier{})
	if err != nil || cl.exited {
		return
	}
	if cl.draining { // what it has concluded so far belongs to the old configuration
		cl.drain()
	}
	cl.hangUp()
	cl.followed, cl.epoch = next, c.epochOf(next.Current())
	c.tracef("%s follows to %+v", cl.name, next.Epoch())
	if wasListed && !cl.listed() {
		c.countIf("client: revoked", true)
		cl.exit()
		return
	}
	cl.act(func() { cl.caller.Follow(cl.epoch.Config) })
	for _, h := range c.hosts {
		cl.connect(h)
	}
	if cl.node != nil && cl.node.observing() {
		cl.node.followClient()
	}
	c.exchangeWith(cl)
}
