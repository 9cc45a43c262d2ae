// Package testnet is what the tests of the transport's packages share: a [Cluster] on loopback,
// handlers that record what they get, and ways to wait. Only tests import it. It imports none of
// the three jobs, so each can test itself without the others.
package testnet

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/host/transport/port"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/wire/pb/rpc"
)

// ReplicaSeed is a replica's identity key.
func ReplicaSeed(id int) crypt.Seed { return crypt.Seed{1, byte(id)} }

// ClientSeed is a client's key.
func ClientSeed(id int) crypt.Seed { return crypt.Seed{2, byte(id)} }

// Public is the public half of a key.
func Public(s crypt.Seed) crypt.PublicKey { return crypt.NewSigner(s).Public() }

// Cluster is a configuration with two client keys, and a listener for each replica. A replica
// accepts no connection until the test starts it.
type Cluster struct {
	T         *testing.T
	Config    *cluster.Config
	Limits    port.Limits
	Listeners []net.Listener
	Dial      link.DialFunc
}

// NewCluster makes a Cluster of n replicas.
func NewCluster(t *testing.T, n int) *Cluster {
	c := &Cluster{T: t, Limits: port.DefaultLimits, Config: &cluster.Config{
		ID: crypt.Digest{7}, Clients: []cluster.Client{{Key: Public(ClientSeed(0))}, {Key: Public(ClientSeed(1))}},
	}}
	for id := range n {
		c.Listeners = append(c.Listeners, Listen(t))
		c.Config.Replicas = append(c.Config.Replicas, cluster.Replica{ID: id, Address: c.Listeners[id].Addr().String(), Identity: Public(ReplicaSeed(id))})
	}
	return c
}

// NewRouter opens a replica's port, which answers no exchanges, and returns its router unstarted.
func (c *Cluster) NewRouter(id int) *port.Router {
	p, err := port.New(port.Options{
		Listener: c.Listeners[id], Dial: c.Dial, History: membership.NewHistory(c.Config), Log: slog.New(slog.DiscardHandler), Limits: c.Limits,
	})
	Must(c.T, err)
	p.Start(func(io.ReadWriter, net.Conn, string) error { return errors.ErrUnsupported })
	c.T.Cleanup(p.Close)
	router, err := p.NewRouter(ReplicaSeed(id))
	Must(c.T, err)
	return router
}

// Connect makes a bare connection to replica 0.
func (c *Cluster) Connect(key crypt.Seed) (*link.Conn, error) {
	own, err := link.NewCertificate(key)
	Must(c.T, err)
	return link.New(link.Endpoint{Config: c.Config, Certificate: own, Timeouts: c.Limits.Timeouts}, c.Config.Replicas[0]).Connect(c.T.Context())
}

// OpenFunc opens a stream.
type OpenFunc func(context.Context, *grpc.ClientConn) (link.Stream, error)

// Open makes a bare stream to replica 0, and waits until it is accepted.
func (c *Cluster) Open(key crypt.Seed, open OpenFunc) (link.Stream, error) {
	conn, err := c.Connect(key)
	Must(c.T, err)
	channel, err := link.NewChannel(conn)
	Must(c.T, err)
	c.T.Cleanup(func() { _ = channel.Close() })
	s, err := open(conn.Context(), channel)
	if err == nil {
		_, err = s.Recv()
	}
	return s, err
}

// AsPeer opens the stream that a replica would.
func AsPeer(config *cluster.Config) OpenFunc {
	return func(ctx context.Context, channel *grpc.ClientConn) (link.Stream, error) {
		return rpc.NewPeerServiceClient(channel).Link(link.Introduce(ctx, config))
	}
}

// AsClient opens the stream that a client process with nonce 0 would.
func AsClient(config *cluster.Config) OpenFunc {
	return func(ctx context.Context, channel *grpc.ClientConn) (link.Stream, error) {
		return rpc.NewClientServiceClient(channel).Attach(metadata.AppendToOutgoingContext(link.Introduce(ctx, config), "duobft-nonce", "0"))
	}
}

// Listen opens a free port on loopback until the test ends.
func Listen(t testing.TB) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

// DialOnly connects to a listener, whatever address it is given.
func DialOnly(l net.Listener) link.DialFunc {
	return func(ctx context.Context, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", l.Addr().String())
	}
}

// RefuseDial is a link.DialFunc that always fails.
func RefuseDial(context.Context, string) (net.Conn, error) { return nil, net.ErrClosed }
