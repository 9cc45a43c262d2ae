// Package gateway serves etcd's v3 gRPC API for a cluster that runs kv.App. It turns writes into
// commands. It reads from a [Node] if it has one, and otherwise with queries, of which it trusts
// only what f+1 replicas answer. It stores no data.
//
// [Start] returns a running [Gateway]. Start reading at txn.go, because nearly every key-value call
// runs as a transaction. puts.go batches simple puts, and ranges.go reads long ranges page by page.
// feed.go reads events when the cluster announces them, and watch.go and delivery.go send them to
// watchers. lease.go serves leases, and timers.go ends those that are not renewed. answers.go
// encodes what is sent, and budget.go limits how much of it clients may leave unread.
package gateway

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/prometheus/client_golang/prometheus"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"golang.org/x/net/netutil"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
)

// Limits on what clients can ask of one gateway.
const (
	maxConnections = 4096
	maxCalls       = 8192
	maxStreams     = 4096
	maxWatchers    = 16384
	// maxRequest is etcd's limit. gRPC accepts larger messages, so that they get etcd's own error.
	maxRequest = 1536 << 10
	maxMessage = 2 << 20
	// commandTimeout is how long the cluster has for one command or query.
	commandTimeout = 15 * time.Second
)

const (
	// gRPC's workers reuse their stacks from call to call. Further calls get their own goroutines.
	workers = 1024
	// With a fixed flow-control window, gRPC sends no pings to estimate one.
	window = 4 << 20
	// stopGrace is how long calls have to end when the gateway stops.
	stopGrace = 3 * time.Second
)

// Node is a replica or an observer that runs kv.App in this process, such as a *duobft.Node.
type Node interface {
	Read(ctx context.Context, level client.Level, read func(*duobft.Tx) error) error
}

// Options are the settings of a gateway.
type Options struct {
	Client *client.Client
	// Node, if set, answers the reads. Client should then be that node's own.
	Node      Node
	ClusterID crypt.Digest
	// Level is the commit level of calls whose metadata names none.
	Level client.Level
	// TLS is nil for plain text.
	TLS *tls.Config
	Log *slog.Logger
	// ProgressInterval is the time between progress notifications to an idle watcher. 0 means a minute.
	ProgressInterval time.Duration

	// maxUnsent lets a test lower the limit of that name.
	maxUnsent int
}

// Gateway is a running server.
type Gateway struct {
	options             Options
	address             net.Addr
	clusterID, memberID uint64
	server              *grpc.Server
	unary               map[string]bool
	health              *health.Server
	metrics             *metrics

	// runCtx ends when the gateway starts to stop. drainCtx ends once the calls in progress have
	// finished, or stopGrace has passed.
	runCtx, drainCtx context.Context
	cancel, abort    context.CancelFunc
	background       sync.WaitGroup
	failed           chan error

	calls, streams, watchers atomic.Int64
	unready                  atomic.Pointer[error]
	// seenFinal and seenHybrid are the highest revisions in the answers at each level.
	seenFinal, seenHybrid atomic.Int64
	// longReads limits how many calls may read ranges of several pages at once.
	longReads chan struct{}
	turns     turns
	budget    *budget
	puts      [client.BFT + 1]putQueue
	counts    counts
	feed      feed
	timers    *timers
}

// Start serves on listener until Stop.
func Start(listener net.Listener, o Options) *Gateway {
	g := &Gateway{
		options: o, address: listener.Addr(), clusterID: binary.BigEndian.Uint64(o.ClusterID[:]),
		health: health.NewServer(), failed: make(chan error, 1), longReads: make(chan struct{}, maxLongReads),
		counts: counts{known: map[countKey]count{}}, timers: newTimers(), turns: newTurns(),
		budget: newBudget(cmp.Or(o.maxUnsent, maxUnsent)),
	}
	g.feed.start = func(ctx context.Context) { g.background.Go(func() { g.runFeed(ctx) }) }
	g.memberID = g.clusterID ^ xxhash.Sum64String(g.address.String())
	g.drainCtx, g.abort = context.WithCancel(context.Background())
	g.runCtx, g.cancel = context.WithCancel(g.drainCtx)
	g.metrics = newMetrics(g)
	g.setReady(errors.New("the cluster has not answered yet"))

	options := []grpc.ServerOption{
		grpc.InTapHandle(g.admitCall), grpc.UnaryInterceptor(g.serveCall),
		grpc.StreamInterceptor(g.admitStream), grpc.UnknownServiceHandler(unimplemented),
		grpc.MaxRecvMsgSize(maxMessage), grpc.MaxConcurrentStreams(maxCalls + maxStreams), grpc.MaxHeaderListSize(16 << 10),
		grpc.NumStreamWorkers(workers), grpc.StaticStreamWindowSize(window), grpc.StaticConnWindowSize(window),
		grpc.ConnectionTimeout(10 * time.Second), grpc.ForceServerCodecV2(answerCodec{encoding.GetCodecV2(proto.Name)}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: time.Second, PermitWithoutStream: true}),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: time.Minute, Timeout: 20 * time.Second}),
	}
	if o.TLS != nil {
		options = append(options, grpc.Creds(credentials.NewTLS(o.TLS)))
	}
	g.server = grpc.NewServer(options...)
	pb.RegisterKVServer(g.server, kvService{Gateway: g})
	pb.RegisterWatchServer(g.server, watchService{Gateway: g})
	pb.RegisterLeaseServer(g.server, leaseService{Gateway: g})
	pb.RegisterClusterServer(g.server, clusterService{Gateway: g})
	pb.RegisterMaintenanceServer(g.server, maintenanceService{Gateway: g})
	grpc_health_v1.RegisterHealthServer(g.server, g.health)
	g.unary = unaryMethods(g.server)

	g.background.Go(g.runTimers)
	g.background.Go(g.runStallChecks)
	listener = budgetListener{netutil.LimitListener(listener, maxConnections), g.budget}
	g.background.Go(func() { g.failed <- g.server.Serve(listener) })
	return g
}

// Failed returns a channel that receives the listener's error, if it fails.
func (g *Gateway) Failed() <-chan error { return g.failed }

// Stop ends the streams, and gives other calls a few seconds to finish. It does not close the
// client.
func (g *Gateway) Stop() {
	g.health.Shutdown()
	g.cancel()
	defer g.abort()
	defer time.AfterFunc(stopGrace, func() { g.abort(); g.server.Stop() }).Stop()
	g.server.GracefulStop()
	g.background.Wait()
}

// Ready returns nil if the cluster is answering, and otherwise the reason.
func (g *Gateway) Ready() error { return *g.unready.Load() }

// Collector returns the gateway's metrics.
func (g *Gateway) Collector() prometheus.Collector { return g.metrics }

func (g *Gateway) setReady(err error) {
	before := g.unready.Swap(&err)
	if err == nil {
		g.health.SetServingStatus("", grpc_health_v1.HealthCheckResponse_SERVING)
	} else {
		g.health.SetServingStatus("", grpc_health_v1.HealthCheckResponse_NOT_SERVING)
	}
	switch {
	case before == nil:
	case err == nil && *before != nil:
		g.options.Log.Info("the cluster answers")
	case err != nil && (*before == nil || (*before).Error() != err.Error()):
		g.options.Log.Warn("the cluster does not answer", "error", err)
	}
}

func (g *Gateway) header(revision int64) *pb.ResponseHeader {
	return &pb.ResponseHeader{ClusterId: g.clusterID, MemberId: g.memberID, Revision: revision, RaftTerm: 1}
}

// signal wakes whoever waits on a channel of capacity 1.
func signal(ch chan struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}
