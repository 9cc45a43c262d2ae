//go:build released

package members

import (
	"context"
	"sync"
	"testing"
	"time"

	etcd "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"

	"github.com/duobft/duobft/test/proctest"
)

// gateway is a `duobft gateway` process, and an etcd client of it. Every call must succeed.
type gateway struct {
	t       *testing.T
	conn    *grpc.ClientConn
	kv      etcd.KVClient
	process *proctest.Process
}

func startGateway(t *testing.T, build, clientDir string) gateway {
	t.Helper()
	address := proctest.Reserve(t, 1).Addresses[0]
	p := proctest.Command{Build: build, Args: []string{"gateway", "--dir", clientDir, "--listen", address}}.Start(t)
	p.WaitFor(t, address)
	conn, err := grpc.NewClient(address, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	check(t, err)
	t.Cleanup(func() {
		_ = conn.Close()
		if t.Failed() {
			t.Logf("the log of the gateway on %s:\n%s", clientDir, p.Log())
		}
	})
	return gateway{t, conn, etcd.NewKVClient(conn), p}
}

// patient returns the context for one call.
func (g gateway) patient() context.Context {
	ctx, cancel := context.WithTimeout(g.t.Context(), proctest.Patience)
	g.t.Cleanup(cancel)
	return ctx
}

// writer writes at a commit level. It never repeats a call, so the load sees every failure.
func (g gateway) writer(level string) write {
	return func(ctx context.Context, key string) error {
		ctx = metadata.AppendToOutgoingContext(ctx, "duobft-commit", level)
		_, err := g.kv.Put(ctx, &etcd.PutRequest{Key: []byte(key), Value: []byte("1")})
		return err
	}
}

// put attaches the key to the lease, unless that is 0.
func (g gateway) put(key, value string, lease int64) (revision int64) {
	g.t.Helper()
	reply, err := g.kv.Put(g.patient(), &etcd.PutRequest{Key: []byte(key), Value: []byte(value), Lease: lease})
	check(g.t, err)
	return reply.GetHeader().GetRevision()
}

// get reads at a revision, or at the latest if that is 0. It returns nil for an absent key.
func (g gateway) get(key string, revision int64) *mvccpb.KeyValue {
	g.t.Helper()
	reply, err := g.kv.Range(g.patient(), &etcd.RangeRequest{Key: []byte(key), Revision: revision})
	check(g.t, err)
	if len(reply.GetKvs()) == 0 {
		return nil
	}
	return reply.GetKvs()[0]
}

// watch starts to watch a key from a revision, and returns a function that waits for the next event.
func (g gateway) watch(key string, from int64) (next func() *mvccpb.KeyValue) {
	g.t.Helper()
	ctx, cancel := context.WithCancel(g.t.Context())
	g.t.Cleanup(cancel)
	stream, err := etcd.NewWatchClient(g.conn).Watch(ctx)
	check(g.t, err)
	check(g.t, stream.Send(&etcd.WatchRequest{RequestUnion: &etcd.WatchRequest_CreateRequest{
		CreateRequest: &etcd.WatchCreateRequest{Key: []byte(key), StartRevision: from},
	}}))
	var events []*mvccpb.Event
	return func() *mvccpb.KeyValue {
		g.t.Helper()
		defer time.AfterFunc(proctest.Patience, cancel).Stop()
		for len(events) == 0 {
			reply, err := stream.Recv()
			if err != nil || reply.GetCanceled() {
				g.t.Fatalf("the watch of %q ended: %v, %v", key, reply, err)
			}
			events = reply.GetEvents()
		}
		event := events[0]
		events = events[1:]
		return event.GetKv()
	}
}

// lease grants a lease, and attaches a new key to it.
func (g gateway) lease(key string, ttl time.Duration) (id int64) {
	g.t.Helper()
	reply, err := etcd.NewLeaseClient(g.conn).LeaseGrant(g.patient(), &etcd.LeaseGrantRequest{TTL: int64(ttl.Seconds())})
	check(g.t, err)
	g.put(key, "leased", reply.GetID())
	return reply.GetID()
}

// requireLease requires a live lease that holds this key and no other.
func (g gateway) requireLease(id int64, key string) {
	g.t.Helper()
	reply, err := etcd.NewLeaseClient(g.conn).LeaseTimeToLive(g.patient(), &etcd.LeaseTimeToLiveRequest{ID: id, Keys: true})
	check(g.t, err)
	if keys, entry := reply.GetKeys(), g.get(key, 0); len(keys) != 1 || string(keys[0]) != key || entry.GetLease() != id {
		g.t.Fatalf("the lease %d of %q is {%v}, and the key is {%v}", id, key, reply, entry)
	}
}

func (g gateway) revoke(id int64) {
	g.t.Helper()
	_, err := etcd.NewLeaseClient(g.conn).LeaseRevoke(g.patient(), &etcd.LeaseRevokeRequest{ID: id})
	check(g.t, err)
}

// keepAlive renews a lease on one stream, until stop is called. No renewal may fail.
func (g gateway) keepAlive(id int64) (stop func()) {
	g.t.Helper()
	ctx, cancel := context.WithCancel(g.t.Context())
	g.t.Cleanup(cancel)
	stream, err := etcd.NewLeaseClient(g.conn).LeaseKeepAlive(ctx)
	check(g.t, err)
	var renewer sync.WaitGroup
	renewer.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(250 * time.Millisecond) {
			_ = stream.Send(&etcd.LeaseKeepAliveRequest{ID: id}) // Recv returns the error
			if reply, err := stream.Recv(); ctx.Err() == nil && reply.GetTTL() <= 0 {
				g.t.Errorf("a renewal of the lease %d gave {%v}, %v", id, reply, err)
				return
			}
		}
	})
	g.t.Cleanup(renewer.Wait)
	return func() {
		cancel()
		renewer.Wait()
	}
}
