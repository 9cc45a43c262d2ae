package ordering

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica/chains"
	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/replica/pool"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	// maxProposed bounds Proposer.proposed on a primary that orders faster than it executes.
	// Forgetting a request is safe: at worst it is ordered twice, and it still runs once.
	maxProposed = 1 << 16
	// A primary that is ahead of the others makes this many blocks in a view timeout.
	// So it waits far less for them than its own backups would wait for it.
	stepsPerTimeout = 4
)

// BlockSize is an amount of requests, in commands and in bytes.
type BlockSize struct{ Commands, Bytes int }

// Proposer takes requests in, and makes blocks on the chains whose primary is this replica.
type Proposer struct {
	env    *env.Env
	chains *chains.Set
	pool   *pool.Pool
	filter *Filter
	full   BlockSize

	// proposed maps each request in this primary's unfinal blocks to its chain.
	proposed map[wire.ID]int
	// forgers are the listed clients that have sent a bad signature. Their requests
	// are checked on arrival, so that they cannot spoil the check of a whole block.
	forgers map[crypt.PublicKey]bool
	// forwards and proposedAt have an entry for each chain.
	forwards   []forwards
	proposedAt []time.Duration
	nextBlock  time.Duration
	// migration is this replica's last migration request, or nil.
	migration *wire.Request
}

// NewProposer returns a Proposer whose blocks are full when they reach either limit in full.
func NewProposer(e *env.Env, chains *chains.Set, pool *pool.Pool, filter *Filter, full BlockSize) *Proposer {
	return &Proposer{
		env: e, chains: chains, pool: pool, filter: filter, full: full,
		proposed: map[wire.ID]int{}, forgers: map[crypt.PublicKey]bool{},
		forwards: make([]forwards, e.Config.Chains), proposedAt: make([]time.Duration, e.Config.Chains),
	}
}

// Proposed reports whether a request is in one of this primary's unfinal blocks.
func (p *Proposer) Proposed(request *wire.Request) bool {
	_, found := p.proposed[request.ID()]
	return found
}

// Size returns the number of such requests, and its limit.
func (p *Proposer) Size() (size, limit int) {
	return len(p.proposed), maxProposed + wire.MaxPayloadCommands
}

// NextBlock is when Propose should next be called, even if nothing arrives.
func (p *Proposer) NextBlock() time.Duration { return p.nextBlock }

// Wake makes NextBlock the present time, until the next Propose.
func (p *Proposer) Wake() { p.nextBlock = p.env.Now() }

// OnViewEnded forgets what was forwarded and proposed on a chain in the view that it has left.
func (p *Proposer) OnViewEnded(chain int) {
	p.forwards[chain] = forwards{}
	maps.DeleteFunc(p.proposed, func(_ wire.ID, on int) bool { return on == chain })
}

// OnSnapshot forgets what was proposed. Blocks that a snapshot covers will not run here, so Retire would never be called.
func (p *Proposer) OnSnapshot() { clear(p.proposed) }

// Propose makes every block that is due. If ending is set, the epoch
// is ending, and it makes only the blocks that finality needs.
func (p *Proposer) Propose(ending bool) {
	p.nextBlock = math.MaxInt64
	if !slices.ContainsFunc(p.chains.All(), (*chains.Chain).CanPropose) {
		return
	}
	slowest := p.slowestChain()
	// Blocks with commands go first, because they decide how far the other chains must be filled.
	for _, c := range p.chains.All() {
		for !ending && p.blockDue(c) && p.inStep(c, slowest) {
			if requests := p.fillBlock(c); len(requests) > 0 {
				p.propose(c, requests)
			}
		}
	}
	needed := p.chains.NeededSlot()
	for _, c := range p.chains.All() {
		for p.chains.Leads(c) && c.Owes(p.chains.HeightUpTo(needed, c.Index)) && c.CanPropose() && p.inStep(c, slowest) {
			p.propose(c, p.fillBlock(c))
			// If that block has commands, the other chains may now have to be filled further.
			if p.chains.Len() > 1 && p.chains.SlotOf(c.Index, c.Busy()) > needed {
				p.Wake()
			}
		}
	}
}

