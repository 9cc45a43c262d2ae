package consensus

import (
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Passive is the ID of an observer's chain. Such a chain signs nothing, and has no view or lock.
// It takes proofs of finality, and holds only the blocks that they lead to.
const Passive = -1

func (c *Chain) passive() bool { return c.id == Passive }

func (c *Chain) beginPassive() {
	c.expected = make([]crypt.Digest, c.config.N())
	c.fetcher.source = c.peerAfter(c.primaryOf(0)) // the primary's link is the busiest
}

func (c *Chain) receiveFinal(from int, message wire.Message) {
	switch m := message.(type) {
	case *wire.Proof:
		if m.Ref().Height > c.provenHeight() && c.provesFinal(m) {
			c.prove(*m)
			c.expected[from] = m.Ref().Digest
		}
	case *wire.Headers:
		c.onHeaders(from, m)
	case *wire.Proposal:
		c.onFinalBlock(from, m)
	}
}

// onFinalBlock takes a block that was fetched, or one that SendBlocks sent. Its requests need no
// checking, because correct replicas voted for it.
func (c *Chain) onFinalBlock(from int, p *wire.Proposal) {
	ref := c.domain.Ref(&p.Header)
	fetch, b := c.fetcher.pending[ref.Digest], c.find(ref.Height, ref.Digest)
	if b == nil && fetch == nil && ref != c.state.Final.Ref() && ref.Digest != c.expected[from] || ref.Height <= c.backlog.executed.Height {
		return
	}
	c.expected[from] = p.Header.Parent
	if b == nil {
		b = &block{Ref: ref, header: p.Header}
	}
	if b.saved || !b.hasPayload() && (p.Payload == nil || !p.Payload.Matches(&b.header)) {
		return
	}
	if b.header.Size > 0 {
		b.payload = p.Payload
	}
	c.save(b)
	if fetch == nil {
		b.payload = nil // it is in the store, and a member could push the whole backlog
		return
	}
	c.timePayload(fetch, int(b.header.Size))
	c.fetched(from, BlockFetched, ref)
}

// SendProof sends an observer the latest proof of finality.
func (c *Chain) SendProof(to int) { c.host.Send(to, new(c.state.Final)) }

// ProvenHeight is that of the block that SendProof proves.
func (c *Chain) ProvenHeight() uint64 { return c.provenHeight() }

// SendBlocks sends an observer the latest proof, and then the final blocks from there down to just
// above a height, as far as its allowance goes.
func (c *Chain) SendBlocks(to int, above uint64) {
	top := c.state.Final.Ref()
	if top.Height <= above {
		return
	}
	c.SendProof(to)
	for b := c.find(top.Height, top.Digest); b != nil && b.Height > above && c.host.Afford(to, fetchCost+int(b.header.Size)); b = c.findParent(b) {
		c.host.Send(to, &wire.Proposal{Header: b.header, Payload: c.payloadOf(b)})
	}
}
