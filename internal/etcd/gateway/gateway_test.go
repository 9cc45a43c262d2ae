package gateway

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"reflect"
	"testing"
	"time"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/duobfttest"
	"github.com/duobft/duobft/kv"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func expect(t *testing.T, what string, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s: got %.300s, want %.300s", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

// rig is a gateway, and a plain gRPC connection to it.
type rig struct {
	pb.KVClient
	ctx     context.Context
	gateway *Gateway
	conn    *grpc.ClientConn
	native  *kv.Client
}

// start starts a gateway that keeps no data.
func start(t *testing.T, cluster *duobfttest.Cluster) rig {
	return startWith(t, Options{Client: cluster.Client("app")}, cluster.Client("app"))
}

func startOn(t *testing.T, cluster *duobfttest.Cluster, node *duobft.Node) rig {
	return startWith(t, Options{Client: node.Client(), Node: node}, cluster.Client("app"))
}

func startWith(t *testing.T, o Options, c *client.Client) rig {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	o.Log, o.ProgressInterval = slog.New(slog.DiscardHandler), 20*time.Millisecond
	g := Start(listener, o)
	t.Cleanup(g.Stop)
	conn := must(grpc.NewClient("passthrough:///"+listener.Addr().String(),
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(64<<20))))
	t.Cleanup(func() { _ = conn.Close() })
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	return rig{pb.NewKVClient(conn), ctx, g, conn, kv.New(c)}
}

func (r rig) put(key, value string) int64 {
	return must(r.Put(r.ctx, &pb.PutRequest{Key: []byte(key), Value: []byte(value)})).Header.Revision
}

func under(prefix string) (key, end []byte) { return []byte(prefix), []byte(kv.Prefix(prefix).End) }

func (r rig) watch(requests ...*pb.WatchCreateRequest) pb.Watch_WatchClient {
	stream := must(pb.NewWatchClient(r.conn).Watch(r.ctx))
	for _, request := range requests {
		_ = stream.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: request}})
		if response := must(stream.Recv()); !response.Created || response.Canceled {
			panic(response)
		}
	}
	return stream
}

func events(stream pb.Watch_WatchClient, count int) (all []*mvccpb.Event) {
	for len(all) < count {
		all = append(all, must(stream.Recv()).Events...)
	}
	return all
}

func TestGateway(t *testing.T) {
	cluster := duobfttest.Start(t, kv.App, duobfttest.WithClients("app"), duobfttest.WithNodeClients())
	// Writes take the same way with or without a node.
	t.Run("puts too heavy to share", func(t *testing.T) { heavyPuts(t, start(t, cluster)) })
	for _, kind := range []string{"plain", "node"} {
		for name, test := range map[string]func(*testing.T, rig){
			"concurrent puts": concurrentPuts, "refusals": refusedCalls, "progress and cancel": progressAndCancel,
			"compaction and watchers": compactionAndWatchers, "pages": pages, "a burst of watches": burstOfWatches,
			"ranges of many pages": longRanges, "watches that open among writes": watchesAmongWrites,
		} {
			t.Run(kind+"/"+name, func(t *testing.T) {
				if kind == "node" {
					test(t, startOn(t, cluster, cluster.Node(1)))
				} else {
					test(t, start(t, cluster))
				}
			})
		}
	}
	t.Run("another gateway ends a lease, without the primary", func(t *testing.T) {
		first, second := start(t, cluster), startOn(t, cluster, cluster.Node(1))
		stream := second.watch(&pb.WatchCreateRequest{Key: []byte("leased")})
		leases := pb.NewLeaseClient(first.conn)
		for put := false; !put; { // on a slow machine the lease may end first
			id := must(leases.LeaseGrant(first.ctx, &pb.LeaseGrantRequest{TTL: 1})).ID
			_, err := first.Put(first.ctx, &pb.PutRequest{Key: []byte("leased"), Lease: id})
			put = status.Code(err) != codes.NotFound
		}
		first.gateway.Stop()
		cluster.Stop(0)
		expect(t, "the second event", events(stream, 2)[1].Type, mvccpb.Event_DELETE)
	})
	t.Run("only a serializable read needs no quorum", func(t *testing.T) {
		r := startOn(t, cluster, cluster.Node(1))
		revision := r.put("alone", "v")
		must(r.Range(r.ctx, &pb.RangeRequest{Key: []byte("alone")}))
		cluster.Stop(0)
		cluster.Stop(2)
		expect(t, "a stale read", must(r.Range(r.ctx, &pb.RangeRequest{Key: []byte("alone"), Serializable: true})).Kvs[0].ModRevision, revision)
		ctx, cancel := context.WithTimeout(r.ctx, 100*time.Millisecond)
		defer cancel()
		_, err := r.Range(ctx, &pb.RangeRequest{Key: []byte("alone")})
		expect(t, "a linearizable read fails", err != nil, true)
	})
}

