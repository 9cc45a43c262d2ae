package consensus

import "github.com/duobft/duobft/internal/protocol/wire"

// Place tells a reader how far this replica has gone. Whatever it has helped to commit ranks no higher than the tip.
func (c *Chain) Place() wire.Place {
	place := wire.Place{Tip: c.tip(), Busy: c.tip()}
	// An idle chain ends with at most so many empty blocks that have not run, even beside other chains.
	for range 2 * c.reach() {
		parent, known := c.parentIfEmpty(place.Busy)
		if !known {
			break
		}
		place.Busy = parent
	}
	return place
}

func (c *Chain) parentIfEmpty(ref wire.Ref) (parent wire.Ref, known bool) {
	b := c.inMemory(ref.Height, ref.Digest)
	if b == nil || b.header.Size > 0 {
		return parent, false
	}
	if b.header.Parent == c.backlog.executed.Digest {
		return c.backlog.executed, true
	}
	if b = c.inMemory(b.Height-1, b.header.Parent); b == nil {
		return parent, false
	}
	return b.Ref, true
}