func (p *Proposer) propose(c *chains.Chain, requests []*wire.Request) {
	c.Propose(requests)
	p.proposedAt[c.Index] = p.env.Now()
}

// reached reports whether a time has come. If it has not, NextBlock will be no later than it.
func (p *Proposer) reached(at time.Duration) bool {
	if at > p.env.Now() {
		p.nextBlock = min(p.nextBlock, at)
		return false
	}
	return true
}

// blockDue reports whether the commands that wait for a chain should be proposed now.
func (p *Proposer) blockDue(c *chains.Chain) bool {
	commands, bytes := p.pool.Waiting(c.Index)
	if !p.chains.Leads(c) || commands == 0 && !p.forwards[c.Index].waiting(p.Proposed) || !c.CanPropose() {
		return false
	}
	if commands >= p.full.Commands || bytes >= p.full.Bytes {
		return true
	}
	at, timed := c.NextBlockAt()
	return timed && p.reached(at)
}

// slowestChain is the height of the shortest chain that another replica leads and has yet to fill.
func (p *Proposer) slowestChain() uint64 {
	slowest := uint64(math.MaxInt64)
	if p.env.Config.Primaries != cluster.PrimariesAll {
		return slowest
	}
	needed := p.chains.NeededSlot()
	for _, c := range p.chains.All() {
		if height := c.Height(); height < slowest && !p.chains.Leads(c) && height < p.chains.HeightUpTo(needed, c.Index) {
			slowest = height
		}
	}
	return slowest
}

// inStep slows down a chain that is a window ahead of the slowest one. A block runs only after
// the other chains' blocks below it, so running ahead gains nothing. It would also leave
// distant primaries with a backlog that costs them a round trip for each window.
func (p *Proposer) inStep(c *chains.Chain, slowest uint64) bool {
	return c.Height() < slowest+uint64(p.env.Config.Window) || p.reached(p.proposedAt[c.Index]+p.env.ViewTimeout/stepsPerTimeout)
}

// draft is a block that is being filled.
type draft struct {
	chain               int
	requests, unchecked []*wire.Request
	size                BlockSize
}

// fillBlock takes the requests that backups have forwarded, and then those in the pool.
func (p *Proposer) fillBlock(c *chains.Chain) []*wire.Request {
	if len(p.proposed) > maxProposed {
		clear(p.proposed)
	}
	d := draft{chain: c.Index}
	for request := range p.forwards[c.Index].inTurn() {
		p.add(&d, request, true)
	}
	for {
		request, checked := p.pool.Next(c.Index)
		if request == nil || !p.add(&d, request, checked) {
			return p.withoutForgeries(&d)
		}
		p.pool.EndTurn(c.Index)
		p.pool.Remove(request.ID())
	}
}

// add puts a request in a draft, unless it has been proposed already.
// It returns false if the request does not fit. The first request always fits.
func (p *Proposer) add(d *draft, request *wire.Request, checked bool) bool {
	if p.Proposed(request) {
		return true
	}
	size := BlockSize{d.size.Commands + len(request.Commands), d.size.Bytes + len(request.Bytes())}
	if len(d.requests) > 0 && (size.Commands > p.full.Commands || size.Bytes > p.full.Bytes) {
		return false
	}
	d.requests, d.size = append(d.requests, request), size
	if !checked {
		d.unchecked = append(d.unchecked, request)
	}
	p.proposed[request.ID()] = d.chain
	return true
}

// withoutForgeries checks a draft's signatures in one batch, and one by one only if that fails.
func (p *Proposer) withoutForgeries(d *draft) []*wire.Request {
	claims := make([]crypt.Claim, len(d.unchecked))
	for i, request := range d.unchecked {
		claims[i] = request.Claim(p.env.Config.ID)
	}
	if p.env.Verifier.Verify(claims...) {
		return d.requests
	}
	for _, request := range d.unchecked {
		if !p.filter.authentic(request) {
			p.forgers[request.Client] = true
			delete(p.proposed, request.ID())
		}
	}
	return slices.DeleteFunc(d.requests, func(request *wire.Request) bool { return !p.Proposed(request) })
}