// concurrentPuts share commands, and each must still be told the revision of its own write.
func concurrentPuts(t *testing.T, r rig) {
	const count = 600
	key, end := under("many/")
	stream := r.watch(&pb.WatchCreateRequest{Key: key, RangeEnd: end})
	highestSent := make([]int64, count)
	var group errgroup.Group
	for i := range count {
		ctx := metadata.AppendToOutgoingContext(r.ctx, levelKey, []string{"bft", "hybrid"}[i%2])
		group.Go(func() error {
			response, err := r.Put(ctx, &pb.PutRequest{Key: fmt.Append(nil, "many/", i)})
			highestSent[i] = response.GetHeader().GetRevision()
			return err
		})
	}
	expect(t, "error", group.Wait(), nil)
	seen := events(stream, count)
	first := seen[0].Kv.ModRevision
	for i, revision := range highestSent {
		expect(t, fmt.Sprint("the key at revision ", revision), string(seen[revision-first].Kv.Key), fmt.Sprint("many/", i))
	}
	var native int64
	for e, err := range r.native.Watch(r.ctx, kv.Prefix("many/"), first) {
		expect(t, "the native event", []any{e.Key, err}, []any{string(seen[native].Kv.Key), nil})
		if native++; native == count {
			break
		}
	}
}

// heavyPuts replace more together than one command may, so they must run one by one.
func heavyPuts(t *testing.T, r rig) {
	const count = 6
	var revision int64
	for i := range count {
		revision = r.put(fmt.Sprint("heavy/", i), string(make([]byte, kv.MaxValue)))
	}
	q := &r.gateway.puts[client.Strongest]
	q.mu.Lock()
	q.inFlight = maxPutCommands
	q.mu.Unlock()
	var group errgroup.Group
	for i := range count {
		group.Go(func() error {
			_, err := r.Put(r.ctx, &pb.PutRequest{Key: fmt.Append(nil, "heavy/", i)})
			return err
		})
	}
	for queued := false; !queued && r.ctx.Err() == nil; time.Sleep(time.Millisecond) {
		q.mu.Lock()
		queued = q.waiting != nil && len(q.waiting.ops) == count
		q.mu.Unlock()
	}
	r.gateway.putCommandDone(client.Strongest)
	expect(t, "error", group.Wait(), nil)
	expect(t, "the next revision", r.put("k", "v"), revision+count+1)
}

func longRanges(t *testing.T, r rig) {
	const count, size = 12, 400 << 10
	var revision int64
	for i := range count {
		revision = r.put(fmt.Sprintf("long/%02d", i), string(make([]byte, size)))
	}
	key, end := under("long/")
	summary := func(response *pb.RangeResponse) string {
		return fmt.Sprintf("%d of %d, from %s, more %v", len(response.Kvs), response.Count, response.Kvs[0].Key, response.More)
	}
	read := func(request *pb.RangeRequest) string {
		request.Key, request.RangeEnd = key, end
		return summary(must(r.Range(r.ctx, request)))
	}
	expect(t, "a limit", read(&pb.RangeRequest{Limit: 4}), "4 of 12, from long/00, more true")
	expect(t, "the latest", read(&pb.RangeRequest{Limit: 1, KeysOnly: true, SortTarget: pb.RangeRequest_MOD, SortOrder: pb.RangeRequest_DESCEND}),
		"1 of 12, from long/11, more true")

	stream := r.watch(&pb.WatchCreateRequest{Key: key, RangeEnd: end, PrevKv: true, Fragment: true})
	moved := must(r.Txn(r.ctx, &pb.TxnRequest{Success: []*pb.RequestOp{
		{Request: &pb.RequestOp_RequestRange{RequestRange: &pb.RangeRequest{Key: key, RangeEnd: end}}},
		{Request: &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: &pb.DeleteRangeRequest{Key: []byte("long/04"), RangeEnd: end}}},
	}}))
	expect(t, "before a delete", summary(moved.Responses[0].GetResponseRange()), "12 of 12, from long/00, more false")
	expect(t, "the past", read(&pb.RangeRequest{Revision: revision - 1, KeysOnly: true}), "11 of 11, from long/00, more false")
	for _, want := range []string{"3 true", "3 true", "2 false"} {
		response := must(stream.Recv())
		expect(t, "a fragment", fmt.Sprint(len(response.Events), response.Fragment), want)
		expect(t, "a previous value", len(response.Events[0].PrevKv.Value), size)
	}
}

