package gateway

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/duobfttest"
	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/kv"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

// pages reads a range in pages, which must have the counts that a fresh scan gives, whatever is
// written between them.
func pages(t *testing.T, r rig) {
	var fill kv.Txn
	for i := range 60 {
		fill.Then = append(fill.Then, kv.OpPut(fmt.Sprintf("page/%02d", i), nil))
	}
	first := must(r.native.Txn(r.ctx, fill)).Revision
	for _, revision := range []int64{0, first, 0} {
		key, end := under("page/")
		for i, more := 0, true; more; i++ {
			page := must(r.Range(r.ctx, &pb.RangeRequest{Key: key, RangeEnd: end, Revision: revision, Limit: 14}))
			all := must(r.Range(r.ctx, &pb.RangeRequest{Key: key, RangeEnd: end, Revision: revision}))
			expect(t, fmt.Sprintf("the page from %q", key), fmt.Sprint(page.Count, page.More, page.Kvs),
				fmt.Sprint(all.Count, all.Count > 14, all.Kvs[:min(all.Count, 14)]))
			if key, more = page.Kvs[len(page.Kvs)-1].Key, page.More; i%2 == 0 {
				key = append(key, 0)
			}
			if again := fmt.Sprint("page/5", i); i%3 < 2 {
				must(r.native.Txn(r.ctx, kv.Txn{Then: []kv.Op{
					kv.OpDelete(again), kv.OpPut(again, nil), kv.OpDelete(fmt.Sprint("page/4", i)), kv.OpPut("page/00", nil),
					kv.OpPut(fmt.Sprint("page/9/", page.Header.Revision), nil), kv.OpPut(fmt.Sprint("page/8/", page.Header.Revision), nil),
				}}))
			}
		}
	}
}

// burstOfWatches sends its requests without waiting. No watch may start before a write that the gateway has answered.
func burstOfWatches(t *testing.T, r rig) {
	const count = 100
	stream, key := r.watch(), func(i int) []byte { return fmt.Append(nil, "burst/", i) }
	var all kv.Txn
	var written int64
	for i := range count {
		if i%25 == 0 {
			written = r.put(string(key(i)), "early")
		}
		request := &pb.WatchCreateRequest{Key: key(i), WatchId: written<<8 + int64(i)}
		_ = stream.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: request}})
		all.Then = append(all.Then, kv.OpPut(string(key(i)), []byte("late")))
	}
	for range count {
		created := must(stream.Recv())
		expect(t, "created after the write", []bool{created.Created, created.Header.Revision >= created.WatchId>>8}, []bool{true, true})
	}
	must(r.native.Txn(r.ctx, all))
	seen := map[string]bool{}
	for _, e := range events(stream, count) {
		seen[string(e.Kv.Key)] = true
		expect(t, "the value", string(e.Kv.Value), "late")
	}
	expect(t, "watchers with an event", len(seen), count)
}

// watchesAmongWrites widens the feed's range while it runs. Each watcher must get exactly the writes
// to its key from its start on.
func watchesAmongWrites(t *testing.T, r rig) {
	const keys, rounds = 12, 8
	key := func(i int) string { return fmt.Sprintf("among/%02d", i) }
	before, stream := r.put("among", ""), r.watch()
	written, opened := make([][]int64, keys), make(chan struct{})
	var writers sync.WaitGroup
	for i := range keys {
		writers.Go(func() {
			for round := range rounds {
				if round == i%rounds {
					opened <- struct{}{}
				}
				written[i] = append(written[i], r.put(key(i), ""))
			}
		})
	}
	for i := range keys {
		<-opened
		request := &pb.WatchCreateRequest{Key: []byte(key(i)), WatchId: int64(i + 1), StartRevision: before * int64(i%2)}
		_ = stream.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: request}})
	}
	writers.Wait()
	_ = stream.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_ProgressRequest{ProgressRequest: &pb.WatchProgressRequest{}}})
	got := make([][]int64, keys)
	for response := must(stream.Recv()); response.WatchId != noWatcher; response = must(stream.Recv()) {
		i := response.WatchId - 1
		if response.Created && i%2 == 0 {
			written[i] = slices.DeleteFunc(written[i], func(revision int64) bool { return revision <= response.Header.Revision })
		}
		for _, e := range response.Events {
			got[i] = append(got[i], e.Kv.ModRevision)
		}
	}
	expect(t, "the revisions of each watcher", fmt.Sprint(got), fmt.Sprint(written))
}

// tally is a Node that counts its snapshots.
type tally struct {
	*duobft.Node
	snapshots atomic.Int64
}

func (n *tally) Read(ctx context.Context, level client.Level, read func(*duobft.Tx) error) error {
	if len(metadata.ValueFromIncomingContext(ctx, ":authority")) > 0 { // and not a poll of the leases
		n.snapshots.Add(1)
	}
	return n.Node.Read(ctx, level, read)
}

