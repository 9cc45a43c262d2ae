package consensus

import (
	"time"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	anyone = -1
	// fetchCost is what any fetch costs the peer that sends it, in bytes of its rate limit.
	fetchCost = 4 << 10
	// A fetch waits twice as long after each few tries, up to 2^maxFetchBackoff times.
	maxFetchBackoff = 3
	// A peer that is answering other fetches gets at most this many times the usual wait.
	maxQueueWaits = 4
)

// credibility says how good the reason is to believe that a block exists. The weakest comes first.
type credibility int

const (
	namedByVoter credibility = iota + 1
	namedByPrimary
	// confirmed means that a certificate or a valid report names the block.
	confirmed
)

// need says that a block or some headers are missing, and how to get them.
type need struct {
	wire.Fetch
	credibility credibility
	// hint is a replica that ought to have it, or anyone.
	hint int
	// after is how long to wait before the first try.
	after time.Duration
}

// pendingFetch is a fetch under way. Each Advance, called a round here, lists again all that is missing.
// So nothing needs cancelling: a fetch that is not listed again is dropped.
type pendingFetch struct {
	// need is the first of this round's most credible needs for the block, so that a faulty replica cannot
	// redirect a fetch by naming its block.
	need
	// strongest is the best credibility of earlier rounds. forHeaders says that the last round needed only
	// headers.
	strongest  credibility
	forHeaders bool

	round uint64
	tries int
	// asked is the peer that was asked last, at askedAt. The next is asked when due.
	asked        int
	askedAt, due time.Duration
	firstAskedAt time.Duration
	// turn is how far the tries have gone round the peers.
	turn int
}

// unconfirmed reports whether a faulty replica may be the only one that named the block. The block must
// then pass the checks on a proposal: a matching digest is not enough.
func (p *pendingFetch) unconfirmed() bool { return p.credibility < confirmed }

// isNew reports whether earlier tries should be forgotten: they were made for a less credible need, or
// they asked for headers and the block itself is now needed.
func (p *pendingFetch) isNew() bool {
	return p.credibility > p.strongest || p.forHeaders && p.Ancestors == 0
}

// fetcher gets missing blocks and headers from peers.
type fetcher struct {
	pending map[crypt.Digest]*pendingFetch
	// current lists this round's fetches, in the order in which they were needed.
	current []*pendingFetch
	round   uint64
	nextDue time.Duration
	// source is asked first for whatever has no hint. It gives way to the next peer once it
	// misses a deadline, or once its answers have taken a view timeout in all: a faulty
	// peer must not keep the job by answering just in time.
	source int
	// waited is the time that the source's answers have taken up to summedAt, and waiting says that it is
	// still growing.
	waited, summedAt time.Duration
	waiting          bool
	link             linkEstimate
	// answerer is the last peer that answered, and answeredAt is when.
	answerer   int
	answeredAt time.Duration
	// rival is a block that someone voted for in place of the one held here.
	rival      wire.Ref
	rivalVoter int
}

// routine reports whether any correct peer that is up to date can answer. Only such a fetch counts
// against the source or the link, as a faulty replica can cause the others, and see that they fail.
func (p *pendingFetch) routine() bool { return p.hint == anyone && !p.unconfirmed() }

func (f *fetcher) awaitsSource(p *pendingFetch) bool {
	return p.tries > 0 && p.asked == f.source && p.routine()
}

// transitTime is how long a block that others have voted for may still be on its way.
func (c *Chain) transitTime() time.Duration { return c.timer.base / 16 }

// fetchDelay is how long to wait before fetching a final block. Only a recent one may still be on its way.
func (c *Chain) fetchDelay(height uint64) time.Duration {
	if height+2 < c.provenHeight() || c.passive() {
		return 0
	}
	return c.transitTime()
}

// fetch asks for something that a certificate or a valid report names.
func (c *Chain) fetch(what wire.Fetch, hint int, after time.Duration) {
	c.addNeed(need{what, confirmed, hint, after})
}

// fetchProposal asks for a block that its primary may or may not have signed.
func (c *Chain) fetchProposal(height uint64, digest crypt.Digest, hint int, after time.Duration) {
	c.addNeed(need{wire.Fetch{Height: height, Digest: digest}, namedByPrimary, hint, after})
}

func (c *Chain) addNeed(n need) {
	f := &c.fetcher
	p := f.pending[n.Digest]
	if p == nil {
		p = new(pendingFetch)
		f.pending[n.Digest] = p
	}
	if p.round != f.round {
		p.need, p.round = n, f.round
		f.current = append(f.current, p)
	} else if n.credibility > p.credibility {
		p.need = n
	}
}

func (c *Chain) fetched(from int, event Event, ref wire.Ref) {
	c.fetcher.answerer, c.fetcher.answeredAt = from, c.now
	c.host.Observe(event, ref)
}