func refusedCalls(t *testing.T, r rig) {
	before := r.put("k", "v")
	for _, request := range []*pb.PutRequest{
		{Key: make([]byte, kv.MaxKey+1)}, {Key: []byte("k"), Value: make([]byte, kv.MaxValue+1)}, {Key: []byte("k"), Value: make([]byte, maxRequest)},
	} {
		_, err := r.Put(r.ctx, request)
		expect(t, "too large", rpctypes.Error(err), rpctypes.ErrRequestTooLarge)
	}
	_, err := r.Put(metadata.AppendToOutgoingContext(r.ctx, levelKey, "fast"), &pb.PutRequest{Key: []byte("k")})
	expect(t, "an unknown level", status.Code(err), codes.InvalidArgument)
	_, err = r.Txn(r.ctx, &pb.TxnRequest{Compare: []*pb.Compare{{Key: []byte("k"), Target: 99}}})
	expect(t, "an unknown target", status.Code(err), codes.InvalidArgument)
	_, err = pb.NewAuthClient(r.conn).UserList(r.ctx, &pb.AuthUserListRequest{})
	expect(t, "users", status.Code(err), codes.Unimplemented)
	expect(t, "revision", r.put("k", "v"), before+1)

	health := must(grpc_health_v1.NewHealthClient(r.conn).Watch(r.ctx, &grpc_health_v1.HealthCheckRequest{}))
	for serving := false; !serving; {
		serving = must(health.Recv()).Status == grpc_health_v1.HealthCheckResponse_SERVING
	}
	expect(t, "ready", r.gateway.Ready(), nil)
}

func progressAndCancel(t *testing.T, r rig) {
	stream := r.watch(&pb.WatchCreateRequest{Key: []byte("p"), WatchId: 7})
	must(r.native.Put(r.ctx, "p", nil))
	latest := must(r.native.Put(r.ctx, "other", nil))
	_ = stream.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_ProgressRequest{ProgressRequest: &pb.WatchProgressRequest{}}})
	expect(t, "events before progress", len(must(stream.Recv()).Events), 1)
	progress := must(stream.Recv())
	expect(t, "progress", []int64{progress.WatchId, progress.Header.Revision}, []int64{noWatcher, latest})

	_ = stream.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: &pb.WatchCreateRequest{WatchId: 7}}})
	expect(t, "an id in use is refused", must(stream.Recv()).Canceled, true)
	_ = stream.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_CancelRequest{CancelRequest: &pb.WatchCancelRequest{WatchId: 7}}})
	expect(t, "cancelled", must(stream.Recv()).Canceled, true)
	r.gateway.feed.mu.Lock()
	streams := len(r.gateway.feed.cursors)
	r.gateway.feed.mu.Unlock()
	expect(t, "streams that the feed runs for", streams, 0)

	quiet := must(r.watch(&pb.WatchCreateRequest{Key: []byte("p"), ProgressNotify: true}).Recv())
	expect(t, "a notification", []int64{int64(len(quiet.Events)), quiet.Header.Revision}, []int64{0, latest})
}

func compactionAndWatchers(t *testing.T, r rig) {
	live := r.watch(&pb.WatchCreateRequest{Key: []byte("c")})
	first := must(r.native.Put(r.ctx, "c", nil))
	second := must(r.native.Put(r.ctx, "c", nil))
	must(r.Compact(r.ctx, &pb.CompactionRequest{Revision: second}))
	expect(t, "a live watcher's first event", events(live, 2)[0].Kv.ModRevision, first)
	late := must(r.watch(&pb.WatchCreateRequest{Key: []byte("c"), StartRevision: first}).Recv())
	expect(t, "a late watcher", []any{late.Canceled, late.CompactRevision}, []any{true, second})
}

// A MinBFT cluster has no BFT level, so its refusal shows that the metadata sets the level.
func TestMetadataSetsTheLevel(t *testing.T) {
	r := start(t, duobfttest.Start(t, kv.App, duobfttest.WithClients("app"), duobfttest.WithMinBFT()))
	for level, want := range map[string]codes.Code{"hybrid": codes.OK, "bft": codes.InvalidArgument} {
		ctx := metadata.AppendToOutgoingContext(r.ctx, levelKey, level)
		_, putErr := r.Put(ctx, &pb.PutRequest{Key: []byte("k")})
		_, readErr := r.Range(ctx, &pb.RangeRequest{Key: []byte("k")})
		expect(t, level, []codes.Code{status.Code(putErr), status.Code(readErr)}, []codes.Code{want, want})
	}
}
