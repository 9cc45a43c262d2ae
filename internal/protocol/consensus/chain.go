package consensus

import (
	"fmt"
	"math"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Everyone addresses a message to all other replicas.
const Everyone = -1

// Host collects a chain's effects.
type Host interface {
	Send(to int, m wire.Message)
	// Sync holds back whatever is sent from now on until everything saved so
	// far, and the chain's next State, is durable.
	Sync()
	// SaveBlock writes a block, with its payload unless that is nil.
	SaveBlock(ref wire.Ref, block *wire.Proposal)
	// LoadBlock returns a saved block without its payload, or nil.
	LoadBlock(height uint64, digest crypt.Digest) *wire.Proposal
	// LoadPayload returns a saved payload, or nil.
	LoadPayload(ref wire.Ref) *wire.Payload
	// Afford charges a peer's rate limit for the bytes that it asked for, and reports whether the limit
	// allowed them.
	Afford(peer, bytes int) bool
	// Timely reports whether the times that a payload's readmission requests name are close enough to this
	// replica's clock for it to vote. The payload may be inherited or become final regardless.
	Timely(payload *wire.Payload) bool
	// Accuse hands over evidence whose signatures have been checked.
	Accuse(evidence *wire.Evidence)
	// Fail stops the replica, which then releases nothing more.
	Fail(err error)
	Observe(event Event, block wire.Ref)
}

// Options configure a Chain.
type Options struct {
	Config *cluster.Config
	// ID is the replica's index, or Passive.
	ID, Chain int
	Identity  crypt.Signer
	Verifier  crypt.Verifier
	Host      Host
	// Timeout is the view timeout while views are not failing.
	Timeout time.Duration
	// USIGLost says that no USIG has this replica's key. It then asks for nothing.
	USIGLost bool
}

// Chain is one replica's part in one chain. Its owner passes it messages and the time, calls Advance, and
// then saves State if it has changed.
type Chain struct {
	config   *cluster.Config
	domain   wire.Domain
	id       int
	identity crypt.Signer
	verifier crypt.Verifier
	host     Host
	usigLost bool

	now time.Duration
	// unsettled says that Advance may have something to do.
	unsettled bool

	// state must be durable before any message that depends on it is sent.
	state   wire.ChainState
	unsaved bool

	tree          tree
	tallies       map[tallyKey]*tally
	recentQCs     map[wire.Ref]*wire.Certificate // QCs near the lock, in its view
	backlog       backlog
	branch        branch
	change        viewChange
	timer         viewTimer
	pacer         pacer
	deferral      deferral
	fetcher       fetcher
	retransmitter retransmitter
	auditor       auditor

	// unattested holds this replica's votes that await the USIG, oldest first.
	unattested []*block
	// expected is, on a passive chain, the parent of the last final block that each member sent.
	expected []crypt.Digest
	// limit is the highest block that other chains leave room for.
	limit uint64
}

// New resumes a chain from its saved state, or starts one if that is nil.
// executed is the last of its blocks that final state includes.
func New(o Options, saved *wire.ChainState, executed wire.Ref) (*Chain, error) {
	c := &Chain{
		config: o.Config, id: o.ID, identity: o.Identity, verifier: o.Verifier, host: o.Host,
		domain:        wire.DomainOf(o.Config, o.Chain),
		usigLost:      o.USIGLost,
		unsettled:     true,
		tree:          newTree(),
		tallies:       map[tallyKey]*tally{},
		recentQCs:     map[wire.Ref]*wire.Certificate{},
		backlog:       backlog{executed: executed},
		change:        newViewChange(o.Config.N()),
		timer:         viewTimer{base: o.Timeout},
		fetcher:       fetcher{pending: map[crypt.Digest]*pendingFetch{}, source: (o.ID + 1) % o.Config.N(), answerer: o.ID, link: linkEstimate{lookahead: minLookaheadBytes}},
		retransmitter: retransmitter{peers: make([]peerProgress, o.Config.N())},
		auditor:       newAuditor(o.Config.N()),
		limit:         math.MaxUint64,
	}
	c.state.Lock = wire.Certificate{Kind: wire.KindOpening, Ref: c.domain.Genesis()}
	if saved != nil {
		c.state = *saved
	}
	if c.passive() {
		c.beginPassive()
		return c, nil
	}
	lock := c.state.Lock
	c.recentQCs[lock.Ref] = &lock
	c.change.entered[c.id] = c.state.View
	if err := c.resumeVotes(); err != nil {
		return nil, fmt.Errorf("chain %d: %w", o.Chain, err)
	}
	c.followOrder()
	return c, nil
}

// Receive takes a message from another replica.
func (c *Chain) Receive(from int, message wire.Message) {
	c.unsettled = true
	if c.passive() {
		c.receiveFinal(from, message)
		return
	}
	switch m := message.(type) {
	case *wire.Proposal:
		c.onProposal(from, m)
	case *wire.Vote:
		c.onVote(from, m)
	case *wire.Certificate:
		c.onCertificate(m)
	case *wire.Proof:
		c.onProof(m)
	case *wire.Report:
		c.onReport(from, m)
	case *wire.NewView:
		c.onNewView(from, m)
	case *wire.Fetch:
		c.onFetch(from, m)
	case *wire.Headers:
		c.onHeaders(from, m)
	}
}

// Tick moves the chain's clock.
func (c *Chain) Tick(now time.Duration) {
	c.now = now
	if len(c.fetcher.pending) > 0 && now >= c.fetcher.nextDue || now >= c.NextTick() {
		c.unsettled = true
	}
}

// Advance takes every step that what has arrived allows.
func (c *Chain) Advance() {
	if !c.unsettled {
		return
	}
	c.fetcher.round++
	if c.passive() {
		c.fillBacklog()
	} else {
		c.takePart()
	}
	c.sendFetches()
	c.unsettled = false
}

func (c *Chain) takePart() {
	c.followRequests()
	c.reportUnsealed()
	c.open()
	c.signOpening()
	c.vote()
	c.voteUnattested()
	c.sendDeferred()
	c.proveByLock()
	c.fillBacklog()
	c.sweep()
	c.findBranch()
}

// State returns what must be saved, if it has changed since the last call.
func (c *Chain) State() (state *wire.ChainState, changed bool) {
	changed, c.unsaved = c.unsaved, false
	return &c.state, changed
}

// View is the view that the replica is in.
func (c *Chain) View() uint64 { return c.state.View }

// StartedView is the latest view known to have started.
func (c *Chain) StartedView() uint64 { return c.state.Lock.View }

// Started reports whether the replica holds a QC of the view that it is in.
func (c *Chain) Started() bool { return c.state.Lock.View == c.state.View }

// Primary is the primary of the view that the replica is in.
func (c *Chain) Primary() int { return c.primaryOf(c.state.View) }

// Limit puts off voting and proposing above a height.
func (c *Chain) Limit(height uint64) {
	if height != c.limit {
		c.limit, c.unsettled = height, true
	}
}

// Held reports whether Limit is what keeps the chain from growing.
func (c *Chain) Held() bool {
	// A view's first block is let through: it makes the opening final, and so
	// frees chains that failed views have pushed past each other's limits.
	tip := c.tip()
	return tip.Height >= c.limit && (tip != c.state.Lock.Ref || c.state.Lock.Kind != wire.KindOpening)
}

// Sizes calls visit with the length and the limit of each thing that grows.
func (c *Chain) Sizes(visit func(name string, size, limit int)) {
	n, reach := c.config.N(), int(c.reach())
	visit("blocks", len(c.tree.blocks), maxUnfinal+4*reach)
	visit("trail blocks", len(c.tree.candidates), (n+1)*c.config.Window)
	visit("tallies", len(c.tallies), 2*(3*(2*reach+1)+1))
	visit("certificates", len(c.recentQCs), reach+1)
	visit("backlog", len(c.backlog.blocks)+len(c.backlog.descent), 2*maxBacklog)
	visit("fetches", len(c.fetcher.pending), (n+2)*c.config.Window+maxLookahead+maxUnfinal)
	visit("unattested votes", len(c.unattested), c.maxUnattested())
	visit("witnessed positions", len(c.auditor.rows), c.maxAudited())
}

func (c *Chain) primaryOf(view uint64) int { return c.config.Primary(c.domain.Chain, view) }

func (c *Chain) isPrimary() bool { return c.Primary() == c.id }

// hasBFTRule is false in MinBFT, where hybrid certificates lock and are final.
func (c *Chain) hasBFTRule() bool { return c.config.Protocol == cluster.DuoBFT }

func (c *Chain) isLinear() bool { return c.config.Votes == cluster.VotesLinear }

// reach is how many heights above or below the lock a message may be, and still be kept.
func (c *Chain) reach() uint64 { return 2*uint64(c.config.Window) + 8 }

// inPlay reports whether messages about a block are worth keeping. A replica
// that is alone in a later view goes on following the one that has started.
func (c *Chain) inPlay(r wire.Ref) bool {
	lock := c.state.Lock.Ref
	return (r.View == lock.View || r.View == c.state.View) &&
		max(r.Height, lock.Height)-min(r.Height, lock.Height) <= c.reach() &&
		(r.Above(lock) || r.Height > c.backlog.top().Height)
}
