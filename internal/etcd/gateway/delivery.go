package gateway

import (
	"context"
	"errors"
	"time"

	"github.com/duobft/duobft/internal/kvstore/kvfeed"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
)

// batchMemory is about the most that one batch from the store takes.
const batchMemory = 2 << 20

// deliver sends the watchers the events that the feed has for them. For a watcher that is behind,
// it reads at most one batch from the store, and the returned channel says when to continue.
func (w *watchStream) deliver(ctx context.Context) (again <-chan time.Time, err error) {
	if len(w.byID) == 0 {
		return nil, w.answerProgress()
	}
	for until := w.feed.position(); ; {
		b := w.feed.take(&w.cursor, w.progressAt != 0)
		if w.taken = b.Next; b.Next > b.From {
			if err := w.sendToAll(&b); err != nil {
				return nil, err
			}
		}
		if b.Next >= until {
			break
		}
	}
	for id, x := range w.behind {
		if err := w.replay(ctx, x); unanswered(err) {
			return time.After(retryPause), nil
		} else if err != nil {
			return nil, err
		}
		if x.next >= w.taken {
			delete(w.behind, id)
		}
	}
	if len(w.behind) > 0 {
		return time.After(0), nil
	}
	return nil, w.answerProgress()
}

// sendToAll sends a batch from the cursor to the watchers that follow it. Those whose keys the batch
// does not cover are behind from then on.
func (w *watchStream) sendToAll(b *feedBatch) error {
	for id, x := range w.byID {
		if x.next >= b.Next || w.behind[id] != nil {
			continue
		}
		if x.next = max(x.next, b.From); !b.covers(x.keys) {
			w.behind[id] = x
		} else if err := w.send(x, &b.Batch); err != nil {
			return err
		}
	}
	return nil
}

// replay sends a watcher that is behind what the feed still has for it, and then one batch from the store.
func (w *watchStream) replay(ctx context.Context, x *watcher) error {
	for x.next < w.taken {
		b := w.feed.find(x.next)
		if !b.covers(x.keys) {
			return withRoom(ctx, batchMemory, func() error { return w.catchUp(ctx, x) })
		}
		if err := w.send(x, &b.Batch); err != nil {
			return err
		}
	}
	return nil
}

func (w *watchStream) catchUp(ctx context.Context, x *watcher) error {
	batch, err := kvfeed.Read(ctx, w.runFinal, kvop.Op{Kind: kvop.Changes, Key: x.keys.start, End: x.keys.end, Revision: x.next, Previous: x.previous})
	if err == nil {
		return w.send(x, &batch)
	}
	if !errors.Is(err, kvop.ErrCompacted) {
		return err
	}
	head, revision, err := w.runFinal(ctx, kvop.Op{Kind: kvop.Head})
	if err != nil {
		return err
	}
	return w.cancelCompacted(x, head.Revision, revision)
}

// send passes on a batch's events that are for x, and moves x past the batch.
func (w *watchStream) send(x *watcher, b *kvfeed.Batch) error {
	var events []*mvccpb.Event
	flush := func(fragment bool) error {
		x.sentEvents, w.highestSent = true, max(w.highestSent, b.Next-1)
		return w.Send(&pb.WatchResponse{Header: w.header(b.Next - 1), WatchId: x.id, Events: events, Fragment: fragment})
	}
	size := 0
	for i := range b.Events {
		e := &b.Events[i]
		deleted := e.After.Version == 0
		if e.After.ModRevision < x.next || !x.keys.holds(e.After.Key) || deleted && x.noDeletes || !deleted && x.noPuts {
			continue
		}
		event, bytes := &mvccpb.Event{Kv: keyValue(e.After)}, memoryOf(e.After)
		if deleted {
			event.Type = mvccpb.Event_DELETE
		}
		if x.previous && e.Before.Version > 0 {
			event.PrevKv, bytes = keyValue(e.Before), bytes+memoryOf(e.Before)
		}
		if x.fragments && len(events) > 0 && size+bytes > maxRequest {
			if err := flush(true); err != nil {
				return err
			}
			events, size = nil, 0
		}
		events, size = append(events, event), size+bytes
	}
	if x.next = b.Next; len(events) == 0 {
		return nil
	}
	return flush(false)
}

// answerProgress reports a revision only once every watcher has had all events up to it, and none
// after. No watcher is behind.
func (w *watchStream) answerProgress() error {
	if w.progressAt == 0 {
		return nil
	}
	revision := w.progressAt
	if len(w.byID) > 0 {
		if revision = w.taken - 1; revision < max(w.progressAt, w.highestSent) {
			return nil
		}
	}
	w.progressAt = 0
	return w.Send(&pb.WatchResponse{Header: w.header(revision), WatchId: noWatcher})
}

func (w *watchStream) notifyQuiet() error {
	for id, x := range w.byID {
		if x.notify && !x.sentEvents && w.behind[id] == nil && x.next <= w.taken {
			if err := w.Send(&pb.WatchResponse{Header: w.header(w.taken - 1), WatchId: x.id}); err != nil {
				return err
			}
		}
		x.sentEvents = false
	}
	return nil
}
