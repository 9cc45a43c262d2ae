package reads

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"golang.org/x/sync/errgroup"
)

// Watches is a stream with one watch on each of some keys.
type Watches struct {
	keys   Keys
	stream etcdserverpb.Watch_WatchClient
	// numbers maps the id of a watch to the number of its key.
	numbers map[int64]int
}

// Watch opens the watches, which end with ctx. Like etcd's Go client, it waits for each to be confirmed before it asks for the next.
func (k Keys) Watch(ctx context.Context, server etcdserverpb.WatchClient) (*Watches, error) {
	stream, err := server.Watch(ctx)
	if err != nil {
		return nil, err
	}
	w := &Watches{keys: k, stream: stream, numbers: map[int64]int{}}
	for n := range k.Count {
		_ = stream.Send(&etcdserverpb.WatchRequest{RequestUnion: &etcdserverpb.WatchRequest_CreateRequest{
			CreateRequest: &etcdserverpb.WatchCreateRequest{Key: k.key(n)},
		}}) // Recv returns the error
		reply, err := stream.Recv()
		if err != nil {
			return nil, fmt.Errorf("opening watch %d: %w", n, err)
		} else if _, used := w.numbers[reply.WatchId]; used || !reply.Created || reply.Canceled {
			return nil, fmt.Errorf("watch %d was answered with {%v}", n, reply)
		}
		w.numbers[reply.WatchId] = n
	}
	return w, nil
}

// next waits for the next event, which must be of its watch's key. It returns that key's number, and the revision.
func (w *Watches) next() (number int, revision int64, err error) {
	for {
		reply, err := w.stream.Recv()
		if err != nil {
			return 0, 0, fmt.Errorf("waiting for an event: %w", err)
		}
		n, open := w.numbers[reply.WatchId]
		switch {
		case len(reply.Events) == 0 && !reply.Canceled: // a notice of progress
		case !open || len(reply.Events) != 1 || !bytes.Equal(reply.Events[0].GetKv().GetKey(), w.keys.key(n)):
			return 0, 0, fmt.Errorf("a watch got %.200s in place of one event of its key", reply)
		default:
			entry := reply.Events[0].Kv
			return n, entry.ModRevision, checkValue(entry.Value, entry.Key, w.keys.Size)
		}
	}
}

// Check writes every key, and requires one event from each watch.
func (w *Watches) Check(ctx context.Context, store etcdserverpb.KVClient) error {
	if err := w.keys.Fill(ctx, store); err != nil {
		return err
	}
	seen := make([]bool, w.keys.Count)
	for range seen {
		n, _, err := w.next()
		if err != nil {
			return err
		} else if seen[n] {
			return fmt.Errorf("one write of %s made two events", w.keys.key(n))
		}
		seen[n] = true
	}
	return nil
}

// Delay writes the first key, and returns the time from the start of that put to its event.
func (w *Watches) Delay(ctx context.Context, store etcdserverpb.KVClient) (time.Duration, error) {
	var delay time.Duration
	var seen int64
	var watcher errgroup.Group
	put, start := w.keys.put(0), time.Now()
	// The event may come before the put's answer.
	watcher.Go(func() (err error) {
		_, seen, err = w.next()
		delay = time.Since(start)
		return err
	})
	reply, err := store.Put(ctx, put)
	if err != nil {
		return 0, err // the watcher ends with its stream
	} else if err := watcher.Wait(); err != nil {
		return 0, err
	} else if written := reply.GetHeader().GetRevision(); seen != written {
		return 0, fmt.Errorf("a put at revision %d was followed by an event at %d", written, seen)
	}
	return delay, nil
}