// timePayload notes how long a payload took to come. p is nil if it was not being fetched.
func (c *Chain) timePayload(p *pendingFetch, bytes int) {
	if p != nil && p.tries > 0 && p.routine() {
		c.fetcher.link.observe(bytes, c.now-p.firstAskedAt, c.timer.base)
	}
}

func (c *Chain) sendFetches() {
	f := &c.fetcher
	c.fetchRival()
	for digest, p := range f.pending {
		if p.round != f.round {
			delete(f.pending, digest)
		}
	}
	if f.waiting {
		f.waited += c.now - f.summedAt
	}
	if f.waited >= c.timer.base {
		c.replaceSource()
	}
	f.nextDue, f.summedAt, f.waiting = forever, c.now, false
	for _, p := range f.current {
		if p.isNew() {
			p.tries, p.due = 0, c.now+p.after
		}
		p.strongest, p.forHeaders = max(p.strongest, p.credibility), p.Ancestors > 0
		if p.tries > 0 && p.asked == f.answerer {
			// It may be working through its queue, or it may be withholding this one.
			wait := c.fetchWait(p.tries)
			p.due = max(p.due, min(f.answeredAt+wait, p.askedAt+maxQueueWaits*wait))
		}
		if c.now >= p.due && (c.config.N() > 1 || c.passive()) {
			c.ask(p)
		}
		f.nextDue = min(f.nextDue, p.due)
		f.waiting = f.waiting || f.awaitsSource(p)
	}
	clear(f.current)
	f.current = f.current[:0]
}

// fetchWait is how long a peer usually has to answer a try, counting from one.
func (c *Chain) fetchWait(try int) time.Duration {
	if c.passive() {
		// It fetches every block, and its readers wait meanwhile, so it soon leaves a member that lags or is down.
		return c.timer.base / 64 << min(try-1, 4+maxFetchBackoff)
	}
	return c.timer.base / 4 << min((try-1)/2, maxFetchBackoff)
}

func (c *Chain) ask(p *pendingFetch) {
	if c.fetcher.awaitsSource(p) {
		c.replaceSource()
	}
	if p.tries == 0 {
		p.firstAskedAt = c.now
	}
	p.asked = c.nextToAsk(p)
	p.tries++
	p.askedAt, p.due = c.now, c.now+c.fetchWait(p.tries)
	if p.routine() {
		p.due = max(p.due, c.now+c.fetcher.link.wait)
	}
	message := p.Fetch
	c.host.Send(p.asked, &message)
}

func (c *Chain) replaceSource() {
	c.fetcher.source, c.fetcher.waited = c.peerAfter(c.fetcher.source), 0
}

// peerAfter goes round the other replicas.
func (c *Chain) peerAfter(replica int) int {
	if replica = (replica + 1) % c.config.N(); replica == c.id {
		return (replica + 1) % c.config.N()
	}
	return replica
}

// fetchRival fetches a rival block once: with it comes the proof that the primary signed two.
func (c *Chain) fetchRival() {
	f := &c.fetcher
	p := f.pending[f.rival.Digest]
	if f.rival.Height == 0 || c.tree.blocks[f.rival.Digest] != nil || p != nil && c.now >= p.due {
		f.rival = wire.Ref{}
		return
	}
	c.addNeed(need{wire.Fetch{Height: f.rival.Height, Digest: f.rival.Digest}, namedByVoter, f.rivalVoter, 0})
}

// nextToAsk starts with the likeliest replica, and then goes round. A hinted one gets every
// other try, as it may be the only one that has the block. A faulty replica can change
// the hint, so the round does not depend on it once it has begun.
func (c *Chain) nextToAsk(p *pendingFetch) int {
	switch hinted := p.hint != anyone && p.hint != c.id; {
	case p.tries == 0 && hinted:
		p.turn = p.hint
	case p.tries == 0:
		p.turn = c.fetcher.source
	case p.tries%2 == 0 && hinted:
		return p.hint
	default:
		p.turn = c.peerAfter(p.turn)
	}
	return p.turn
}

func (c *Chain) onFetch(from int, m *wire.Fetch) {
	if !c.host.Afford(from, fetchCost+m.Ancestors*fetchCost/4) {
		return
	}
	b := c.find(m.Height, m.Digest)
	switch {
	case b == nil:
	case m.Ancestors > 0:
		answer := &wire.Headers{Headers: []wire.Header{b.header}}
		for len(answer.Headers) < min(m.Ancestors, wire.MaxHeaders) {
			if b = c.findParent(b); b == nil {
				break
			}
			answer.Headers = append(answer.Headers, b.header)
		}
		c.host.Send(from, answer)
	case c.host.Afford(from, int(b.header.Size)):
		answer := b.proposal()
		answer.Payload = c.payloadOf(b)
		c.host.Send(from, answer)
	}
}
