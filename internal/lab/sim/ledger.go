package sim

import (
	"cmp"
	"slices"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// ledger knows every block and every signature that has left a correct
// replica, delivered or not. It takes Byzantine replicas to have signed
// everything with their identity keys, and treats a block as committed as soon
// as a certificate for it could be put together. That finds a broken rule long
// before two replicas happen to act on it.
type ledger struct {
	c *epoch
	*configLedger
}

// configLedger is what the ledgers of one configuration share, whichever recovery orders they follow.
type configLedger struct {
	// start is the height of genesis.
	start  uint64
	chains []*chainLedger
	// records is indexed by replica.
	records []signedRecord
	// checkpoints holds the text first signed for each slot.
	checkpoints map[uint64]string
	// forgetful are the replicas that may have signed something and stopped before it left.
	forgetful set
	// lastDisks are those of the replicas that have moved on, as they were then.
	lastDisks map[int]storage.Reader
	ending
}

type chainLedger struct {
	blocks map[wire.Ref]*block
	// headed holds the blocks whose header is known, and seen lists them in order.
	headed map[crypt.Digest]*block
	seen   []*block
	// certified lists the blocks that could have a QC.
	certified []*block
	taken     map[position]*block
	// line is the committed blocks from genesis up, which are final to the height finals.
	line   []*block
	finals uint64
	// decided lists the blocks committed in their own right, not as ancestors.
	decided, openings []*block
}

type position struct {
	opening      bool
	view, height uint64
}

func positionOf(kind wire.Kind, ref wire.Ref) position {
	if kind == wire.KindOpening {
		return position{opening: true, view: ref.View}
	}
	return position{view: ref.View, height: ref.Height}
}

type block struct {
	wire.Ref
	chain   int
	header  *wire.Header
	payload *wire.Payload
	// signers and shares are indexed by wire.Kind.
	signers [wire.KindHybrid + 1]set
	shares  [wire.KindHybrid + 1][]wire.Share

	certified, hybrid, final bool
	forged, genesis          bool
}

func (b *block) opening() bool { return b.genesis || b.header != nil && b.header.Opening }

func newConfigLedger(config *cluster.Config) *configLedger {
	k := &configLedger{start: config.Genesis.Height, records: make([]signedRecord, config.N()), checkpoints: map[uint64]string{}, lastDisks: map[int]storage.Reader{}}
	for chain := range config.Chains {
		genesis := &block{Ref: wire.DomainOf(config, chain).Genesis(), chain: chain, genesis: true, certified: true, hybrid: true, final: true}
		k.chains = append(k.chains, &chainLedger{
			blocks: map[wire.Ref]*block{genesis.Ref: genesis}, headed: map[crypt.Digest]*block{genesis.Digest: genesis},
			certified: []*block{genesis}, taken: map[position]*block{}, line: []*block{genesis}, finals: k.start,
		})
	}
	return k
}

// committed is the block at a height of a chain's line, or nil.
func (k *configLedger) committed(chain int, height uint64) *block {
	if line := k.chains[chain].line; height >= k.start && height-k.start < uint64(len(line)) {
		return line[height-k.start]
	}
	return nil
}

// isCommitted reports whether a block is committed, and if need be final.
func (k *configLedger) isCommitted(chain int, ref wire.Ref, final bool) bool {
	b := k.committed(chain, ref.Height)
	return b != nil && b.Ref == ref && (!final || ref.Height <= k.chains[chain].finals)
}

func (l *ledger) block(chain int, ref wire.Ref) *block {
	blocks := l.chains[chain].blocks
	if blocks[ref] == nil {
		blocks[ref] = &block{Ref: ref, chain: chain, genesis: ref.Height <= l.start}
	}
	return blocks[ref]
}

func (l *ledger) header(chain int, h *wire.Header) *block {
	ch := l.chains[chain]
	b := l.block(chain, l.c.Domain(chain).Ref(h))
	if b.header == nil {
		header := *h
		b.header, ch.headed[b.Digest], ch.seen = &header, b, append(ch.seen, b)
		l.c.model(chain).define(b.Ref, h)
	}
	return b
}

// learn notes the headers in anybody's message.
func (l *ledger) learn(e wire.Envelope) {
	if e.Chain >= len(l.chains) {
		return
	}
	switch m := e.Message.(type) {
	case *wire.Proposal:
		if b := l.header(e.Chain, &m.Header); m.Payload != nil && m.Payload.Matches(b.header) {
			b.payload = m.Payload
		}
	case *wire.NewView:
		l.header(e.Chain, &m.Opening)
		for _, report := range m.Reports {
			l.learn(wire.Envelope{Chain: e.Chain, Message: report})
		}
	case *wire.Report:
		for i := range m.Trail {
			l.header(e.Chain, &m.Trail[i].Header)
		}
	case *wire.Headers:
		for i := range m.Headers {
			l.header(e.Chain, &m.Headers[i])
		}
	case *wire.Proof:
		if m.Child != nil {
			l.header(e.Chain, m.Child)
		}
	}
}

// parent is nil unless it is known and one lower.
func (l *ledger) parent(b *block) *block {
	if b.header == nil {
		return nil
	}
	if l.chains[b.chain].headed[b.header.Parent] == nil {
		l.learnUnsent(b)
	}
	if parent := l.chains[b.chain].headed[b.header.Parent]; parent != nil && parent.Height+1 == b.Height {
		return parent
	}
	return nil
}

// learnUnsent finds b's parent on the disk of a correct primary that crashed before sending it.
func (l *ledger) learnUnsent(b *block) {
	h := l.c.peers[l.c.Config.Primary(b.chain, b.View)]
	if !h.correct {
		return
	}
	disk := cmp.Or[storage.Reader](l.lastDisks[h.id], h.disk)
	if header := storedHeader(disk, b.chain, b.Height-1, b.header.Parent); header != nil {
		l.header(b.chain, header)
	}
}

func (l *ledger) extends(b, ancestor *block) bool {
	for b != nil && b.Height > ancestor.Height {
		b = l.parent(b)
	}
	return b == ancestor
}

func (l *ledger) minBFT() bool { return l.c.Config.Protocol == cluster.MinBFT }

// lockKind is the kind of certificate that can lock a block.
func (l *ledger) lockKind(b *block) wire.Kind {
	switch {
	case b.opening():
		return wire.KindOpening
	case l.minBFT():
		return wire.KindHybrid
	}
	return wire.KindVote
}

// possible reports whether a certificate could be made, if also signed too.
func (l *ledger) possible(b *block, kind wire.Kind, also set) bool {
	signers := b.signers[kind].or(also)
	if kind == wire.KindHybrid {
		return signers.size() >= l.c.Config.Witnesses()
	}
	return signers.or(l.c.byzantine).size() >= l.c.Config.Quorum()
}

// evaluate works out whether the signatures on a block could certify or commit it.
func (l *ledger) evaluate(b *block, also set) {
	if !b.certified && l.possible(b, l.lockKind(b), also) {
		l.certify(b)
	}
	if !b.hybrid && l.c.hybridHolds() && !b.opening() && l.possible(b, wire.KindHybrid, also) {
		b.hybrid = true
		l.commit(b, l.minBFT())
	}
	if !l.minBFT() && l.possible(b, wire.KindLock, also) {
		l.finalize(b)
	}
}

func (l *ledger) certify(b *block) {
	ch := l.chains[b.chain]
	b.certified, ch.certified = true, append(ch.certified, b)
	at := positionOf(l.lockKind(b), b.Ref)
	if other := ch.taken[at]; other != nil {
		l.c.fail("agreement", "chain %d could have QCs for both %v and %v", b.chain, other.Ref, b.Ref)
	}
	ch.taken[at] = b
	switch {
	case b.opening():
		ch.openings = append(ch.openings, b)
		for _, decided := range ch.decided {
			l.checkKept(b, decided)
		}
	case !l.minBFT() && b.header != nil:
		l.finalize(l.block(b.chain, b.header.JustifyRef()))
	}
	if l.c.adversary != nil {
		l.c.adversary.certified(b)
	}
}

func (l *ledger) finalize(b *block) {
	if !b.final {
		b.final = true
		l.commit(b, true)
	}
}

func (l *ledger) commit(b *block, final bool) {
	ch := l.chains[b.chain]
	var fresh []*block
	at := b
	for ; at != nil && l.committed(b.chain, at.Height) == nil; at = l.parent(at) {
		fresh = append(fresh, at)
	}
	if at == nil {
		l.c.fail("agreement", "%v of chain %d could be committed, but does not lead back to genesis", b.Ref, b.chain)
		return
	}
	if other := l.committed(b.chain, at.Height); other != at {
		check := "hybrid promise"
		if final && other.Height <= ch.finals {
			check = "agreement"
		}
		l.c.fail(check, "chain %d could commit both %v and %v (the latter by way of %v)", b.chain, other.Ref, at.Ref, b.Ref)
		return
	}
	for i := range fresh {
		ch.line = append(ch.line, fresh[len(fresh)-1-i])
	}
	if final {
		ch.finals = max(ch.finals, b.Height)
	}
	ch.decided = append(ch.decided, b)
	for _, opening := range ch.openings {
		l.checkKept(opening, b)
	}
}

// checkKept checks that a view which could start keeps what earlier views could commit.
func (l *ledger) checkKept(opening, decided *block) {
	if decided.View >= opening.View || l.extends(opening, decided) {
		return
	}
	check := "hybrid promise"
	if decided.final || l.minBFT() {
		check = "agreement"
	}
	l.c.fail(check, "chain %d could commit %v, and yet start a view at %v, which drops it", opening.chain, decided.Ref, opening.Ref)
}

// observed checks that a replica commits only what a certificate could exist for.
func (l *ledger) observed(id int, event replica.Event) {
	final := event.Kind == replica.FinalCommit
	if !final && (event.Kind != replica.HybridCommit || !l.c.hybridHolds()) {
		return
	}
	ref := event.Block
	if !l.founded(id, event.Chain, ref, final) {
		l.c.fail("unfounded commit", "r%d reports %s of %v on chain %d, for which no certificate can exist", id, event.Kind, ref, event.Chain)
	}
	if want := (ref.Height-1)*uint64(len(l.chains)) + uint64(event.Chain) + 1; event.Slot != want {
		l.c.fail("agreement", "r%d ran %v of chain %d in slot %d, not %d", id, ref, event.Chain, event.Slot, want)
	}
	l.lastSlot = max(l.lastSlot, event.Slot)
	l.checkNothingRanAfterTheEnd()
}

// withheld reports whether a replica could have signed something for a block
// without sending it: as the collector of votes, or just before a crash.
func (l *ledger) withheld(id int, b *block) bool {
	config := l.c.Config
	return l.forgetful.has(l.c.peers[id].id) || config.Votes == cluster.VotesLinear && config.Primary(b.chain, b.View) == id
}

func (k *configLedger) mayHaveLostOutput(h *host) {
	if !h.observer {
		k.forgetful = k.forgetful.with(h.id)
	}
}

// founded reports whether a member may take a block to be committed. It may count a signature of its own that
// it has sent to nobody. The lowest block that explains the commit is taken to have it, because the member
// may never have signed a higher one.
func (l *ledger) founded(id, chain int, ref wire.Ref, final bool) bool {
	if !l.isCommitted(chain, ref, final) {
		committed := l.block(chain, ref)
		above := slices.DeleteFunc(slices.Clone(l.chains[chain].seen), func(b *block) bool { return !l.withheld(id, b) || !l.extends(b, committed) })
		slices.SortStableFunc(above, func(a, b *block) int { return cmp.Compare(a.Height, b.Height) })
		for i := 0; i < len(above) && !l.isCommitted(chain, ref, final); i++ {
			l.evaluate(above[i], setOf(id))
		}
	}
	return l.isCommitted(chain, ref, final)
}
