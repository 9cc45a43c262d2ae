package consensus

import (
	"cmp"
	"errors"
	"slices"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	// maxBacklog bounds the final headers in memory. A longer gap is crossed in stages.
	maxBacklog = 16384
	// Payloads are fetched and kept in memory only this far ahead of execution.
	maxLookahead      = 256
	maxLookaheadBytes = 8 << 20
	// headersPerStep bounds the store reads of one Advance.
	headersPerStep = 2 * wire.MaxHeaders
)

var errFinalConflict = errors.New("a final block conflicts with this replica's final state: more than f replicas are faulty, or in MinBFT a USIG is broken")

// backlog holds the final blocks that have yet to run. A proof names only the
// last; its ancestors are found by following parent digests down.
type backlog struct {
	executed wire.Ref
	// blocks go up from executed without a gap; bytes is the payload they keep in memory.
	blocks []*block
	bytes  int
	// descent holds the headers found so far, from goal, a block that is proven final, down toward blocks.
	// Later proofs do not move the goal, or a steady stream of them would keep its header from ever being
	// fetched.
	goal    wire.Ref
	descent []*block
	// busy is the height of the highest block in blocks that has commands.
	busy uint64
}

func (l *backlog) top() wire.Ref {
	if len(l.blocks) == 0 {
		return l.executed
	}
	return l.blocks[len(l.blocks)-1].Ref
}

func (l *backlog) at(height uint64) *block {
	if height <= l.executed.Height || height > l.top().Height {
		return nil
	}
	return l.blocks[height-l.executed.Height-1]
}

// missing names the next header that the descent needs.
func (c *Chain) missing() (height uint64, digest crypt.Digest) {
	if descent := c.backlog.descent; len(descent) > 0 {
		lowest := descent[len(descent)-1]
		return lowest.Height - 1, lowest.header.Parent
	}
	return c.backlog.goal.Height, c.backlog.goal.Digest
}

func (c *Chain) descend(b *block) {
	l := &c.backlog
	if len(l.descent) >= maxBacklog {
		l.descent = slices.Delete(l.descent, 0, maxBacklog/2)
	}
	l.descent = append(l.descent, b)
}

// fillBacklog follows parent digests from the last proven block down to the backlog, and fetches what is
// missing.
func (c *Chain) fillBacklog() {
	l := &c.backlog
	for steps := 0; c.provenHeight() > l.top().Height && len(l.blocks) < maxBacklog/2; steps++ {
		if l.goal.Height <= l.top().Height {
			l.goal = c.state.Final.Ref()
		}
		height, digest := c.missing()
		if height <= l.top().Height {
			if digest != l.top().Digest {
				c.host.Fail(errFinalConflict)
				return
			}
			c.joinDescent()
			continue
		}
		b := c.find(height, digest)
		if b == nil || steps >= headersPerStep {
			gap := int(min(height-l.top().Height, wire.MaxHeaders))
			if gap == 1 && c.passive() {
				gap = 0 // it holds no payloads, so asking for the block saves a round trip
			}
			c.fetch(wire.Fetch{Height: height, Digest: digest, Ancestors: gap}, anyone, c.fetchDelay(height))
			break
		}
		c.descend(b)
	}
	c.fetchPayloads()
}

// joinDescent moves a descent that has reached the backlog's top into the backlog.
func (c *Chain) joinDescent() {
	l := &c.backlog
	for _, b := range slices.Backward(l.descent) {
		if len(l.blocks) == maxBacklog {
			break
		}
		// The block may have come since its header did, and a trail may need its attestation.
		if !b.signed() {
			b = cmp.Or(c.find(b.Height, b.Digest), b)
		}
		if b.hasPayload() {
			c.save(b)
		}
		if b.header.Size > 0 {
			l.busy = b.Height
		}
		if l.bytes += int(b.header.Size); l.bytes > 4*maxLookaheadBytes {
			b.payload = nil // it is in the store if it was held
		}
		l.blocks = append(l.blocks, b)
	}
	clear(l.descent)
	l.descent = l.descent[:0]
}

func (c *Chain) fetchPayloads() {
	bytes := 0
	for i, b := range c.backlog.blocks {
		if i >= maxLookahead || bytes >= c.fetcher.link.lookahead {
			return
		}
		bytes += int(b.header.Size)
		if !b.hasPayload() {
			c.fetch(wire.Fetch{Height: b.Height, Digest: b.Digest}, anyone, c.fetchDelay(b.Height))
		}
	}
}

func (c *Chain) onHeaders(from int, m *wire.Headers) {
	// Another peer may have sent the first few since they were asked for. That must not spoil the rest.
	headers := m.Headers
	for next, _ := c.missing(); len(headers) > 0 && headers[0].Height > next; {
		headers = headers[1:]
	}
	for i := range headers {
		height, digest := c.missing()
		ref := c.domain.Ref(&headers[i])
		if height <= c.backlog.top().Height || ref.Digest != digest || ref.Height != height {
			return
		}
		if i == 0 {
			c.fetched(from, HeadersFetched, ref)
		}
		b := c.find(height, digest)
		if b == nil {
			b = &block{Ref: ref, header: headers[i]}
		}
		c.descend(b)
	}
}

// Executed says that the lowest final block has run and is in final state.
func (c *Chain) Executed() {
	l := &c.backlog
	l.executed, l.bytes = l.blocks[0].Ref, l.bytes-int(l.blocks[0].header.Size)
	l.blocks[0] = nil
	if l.blocks = l.blocks[1:]; c.provenHeight() > l.executed.Height {
		c.unsettled = true
	}
}

// Restore says that final state has been replaced by one that ends at executed.
func (c *Chain) Restore(executed wire.Ref) {
	c.backlog, c.branch.blocks, c.unsettled = backlog{executed: executed}, nil, true
}

// FinalBusy is the height of the last block with commands that is known to be final.
func (c *Chain) FinalBusy() uint64 { return c.backlog.busy }

// Prunable lowers a height so that no block up to it is needed for a report.
func (c *Chain) Prunable(height uint64) uint64 {
	if c.passive() {
		return height
	}
	if c.state.LastVote.Above(c.state.Lock.Ref) {
		return min(height, c.state.Root.Height)
	}
	// The next trail will start at the lock, which can lag behind final state.
	return min(height, c.state.Lock.Height)
}
