package transport

import (
	"cmp"
	"context"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/duobft/duobft/internal/cluster"
	"github.com/duobft/duobft/internal/crypt"
	"github.com/duobft/duobft/internal/wire"
	"github.com/duobft/duobft/internal/wire/pb/rpc"
)

// Handler is a replica's side of its Server. It is called from the goroutine of
// each stream, and may block to slow that stream, but only until ctx ends. An
// error ends the connection. A size is that of the message's encoding.
type Handler interface {
	FromPeer(ctx context.Context, from int, e wire.Envelope, size int) error
	// Each successful Attach is followed by one Detach, before the route's next Attach.
	Attach(ctx context.Context, route wire.Route) error
	Detach(route wire.Route)
	FromClient(ctx context.Context, route wire.Route, m wire.ToReplica, size int) error
	Info(ctx context.Context, client crypt.PublicKey) (wire.Info, error)
}

// ServerOptions say which replica a Server is.
type ServerOptions struct {
	Config   *cluster.Config
	ID       int
	Identity crypt.Seed
	Listener net.Listener
	Dial     DialFunc // optional
	Handler  Handler
	Log      *slog.Logger
}

// Server is a replica's connections: those that it accepts, and a link to each
// other replica. It is safe for concurrent use.
type Server struct {
	options ServerOptions
	limits  limits
	ctx     context.Context
	stop    context.CancelCauseFunc
	running sync.WaitGroup

	peerIDs     map[crypt.PublicKey]int
	queuedBytes map[crypt.PublicKey]*atomic.Int64 // for each client key
	leases      map[crypt.PublicKey]*leases       // likewise
	links       []*link                           // nil for this replica
	services    []*grpc.Server

	mu     sync.Mutex
	routes map[wire.Route]*attached

	lastComplaint atomic.Int64 // in Unix seconds
}

// Serve starts a Server, which closes the listener when it is closed.
func Serve(o ServerOptions) (*Server, error) { return serve(o, defaultLimits) }

func serve(o ServerOptions, limits limits) (*Server, error) {
	own, err := newCertificate(o.Identity)
	if err != nil {
		return nil, err
	}
	o.Log = cmp.Or(o.Log, slog.Default())
	s := &Server{
		options: o, limits: limits, links: make([]*link, o.Config.N()), routes: map[wire.Route]*attached{},
		peerIDs: map[crypt.PublicKey]int{}, queuedBytes: map[crypt.PublicKey]*atomic.Int64{}, leases: map[crypt.PublicKey]*leases{},
	}
	s.ctx, s.stop = context.WithCancelCause(context.Background())
	allLeases := make(chan struct{}, limits.sharedLeases)
	for _, client := range o.Config.Clients {
		s.leases[client.Key] = &leases{key: make(chan struct{}, limits.keyLeases), reserved: make(chan struct{}, 1), all: allLeases}
		s.queuedBytes[client.Key] = new(atomic.Int64)
	}
	for id, replica := range o.Config.Replicas {
		if id != o.ID {
			l := newLink(replica, own, o.Dial, limits)
			s.peerIDs[replica.Identity], s.links[id] = id, l
			s.running.Go(func() { l.run(s.ctx, &peerLink{config: o.Config, log: o.Log.With("peer", id)}) })
		}
	}

	peers, clients := newService(maxFrame, peerWindow), newService(maxRequestFrame, clientWindow)
	rpc.RegisterPeerServiceServer(peers, peerService{server: s})
	rpc.RegisterClientServiceServer(clients, clientService{server: s})
	s.services = []*grpc.Server{peers, clients}
	g := newGate(s, own)
	s.running.Go(g.run)
	// A handoff fails only when the Server has stopped.
	s.running.Go(func() { _ = peers.Serve(g.peers) })
	s.running.Go(func() { _ = clients.Serve(g.clients) })
	return s, nil
}

func newService(maxFrame int, window int32) *grpc.Server {
	return grpc.NewServer(
		grpc.Creds(established{}), grpc.ForceServerCodecV2(frameCodec{}), grpc.MaxRecvMsgSize(maxFrame),
		grpc.MaxConcurrentStreams(2), // the connection's stream, and a call of Info
		grpc.StaticStreamWindowSize(window), grpc.StaticConnWindowSize(peerWindow),
		grpc.ReadBufferSize(0), // TLS has one
		grpc.WriteBufferSize(writeBuffer), grpc.MaxHeaderListSize(maxHeaderBytes), grpc.WaitForHandlers(true),
	)
}

// Send queues an encoded wire.Envelope for a replica, or drops it. The message
// is not copied, and must not change.
func (s *Server) Send(to int, message []byte) {
	if l := s.links[to]; l != nil {
		l.send(message)
	}
}

// Broadcast is Send to every other replica.
func (s *Server) Broadcast(message []byte) {
	for to := range s.links {
		s.Send(to, message)
	}
}

// Answer queues an encoded wire.ToClient for a route, or drops it.
func (s *Server) Answer(to wire.Route, message []byte) {
	s.mu.Lock()
	a := s.routes[to]
	s.mu.Unlock()
	if a != nil {
		a.queue.push(message)
	}
}

// Done is closed when the Server stops serving: on Close, or if its listener is
// closed under it. Err then says which.
func (s *Server) Done() <-chan struct{} { return s.ctx.Done() }

// Err is nil until Done is closed.
func (s *Server) Err() error { return context.Cause(s.ctx) }

// Close ends every connection, and waits for the handler's last call.
func (s *Server) Close() {
	s.stop(net.ErrClosed)
	_ = s.options.Listener.Close()
	for _, service := range s.services {
		service.Stop()
	}
	s.running.Wait()
}

// complain logs once a second at most, because others decide how often it is called.
func (s *Server) complain(message string, args ...any) {
	if now := time.Now().Unix(); s.ctx.Err() == nil && s.lastComplaint.Swap(now) != now {
		s.options.Log.Warn(message, args...)
	}
}
