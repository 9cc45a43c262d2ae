//go:build etcd

package conformance

import (
	"bytes"
	"cmp"
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/ops/localhost"
	"github.com/duobft/duobft/test/proctest"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protopath"
	"google.golang.org/protobuf/reflect/protorange"
)

var (
	seeds     = flag.Uint64("seeds", 5, "how many sequences to send")
	firstSeed = flag.Uint64("first-seed", 1, "the seed of the first")
)

const steps = 200

func startEtcd(t *testing.T) string {
	addresses := proctest.Reserve(t, 2).Addresses
	clients, peers := "http://"+addresses[0], "http://"+addresses[1]
	cmd := exec.Command("etcd", "--data-dir", t.TempDir(), "--listen-client-urls", clients, "--advertise-client-urls", clients,
		"--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers, "--initial-cluster", "default="+peers)
	cmd.Env = []string{}
	p, err := localhost.Start(cmd)
	if err != nil {
		t.Fatalf("starting etcd (apt-get install etcd-server): %v", err)
	}
	t.Cleanup(p.Kill)
	must(connect(t, addresses[0]).Get(patient(t), "up"))
	return addresses[0]
}

// server is etcd or the gateway, over plain gRPC so that no client smooths anything over.
type server struct{ *grpc.ClientConn }

func dial(t *testing.T, address string) server {
	conn := must(grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(insecure.NewCredentials())))
	t.Cleanup(func() { _ = conn.Close() })
	return server{conn}
}

func (s server) call(ctx context.Context, request proto.Message) (proto.Message, error) {
	kv, leases := pb.NewKVClient(s), pb.NewLeaseClient(s)
	switch r := request.(type) {
	case *pb.PutRequest:
		return kv.Put(ctx, r)
	case *pb.RangeRequest:
		return kv.Range(ctx, r)
	case *pb.DeleteRangeRequest:
		return kv.DeleteRange(ctx, r)
	case *pb.TxnRequest:
		return kv.Txn(ctx, r)
	case *pb.CompactionRequest:
		return kv.Compact(ctx, r)
	case *pb.LeaseGrantRequest:
		return leases.LeaseGrant(ctx, r)
	case *pb.LeaseRevokeRequest:
		return leases.LeaseRevoke(ctx, r)
	case *pb.LeaseTimeToLiveRequest:
		return leases.LeaseTimeToLive(ctx, r)
	case *pb.LeaseLeasesRequest:
		return leases.LeaseLeases(ctx, r)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream := must(leases.LeaseKeepAlive(ctx))
	if err := stream.SendMsg(request); err != nil {
		return nil, err
	}
	return stream.Recv()
}

// describe puts an answer into words, without what cannot be the same: the ids and term
// in headers, the seconds that a lease has left, and the order of lists that etcd takes from maps.
func describe(answer proto.Message, err error) string {
	if err != nil {
		return fmt.Sprintf("error %v: %s", status.Code(err), status.Convert(err).Message())
	}
	_ = protorange.Range(answer.ProtoReflect(), func(path protopath.Values) error {
		if m, is := path.Index(-1).Value.Interface().(interface{ Interface() proto.Message }); is {
			switch m := m.Interface().(type) {
			case *pb.ResponseHeader:
				m.ClusterId, m.MemberId, m.RaftTerm = 0, 0, 0
			case *pb.LeaseTimeToLiveResponse:
				m.TTL = min(m.TTL, 1)
				slices.SortFunc(m.Keys, bytes.Compare)
			case *pb.LeaseLeasesResponse:
				slices.SortFunc(m.Leases, func(a, b *pb.LeaseStatus) int { return cmp.Compare(a.ID, b.ID) })
			}
		}
		return nil
	})
	return prototext.MarshalOptions{}.Format(answer)
}

// watch records one watcher: how it began, its events, and how it ended. How
// events are grouped into responses depends on timing, and is left out.
type watch struct {
	mu    sync.Mutex
	lines []string
}

func (s server) watch(ctx context.Context, r *pb.WatchCreateRequest) *watch {
	stream := must(pb.NewWatchClient(s).Watch(ctx))
	_ = stream.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: r}}) // Recv reports any error
	w := &watch{lines: []string{describe(stream.Recv())}}
	go func() {
		for response, err := stream.Recv(); err == nil; response, err = stream.Recv() {
			w.mu.Lock()
			for _, e := range response.Events {
				w.lines = append(w.lines, describe(e, nil))
			}
			if response.Canceled {
				w.lines = append(w.lines, fmt.Sprint("cancelled, compacted to ", response.CompactRevision))
			}
			w.mu.Unlock()
		}
	}()
	return w
}

func (w *watch) String() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return strings.Join(w.lines, "\n")
}

// pair is both servers, which have been sent the same.
type pair struct {
	etcd, gateway server
	generator
	floor int64
	// patience is how long watchers have to come to the same events.
	patience time.Duration
	// outcomes counts the answers of each kind.
	outcomes map[string]int
}

