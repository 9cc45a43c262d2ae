package transport

import (
	"cmp"
	"context"
	"log/slog"
	"net"
	"time"

	"github.com/duobft/duobft/internal/host/transport/clients"
	"github.com/duobft/duobft/internal/host/transport/exchange"
	"github.com/duobft/duobft/internal/host/transport/peers"
	"github.com/duobft/duobft/internal/host/transport/port"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/membership"
)

// PortOptions say whose a Port is.
type PortOptions struct {
	Listener net.Listener
	Dial     DialFunc // optional
	History  *membership.History
	Follower Follower
	// Program is the newest rules that the replica can run. Zero means the first ones.
	Program cluster.Rules
	Log     *slog.Logger
}

// Port is a replica's listening socket, which stays open from one epoch to the next. It exchanges
// updates with anyone, and gives other connections to the current Server.
//
// Its owner calls Serve or Wait once at the start, and again after each Move.
type Port struct {
	socket  *port.Port
	updater *exchange.Updater
	grace   time.Duration
}

// OpenPort starts to accept connections. Closing the Port closes the listener.
func OpenPort(o PortOptions) (*Port, error) { return openPort(o, port.DefaultLimits) }

func openPort(o PortOptions, limits port.Limits) (*Port, error) {
	socket, err := port.New(port.Options{Listener: o.Listener, Dial: o.Dial, History: o.History, Log: o.Log, Limits: limits})
	if err != nil {
		return nil, err
	}
	p := &Port{socket: socket, updater: exchange.NewUpdater(socket, o.Follower), grace: limits.Grace}
	socket.Start(exchange.NewServer(p.updater, cmp.Or(o.Program, cluster.FirstRules), exchange.DefaultLimits).Serve)
	return p, nil
}

// Serve starts the links and the client service of the current epoch. It reads only ID, Identity
// and Handler from its options. The rest comes from the Port.
func (p *Port) Serve(o ServerOptions) (*Server, error) {
	router, err := p.socket.NewRouter(o.Identity)
	if err != nil {
		return nil, err
	}
	s := &Server{
		port:    p,
		mesh:    peers.NewMesh(router, peers.Options{ID: o.ID, Handler: o.Handler, CatchUp: p.updater.CatchUp, LeaverIdle: peers.DefaultLeaverIdle}),
		clients: clients.NewServer(router, o.Handler, clients.DefaultLimits),
	}
	if err := router.Start(s.mesh, s.clients); err != nil {
		return nil, err
	}
	return s, nil
}

// Wait is for a replica that the configuration does not list. The Port refuses links, and asks
// the members for updates.
func (p *Port) Wait() { p.updater.Poll(p.socket.RefuseLinks()) }

// Move takes the Port to a history, which may be the same one. The current Server gets no more
// connections, and has a short time in the background to send what it was given.
func (p *Port) Move(history *membership.History) { p.socket.Move(history) }

// Linger takes the place of Serve or Wait for a replica that cannot go on after a Move. It returns
// when the last Server has had its time, or ctx has ended. Until then the Port hands out its history.
func (p *Port) Linger(ctx context.Context) {
	p.socket.RefuseLinksForGood()
	select {
	case <-ctx.Done():
	case <-time.After(p.grace):
	}
}

// Done is closed when the Port stops, because of Close or because its listener was closed.
func (p *Port) Done() <-chan struct{} { return p.socket.Context().Done() }

// Err says why Done is closed, and is nil until then.
func (p *Port) Err() error { return context.Cause(p.socket.Context()) }

// Close ends every connection, and waits for the last call of a Handler or the Follower.
func (p *Port) Close() { p.socket.Close() }
