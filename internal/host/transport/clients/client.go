package clients

import (
	"context"
	"fmt"
	"net"
	"strconv"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
	"github.com/duobft/duobft/internal/protocol/wire/pb/rpc"
)

// ClientHandler is told what happens on a Client's connections. It is called from one goroutine for
// each replica. A replica is named by its index in the configuration.
type ClientHandler interface {
	Connected(replica int)
	// Disconnected is called when a connection is lost or the first attempt
	// fails, and again only if the reason changes.
	Disconnected(replica int, err error)
	Receive(replica int, messages []wire.ToClient)
}

// ClientOptions say who a client process is.
type ClientOptions struct {
	Config  *cluster.Config
	Key     crypt.Seed
	Nonce   uint64
	Dial    link.DialFunc // optional
	Handler ClientHandler
}

// Client is one process's connections to all replicas. It is safe for concurrent use.
type Client struct {
	options  ClientOptions
	replicas []*replicaLink
	closed   <-chan struct{}
	cancel   context.CancelFunc
	running  sync.WaitGroup
}

// Dial returns at once, and connects and reconnects in the background.
func Dial(o ClientOptions, timeouts link.Timeouts) (*Client, error) {
	own, err := link.NewCertificate(o.Key)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	c := &Client{options: o, closed: ctx.Done(), cancel: cancel}
	endpoint := link.Endpoint{Config: o.Config, Certificate: own, Dial: o.Dial, Timeouts: timeouts}
	for id, replica := range o.Config.Replicas {
		c.replicas = append(c.replicas, &replicaLink{
			Link: link.New(endpoint, replica), options: &c.options, id: id, changed: make(chan struct{}),
		})
	}
	for _, l := range c.replicas {
		c.running.Go(func() { l.Run(link.Lifetime{Open: ctx, Serving: context.Background()}, l) })
	}
	return c, nil
}

// Send never blocks, and may drop the message. It does if the replica's wire version lacks it.
func (c *Client) Send(replica int, m wire.ToReplica) {
	if l := c.replicas[replica]; l.Queue() != nil { // encode nothing while the link is down
		l.Send(link.Message{Bytes: wire.EncodeToReplica(m), Since: since(m)})
	}
}

// Info asks a replica about itself. If there is no connection, it waits for one attempt to make
// one.
func (c *Client) Info(ctx context.Context, replica int) (wire.Info, error) {
	l := c.replicas[replica]
	channel, changed, _ := l.state()
	if channel == nil {
		l.RetryNow()
		select {
		case <-ctx.Done():
			return wire.Info{}, fmt.Errorf("connection to %s: %w", l.Address(), ctx.Err())
		case <-c.closed:
			return wire.Info{}, net.ErrClosed
		case <-changed:
		}
		var err error
		if channel, _, err = l.state(); err != nil {
			return wire.Info{}, err
		}
	}
	frame, err := rpc.NewClientServiceClient(channel).Info(link.Introduce(ctx, c.options.Config), &rpc.Frame{})
	switch {
	case err != nil && ctx.Err() != nil:
		return wire.Info{}, l.Explain(ctx.Err())
	case err != nil:
		return wire.Info{}, l.Explain(err)
	case len(frame.Messages) != 1:
		return wire.Info{}, l.Explain(link.ErrBadFrame)
	}
	return wire.DecodeInfo(frame.Messages[0])
}

// Close returns once the handler has had its last call, so the handler must not call it.
func (c *Client) Close() {
	c.cancel()
	c.running.Wait()
}

// replicaLink is a client's link to one replica, and the link.User of that link.
type replicaLink struct {
	*link.Link
	options *ClientOptions
	id      int

	mu      sync.Mutex
	channel *grpc.ClientConn
	err     error
	changed chan struct{} // closed and replaced after each attempt
}

func (l *replicaLink) state() (*grpc.ClientConn, <-chan struct{}, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.channel, l.changed, l.err
}

func (l *replicaLink) setState(channel *grpc.ClientConn, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	close(l.changed)
	l.channel, l.err, l.changed = channel, err, make(chan struct{})
}

func (l *replicaLink) Open(ctx context.Context, channel *grpc.ClientConn) (link.DialedStream, error) {
	ctx = metadata.AppendToOutgoingContext(link.Introduce(ctx, l.options.Config), nonceKey, strconv.FormatUint(l.options.Nonce, 10))
	return rpc.NewClientServiceClient(channel).Attach(ctx)
}

func (l *replicaLink) Connected(channel *grpc.ClientConn) {
	l.setState(channel, nil)
	l.options.Handler.Connected(l.id)
}

func (l *replicaLink) Disconnected(err error) {
	_, _, previous := l.state()
	l.setState(nil, err)
	if previous == nil || previous.Error() != err.Error() {
		l.options.Handler.Disconnected(l.id, err)
	}
}

func (l *replicaLink) Receive(encoded [][]byte) (err error) {
	messages := make([]wire.ToClient, len(encoded))
	for i, data := range encoded {
		if messages[i], err = wire.DecodeToClient(data); err != nil {
			return fmt.Errorf("malformed message: %w", err)
		}
	}
	l.options.Handler.Receive(l.id, messages)
	return nil
}
