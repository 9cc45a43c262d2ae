package consensus

import (
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// onProposal takes a block from its primary, or one that was fetched.
func (c *Chain) onProposal(from int, p *wire.Proposal) {
	if !c.wellFormed(&p.Header) {
		return
	}
	ref := c.domain.Ref(&p.Header)
	fetch := c.fetcher.pending[ref.Digest]
	fetching := fetch != nil
	b := c.inMemory(ref.Height, ref.Digest)
	known := b != nil
	if !known {
		if !fetching && from != c.primaryOf(ref.View) {
			return
		}
		b = &block{Ref: ref, header: p.Header}
	}
	c.checkEquivocation(ref, p.Signature)
	learned := c.takeJustify(b, p)
	learned = c.takeSignatures(b, p) || learned
	if learned && b.saved {
		c.host.SaveBlock(b.Ref, b.proposal()) // a trail may need the attestation
	}
	// Unasked, only a signed block within a window of a QC gets in, and only one
	// at a position. That bounds what a faulty primary can make a replica hold.
	first := b.signed() && b.justify != nil && c.inPlay(ref) && c.notePosition(b)
	if !known && !first && (!fetching || fetch.unconfirmed()) {
		return
	}
	if !b.hasPayload() && p.Payload != nil && p.Payload.Matches(&b.header) && p.Payload.Authentic(c.config.ID, c.verifier) {
		b.payload, learned = p.Payload, true
		c.timePayload(fetch, int(b.header.Size))
	}
	if first || !known {
		c.keep(b)
	}
	if fetching && (learned || !known) {
		c.fetched(from, BlockFetched, ref)
	}
	if c.backlog.at(b.Height) == b && b.hasPayload() {
		if c.save(b); !fetching {
			b.payload = nil // it is in the store, and a member could push the whole backlog
		}
	}
	if first {
		c.countProposal(b)
	}
}

// takeJustify gets hold of the QC that b names, and raises the lock to it.
func (c *Chain) takeJustify(b *block, p *wire.Proposal) bool {
	if b.header.Opening || b.justify != nil {
		return false
	}
	ref := b.header.JustifyRef()
	if b.justify = c.recentQCs[ref]; b.justify == nil && p.Justify.Ref == ref && c.isQC(&p.Justify) {
		justify := p.Justify // a copy, which does not keep the payload alive
		b.justify = &justify
		c.onQC(b.justify)
	}
	return b.justify != nil
}

// takeSignatures needs both of the primary's keys, so that a leaked USIG key
// cannot speak for a correct primary.
func (c *Chain) takeSignatures(b *block, p *wire.Proposal) bool {
	primary := c.primaryOf(b.View)
	if b.header.Opening || b.signed() || p.Attestation == (crypt.Signature{}) || !c.inPlay(b.Ref) {
		return false
	}
	claims := append(
		c.claims(wire.KindVote, b.Ref, wire.Share{Replica: primary, Signature: p.Signature}),
		c.claims(wire.KindHybrid, b.Ref, wire.Share{Replica: primary, Signature: p.Attestation})...)
	if !c.verifier.Verify(claims...) {
		c.host.Observe(SignatureForged, b.Ref)
		return false
	}
	b.signature, b.attestation = p.Signature, p.Attestation
	c.auditAttestation(primary, c.domain.Attestation(b.Ref, b.attestation), b.Height)
	return true
}

// checkEquivocation blames a primary whose identity key has signed two blocks at one position.
func (c *Chain) checkEquivocation(ref wire.Ref, signature crypt.Signature) {
	other := c.tree.proposed[positionOf(ref)]
	if other == nil || other.Digest == ref.Digest || ref.View != c.state.View {
		return
	}
	if c.verifier.Verify(c.claims(wire.KindVote, ref, wire.Share{Replica: c.Primary(), Signature: signature})...) {
		c.host.Observe(Equivocation, ref)
		c.requestViewChange(forever)
	}
}

// notePosition reports whether b is the first signed block at its position.
func (c *Chain) notePosition(b *block) bool {
	if c.tree.proposed[positionOf(b.Ref)] != nil {
		return false
	}
	c.tree.proposed[positionOf(b.Ref)] = b
	if b.Above(c.tree.top) {
		c.tree.top = b.Ref
	}
	return true
}

// countProposal counts a proposal as its primary's vote.
func (c *Chain) countProposal(b *block) {
	if t := c.tallies[keyOf(wire.KindHybrid, b.Ref)]; t != nil && t.certified != nil && *t.certified == b.Ref {
		c.commitHybrid(b.Ref)
	}
	c.countVote(c.primaryOf(b.View), &wire.Vote{Kind: wire.KindVote, Ref: b.Ref, Signature: b.signature, Attestation: b.attestation}, true)
}

// tip is the higher of the lock and the last vote. The lock wins a tie.
func (c *Chain) tip() wire.Ref {
	if c.state.LastVote.Above(c.state.Lock.Ref) {
		return c.state.LastVote
	}
	return c.state.Lock.Ref
}

// mayExtendTip reports whether a child of the tip could get this replica's vote.
func (c *Chain) mayExtendTip() bool {
	if !c.Started() || c.Held() || len(c.unattested) >= c.maxUnattested() {
		return false
	}
	_, extendsLock := c.path(c.state.Lock.Ref, c.tip())
	return extendsLock
}

// vote votes for the primary's blocks one height after another, so that every
// block between the lock and the last vote has passed the checks here.
func (c *Chain) vote() {
	for !c.isPrimary() && c.tree.top.Above(c.tip()) && c.mayExtendTip() {
		tip := c.tip()
		b := c.tree.proposed[position{tip.View, tip.Height + 1}]
		if b == nil || !b.hasPayload() {
			c.fetchProposalsAbove(tip)
			return
		}
		if b.justify.Above(c.state.Lock.Ref) {
			c.onQC(b.justify) // it came from the store, which a crash left ahead of the lock
			continue
		}
		// The justify is now no higher than the lock, and the QCs of one view lie
		// on one branch, so it is an ancestor of whatever extends the lock.
		if !b.follows(tip) {
			return
		}
		if c.config.Attestation != nil && !c.host.Timely(c.payloadOf(b)) {
			return
		}
		c.castVote(b)
	}
}

// fetchProposalsAbove fetches what is missing between tip and the primary's latest block.
func (c *Chain) fetchProposalsAbove(tip wire.Ref) {
	if c.tree.top.View != tip.View {
		return
	}
	for height, digest := c.tree.top.Height, c.tree.top.Digest; height > tip.Height; height-- {
		b := c.inMemory(height, digest)
		if b == nil || !b.hasPayload() || c.tree.proposed[position{tip.View, height}] == nil {
			c.fetchProposal(height, digest, c.Primary(), 0)
		}
		if b == nil {
			return
		}
		digest = b.header.Parent
	}
}

// castVote commits this replica to b. The vote leaves when the USIG has attested it.
func (c *Chain) castVote(b *block) {
	c.save(b)
	c.deferral.note(b)
	c.state.LastVote, c.state.Root, c.unsaved = b.Ref, c.state.Lock, true
	c.unattested = append(c.unattested, b)
	c.host.Observe(Accepted, b.Ref)
}

func (c *Chain) sign(kind wire.Kind, ref wire.Ref) *wire.Vote {
	return &wire.Vote{Kind: kind, Ref: ref, Signature: c.identity.Sign(c.domain.Text(kind, ref))}
}

// sendVote sends a vote to whoever counts votes in its view.
func (c *Chain) sendVote(v *wire.Vote) {
	switch primary := c.primaryOf(v.View); {
	case !c.isLinear():
		c.host.Send(Everyone, v)
	case primary != c.id:
		c.host.Send(primary, v)
	}
}

func (c *Chain) onVote(from int, v *wire.Vote) {
	if v.Kind == wire.KindVote && c.inPlay(v.Ref) {
		c.auditAttestation(from, c.domain.Attestation(v.Ref, v.Attestation), v.Height)
		c.lookForEquivocation(from, v)
	}
	c.countVote(from, v, false)
}

// lookForEquivocation notes a vote for a rival of the block held at its position.
func (c *Chain) lookForEquivocation(from int, v *wire.Vote) {
	if b := c.tree.proposed[positionOf(v.Ref)]; b != nil && b.Digest != v.Digest && c.host.Afford(from, fetchCost) {
		c.fetcher.rival, c.fetcher.rivalVoter = v.Ref, from
	}
}

func (c *Chain) countVote(voter int, v *wire.Vote, checked bool) {
	share := wire.Share{Replica: voter, Signature: v.Signature}
	switch {
	case v.Kind == wire.KindOpening:
		if v.View == c.state.View && !c.Started() {
			c.count(wire.KindOpening, v.Ref, share, checked)
		}
	case !c.inPlay(v.Ref):
	case v.Kind == wire.KindLock:
		if c.hasBFTRule() && v.Height > c.provenHeight() {
			c.count(wire.KindLock, v.Ref, share, checked)
		}
	case v.Kind == wire.KindVote:
		if c.hasBFTRule() && c.recentQCs[v.Ref] == nil {
			c.count(wire.KindVote, v.Ref, share, checked)
		}
		if c.needsHybrid(v.Ref) && v.Attestation != (crypt.Signature{}) {
			c.count(wire.KindHybrid, v.Ref, wire.Share{Replica: voter, Signature: v.Attestation}, checked)
		}
	}
}
