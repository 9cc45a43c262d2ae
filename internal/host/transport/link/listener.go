package link

import (
	"context"
	"net"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/duobft/duobft/internal/protocol/wire/pb/rpc"
)

// Listener is the accepting end of links: a gRPC server for connections whose TLS handshake is
// already done. Each service has its own, so that a key can reach only the service that it may use.
type Listener struct {
	server   *grpc.Server
	endpoint Endpoint
	lifetime Lifetime
	handoff  handoff
}

// NewListener makes a Listener that takes frames of up to maxFrame bytes, with a flow-control
// window for each stream. Register a service on it, and then call Serve.
func NewListener(e Endpoint, lifetime Lifetime, address net.Addr, maxFrame int, window int32) *Listener {
	return &Listener{
		endpoint: e, lifetime: lifetime, handoff: handoff{address, make(chan *Conn), lifetime.Open.Done()},
		server: grpc.NewServer(
			grpc.Creds(established{}), grpc.ForceServerCodecV2(frameCodec{}), grpc.MaxRecvMsgSize(maxFrame),
			grpc.MaxConcurrentStreams(2), // the connection's stream, and a call of Info
			grpc.StaticStreamWindowSize(window), grpc.StaticConnWindowSize(PeerWindow),
			grpc.ReadBufferSize(0), // TLS has one
			grpc.WriteBufferSize(writeBuffer), grpc.MaxHeaderListSize(maxHeaderBytes), grpc.WaitForHandlers(true),
		),
	}
}

// RegisterService implements grpc.ServiceRegistrar.
func (l *Listener) RegisterService(description *grpc.ServiceDesc, service any) {
	l.server.RegisterService(description, service)
}

// Serve runs until the Listener's lifetime has ended, which is the only way for it to fail.
func (l *Listener) Serve() { _ = l.server.Serve(l.handoff) }

// Stop waits for the last call of the service. Call it once the lifetime has ended.
func (l *Listener) Stop() { l.server.Stop() }

// Give hands a connection to gRPC. It waits until gRPC has taken it, or the connection has ended.
func (l *Listener) Give(c *Conn) {
	select {
	case l.handoff.conns <- c:
	case <-c.ctx.Done():
	}
}

// CheckCall checks an incoming call's cluster and epoch. It returns the call's connection, and the
// wire version that it has agreed with the caller.
func (l *Listener) CheckCall(ctx context.Context) (_ *Conn, version int, err error) {
	if version, err = agree(ctx); err != nil {
		return nil, 0, err
	}
	if id := l.endpoint.Config.ID; MetadataValue(ctx, clusterKey) != id.String() {
		return nil, 0, status.Errorf(codes.PermissionDenied, "this replica is of cluster %s; use a directory of that cluster", id.Short())
	}
	if epoch := EpochName(l.endpoint.Config); MetadataValue(ctx, epochKey) != epoch {
		return nil, 0, status.Errorf(codes.Aborted, "this replica stands at %s", epoch)
	}
	p, _ := peer.FromContext(ctx)
	return p.AuthInfo.(*Conn), version, nil
}

// CheckStream is CheckCall for a stream. It refuses a second stream on a connection.
func (l *Listener) CheckStream(ctx context.Context) (_ *Conn, version int, _ error) {
	c, version, err := l.CheckCall(ctx)
	if err == nil && c.streaming.Swap(true) {
		return nil, 0, status.Error(codes.ResourceExhausted, "a connection carries one stream")
	}
	return c, version, err
}

// ServeStream tells the caller that its stream is accepted. It then sends what q holds, and gives
// each message that arrives to receive, until the connection ends.
func (l *Listener) ServeStream(c *Conn, s Stream, q *Queue, receive func(message []byte) error) error {
	if err := s.Send(&rpc.Frame{}); err != nil {
		return err
	}
	defer q.finishAfter(l.lifetime)()
	return carry(c, s, q, l.endpoint.Timeouts.Heartbeat, func(messages [][]byte) error {
		for _, message := range messages {
			if err := receive(message); err != nil {
				return err
			}
		}
		return nil
	})
}

// handoff is the net.Listener that the gRPC server sees.
type handoff struct {
	address net.Addr
	conns   chan *Conn
	closed  <-chan struct{}
}

func (h handoff) Accept() (net.Conn, error) {
	select {
	case c := <-h.conns:
		return c, nil
	case <-h.closed:
		return nil, net.ErrClosed
	}
}

func (h handoff) Close() error   { return nil }
func (h handoff) Addr() net.Addr { return h.address }
