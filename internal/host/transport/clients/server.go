// Package clients carries requests from client processes to replicas, and answers back.
//
// A [Server] is a replica's end, and a [Client] is a process's end of its connections to all
// replicas. Many processes may share a key, so each is known by a wire.Route: the key, and a nonce
// that the process chose. Start reading at [NewServer] or at [Dial].
//
// No key may take so much that other keys are shut out. So the Server bounds, for each key, the
// connections (limits.go), the bytes received and not yet handled (meter.go), and the answers that
// wait to be sent.
package clients

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/host/transport/port"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
	"github.com/duobft/duobft/internal/protocol/wire/pb/rpc"
)

// nonceKey is the metadata in which a process names its nonce.
const nonceKey = "duobft-nonce"

// Handler takes what client processes send. It is called from the goroutine of each stream. It may
// block to slow that stream, but only until ctx ends. An error ends the connection.
type Handler interface {
	// Each successful Attach is followed by one Detach, before the route's next Attach.
	Attach(ctx context.Context, route wire.Route) error
	Detach(route wire.Route)
	// size is that of m's encoding.
	FromClient(ctx context.Context, route wire.Route, m wire.ToReplica, size int) error
	Info(ctx context.Context, client crypt.PublicKey) (wire.Info, error)
}

// Server serves the clients of one epoch. It is a port.Service, and is safe for concurrent use.
type Server struct {
	router   *port.Router
	handler  Handler
	listener *link.Listener
	conns    connLimiter
	// These have an entry for each listed client key, and do not change.
	queuedBytes map[crypt.PublicKey]*atomic.Int64
	leases      map[crypt.PublicKey]*leases

	mu     sync.Mutex
	routes map[wire.Route]*attached
}

// attached is the live stream of a route.
type attached struct {
	conn     *link.Conn
	queue    *link.Queue
	detached chan struct{}
}

// NewServer makes a Server that does nothing until the router starts it.
func NewServer(r *port.Router, handler Handler, limits Limits) *Server {
	s := &Server{
		router: r, handler: handler, listener: r.NewListener(link.MaxRequestFrame, link.ClientWindow),
		conns:       connLimiter{limits: limits, byKey: map[crypt.PublicKey]int{}},
		queuedBytes: map[crypt.PublicKey]*atomic.Int64{}, leases: map[crypt.PublicKey]*leases{}, routes: map[wire.Route]*attached{},
	}
	allLeases := make(chan struct{}, limits.SharedLeases)
	for _, client := range r.Endpoint.Config.Clients {
		s.leases[client.Key] = &leases{key: make(chan struct{}, limits.KeyLeases), reserved: make(chan struct{}, 1), all: allLeases}
		s.queuedBytes[client.Key] = new(atomic.Int64)
	}
	rpc.RegisterClientServiceServer(s.listener, service{server: s})
	return s
}

// Answer queues an encoded wire.ToClient for a route, or drops it.
func (s *Server) Answer(to wire.Route, message []byte) {
	s.mu.Lock()
	a := s.routes[to]
	s.mu.Unlock()
	if a != nil {
		a.queue.Push(message)
	}
}

// Accepts implements port.Service. It accepts the client keys that the configuration lists.
func (s *Server) Accepts(key crypt.PublicKey) bool { return s.queuedBytes[key] != nil }

// Admit implements port.Service. It refuses a connection that is over the limits.
func (s *Server) Admit(c *link.Conn) error {
	if err := s.conns.add(c); err != nil {
		return err
	}
	c.Meter = newMeter(c.Context(), s.leases[c.Key()])
	s.listener.Give(c)
	return nil
}

// Run implements port.Service.
func (s *Server) Run() { s.listener.Serve() }

// Stop implements port.Service.
func (s *Server) Stop() { s.listener.Stop() }

// claimRoute ends the route's previous stream, and waits until it has detached.
func (s *Server) claimRoute(route wire.Route, a *attached) {
	s.mu.Lock()
	previous := s.routes[route]
	s.routes[route] = a
	s.mu.Unlock()
	if previous != nil {
		previous.conn.End(link.ErrReplaced)
		<-previous.detached
	}
}

func (s *Server) leaveRoute(route wire.Route, a *attached) {
	s.mu.Lock()
	if s.routes[route] == a {
		delete(s.routes, route)
	}
	s.mu.Unlock()
	a.queue.Close()
	close(a.detached)
}

// service is the gRPC service that clients call.
type service struct {
	rpc.UnimplementedClientServiceServer
	server *Server
}

func (cs service) Attach(stream rpc.ClientService_AttachServer) error {
	s := cs.server
	c, version, err := s.listener.CheckStream(stream.Context())
	if err != nil {
		return err
	}
	nonce, err := strconv.ParseUint(link.MetadataValue(stream.Context(), nonceKey), 10, 64)
	if err != nil {
		return status.Errorf(codes.InvalidArgument, "the metadata %s must be a decimal number", nonceKey)
	}
	route := wire.Route{Client: c.Key(), Nonce: nonce}
	a := &attached{c, link.NewQueue(link.QueueBytes, s.queuedBytes[c.Key()]), make(chan struct{})}
	s.claimRoute(route, a)
	defer s.leaveRoute(route, a)
	if err := s.handler.Attach(c.Context(), route); err != nil {
		return err
	}
	defer s.handler.Detach(route)
	return s.listener.ServeStream(c, stream, a.queue, func(message []byte) error {
		m, err := wire.DecodeToReplica(message)
		if err == nil && since(m) > version {
			err = fmt.Errorf("a link with wire version %d has no %T", version, m)
		}
		if err != nil {
			s.router.Port.Warn("client sent a malformed message", "key", c.Key(), "error", err)
			return err
		}
		return s.handler.FromClient(c.Context(), route, m, len(message))
	})
}

func (cs service) Info(ctx context.Context, request *rpc.Frame) (*rpc.Frame, error) {
	c, version, err := cs.server.listener.CheckCall(ctx)
	if err != nil {
		return nil, err
	}
	defer c.Meter.(*meter).forget(request)
	info, err := cs.server.handler.Info(ctx, c.Key())
	if err != nil {
		return nil, err
	}
	if version == 1 {
		info.Details = nil // such a client refuses a field that it does not know
	}
	return &rpc.Frame{Messages: [][]byte{wire.EncodeInfo(info)}}, nil
}
