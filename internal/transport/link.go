package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/duobft/duobft/internal/cluster"
	"github.com/duobft/duobft/internal/crypt"
	"github.com/duobft/duobft/internal/wire"
)

// linkUser is what a link is for: a peer's messages, or a client's.
type linkUser interface {
	open(ctx context.Context, channel *grpc.ClientConn) (stream, error)
	connected(channel *grpc.ClientConn)
	// disconnected is told of each failed attempt too.
	disconnected(err error)
	receive(messages [][]byte) error
}

// link keeps a stream open to one replica.
type link struct {
	address string
	dial    DialFunc
	tls     *tls.Config
	limits  limits
	queue   atomic.Pointer[queue] // nil while the link is down
	hurry   chan struct{}
}

func newLink(to cluster.Replica, own tls.Certificate, dial DialFunc, limits limits) *link {
	if dial == nil {
		dial = func(ctx context.Context, address string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", address)
		}
	}
	pinned := pinnedTLS(own, func(key crypt.PublicKey) error {
		if key != to.Identity {
			return fmt.Errorf("%w: the key at %s is not the one in the cluster file; "+
				"check the address, and that this directory is of the cluster that runs there", ErrWrongCluster, to.Address)
		}
		return nil
	})
	return &link{address: to.Address, dial: dial, tls: pinned, limits: limits, hurry: make(chan struct{}, 1)}
}

// introduce adds the metadata that every call has.
func introduce(ctx context.Context, config *cluster.Config) context.Context {
	return metadata.NewOutgoingContext(ctx, metadata.Pairs(versionKey, strconv.Itoa(wire.Version), clusterKey, config.ID.String()))
}

func (l *link) send(message []byte) {
	if q := l.queue.Load(); q != nil {
		q.push(message)
	}
}

// retryNow cuts a back-off short.
func (l *link) retryNow() {
	select {
	case l.hurry <- struct{}{}:
	default:
	}
}

func (l *link) run(ctx context.Context, user linkUser) {
	for backOff := minBackOff; ; backOff = min(2*backOff, maxBackOff) {
		began := time.Now()
		err := l.attempt(ctx, user)
		if ctx.Err() != nil {
			return
		}
		user.disconnected(err)
		if time.Since(began) > maxBackOff {
			backOff = minBackOff
		}
		time.Sleep(minBackOff / 2) // so that retryNow cannot make this loop spin
		select {
		case <-ctx.Done():
			return
		case <-l.hurry:
		case <-time.After(backOff/2 + rand.N(backOff/2)):
		}
	}
}

// attempt lasts as long as one connection.
func (l *link) attempt(ctx context.Context, user linkUser) error {
	c, err := l.connect(ctx)
	if err != nil {
		return err
	}
	defer c.end(nil)
	channel, err := newChannel(c)
	if err != nil {
		return err
	}
	defer func() { _ = channel.Close() }()

	s, err := user.open(c.ctx, channel)
	if err == nil {
		_, err = s.Recv() // the replica's acceptance
	}
	if err != nil {
		return l.explain(err)
	}
	q := newQueue(linkQueueBytes, nil)
	l.queue.Store(q)
	defer l.queue.Store(nil)
	user.connected(channel)
	return l.explain(exchange(c, s, q, l.limits.heartbeat, user.receive))
}

func (l *link) connect(ctx context.Context) (*conn, error) {
	handshake, cancel := context.WithTimeout(ctx, l.limits.handshakeTimeout)
	defer cancel()
	raw, err := l.dial(handshake, l.address)
	if err != nil {
		return nil, err
	}
	secured := tls.Client(&socket{Conn: raw}, l.tls)
	if err := secured.HandshakeContext(handshake); err != nil {
		_ = raw.Close()
		return nil, l.explain(err)
	}
	// In TLS 1.3 a refusal of our key comes after our handshake has ended. A write
	// could reset the connection and lose it, so wait for the replica to speak.
	c, first := newConn(ctx, secured, l.limits.heartbeat), make([]byte, 1)
	if _, err := secured.Read(first); err != nil {
		c.end(err)
		var alert *net.OpError
		if errors.As(err, &alert) && alert.Op == "remote error" {
			return nil, fmt.Errorf("%w: the replica at %s does not know our key; use a directory whose key is in its cluster file",
				ErrWrongCluster, l.address)
		}
		return nil, fmt.Errorf("the replica at %s did not take the connection, and may have too many: %w", l.address, context.Cause(c.ctx))
	}
	c.unread = first
	return c, nil
}

// newChannel runs gRPC over one connection. Reconnecting is left to the link.
func newChannel(c *conn) (*grpc.ClientConn, error) {
	var used atomic.Bool
	return grpc.NewClient("passthrough:///replica",
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) {
			if used.Swap(true) {
				return nil, net.ErrClosed
			}
			return c, nil
		}),
		grpc.WithTransportCredentials(established{}),
		grpc.WithDefaultCallOptions(grpc.ForceCodecV2(frameCodec{}), grpc.MaxCallRecvMsgSize(maxFrame)),
		grpc.WithStaticStreamWindowSize(clientWindow), grpc.WithStaticConnWindowSize(peerWindow),
		grpc.WithReadBufferSize(0), // TLS has one
		grpc.WithWriteBufferSize(writeBuffer), grpc.WithMaxHeaderListSize(maxHeaderBytes),
		grpc.WithDisableRetry(), grpc.WithDisableServiceConfig(), grpc.WithIdleTimeout(0),
	)
}

// explain quotes whatever the other side wrote.
func (l *link) explain(err error) error {
	remote, ok := status.FromError(err)
	switch {
	case errors.Is(err, ErrWrongCluster):
		return err
	case !ok:
		return fmt.Errorf("connection to %s: %w", l.address, err)
	case remote.Code() == codes.PermissionDenied:
		return fmt.Errorf("%w: the replica at %s says %.300q", ErrWrongCluster, l.address, remote.Message())
	}
	return fmt.Errorf("connection to %s: %.300q", l.address, remote.Message())
}
