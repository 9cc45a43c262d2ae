package sim

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/caller"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// ending is how a configuration ends.
type ending struct {
	// next is what correct replicas have endorsed, and final their state when they did.
	next  *cluster.Config
	final wire.Checkpoint
	// lastSlot is the highest that a correct replica has committed, at a level that is promised.
	lastSlot uint64
	// leftAt is when the first party followed the handover.
	leftAt time.Duration
}

func handoverText(next *cluster.Config) []byte {
	return (&membership.Handover{Next: next}).Link().Text(next.ID)
}

// checkEndorsement reads what a crash would leave of the signer's state. That must have ended, and be the genesis that it signs.
func (h *host) checkEndorsement(e wire.Envelope) {
	m, ok := e.Message.(*wire.Endorsement)
	if !ok || h.endorsed || h.diverged {
		return
	}
	h.endorsed = true
	c, l := h.c, h.epoch.ledger
	durable, err := h.durableState()
	if err != nil || durable.Absent() || !durable.Ended(0) {
		c.fail("durability", "%s endorsed a handover, but the final state on its disk has not ended (%v)", h.name, err)
		return
	}
	next, err := durable.Next()
	final := durable.Checkpoint()
	switch {
	case err != nil || crypt.Hash(handoverText(next)) != m.Digest:
		c.fail("genesis", "%s endorsed a handover that its final state does not lead to (%v)", h.name, err)
	case next.Genesis.Root != final.Root || next.Genesis.Bytes != final.Bytes || next.GenesisSlot() < final.Slot:
		c.fail("genesis", "%s endorsed the genesis %+v, and its final state is %+v", h.name, next.Genesis, final)
	case l.next == nil:
		l.next, l.final = next, final
		c.admins.checkAuthorized(h.epoch.Config, next)
		l.checkNothingRanAfterTheEnd()
	case !bytes.Equal(l.next.Encode(), next.Encode()):
		c.fail("one successor", "%s endorsed a second successor to configuration %d", h.name, next.Number-1)
	}
}

func (l *ledger) checkNothingRanAfterTheEnd() {
	if l.next != nil && l.lastSlot > l.final.Slot {
		l.c.fail("ended", "a change in slot %d ended configuration %d, yet slot %d has run in it", l.final.Slot, l.c.Config.Number, l.lastSlot)
	}
}

// checkSuccessor checks a configuration that a party has just followed, and sets the state that it must start from.
func (c *Cluster) checkSuccessor(config *cluster.Config) {
	last, l := c.Config, c.ledger
	if l.next == nil || l.next.Fingerprint() != config.Fingerprint() {
		c.fail("one successor", "a party follows a configuration %d that no correct replica has endorsed", config.Number)
		return
	}
	if older(config.InForce(), last.InForce()) {
		c.fail("rules", "configuration %d goes back from %v to %v", config.Number, last.InForce(), config.InForce())
	}
	l.leftAt = c.now
	genesis := wire.GenesisCheckpoint(config)
	genesis.Root, genesis.Bytes = l.final.Root, l.final.Bytes
	c.execution.digests[configSlot{config.Number, genesis.Slot}] = crypt.Hash(genesis.Text(config.ID, config.Number))
	c.countIf("configuration: f changed", config.Faults != last.Faults)
	c.countIf("configuration: indexes shifted", slices.ContainsFunc(config.Replicas, func(r cluster.Replica) bool {
		return last.Index(r.ID) > config.Index(r.ID)
	}))
}

// checkOrderIsAhead checks that a replica follows no order for a view that it has entered.
func (h *host) checkOrderIsAhead(recovered *cluster.Config) {
	h.c.countIf("order: followed", true)
	for chain := range recovered.Chains {
		if view, ordered := storedChain(h.disk, chain).View, recovered.Recoveries.Latest().View; view >= ordered {
			h.c.fail("contradiction", "%s follows an order for view %d, having entered view %d without it", h.name, ordered, view)
		}
	}
}

// checkReceipt verifies a receipt as a third party would, and then holds it against the block that it names.
func (x *executionChecker) checkReceipt(call *Call, event caller.Event) {
	c, client, receipt, voucher := x.c, call.client, event.Receipt, event.Result.Voucher
	if receipt == nil || voucher == nil {
		c.fail("receipt", "%s's #%d has none", client.name, call.sequence)
		return
	}
	first, body := c.origin.First(), call.command.encode()
	roll, lineage, verified := first.Roll(), first.ID, true
	for _, link := range client.followed.Links(receipt.Config) {
		roll, verified = link.Roll, verified && link.Follows(first.ID, roll, verifier{})
		lineage = link.Descend(first.ID, lineage)
	}
	text := event.Result.VoucherText(lineage, receipt.Config, client.route.Client, receipt.Name, receipt.Session)
	if !verified || roll.Number > receipt.Config || !membership.Witnessed(roll, text, receipt.Shares, verifier{}) || voucher.Command != crypt.Hash(body) {
		c.fail("receipt", "that of %s's #%d does not verify", client.name, call.sequence)
	}
	holdsCommand := func(r *wire.Request) bool {
		return r.Client == client.route.Client && r.Session == receipt.Session &&
			slices.ContainsFunc(r.Commands, func(cmd wire.Command) bool { return bytes.Equal(cmd.Body, body) })
	}
	// An order can be followed after a later configuration has been, so the epochs are not in order.
	latestFirst := slices.SortedStableFunc(slices.Values(c.epochs), func(a, b *epoch) int { return cmp.Compare(b.Config.Number, a.Config.Number) })
	for _, e := range latestFirst {
		if voucher.Slot <= e.Config.GenesisSlot() {
			continue
		}
		chains := uint64(first.Chains)
		b := e.ledger.committed(int((voucher.Slot-1)%chains), (voucher.Slot-1)/chains+1)
		// The ledger knows a payload only if it was sent with its header.
		if b == nil || b.payload != nil && !slices.ContainsFunc(b.payload.Requests, holdsCommand) {
			c.fail("receipt", "that of %s's #%d names slot %d, which does not hold it", client.name, call.sequence, voucher.Slot)
		}
		c.countIf("client: receipt", true)
		c.countIf("client: receipt from a later configuration", receipt.Config > 0)
		return
	}
	c.fail("receipt", "that of %s's #%d names no slot", client.name, call.sequence)
}