func (p *pair) send(ctx context.Context, request proto.Message) error {
	answer, err := p.etcd.call(ctx, request)
	want, got := describe(answer, err), describe(p.gateway.call(ctx, request))
	if want != got {
		return fmt.Errorf("%T {%v}\n   etcd: %s\ngateway: %s", request, request, want, got)
	}
	if err != nil {
		p.outcomes[status.Convert(err).Message()]++
		return nil
	}
	p.outcomes[string(proto.MessageName(answer).Name())]++
	p.revision = answer.(interface{ GetHeader() *pb.ResponseHeader }).GetHeader().Revision
	if r, is := request.(*pb.CompactionRequest); is {
		p.floor = r.Revision
	}
	return nil
}

type watchPair struct {
	request       *pb.WatchCreateRequest
	etcd, gateway *watch
}

// settle writes and deletes every key, and waits for each pair of watchers to agree. Events come in order,
// so once both have the last of these that is for them, neither can have missed or added an earlier one.
func (p *pair) settle(ctx context.Context, watches []watchPair) error {
	var everyKey []*pb.RequestOp
	for _, key := range keys {
		everyKey = append(everyKey, &pb.RequestOp{Request: &pb.RequestOp_RequestPut{RequestPut: &pb.PutRequest{Key: []byte(key)}}})
	}
	write := &pb.TxnRequest{Success: everyKey}
	// Two writes pass any start that lay in the future.
	if err := cmp.Or(p.send(ctx, write), p.send(ctx, write), p.send(ctx, &pb.DeleteRangeRequest{Key: []byte{0}, RangeEnd: []byte{0}})); err != nil {
		return err
	}
	deadline := time.Now().Add(p.patience)
	for _, w := range watches {
		last := p.revision
		if slices.Contains(w.request.Filters, pb.WatchCreateRequest_NODELETE) {
			last--
		}
		for {
			want, got := w.etcd.String(), w.gateway.String()
			if want == got && (strings.Contains(want, fmt.Sprint("mod_revision:", last)) || strings.Contains(want, "cancel")) {
				p.outcomes["watch events"] += strings.Count(want, "\n")
				p.outcomes["compacted watchers"] += strings.Count(want, "compacted")
				break
			}
			if time.Now().After(deadline) {
				return fmt.Errorf("watching {%v}\n   etcd: %s\ngateway: %s", w.request, want, got)
			}
			time.Sleep(5 * time.Millisecond)
		}
	}
	return nil
}

// run sends one sequence, and returns the first difference.
func (p *pair) run(ctx context.Context, seed uint64) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	p.Rand = rand.New(rand.NewPCG(seed, 0))
	var watches []watchPair
	for range steps {
		request := p.request()
		if _, compacts := request.(*pb.CompactionRequest); compacts && len(watches) > 0 {
			// Whether a watcher that is still catching up survives a compaction is a race.
			if err := p.settle(ctx, watches); err != nil {
				return err
			}
		}
		if err := p.send(ctx, request); err != nil {
			return err
		}
		if p.oneIn(20) {
			r := p.watch(p.floor)
			watches = append(watches, watchPair{r, p.etcd.watch(ctx, r), p.gateway.watch(ctx, r)})
		}
	}
	return p.settle(ctx, watches)
}

func TestSameAsEtcd(t *testing.T) {
	for _, kind := range []string{"plain", "replica", "observer"} {
		t.Run(kind, func(t *testing.T) { sameAsEtcd(t, startKind(t, kind)) })
	}
}

func sameAsEtcd(t *testing.T, g gateway) {
	p := &pair{
		etcd: dial(t, startEtcd(t)), gateway: dial(t, g.address),
		patience: proctest.Patience / 3, outcomes: map[string]int{},
	}
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		if err := p.run(patient(t), seed); err != nil {
			t.Fatalf("seed %d, after those from %d: %v", seed, *firstSeed, err)
		}
	}
	t.Log(p.outcomes)
	for _, outcome := range []string{
		"TxnResponse", "CompactionResponse", "LeaseRevokeResponse", "watch events",
		"etcdserver: mvcc: required revision has been compacted", "etcdserver: duplicate key given in txn request",
	} {
		if p.outcomes[outcome] == 0 {
			t.Errorf("no sequence came to %q", outcome)
		}
	}

	// The comparison can fail: one value differs, and nothing else does.
	ctx, watched := patient(t), &pb.WatchCreateRequest{Key: []byte("a")}
	watches := []watchPair{{watched, p.etcd.watch(ctx, watched), p.gateway.watch(ctx, watched)}}
	must(p.etcd.call(ctx, &pb.PutRequest{Key: watched.Key, Value: []byte("one")}))
	must(p.gateway.call(ctx, &pb.PutRequest{Key: watched.Key, Value: []byte("other")}))
	if p.send(ctx, &pb.RangeRequest{Key: watched.Key}) == nil {
		t.Error("reads of different values passed for the same")
	}
	p.patience = time.Second
	if err := p.settle(ctx, watches); err == nil || !strings.HasPrefix(err.Error(), "watching") {
		t.Errorf("different events: %v", err)
	}
}
