package gateway

import (
	"context"
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/duobfttest"
	"github.com/duobft/duobft/internal/kvstore/kvfeed"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	"github.com/duobft/duobft/kv"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
)

func TestAStalledRevocationEndsTheRound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := &Gateway{runCtx: t.Context(), timers: newTimers()}
		g.metrics = newMetrics(g)
		round := func(took time.Duration, err error) []any {
			var sent atomic.Int64
			stalled := g.expire(func(context.Context, kvop.Op) (kvop.Response, int64, error) {
				sent.Add(1)
				time.Sleep(took)
				return kvop.Response{}, 0, err
			}, make([]kvop.Lease, 2*maxExpiries))
			return []any{stalled, int(sent.Load())}
		}
		expect(t, "quick", round(stallLimit*3/4, nil), []any{false, 2 * maxExpiries})
		expect(t, "slow", round(2*stallLimit, nil), []any{true, maxExpiries})
		expect(t, "unanswered", round(stallLimit/2, context.DeadlineExceeded), []any{true, maxExpiries})
	})
}

func TestALeaseOutlastsAStallThatQueriesDoNotShow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, commands := &Gateway{runCtx: t.Context(), timers: newTimers()}, 0
		query := func(context.Context, kvop.Txn) (kvop.Result, error) {
			return kvop.Result{Responses: []kvop.Response{{Number: 1, Leases: []kvop.Lease{{ID: 1, TTL: 3, Stamp: 1}}}}}, nil
		}
		round := func(after, commandTakes time.Duration) []int {
			time.Sleep(after)
			due := must(g.findDue(new(leasePolls), query, func(ctx context.Context, txn kvop.Txn) (kvop.Result, error) {
				commands++
				time.Sleep(commandTakes)
				return query(ctx, txn)
			}))
			return []int{len(due), commands}
		}
		expect(t, "a new lease", round(0, 0), []int{0, 0})
		expect(t, "its time is up during a stall", round(3*time.Second, 2*stallLimit), []int{0, 1})
		expect(t, "the extension", round(2*time.Second, 0), []int{0, 1})
		expect(t, "its end", round(time.Second, 0), []int{1, 2})
	})
}

type sender struct {
	pb.Watch_WatchServer
	send func() error
}

func (s sender) Send(*pb.WatchResponse) error { return s.send() }

func TestAStalledStreamKeepsOneBatch(t *testing.T) {
	g := &Gateway{feed: feed{start: func(context.Context) {}}}
	add := func(revision int64, size int) weak.Pointer[kvfeed.Event] {
		events := []kvfeed.Event{{After: kvop.Entry{Key: "k", ModRevision: revision, Value: make([]byte, size)}}}
		g.feed.advance(t.Context(), feedBatch{Batch: kvfeed.Batch{From: revision, Next: revision + 1, Events: events}})
		return weak.Make(&events[0])
	}
	var second weak.Pointer[kvfeed.Event]
	kept := true
	w := newWatchStream(g, sender{send: func() error {
		add(3, feedBytes)
		runtime.GC()
		kept = second.Value() != nil
		return context.Canceled
	}})
	w.byID[0] = &watcher{next: g.feed.join(&w.cursor, keyRange{}, 0)}
	add(1, 0)
	second = add(2, 0)
	_, _ = w.deliver(t.Context())
	expect(t, "a batch that the feed has dropped is kept", kept, false)
}

func TestAQuietStreamSleepsAndKeepsUp(t *testing.T) {
	f := feed{start: func(context.Context) {}}
	quiet, busy := &cursor{wake: make(chan struct{}, 1)}, &cursor{wake: make(chan struct{}, 1)}
	f.join(quiet, keyRange{"a", "b"}, 0)
	f.join(busy, keyRange{"k", "l"}, 0)
	add := func(revision int64, keys keyRange) {
		events := []kvfeed.Event{{After: kvop.Entry{Key: "k", ModRevision: revision}}}
		f.advance(t.Context(), feedBatch{Batch: kvfeed.Batch{Key: keys.start, End: keys.end, From: revision, Next: revision + 1, Events: events}})
	}
	const count = 2 * feedBatches
	for revision := range int64(count) {
		add(revision+1, f.keys)
	}
	expect(t, "the quiet stream", []any{len(quiet.wake), quiet.next}, []any{0, int64(count + 1)})
	expect(t, "the stalled stream", []any{len(busy.wake), f.take(busy, false).missing}, []any{1, true})
	add(count+1, keyRange{"k", "l"})
	expect(t, "after a batch of other keys", []any{len(quiet.wake), quiet.next}, []any{1, int64(count + 1)})
}

func TestCallsThatTakeTheirTime(t *testing.T) {
	r := start(t, duobfttest.Start(t, kv.App, duobfttest.WithClients("app")))
	t.Run("a compaction between pages", func(t *testing.T) {
		r.put("a", string(make([]byte, kv.MaxValue)))
		r.put("b", "old")
		request := &pb.RangeRequest{Key: []byte("a"), RangeEnd: []byte("c")}
		page, _, err := r.gateway.runFinal(r.ctx, must(readOp(request)))
		expect(t, "the first page", []any{page.More, err}, []any{true, nil})
		must(r.Compact(r.ctx, &pb.CompactionRequest{Revision: r.put("b", "new")}))
		response := &pb.RangeResponse{}
		must((&responseBuilder{Gateway: r.gateway}).complete(r.ctx, r.gateway.at(client.Strongest), pendingRange{request, response, page}, maxAnswer))
		expect(t, "the second page", string(response.Kvs[1].Value), "old")
	})
	t.Run("a message that never comes", func(t *testing.T) {
		await := func(calls int64) {
			for ; r.gateway.calls.Load() != calls; time.Sleep(time.Millisecond) {
				expect(t, "waiting for the count of calls", r.ctx.Err(), nil)
			}
		}
		r.gateway.calls.Add(maxCalls - 1)
		ctx, cancel := context.WithCancel(r.ctx)
		defer cancel()
		must(r.conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true}, "/etcdserverpb.KV/Put"))
		await(maxCalls)
		_, err := r.Put(r.ctx, &pb.PutRequest{Key: []byte("k")})
		expect(t, "one too many", rpctypes.Error(err), rpctypes.ErrTooManyRequests)
		cancel()
		await(maxCalls - 1)
		r.put("k", "v")
		expect(t, "calls", r.gateway.calls.Load(), int64(maxCalls-1))
	})
}
