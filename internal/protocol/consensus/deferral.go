package consensus

import (
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/wire"
)

// maxDeferral is how long finality may be put off when nobody is waiting for it.
const maxDeferral = 10 * time.Millisecond

// deferral holds messages back while every client wants only the hybrid answer. That saves half of a
// block's messages and one of its two syncs. Votes then go to the primary alone and lock messages wait,
// because the primary's next blocks will carry the QCs that make this one final. If no block comes, the
// messages are sent after all. Only timing changes.
type deferral struct {
	// urgent is the highest block voted for whose finality someone waits for.
	urgent uint64
	// until is when to stop holding back, or zero if nothing is held.
	until time.Duration
}

func (d *deferral) note(b *block) {
	awaited := func(r *wire.Request) bool {
		return slices.ContainsFunc(r.Commands, func(c wire.Command) bool { return !c.Patient })
	}
	if b.payload == nil || slices.ContainsFunc(b.payload.Requests, awaited) {
		d.urgent = max(d.urgent, b.Height)
	}
}

// mayDefer reports whether a message about a block can wait, and if so sets the timer.
func (c *Chain) mayDefer(ref wire.Ref) bool {
	last := c.state.LastVote
	if c.config.N() == 1 || c.config.Chains > 1 || c.isLinear() ||
		c.deferral.urgent > c.FinalHeight() || ref.View != last.View || ref.Height > last.Height {
		return false
	}
	c.deferral.until = c.now + maxDeferral
	return true
}

func (c *Chain) sendDeferred() {
	if c.deferral.until == 0 || c.now < c.deferral.until {
		return
	}
	c.deferral = deferral{urgent: c.Height()}
	if c.Started() {
		c.sendLockMessage(c.state.Lock.Ref)
		if b := c.tree.blocks[c.state.LastVote.Digest]; b != nil && b.vote != nil && !c.isPrimary() {
			c.sendVote(b.vote)
		}
	}
}

// Hurry sends what is held back, because a reader waits for the blocks so far to become final.
func (c *Chain) Hurry() {
	c.deferral.urgent = max(c.deferral.urgent, c.Height())
	if c.deferral.until > c.now {
		c.deferral.until, c.unsettled = c.now, true
	}
}

// NextTick is when Advance next has something to do that cannot wait for a heartbeat.
func (c *Chain) NextTick() time.Duration {
	if c.passive() && len(c.fetcher.pending) > 0 {
		return c.fetcher.nextDue
	}
	if c.deferral.until == 0 {
		return forever
	}
	return c.deferral.until
}
