package kv

import (
	"context"
	"fmt"
	"iter"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/kvstore/kvcall"
	"github.com/duobft/duobft/internal/kvstore/kvfeed"
	"github.com/duobft/duobft/internal/kvstore/kvop"
)

// Event is a change to a key, made at ModRevision. For a deletion, only Key and ModRevision are set
// in the Entry.
type Event struct {
	Entry
	Deleted bool
}

// Watch yields the changes to the keys of r in order, starting at the revision from. If from is 0,
// it starts with the next change. It ignores r.Limit. Events are always final, whatever the
// Client's level.
//
// The cluster pushes a summary of each command, on one subscription for all watches of a
// [client.Client]. A watch reads from the store only when a command may have changed its keys. A
// cluster that has not been upgraded pushes nothing, and is polled at least four times a second.
//
// While the cluster does not answer, Watch keeps waiting. It stops after yielding an error, such as
// the error of ctx, or [ErrCompacted] if the store no longer keeps the next events.
func (c *Client) Watch(ctx context.Context, r Range, from int64) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		if err := c.watch(ctx, r, from, yield); err != nil {
			yield(Event{}, withKind(err))
		}
	}
}

func (c *Client) watch(ctx context.Context, r Range, from int64, yield func(Event, error) bool) error {
	head, revision, err := kvcall.One(ctx, c.cluster, client.Strongest, kvop.Op{Kind: kvop.Head})
	switch {
	case err != nil:
		return err
	case from <= 0:
		from = revision + 1
	case from < head.Revision:
		return fmt.Errorf("%w: the oldest that is kept is %d", ErrCompacted, head.Revision)
	}
	w := kvfeed.Watch(c.cluster, kvop.Op{Kind: kvop.Changes, Key: r.Start, End: r.End, KeysOnly: r.KeysOnly, Revision: from}, false)
	defer w.Close()
	for {
		batch, err := w.Next(ctx)
		if err != nil {
			return err
		}
		for _, e := range batch.Events {
			if !yield(Event{entry(e.After), e.After.Version == 0}, nil) {
				return nil
			}
		}
	}
}
