package kvfeed

import (
	"context"
	"fmt"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/kvstore/kvcall"
	"github.com/duobft/duobft/internal/kvstore/kvop"
)

// Watcher follows the changes to a range of keys. It stores none of them, only the revisions that
// it has yet to read.
type Watcher struct {
	follower *follower
	eager    bool
	wake     chan struct{}

	// The rest is guarded by follower.mu. op.Revision is the first revision of the next batch.
	op kvop.Op
	// Of the revisions that the follower has announced, only those from first to last may have unread
	// changes in the range. There are none if last is below op.Revision.
	first, last int64
}

// Watch follows the changes that op selects, which must be a kvop.Changes with a Revision of 1 or
// more. An eager Watcher also gets empty batches, for the revisions that do not concern it. The
// caller must close the Watcher.
func Watch(c kvcall.Cluster, op kvop.Op, eager bool) *Watcher {
	w := &Watcher{op: op, eager: eager, wake: make(chan struct{}, 1)}
	join(c, w)
	return w
}

// Close ends the client's subscription, if this was its last Watcher.
func (w *Watcher) Close() { w.follower.leave(w) }

// SetRange changes the range of the batches that Next has yet to begin. It may be called while Next waits.
func (w *Watcher) SetRange(start, end string) {
	w.follower.mu.Lock()
	defer w.follower.mu.Unlock()
	w.op.Key, w.op.End = start, end
	w.concern(0, w.follower.revision)
}

// concern notes that some revisions may have changes in the range. follower.mu is held.
func (w *Watcher) concern(first, last int64) {
	if last < w.op.Revision {
		return
	}
	if w.last < w.op.Revision || first < w.first {
		w.first = first
	}
	w.last = last
	w.signal()
}

func (w *Watcher) signal() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

// Next waits for the batch that follows the last. It reads from the cluster only if a revision may
// concern the range, and starts at that revision, so the store need not keep the earlier ones.
func (w *Watcher) Next(ctx context.Context) (Batch, error) {
	for f := w.follower; ; {
		f.mu.Lock()
		op, first, last, revision, err := w.op, w.first, w.last, f.revision, f.err
		f.mu.Unlock()
		b := Batch{Key: op.Key, End: op.End, From: op.Revision, Next: revision + 1}
		switch {
		case last >= op.Revision:
			op.Revision = max(op.Revision, first)
			read, err := w.read(ctx, op)
			if err != nil {
				return Batch{}, err
			}
			b.Next, b.Events, b.More = read.Next, read.Events, read.More
		case err != nil:
			return Batch{}, err
		case !w.eager || b.Next <= b.From:
			select {
			case <-w.wake:
				continue
			case <-ctx.Done():
				return Batch{}, ctx.Err()
			}
		}
		f.mu.Lock()
		w.op.Revision = b.Next
		f.mu.Unlock()
		return b, nil
	}
}

// read reads a batch that starts at an announced revision. A party's own node has mostly run that
// revision, because it announced it, so there is no need to ask the other replicas first.
func (w *Watcher) read(ctx context.Context, op kvop.Op) (Batch, error) {
	for _, level := range [...]client.Level{client.Stale, client.Strongest} {
		b, err := Read(ctx, func(ctx context.Context, op kvop.Op) (kvop.Response, int64, error) {
			return kvcall.One(ctx, w.follower.cluster, level, op)
		}, op)
		if err != nil || b.Next > b.From {
			return b, err
		}
	}
	return Batch{}, fmt.Errorf("%w: an event names revision %d, which the store has not reached; leave the topic %q to kv.App",
		kvop.ErrMalformed, op.Revision, kvop.Topic)
}
