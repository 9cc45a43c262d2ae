package caller

import (
	"container/heap"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Follow moves to a later configuration, which the host has checked, and takes every link to be down. The
// host must pass on nothing more from the old links, because replies from two configurations must never be
// counted together. Commands that are not final go to the new members.
func (c *Caller) Follow(config *cluster.Config) {
	old := c.peers
	c.Config, c.peers, c.views = config, make([]peer, config.N()), make([]uint64, config.Chains)
	c.out.Sends, c.spare, c.alarm = nil, nil, false
	c.ready, c.graceEnds = false, Never
	for sequence := c.done; sequence < c.next; sequence++ {
		if cmd := c.command(sequence); cmd != nil {
			cmd.replies = make([]commandReply, levels*len(c.peers))
		}
	}
	for _, r := range c.outstanding() {
		r.atypical, r.retries = true, 0
		r.broadcast = true // it may have run, and then needs f+1 to repeat its results
		c.restartTimer(r)
	}
	heap.Init(&c.timers)
	c.restartBatches()
	c.restartSubscriptions()
	// Evidence counts for as long as the key that it is against.
	for _, p := range old {
		for i := 0; p.evidence != nil && i < len(c.peers); i++ {
			if config.Convicts(i, p.evidence.A, p.evidence.B, c.Verifier) {
				c.peers[i].evidence, c.alarm = &wire.Evidence{Replica: i, A: p.evidence.A, B: p.evidence.B}, true
			}
		}
	}
	for i := range c.out.Events {
		c.out.Events[i].Alarm = c.alarm // or one not yet drained would raise an alarm that has ended
	}
}

// Alarm reports whether evidence is held against a present member's USIG.
func (c *Caller) Alarm() bool { return c.alarm }
