package gateway

import (
	"context"
	"runtime"
	"testing"
	"time"

	"github.com/duobft/duobft/duobfttest"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	"github.com/duobft/duobft/kv"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
)

func TestUnreadAnswers(t *testing.T) {
	const limit, value, calls = 1 << 20, 200 << 10, 12
	c := duobfttest.Start(t, kv.App, duobfttest.WithClients("app"), duobfttest.WithNodeClients())
	r := startWith(t, Options{Client: c.Node(1).Client(), Node: c.Node(1), maxUnsent: limit}, c.Client("app"))
	revision := r.put("k", string(make([]byte, value)))
	get, b := &pb.RangeRequest{Key: []byte("k")}, r.gateway.budget
	await := func(what string, done func(held, encoded, waiting int) bool) {
		t.Helper()
		for ; ; time.Sleep(time.Millisecond) {
			b.mu.Lock()
			held, encoded, waiting := b.held, 0, 0
			for c := range b.conns {
				encoded, waiting = encoded+c.encoded, waiting+c.waiters.Len()
			}
			b.mu.Unlock()
			if done(held, encoded, waiting) {
				return
			}
			if r.ctx.Err() != nil {
				t.Fatalf("waiting for %s: %d bytes held, %d encoded, %d waiting", what, held, encoded, waiting)
			}
		}
	}
	empty := func(held, encoded, waiting int) bool { return held == 0 && encoded == 0 && waiting == 0 }
	// unread makes calls on a new connection, and reads no answer. Two of them fill its share.
	unread := func(ctx context.Context, method string, request any) (streams []grpc.ClientStream) {
		conn := must(grpc.NewClient(r.conn.Target(), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithStaticStreamWindowSize(64<<10)))
		t.Cleanup(func() { _ = conn.Close() })
		for range calls {
			stream := must(conn.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true}, "/etcdserverpb."+method))
			expect(t, "sending", stream.SendMsg(request), nil)
			streams = append(streams, stream)
		}
		return streams
	}
	shareIsFull := func(held, encoded, waiting int) bool {
		return held == encoded && encoded/value == 2 && waiting == calls-2
	}

	streams := unread(r.ctx, "KV/Range", get)
	await("a full share", shareIsFull)
	expect(t, "another client's read", len(must(r.Range(r.ctx, get)).Kvs[0].Value), value)
	var readers errgroup.Group
	for _, stream := range streams {
		readers.Go(func() error { return stream.RecvMsg(new(pb.RangeResponse)) })
	}
	expect(t, "answers that are read late", readers.Wait(), nil)
	await("the release of what was sent", empty)

	ctx, cancel := context.WithCancel(r.ctx)
	defer cancel()
	unread(ctx, "Watch/Watch", &pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{
		CreateRequest: &pb.WatchCreateRequest{Key: get.Key, StartRevision: revision},
	}})
	await("watchers that wait", shareIsFull)
	cancel()
	await("the release of what was cancelled", func(held, encoded, waiting int) bool {
		runtime.GC()
		return empty(held, encoded, waiting)
	})

	for range 4 {
		unread(r.ctx, "KV/Range", get)
	}
	await("a full budget", func(held, encoded, waiting int) bool {
		return held == encoded && encoded/value == limit/value+1 && waiting == 4*calls-encoded/value
	})
	r.put("small", "goes on")
	_, err := r.Put(r.ctx, &pb.PutRequest{Key: get.Key, Value: make([]byte, value), PrevKv: true})
	expect(t, "a write with a large answer", err, nil)
	readers.Go(func() error { _, err := r.Range(r.ctx, get); return err })
	await("the release of what was closed", func(held, encoded, waiting int) bool {
		r.gateway.closeStalled()
		return empty(held, encoded, waiting)
	})
	expect(t, "a read that waited for the stalled clients", readers.Wait(), nil)
}

func TestBudgetRefusesAndRecovers(t *testing.T) {
	c := &connection{budget: newBudget(allowance)}
	large := &pb.PutResponse{Header: &pb.ResponseHeader{}, PrevKv: keyValue(kvop.Entry{Value: make([]byte, 2*allowance)})}
	size := sizeOf(large)
	expect(t, "one answer over the limit", c.exchange(0, size, false), true)
	expect(t, "a write at twice the limit", c.exchange(0, size, true), false)
	expect(t, "too many waiting", c.reserve(t.Context(), smallAnswer, 0), errUnread)
	must(c.encode(large, size)) // and lose it, as gRPC may
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	runtime.GC()
	runtime.GC() // a sync.Pool keeps its items for one more cycle
	expect(t, "room after a lost buffer", c.reserve(ctx, size, 1), nil)
}
