package sim

import (
	"slices"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

var junk = strangerKey.Sign(nil)

// sign gives a member's signature, and junk for anyone else.
func (a *adversary) sign(id int, text []byte) crypt.Signature {
	if !a.c.byzantine.has(id) {
		return junk
	}
	return a.c.Identity(id).Sign(text)
}

// attest gets a statement signed in whatever way is open, or else with junk.
func (a *adversary) attest(id int, s usig.Statement) crypt.Signature {
	if key := a.c.leakedAt(id, s.Position.View); key != nil {
		return key.Sign(s.Text(a.c.Config.ID))
	}
	request := usig.Request{Lane: s.Lane, Position: s.Position, Digest: s.Digest}
	if made, ok := a.c.ledger.statement(id, request); ok {
		return made.Signature
	}
	if made, ok := a.c.Attest(id, request); ok {
		return made.Signature
	}
	return junk
}

// share is a replica's signature on a block: overheard, made, or junk.
func (a *adversary) share(id int, kind wire.Kind, b *block) crypt.Signature {
	for _, share := range b.shares[kind] {
		if share.Replica == id {
			return share.Signature
		}
	}
	if kind == wire.KindHybrid {
		return a.attest(id, a.c.Domain(b.chain).Attestation(b.Ref, junk))
	}
	return a.sign(id, a.c.Domain(b.chain).Text(kind, b.Ref))
}

// certificate is genuine if enough signatures can be had. If not it is short,
// or filled up with junk or with repeats.
func (a *adversary) certificate(kind wire.Kind, b *block) wire.Certificate {
	config, certificate := a.c.Config, wire.Certificate{Kind: kind, Ref: b.Ref}
	if b.genesis {
		return certificate
	}
	need := config.Quorum()
	if kind == wire.KindHybrid {
		need = config.Witnesses()
	}
	shares := slices.Clone(b.shares[kind][:min(need, len(b.shares[kind]))])
	var missing []int
	for id := 0; id < config.N() && len(shares) < need; id++ {
		if b.signers[kind].has(id) {
			continue
		}
		if signature := a.share(id, kind, b); signature != junk {
			shares = append(shares, wire.Share{Replica: id, Signature: signature})
		} else {
			missing = append(missing, id)
		}
	}
	for filler := a.rng.IntN(3); len(shares) < need && filler > 0; missing = missing[1:] {
		if filler == 1 && len(shares) > 0 {
			shares = append(shares, shares[0])
		} else {
			shares = append(shares, wire.Share{Replica: missing[0], Signature: junk})
		}
	}
	slices.SortStableFunc(shares, func(x, y wire.Share) int { return x.Replica - y.Replica })
	certificate.Shares = shares
	return certificate
}

func (a *adversary) qc(b *block) wire.Certificate { return a.certificate(a.c.ledger.lockKind(b), b) }

// recent draws from a list, mostly from near its end.
func recent[T any](rng random, list []T) T {
	i := len(list) - 1
	for i > 0 && rng.chance(0.5) {
		i--
	}
	return list[i]
}

// payload is empty, or a replay of what clients have sent, or has a command that nobody signed, or a migration request.
func (a *adversary) payload() *wire.Payload {
	requests := a.c.execution.requests
	switch {
	case len(requests) == 0 || a.rng.chance(0.2):
		return nil
	case a.attacks[needlessMigrations] && a.rng.chance(0.3):
		return wire.NewPayload([]*wire.Request{a.migrationRequest(a.member())})
	case a.rng.chance(0.25):
		return wire.NewPayload([]*wire.Request{a.c.unsignedRequest(a.rng, a.rng.Uint64())})
	}
	return wire.NewPayload([]*wire.Request{recent(a.rng, requests), pick(a.rng, requests...)}[:a.rng.between(1, 2)])
}

// register makes a forged block known.
func (a *adversary) register(chain int, h *wire.Header, payload *wire.Payload) *block {
	l := a.c.ledger
	if payload != nil {
		h.Payload, h.Size = payload.Digest(), uint32(len(payload.Bytes()))
	}
	known := len(l.chains[chain].seen)
	b := l.header(chain, h)
	if len(l.chains[chain].seen) > known {
		b.payload, b.forged = payload, true
	}
	return b
}

// branch forges a line of blocks in a view, lowest first.
func (a *adversary) branch(view uint64, parent *block, justify wire.Ref, length int) []*block {
	blocks := make([]*block, length)
	// Empty blocks need no fetching, and so win races.
	empty := a.rng.chance(0.6)
	for i := range blocks {
		h := wire.Header{View: view, Height: parent.Height + 1, Parent: parent.Digest, Justify: justify.Digest, JustifyHeight: justify.Height}
		var payload *wire.Payload
		if !empty {
			payload = a.payload()
			h.Height += pick[uint64](a.rng, 0, 0, 0, 0, 0, 1)
		}
		parent = a.register(parent.chain, &h, payload)
		blocks[i] = parent
	}
	return blocks
}

func (a *adversary) proposal(b *block) *wire.Proposal {
	p := &wire.Proposal{Header: *b.header, Payload: b.payload}
	if b.opening() {
		return p
	}
	primary := a.c.Config.Primary(b.chain, b.View)
	p.Signature, p.Attestation = a.share(primary, wire.KindVote, b), a.share(primary, wire.KindHybrid, b)
	if justify := a.c.ledger.block(b.chain, b.header.JustifyRef()); justify.certified || a.rng.chance(0.5) {
		p.Justify = a.qc(justify)
	}
	return p
}

// propose sends blocks in the name of their view's primary, and votes for them.
func (a *adversary) propose(blocks []*block, to set) {
	for _, b := range blocks {
		from := a.c.Config.Primary(b.chain, b.View)
		if !a.c.byzantine.has(from) {
			from = a.member()
		}
		a.send(from, b.chain, to, a.proposal(b))
		a.endorse(b, to)
		if !a.c.allSound() {
			hybrid := a.certificate(wire.KindHybrid, b)
			a.send(from, b.chain, to, &hybrid)
		}
	}
}

// endorse has every member vote for a block and claim its QC, whatever else it
// has signed or sealed. Sometimes the votes are made and kept back.
func (a *adversary) endorse(b *block, to set) {
	if a.rng.chance(0.2) {
		to = set{}
	}
	for _, id := range a.members {
		vote := &wire.Vote{Kind: wire.KindOpening, Ref: b.Ref}
		if !b.opening() {
			vote.Kind, vote.Attestation = wire.KindVote, a.share(id, wire.KindHybrid, b)
		}
		vote.Signature = a.share(id, vote.Kind, b)
		a.send(id, b.chain, to, vote)
		a.send(id, b.chain, to, &wire.Vote{Kind: wire.KindLock, Ref: b.Ref, Signature: a.share(id, wire.KindLock, b)})
	}
}

// rival proposes a fork beside a block. A sound USIG will not attest the first
// height again, so the fork then skips it.
func (a *adversary) rival(chain int, h *wire.Header, to set) {
	l := a.c.ledger
	parent, justify := l.chains[chain].headed[h.Parent], h.JustifyRef()
	if parent == nil {
		return
	}
	switch a.rng.IntN(6) {
	case 0: // on top of it, claiming a QC that does not exist yet
		parent = l.header(chain, h)
		justify = parent.Ref
	case 1: // from further down, perhaps below the lock
		parent = recent(a.rng, l.chains[chain].certified)
		justify = parent.Ref
	}
	a.propose(a.branch(h.View, parent, justify, a.rng.between(1, 3)), to)
}

// certified carries a forged branch on once it has a QC, as no real replica will.
func (a *adversary) certified(b *block) {
	primary := a.c.Config.Primary(b.chain, b.View)
	if !b.forged || !a.c.byzantine.has(primary) || a.budget <= 0 || a.rng.chance(0.2) {
		return
	}
	a.budget -= 4
	a.soon(func() {
		to, qc := pick(a.rng, everybody, b.signers[a.c.ledger.lockKind(b)], a.favourites), a.qc(b)
		a.send(primary, b.chain, to, &qc)
		a.propose(a.branch(b.View, b, b.Ref, 1), to)
	})
}

// falseCertificate passes off whatever can be had for a block as a QC or a proof.
func (a *adversary) falseCertificate(chain int) {
	_, certificate, child := a.unprovenBlock(chain)
	a.send(a.member(), chain, a.audience(),
		pick[wire.Message](a.rng, &certificate, &wire.Proof{Certificate: certificate}, &wire.Proof{Certificate: certificate, Child: child}))
}

// unprovenBlock draws or forges a block, and the parts of a proof for it.
func (a *adversary) unprovenBlock(chain int) (b *block, certificate wire.Certificate, child *wire.Header) {
	ch := a.c.ledger.chains[chain]
	b = recent(a.rng, ch.certified)
	if len(ch.seen) > 0 && a.rng.chance(0.5) {
		b = recent(a.rng, ch.seen)
	} else if a.rng.chance(0.5) {
		b = a.branch(b.View, b, b.Ref, 1)[0]
	}
	certificate = a.certificate(pick(a.rng, wire.KindVote, wire.KindOpening, wire.KindLock, wire.KindHybrid), b)
	if a.rng.chance(0.2) {
		certificate.Kind = pick(a.rng, wire.KindVote, wire.KindLock)
	}
	if b.header != nil {
		header := *b.header
		child = &header
		if a.rng.chance(0.5) {
			child.Justify, child.JustifyHeight = b.Digest, b.Height
		}
	}
	return b, certificate, child
}
