package transport

import (
	"context"
	"errors"
	"log/slog"
	"net"

	"github.com/duobft/duobft/internal/host/transport/clients"
	"github.com/duobft/duobft/internal/host/transport/peers"
	"github.com/duobft/duobft/internal/host/transport/port"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Handler takes what a Server receives. It is called from the goroutine of each stream. It may
// block to slow that stream, but only until the call's context ends. An error ends the connection.
type Handler interface {
	peers.Handler
	clients.Handler
}

// ServerOptions say which replica a Server is.
type ServerOptions struct {
	Config *cluster.Config
	// ID is an index in Config.Peers, as is every number that names a replica here.
	ID       int
	Identity crypt.Seed
	Listener net.Listener
	Dial     DialFunc // optional
	Handler  Handler
	Log      *slog.Logger
}

// Server is a replica's connections to its peers and its clients at one epoch. It is safe for
// concurrent use.
type Server struct {
	port    *Port
	mesh    *peers.Mesh
	clients *clients.Server
}

// Serve starts a Server on a Port of its own, for a configuration that never changes.
func Serve(o ServerOptions) (*Server, error) { return serve(o, port.DefaultLimits) }

func serve(o ServerOptions, limits port.Limits) (*Server, error) {
	p, err := openPort(PortOptions{Listener: o.Listener, Dial: o.Dial, History: membership.NewHistory(o.Config), Follower: noChanges{}, Log: o.Log}, limits)
	if err != nil {
		return nil, err
	}
	s, err := p.Serve(o)
	if err != nil {
		p.Close()
	}
	return s, err
}

// Send queues a message for a replica, or drops it. Its bytes are not copied, and must not change.
func (s *Server) Send(to int, message Message) { s.mesh.Send(to, message) }

// Broadcast is Send to every other member. It leaves out the leavers.
func (s *Server) Broadcast(message Message) { s.mesh.Broadcast(message) }

// Answer queues an encoded wire.ToClient for a client process, or drops it.
func (s *Server) Answer(to wire.Route, message []byte) { s.clients.Answer(to, message) }

// Close closes the Server's Port.
func (s *Server) Close() { s.port.Close() }

// noChanges is a Follower that refuses every update.
type noChanges struct{}

func (noChanges) Keys() []crypt.PublicKey { return nil }

func (noChanges) Offer(context.Context, []byte) error {
	return errors.New("this server follows no changes")
}
