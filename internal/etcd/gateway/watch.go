package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/duobft/duobft/internal/kvstore/kvop"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
)

// noWatcher is the id of a response that is about the whole stream.
const noWatcher = -1

// Watches that are created within burstGap of each other on one stream share a read of the store's
// head, for up to burstLength.
const (
	burstGap    = time.Millisecond
	burstLength = 20 * time.Millisecond
)

type watchService struct {
	pb.UnimplementedWatchServer
	*Gateway
}

// watcher stores no events, only the next revision to send. So a slow watcher takes no memory. It
// is cancelled as compacted if the store drops events that it has not been sent.
type watcher struct {
	id   int64
	keys keyRange
	next int64

	previous, noPuts, noDeletes, fragments, notify bool
	// sentEvents says that it has been sent events since the last round of progress notifications.
	sentEvents bool
}

// watchStream holds the watchers of one gRPC stream. Only the stream's handler goroutine uses it.
type watchStream struct {
	*Gateway
	pb.Watch_WatchServer
	byID   map[int64]*watcher
	nextID int64
	// taken is where the cursor was when the stream last looked. The watchers in behind have yet to
	// get there. The others follow the cursor, so their next may be out of date.
	cursor cursor
	taken  int64
	behind map[int64]*watcher
	// head is the last that was read to create a watcher.
	head struct {
		floor, revision int64
		read, used      time.Time
	}
	// progressAt is the revision that every watcher must pass before a progress request is answered, or 0.
	progressAt int64
	// highestSent is the highest revision that the client has been sent. Reporting progress below it
	// would move the client backwards.
	highestSent int64
}

func newWatchStream(g *Gateway, stream pb.Watch_WatchServer) *watchStream {
	return &watchStream{
		Gateway: g, Watch_WatchServer: stream, byID: map[int64]*watcher{}, behind: map[int64]*watcher{},
		cursor: cursor{wake: make(chan struct{}, 1)},
	}
}

func (s watchService) Watch(stream pb.Watch_WatchServer) error {
	ctx, cancel := context.WithCancel(stream.Context())
	defer cancel()
	defer context.AfterFunc(s.runCtx, cancel)()
	w := newWatchStream(s.Gateway, stream)
	err := w.serve(ctx)
	for id := range w.byID {
		w.drop(id)
	}
	if s.runCtx.Err() != nil {
		return rpctypes.ErrGRPCStopped // the client resumes elsewhere, or later
	}
	return err
}

func (w *watchStream) serve(ctx context.Context) error {
	requests, ended := receive(ctx, w.Recv)
	notifications := time.NewTicker(cmp.Or(w.options.ProgressInterval, time.Minute))
	defer notifications.Stop()
	for {
		again, err := w.deliver(ctx)
		if err != nil {
			return err
		}
		select {
		case <-again:
		case <-w.cursor.wake:
		case r := <-requests:
			err = w.handle(ctx, r)
		case <-notifications.C:
			if _, err = w.deliver(ctx); err == nil {
				err = w.notifyQuiet()
			}
		case err = <-ended:
			if errors.Is(err, io.EOF) {
				err = nil // a client that has no more to ask still listens
			}
		case <-ctx.Done():
			err = ctx.Err()
		}
		if err != nil {
			return err
		}
	}
}

func (w *watchStream) handle(ctx context.Context, r *pb.WatchRequest) error {
	if cancel := r.GetCancelRequest(); cancel != nil {
		if w.byID[cancel.WatchId] == nil {
			return nil
		}
		header := w.header(w.feed.position() - 1)
		w.drop(cancel.WatchId)
		return w.Send(&pb.WatchResponse{Header: header, WatchId: cancel.WatchId, Canceled: true})
	}
	if create := r.GetCreateRequest(); create != nil {
		floor, revision, err := w.startingPoint(ctx)
		if err != nil {
			return err
		}
		defer func() { w.head.used = time.Now() }()
		return w.create(create, floor, revision)
	}
	if r.GetProgressRequest() == nil {
		return nil
	}
	_, revision, err := w.runFinal(ctx, kvop.Op{Kind: kvop.Head})
	w.progressAt = revision
	return err
}

