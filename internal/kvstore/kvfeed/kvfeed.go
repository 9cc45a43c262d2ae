// Package kvfeed follows the changes to the key-value store, for the watches of package kv and of the
// etcd gateway. Every change that it returns is final.
//
// The changes are in the store's history, and [Read] reads a [Batch] of them. A [Watcher] reads each
// batch when it is due. It learns of that from its client's follower, which subscribes to the
// engine's events, where the store puts a kvop.Summary of each command. Start reading at watcher.go.
package kvfeed

import (
	"context"
	"fmt"

	"github.com/duobft/duobft/internal/kvstore/kvop"
)

// Do runs one operation on final state, and returns its response and the store's revision.
type Do func(context.Context, kvop.Op) (kvop.Response, int64, error)

// Event is a change to a key. An entry with Version 0 means that there is none. For a deletion,
// After holds only the key and the revision.
type Event struct{ After, Before kvop.Entry }

// Batch holds all events in the range [Key, End), from revision From up to but not including Next.
type Batch struct {
	Key, End   string
	From, Next int64
	Events     []Event
	// More says that there are later revisions already.
	More bool
}

// Read returns the next batch for op, which must be a kvop.Changes. A batch holds about as much as
// one result. It never holds part of a revision, so a large revision makes a larger batch.
func Read(ctx context.Context, do Do, op kvop.Op) (Batch, error) {
	b := Batch{Key: op.Key, End: op.End, From: op.Revision}
	for {
		page, _, err := do(ctx, op)
		if err != nil {
			return Batch{}, err
		}
		for e := page.Entries; len(e) >= 2; e = e[2:] {
			b.Events = append(b.Events, Event{e[0], e[1]})
		}
		b.Next, b.More = page.Revision, page.More
		if !page.More || b.Next > b.From {
			for n := len(b.Events); n > 0 && b.Events[n-1].After.ModRevision >= b.Next; n-- {
				b.Events = b.Events[:n-1]
			}
			return b, nil
		}
		if page.Number <= op.Skip {
			return Batch{}, fmt.Errorf("%w: a page of events is empty; check that the cluster runs kv.App", kvop.ErrMalformed)
		}
		op.Skip = page.Number
	}
}
