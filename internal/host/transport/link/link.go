package link

import (
	"cmp"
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

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// User says which stream a Link opens, and is told what happens on it. It is called from the
// goroutine of Run.
type User interface {
	Open(ctx context.Context, channel *grpc.ClientConn) (DialedStream, error)
	Connected(channel *grpc.ClientConn)
	// Disconnected is told of each failed attempt too.
	Disconnected(err error)
	Receive(messages [][]byte) error
}

// Link is the dialling end. It keeps a stream open to one replica.
type Link struct {
	address  string
	dial     DialFunc
	tls      *tls.Config
	timeouts Timeouts
	// oldest is the oldest wire version that the replica may speak.
	oldest int
	queue  atomic.Pointer[Queue]
	hurry  chan struct{}
}

// New makes a Link that stays down until Run.
func New(from Endpoint, to cluster.Replica) *Link {
	return &Link{
		address: to.Address, dial: from.Dial.OrTCP(), tls: dialTLS(from.Config, to, from.Certificate), timeouts: from.Timeouts,
		oldest: wire.ReplicaVersion(from.Config), hurry: make(chan struct{}, 1),
	}
}

// Address is where the Link dials.
func (l *Link) Address() string { return l.address }

// Queue returns the messages that wait to be sent. It is nil while the Link drops them.
func (l *Link) Queue() *Queue { return l.queue.Load() }

// QueueEarly makes a new Link keep messages while it connects, for the grace period at most.
func (l *Link) QueueEarly() { l.queue.Store(NewQueue(QueueBytes, nil)) }

// Introduce adds the metadata that every call must have: the versions, the cluster and the epoch.
func Introduce(ctx context.Context, config *cluster.Config) context.Context {
	return metadata.NewOutgoingContext(ctx, metadata.Pairs(
		oldestKey, strconv.Itoa(wire.OldestVersion), newestKey, strconv.Itoa(wire.Version),
		clusterKey, config.ID.String(), epochKey, EpochName(config)))
}

// Send queues a message, or drops it if the Link is down, its queue is full, or the replica is not
// known to have the message's version. A queue serves one connection, so a replica that restarts as
// an older build gets nothing that was meant for the newer one.
func (l *Link) Send(m Message) {
	if q := l.queue.Load(); q != nil && int64(m.Since) <= q.version.Load() {
		q.Push(m.Bytes)
	}
}

// RetryNow cuts short the pause before the next attempt to connect.
func (l *Link) RetryNow() { signal(l.hurry) }

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Run connects, and reconnects after each failure, until the lifetime ends.
func (l *Link) Run(lifetime Lifetime, user User) {
	ctx, serving := lifetime.Open, lifetime.Serving
	for backOff, start := minBackOff, time.Now(); serving.Err() == nil; backOff = min(2*backOff, maxBackOff) {
		began := time.Now()
		err := l.attempt(lifetime, user)
		if ctx.Err() != nil || serving.Err() != nil {
			return
		}
		if time.Since(start) > l.timeouts.Grace {
			l.queue.Store(nil)
		}
		user.Disconnected(err)
		if time.Since(began) > maxBackOff {
			backOff = minBackOff
		}
		time.Sleep(minBackOff / 2) // so that RetryNow cannot make this loop spin
		select {
		case <-ctx.Done():
			return
		case <-l.hurry:
		case <-time.After(backOff/2 + rand.N(backOff/2)):
		}
	}
}

// attempt makes one connection, and returns the reason for which it ended.
func (l *Link) attempt(lifetime Lifetime, user User) error {
	c, err := l.Connect(lifetime.Open)
	if err != nil {
		return err
	}
	defer c.end(nil)
	channel, err := NewChannel(c)
	if err != nil {
		return err
	}
	defer func() { _ = channel.Close() }()

	s, err := user.Open(c.ctx, channel)
	if err == nil {
		_, err = s.Recv() // the replica's acceptance
	}
	if err != nil {
		return l.Explain(err)
	}
	version, err := agreed(s, l.oldest)
	if err != nil {
		return l.Explain(err)
	}
	q := cmp.Or(l.queue.Load(), NewQueue(QueueBytes, nil))
	q.version.Store(int64(version))
	l.queue.Store(q)
	defer l.queue.Store(nil)
	defer q.finishAfter(lifetime)()
	user.Connected(channel)
	return l.Explain(carry(c, s, q, l.timeouts.Heartbeat, user.Receive))
}

// Connect makes one connection, and returns once the replica has accepted our key.
func (l *Link) Connect(ctx context.Context) (*Conn, error) {
	handshake, cancel := context.WithTimeout(ctx, l.timeouts.Handshake)
	defer cancel()
	raw, err := l.dial(handshake, l.address)
	if err != nil {
		return nil, err
	}
	secured := tls.Client(Watch(raw), l.tls)
	if err := secured.HandshakeContext(handshake); err != nil {
		_ = raw.Close()
		return nil, l.Explain(err)
	}
	// In TLS 1.3 a refusal of our key arrives after our side of the handshake has ended. A write could
	// reset the connection and lose the refusal, so wait until the replica has sent something.
	c, first := NewConn(ctx, secured, l.timeouts.Heartbeat), make([]byte, 1)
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

// NewChannel runs gRPC over one connection. gRPC never reconnects, because the Link does.
func NewChannel(c *Conn) (*grpc.ClientConn, error) {
	var used atomic.Bool
	return grpc.NewClient("passthrough:///replica",
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) {
			if used.Swap(true) {
				return nil, net.ErrClosed
			}
			return c, nil
		}),
		grpc.WithTransportCredentials(established{}),
		grpc.WithDefaultCallOptions(grpc.ForceCodecV2(frameCodec{}), grpc.MaxCallRecvMsgSize(MaxFrame)),
		grpc.WithStaticStreamWindowSize(ClientWindow), grpc.WithStaticConnWindowSize(PeerWindow),
		grpc.WithReadBufferSize(0), // TLS has one
		grpc.WithWriteBufferSize(writeBuffer), grpc.WithMaxHeaderListSize(maxHeaderBytes),
		grpc.WithDisableRetry(), grpc.WithDisableServiceConfig(), grpc.WithIdleTimeout(0),
	)
}

// Explain adds the address to an error, and turns gRPC's codes into this package's errors. Text
// from the other side is quoted and shortened, because it cannot be trusted.
func (l *Link) Explain(err error) error {
	remote, ok := status.FromError(err)
	switch {
	case errors.Is(err, ErrWrongCluster):
		return err
	case !ok:
		return fmt.Errorf("connection to %s: %w", l.address, err)
	case remote.Code() == codes.Aborted:
		return fmt.Errorf("connection to %s: %w", l.address, ErrOtherEpoch)
	case remote.Code() == codes.PermissionDenied:
		return fmt.Errorf("%w: the replica at %s says %.300q", ErrWrongCluster, l.address, remote.Message())
	}
	return fmt.Errorf("connection to %s: %.300q", l.address, remote.Message())
}
