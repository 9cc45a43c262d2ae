package sim

import (
	"bytes"
	"slices"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
)

// order is a recovery order that the administrators have signed.
type order struct {
	// recovered is the configuration with the order in force.
	recovered *cluster.Config
	body      update
	// refused says that a correct member had reached its view.
	refused bool
}

// lostUSIG reports whether a member is there, but without the USIG that is listed.
func (e *epoch) lostUSIG(index int) bool {
	h := e.peers[index]
	return h.holds[e.Config.Replicas[index].Identity] && !h.holds[e.Config.USIG(index)]
}

// inForce is the latest epoch as the administrators see it. Byzantine replicas can move on
// alone and keep the handover to themselves, and the others may still need an order.
func (a *admins) inForce() *epoch {
	c, seen := a.c, a.c.epoch
	if slices.ContainsFunc(c.hosts, func(h *host) bool { return h.correct && h.epoch.Config.Number == c.Config.Number }) {
		return seen
	}
	for _, e := range c.epochs {
		if e.Config.Number+1 == c.Config.Number && c.now > e.ledger.leftAt+strandedTimeouts*c.options.ViewTimeout {
			seen = e
		}
	}
	return seen
}

// pending is the last order for the configuration in force, or nil. A later one may have been for
// members that were still in the configuration before.
func (a *admins) pending() *order {
	for _, o := range slices.Backward(a.orders) {
		if o.recovered.Number == a.inForce().Config.Number {
			return o
		}
	}
	return nil
}

// watchUSIGs gives an order whenever too many USIGs are lost, or the last order came too late.
func (a *admins) watchUSIGs() {
	c, last := a.inForce(), a.pending()
	config := c.Config
	if last != nil {
		config = last.recovered
	}
	if c.faulty(config, nil) > config.Faults || last != nil && last.refused {
		// Only the first few are careless, so that the run ends.
		a.giveOrder(len(a.orders) < 2 && a.rng.chance(0.5))
	}
	c.After(a.rng.span(c.options.ViewTimeout, 3*c.options.ViewTimeout), a.watchUSIGs)
}

// giveOrder names a view above all that correct members have entered, or, if careless, one that some may have.
func (a *admins) giveOrder(careless bool) *order {
	c, last := a.inForce(), a.pending()
	var entered, locked uint64
	var earlier cluster.Recoveries
	keys := make([]crypt.PublicKey, c.Config.N())
	for i, h := range c.peers[:len(keys)] {
		if keys[i] = c.Config.USIG(i); c.lostUSIG(i) && (h.correct || c.options.replacesByzantineUSIGs) {
			keys[i] = h.newestUSIG
		} else if !h.correct && c.options.replacesByzantineUSIGs || h.correct && !c.options.enclaves && a.rng.chance(0.2) {
			keys[i] = h.newUSIG(h.leaks())
		}
		for chain := 0; h.correct && h.epoch.ledger.configLedger == c.ledger.configLedger && chain < c.Config.Chains; chain++ {
			saved := storedChain(h.disk, chain)
			// An earlier order stays if it has taken effect.
			if entered = max(entered, saved.View); saved.Lock.View > locked {
				locked = saved.Lock.View
				earlier = slices.DeleteFunc(slices.Clone(h.epoch.Config.Recoveries), func(r cluster.Recovery) bool { return r.View > locked })
			}
		}
	}
	view := entered + uint64(a.rng.between(1, 3))
	if careless {
		view = max(1, entered)
	}
	if last != nil {
		view = max(view, last.recovered.Recoveries.Latest().View+1)
		if !last.refused && a.rng.chance(0.7) {
			earlier = last.recovered.Recoveries
		}
		c.countIf("order: a second one", true)
		c.countIf("order: drops an earlier one", len(earlier) < len(last.recovered.Recoveries))
	}
	return a.signOrder(earlier, view, keys)
}

func (a *admins) signOrder(earlier cluster.Recoveries, view uint64, keys []crypt.PublicKey) *order {
	c := a.inForce()
	m, recovered := membership.NewOrder(c.Config, earlier, view, keys), *c.Config
	recovered.Recoveries = m.Recoveries
	m.Quotes = quotesFor(c.Config, recovered.Draft(membership.Now))
	o := &order{recovered: &recovered, body: a.approve(m, adminThreshold).Encode()}
	a.orders = append(a.orders, o)
	c.tracef("ORDER for view %d of configuration %d, keeping %d earlier", view, c.Config.Number, len(earlier))
	if a.client == nil {
		a.client = c.startClient(adminClientKey, nil)
	}
	c.startExchanges()
	return o
}

// pushOrder offers the last order to each member that is ready for it.
func (a *admins) pushOrder() {
	o := a.pending()
	if o == nil {
		return
	}
	for _, h := range a.inForce().peers[:o.recovered.N()] {
		if stand := h.followed.Epoch(); h.up && stand.Config == o.recovered.Number && stand.Compare(membership.EpochOf(o.recovered)) < 0 {
			a.c.sendUpdate(a.client.Address, h, o.body)
		}
	}
}

// refused hears that a member has refused an update.
func (a *admins) refused(h *host, u update) {
	if o := a.pending(); o != nil && h.correct && h.epoch.Config.Number == o.recovered.Number && bytes.Equal(o.body, u) {
		a.c.countIf("order: refused as too low", !o.refused)
		o.refused = true
	}
}

// checkOrdered checks that the order which a party follows is the administrators'.
func (a *admins) checkOrdered(config *cluster.Config) {
	if !slices.ContainsFunc(a.orders, func(o *order) bool {
		return o.recovered.Recoveries.Latest().Digest == config.Recoveries.Latest().Digest
	}) {
		a.c.fail("sanction", "a party follows an order for view %d that too few administrators signed", config.Recoveries.Latest().View)
	}
}

func (a *admins) hasOrdered(config uint64, index int, key crypt.PublicKey) bool {
	return slices.ContainsFunc(a.orders, func(o *order) bool { return o.recovered.Number == config && o.recovered.USIG(index) == key })
}