func TestWhatReadsCost(t *testing.T) {
	var counting atomic.Int64
	app := func(tx *duobft.Tx, command []byte) ([]byte, error) {
		if string(command) == "damage" {
			tx.Set([]byte("kdamaged"), []byte("not a record"))
			return nil, nil
		}
		if txn, _ := kvop.DecodeTxn(command); len(txn.Then) == 1 {
			if op := txn.Then[0]; (op.Kind == kvop.Read || op.Kind == kvop.ReadOn) && op.Skip == 0 {
				counting.Add(1)
			}
		}
		return kv.App(tx, command)
	}
	cluster := duobfttest.Start(t, app, duobfttest.WithClients("app"), duobfttest.WithNodeClients(), duobfttest.WithReplicas(1),
		duobfttest.WithViewTimeout(time.Minute))
	node := &tally{Node: cluster.Node(0)}
	plain, own := start(t, cluster), startWith(t, Options{Client: node.Client(), Node: node}, node.Client())
	key, end := under("k/")
	for i := range 20 {
		own.put(fmt.Sprintf("k/%02d", i), "")
	}

	t.Run("a later page counts nothing", func(t *testing.T) {
		page := must(plain.Range(plain.ctx, &pb.RangeRequest{Key: key, RangeEnd: end, Limit: 3}))
		expect(t, "the first page counts", counting.Swap(0) > 0, true)
		for page.More {
			own.put("other", "")
			page = must(plain.Range(plain.ctx, &pb.RangeRequest{Key: append(page.Kvs[2].Key, 0), RangeEnd: end, Limit: 3}))
		}
		expect(t, "reads that count", counting.Load(), int64(0))
	})
	t.Run("no block", func(t *testing.T) {
		lease := must(pb.NewLeaseClient(own.conn).LeaseGrant(own.ctx, &pb.LeaseGrantRequest{TTL: 600})).ID
		height := func() uint64 { return must(node.Client().Status(own.ctx)).Replicas[0].FinalHeight }
		before := height()
		for _, r := range []rig{plain, own} {
			must(r.Range(r.ctx, &pb.RangeRequest{Key: key, RangeEnd: end}))
			must(r.Txn(r.ctx, &pb.TxnRequest{Compare: []*pb.Compare{{Key: key}}}))
			must(pb.NewLeaseClient(r.conn).LeaseTimeToLive(r.ctx, &pb.LeaseTimeToLiveRequest{ID: lease, Keys: true}))
			must(pb.NewLeaseClient(r.conn).LeaseLeases(r.ctx, &pb.LeaseLeasesRequest{}))
			must(pb.NewMaintenanceClient(r.conn).Status(r.ctx, &pb.StatusRequest{}))
			events(r.watch(&pb.WatchCreateRequest{Key: key, RangeEnd: end, StartRevision: 1}), 20)
			expect(t, "a poll of the leases", r.gateway.pollLeases(r.gateway.at(client.Strongest), new(leasePolls)), nil)
		}
		expect(t, "the height", height(), before)
	})
	t.Run("a node has one snapshot and no limit", func(t *testing.T) {
		own.put("k/00", string(make([]byte, kv.MaxValue)))
		node.snapshots.Store(0)
		expect(t, "two pages", must(own.Range(own.ctx, &pb.RangeRequest{Key: key, RangeEnd: end})).Count, int64(20))
		expect(t, "snapshots", node.snapshots.Load(), int64(1))
		heavy := &pb.TxnRequest{}
		for range state.MaxCommandWork/kv.MaxValue + 1 {
			heavy.Compare = append(heavy.Compare, &pb.Compare{Key: []byte("k/00"), Result: pb.Compare_GREATER})
		}
		expect(t, "on a node", must(own.Txn(own.ctx, heavy)).Succeeded, true)
		_, err := plain.Txn(plain.ctx, heavy)
		expect(t, "as a query", status.Code(err), codes.FailedPrecondition)
	})
	t.Run("heavy reads take turns, and end with their calls", func(t *testing.T) {
		compare := func(key string, times int) kvop.Txn {
			return kvop.Txn{If: slices.Repeat([]kvop.Compare{{Key: key, Target: kvop.Version, Relation: kvop.Greater}}, times)}
		}
		g := own.gateway
		for range cap(g.turns) {
			g.turns <- struct{}{}
		}
		must(g.at(client.Strongest)(own.ctx, compare("k/01", 1)))
		err := g.read(own.ctx, client.Strongest, func(run runner) error {
			ctx, cancel := context.WithTimeout(own.ctx, 20*time.Millisecond)
			defer cancel()
			_, err := run(ctx, compare("k/00", 1))
			return err
		})
		expect(t, "with no turn free", err, context.DeadlineExceeded)

		<-g.turns
		must(g.at(client.Strongest)(own.ctx, compare("k/00", turnWork/kv.MaxValue+2)))
		expect(t, "the turns that are held afterward", len(g.turns), cap(g.turns)-1)
		for range cap(g.turns) - 1 {
			<-g.turns
		}
	})
	t.Run("a node with no state sends its clients elsewhere", func(t *testing.T) {
		for _, err := range []error{clientcore.ErrNoState, clientcore.ErrNotMember} {
			expect(t, err.Error(), status.Code(toStatus(own.ctx, err)), codes.Unavailable)
		}
	})
	t.Run("a foreign record does not end the process", func(t *testing.T) {
		must(node.Client().Do(own.ctx, []byte("damage"), client.Strongest))
		_, err := own.Range(own.ctx, &pb.RangeRequest{Key: []byte("damaged")})
		expect(t, "the error", status.Code(err), codes.FailedPrecondition)
	})
}
