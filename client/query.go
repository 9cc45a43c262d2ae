package client

import "context"

// Query runs the application on a query, as [Client.Do] would, but read-only. It needs no block and no
// write to disk, so it is much faster. It is linearizable: it sees every command that was answered at
// its level before it began. At [BFT] it also sees every hybrid answer, as long as no USIG is broken.
//
// If the application refuses the query or tries to write, the error is an [*AppError]. If ctx ends
// before a quorum answers, the error matches [ErrOutcomeUnknown], and it is always safe to ask again.
//
// A node's own client runs the application on the calling goroutine, on a snapshot of that node's
// state. Any other client fails with [ErrNotUpgraded] if the cluster's rules have no queries.
func (c *Client) Query(ctx context.Context, query []byte, level Level) ([]byte, error) {
	stale := level == Stale
	if stale {
		level = Strongest
	}
	wanted, err := level.resolve(c.core.Protocol())
	if err != nil {
		return nil, err
	}
	value, err := c.core.Query(ctx, query, wanted, stale)
	return value, publicError(err)
}
