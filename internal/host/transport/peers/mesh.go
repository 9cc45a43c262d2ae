// Package peers carries messages between the replicas of one epoch.
//
// Each replica dials every other, and a link carries messages in one direction only: from the
// replica that dialled. A [Mesh] is one replica's side of all of them. Start reading at [NewMesh].
// The links that it dials are in outbound.go, and those that it accepts are in inbound.go.
//
// A link that keeps failing may mean that one side has missed a change of configuration. The Mesh
// then asks its owner for an exchange of history.
package peers

import (
	"context"
	"sync"
	"time"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/host/transport/port"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
	"github.com/duobft/duobft/internal/protocol/wire/pb/rpc"
)

// DefaultLeaverIdle is the Options.LeaverIdle used outside tests.
const DefaultLeaverIdle = 5 * time.Second

// Handler takes the messages of other replicas.
type Handler interface {
	// FromPeer is called from the goroutine of the sender's stream. It may block to slow that
	// stream, but only until ctx ends. An error ends the connection. size is that of e's encoding.
	FromPeer(ctx context.Context, from int, e wire.Envelope, size int) error
}

// Options say which replica a Mesh belongs to.
type Options struct {
	// ID is an index in the configuration's Peers, as is every number that names a replica here.
	ID      int
	Handler Handler
	// CatchUp starts an exchange of history with an address. It must not block.
	CatchUp func(address string)
	// LeaverIdle is how long a link to a leaver stays up with nothing to send.
	LeaverIdle time.Duration
}

// Mesh is a replica's links to and from the other replicas. It is a port.Service, and is safe for
// concurrent use.
type Mesh struct {
	router   *port.Router
	options  Options
	listener *link.Listener
	replicas []cluster.Replica
	ids      map[crypt.PublicKey]int // of the other replicas
	outbound []*outbound             // nil for this replica

	mu      sync.Mutex
	inbound []*link.Conn // the latest connection from each replica
}

// NewMesh makes a Mesh that does nothing until the router starts it.
func NewMesh(r *port.Router, o Options) *Mesh {
	config := r.Endpoint.Config
	replicas := config.Peers()
	m := &Mesh{
		router: r, options: o, listener: r.NewListener(link.MaxFrame, link.PeerWindow), replicas: replicas,
		ids: map[crypt.PublicKey]int{}, outbound: make([]*outbound, len(replicas)), inbound: make([]*link.Conn, len(replicas)),
	}
	for id, replica := range replicas {
		if id == o.ID {
			continue
		}
		out := &outbound{link: link.New(r.Endpoint, replica), config: config, log: r.Port.Log().With("peer", replica.ID), catchUp: o.CatchUp}
		if id >= config.N() {
			out.onDemand = &onDemand{link: out.link, idle: o.LeaverIdle, wanted: make(chan struct{}, 1)}
		} else if r.Moved {
			// The peer is about to answer. A message dropped now would be sent again only with a heartbeat.
			out.link.QueueEarly()
		}
		m.ids[replica.Identity], m.outbound[id] = id, out
	}
	rpc.RegisterPeerServiceServer(m.listener, service{mesh: m})
	return m
}

// Send queues a message for a replica, or drops it. Its bytes are not copied, and must not change.
func (m *Mesh) Send(to int, message link.Message) {
	if out := m.outbound[to]; out != nil {
		out.send(message)
	}
}

// Broadcast is Send to every other member. It leaves out the leavers.
func (m *Mesh) Broadcast(message link.Message) {
	for to := range m.router.Endpoint.Config.N() {
		m.Send(to, message)
	}
}

// Run implements port.Service.
func (m *Mesh) Run() {
	var running sync.WaitGroup
	defer running.Wait()
	for _, out := range m.outbound {
		if out != nil {
			running.Go(func() { out.run(m.router.Lifetime) })
		}
	}
	m.listener.Serve()
}

// Stop implements port.Service.
func (m *Mesh) Stop() { m.listener.Stop() }
