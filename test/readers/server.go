package readers

import (
	"context"
	"fmt"
	"net"
	"testing"
	"time"

	etcd "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/kv"
	"github.com/duobft/duobft/test/proctest"
)

// Server is a Reader that uses etcd's API at one address. Its calls wait for a server that is down.
type Server struct {
	Address string
	name    string
	conn    *grpc.ClientConn
}

// NewServer reserves an address for a server, which the caller starts.
func NewServer(t testing.TB, name string) *Server {
	t.Helper()
	return dial(t, name, proctest.Reserve(t, 1).Addresses[0], insecure.NewCredentials(), nil)
}

// dial passes each new socket through wrap, unless that is nil.
func dial(t testing.TB, name, address string, security credentials.TransportCredentials, wrap func(net.Conn) net.Conn) *Server {
	t.Helper()
	conn, err := grpc.NewClient("passthrough:///"+address,
		grpc.WithTransportCredentials(security),
		grpc.WithDefaultCallOptions(grpc.WaitForReady(true), grpc.MaxCallRecvMsgSize(1<<28)),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 1, MaxDelay: 50 * time.Millisecond},
			MinConnectTimeout: proctest.Patience,
		}),
		grpc.WithContextDialer(func(ctx context.Context, address string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
			if err != nil || wrap == nil {
				return conn, err
			}
			return wrap(conn), nil
		}))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return &Server{Address: address, name: name, conn: conn}
}

func (s *Server) String() string { return s.name }

// ServeFlags make `duobft serve` this server.
func (s *Server) ServeFlags(clientDir string) []string {
	return []string{"--etcd", s.Address, "--client", clientDir}
}

// Get implements Reader.
func (s *Server) Get(ctx context.Context, key string, level client.Level) (kv.Entry, bool, error) {
	return s.get(ctx, &etcd.RangeRequest{Key: []byte(key)}, level)
}

func (s *Server) get(ctx context.Context, request *etcd.RangeRequest, level client.Level) (kv.Entry, bool, error) {
	if level == client.Hybrid {
		ctx = metadata.AppendToOutgoingContext(ctx, "duobft-commit", "hybrid")
	}
	reply, err := etcd.NewKVClient(s.conn).Range(ctx, request)
	if err != nil || len(reply.Kvs) == 0 {
		return kv.Entry{}, false, classify(err)
	}
	return entry(reply.Kvs[0]), true, nil
}

// Watch implements Reader.
func (s *Server) Watch(ctx context.Context, from int64, deliver func(kv.Event)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := etcd.NewWatchClient(s.conn).Watch(ctx)
	if err != nil {
		return classify(err)
	}
	_ = stream.Send(&etcd.WatchRequest{RequestUnion: &etcd.WatchRequest_CreateRequest{
		CreateRequest: &etcd.WatchCreateRequest{Key: []byte{0}, RangeEnd: []byte{0}, StartRevision: from},
	}}) // Recv returns the error
	for {
		reply, err := stream.Recv()
		if err != nil {
			return classify(err)
		} else if reply.Canceled {
			return fmt.Errorf("the watch was cancelled: %v", reply)
		}
		for _, event := range reply.Events {
			deliver(kv.Event{Entry: entry(event.Kv), Deleted: event.Type == mvccpb.Event_DELETE})
		}
	}
}

func entry(e *mvccpb.KeyValue) kv.Entry {
	return kv.Entry{Key: string(e.Key), Value: e.Value, CreateRevision: e.CreateRevision, ModRevision: e.ModRevision, Version: e.Version}
}

func classify(err error) error {
	if code := status.Code(err); code == codes.Unavailable || code == codes.DeadlineExceeded {
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return err
}

// Gateway is a `duobft gateway` process, and a Reader of it.
type Gateway struct {
	*Server
	// Process is the latest one.
	Process *proctest.Process
	t       testing.TB
	args    []string
}

// StartGateway starts a plain gateway.
func StartGateway(t testing.TB, clientDir string) *Gateway {
	t.Helper()
	return startGateway(t, "the plain gateway", "--dir", clientDir)
}

// StartObserver starts a gateway that keeps a copy of the state.
func StartObserver(t testing.TB, clientDir string) *Gateway {
	t.Helper()
	return startGateway(t, "the observer", "--dir", clientDir, "--data", t.TempDir())
}

func startGateway(t testing.TB, name string, flags ...string) *Gateway {
	t.Helper()
	g := &Gateway{Server: NewServer(t, name), t: t}
	g.args = append([]string{"gateway", "--listen", g.Address}, flags...)
	g.Start()
	t.Cleanup(func() {
		if log := g.Process.Log(); t.Failed() {
			t.Logf("the end of the log of %v:\n%s", g, log[max(len(log)-3000, 0):])
		}
	})
	return g
}

// Start starts the gateway again, after its Process has ended. It does not wait.
func (g *Gateway) Start() {
	g.t.Helper()
	g.Process = proctest.Command{Args: g.args}.Start(g.t)
}