// startingPoint returns the oldest revision that can be read, and the store's revision. Within a
// burst it asks nobody, and promises what a member of etcd does: the revision is no lower than any
// that this gateway has answered with.
func (w *watchStream) startingPoint(ctx context.Context) (floor, revision int64, err error) {
	h, now := &w.head, time.Now()
	if now.Sub(h.used) < burstGap && now.Sub(h.read) < burstLength {
		if revision = max(h.revision, w.seenFinal.Load(), w.feed.position()-1); revision >= w.seenHybrid.Load() {
			return h.floor, revision, nil
		}
	}
	head, revision, err := w.runFinal(ctx, kvop.Op{Kind: kvop.Head})
	h.floor, h.revision, h.read = head.Revision, revision, time.Now()
	return h.floor, h.revision, err
}

func (w *watchStream) create(r *pb.WatchCreateRequest, floor, revision int64) error {
	x := &watcher{
		id: r.WatchId, next: cmp.Or(r.StartRevision, revision+1), previous: r.PrevKv, fragments: r.Fragment, notify: r.ProgressNotify,
		noPuts: slices.Contains(r.Filters, pb.WatchCreateRequest_NOPUT), noDeletes: slices.Contains(r.Filters, pb.WatchCreateRequest_NODELETE),
	}
	if len(r.Key) == 0 {
		r.Key = []byte{0}
	}
	x.keys.start, x.keys.end = span(r.Key, r.RangeEnd)
	if reason := w.admit(x); reason != "" {
		return w.Send(&pb.WatchResponse{Header: w.header(revision), WatchId: noWatcher, Created: true, Canceled: true, CancelReason: reason})
	}
	if x.id == 0 {
		for w.byID[w.nextID] != nil {
			w.nextID++
		}
		x.id, w.nextID = w.nextID, w.nextID+1
	}
	w.byID[x.id], w.highestSent = x, max(w.highestSent, revision)
	w.taken = w.feed.join(&w.cursor, x.keys, revision)
	if err := w.Send(&pb.WatchResponse{Header: w.header(revision), WatchId: x.id, Created: true}); err != nil {
		return err
	}
	if x.next < floor {
		return w.cancelCompacted(x, floor, revision)
	}
	if x.next = max(x.next, 1); x.next < w.taken {
		w.behind[x.id] = x
	}
	return nil
}

// admit counts a new watcher, or returns the reason to refuse it. The reason is etcd's text where
// etcd has one.
func (w *watchStream) admit(x *watcher) (reason string) {
	switch {
	case x.keys.end != "" && x.keys.start >= x.keys.end:
		return "mvcc: watcher range is empty"
	case x.id != 0 && w.byID[x.id] != nil:
		return "mvcc: duplicate watch ID provided on the WatchStream"
	case x.id < 0:
		return "duobft: a watch ID cannot be negative"
	case max(len(x.keys.start), len(x.keys.end)) > kvop.MaxKey+1:
		return fmt.Sprintf("duobft: a key has at most %d bytes", kvop.MaxKey)
	case w.watchers.Add(1) > maxWatchers:
		w.watchers.Add(-1)
		return fmt.Sprintf("duobft: a gateway serves at most %d watchers; cancel some, or run another gateway", maxWatchers)
	}
	return ""
}

func (w *watchStream) drop(id int64) {
	delete(w.byID, id)
	delete(w.behind, id)
	w.watchers.Add(-1)
	w.feed.leave(&w.cursor)
}

func (w *watchStream) cancelCompacted(x *watcher, floor, revision int64) error {
	w.drop(x.id)
	return w.Send(&pb.WatchResponse{Header: w.header(revision), WatchId: x.id, Canceled: true, CompactRevision: floor})
}
