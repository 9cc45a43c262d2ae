package client

import (
	"context"

	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/protocol/cluster"
)

// Client holds a connection to every replica of a cluster. It is safe for concurrent use. Share one
// client between goroutines if you can, because concurrent commands then share one signature, and
// concurrent queries one message.
type Client struct {
	options
	core *clientcore.Client
}

// Open reads a client directory, as written by "duobft init", and starts to connect. It does not
// wait for the connections. Many clients and processes may use one directory.
//
// If the directory's configuration does not list the client's key, Open first asks the replicas
// for a later one that does, and fails with [ErrNotAuthorized] if there is none. The client saves
// each change of configuration in the directory, if it can write there.
func Open(dir string, opts ...Option) (*Client, error) {
	c := &Client{}
	for _, opt := range opts {
		opt(&c.options)
	}
	var err error
	if c.core, err = clientcore.Open(dir, c.forCore()); err != nil {
		return nil, err
	}
	return c, nil
}

// This lets the root package make a node's own client, with options that are not public.
func init() {
	clientcore.OpenPublic = func(dir string, o clientcore.Options) (_ any, _ *clientcore.Client, err error) {
		c := &Client{}
		o.Undone = c.undone
		if c.core, err = clientcore.Open(dir, o); err != nil {
			return nil, nil, err
		}
		return c, c.core, nil
	}
}

// Close stops the client, and closes its connections unless another client shares them. Commands
// that are not yet final may still run. A wait for one of them fails with [ErrClosed]. If the
// command may have been sent, the error also matches [ErrOutcomeUnknown]. Queries and loops over
// [Client.Events] end with [ErrClosed].
func (c *Client) Close() error { return c.core.Close() }

// Alarm reports whether the client has learnt that some replica's USIG is broken. A DuoBFT cluster
// then gives only BFT answers. A MinBFT cluster goes on answering, but its answers can no longer be
// trusted. The alarm ends when the client follows a change that replaces the broken key.
func (c *Client) Alarm() bool { return c.core.Alarm() }

// Do runs a command once, and returns its result at the given level. If the application refuses the
// command, the error is an [*AppError].
//
// If ctx ends before the answer comes, the client stops sending the command. If the command may have
// been sent, the error matches [ErrOutcomeUnknown].
func (c *Client) Do(ctx context.Context, command []byte, level Level) ([]byte, error) {
	wanted, err := level.resolve(c.core.Protocol())
	if err != nil {
		return nil, err
	}
	value, err := c.core.Do(ctx, command, wanted)
	return value, publicError(err)
}

// Submit starts a command. Use [Call.Wait] to get its result at either level, or at one level after
// the other. Submit blocks only while the client has too many commands in flight. Commands that are
// in flight together may run in any order.
//
// If ctx ends before the first answer, the client stops sending the command, and every wait fails
// with [ErrOutcomeUnknown]. After the first answer, ctx has no effect.
func (c *Client) Submit(ctx context.Context, command []byte) (*Call, error) {
	call, err := c.core.Submit(ctx, command)
	if err != nil {
		return nil, err
	}
	return &Call{core: call, protocol: c.core.Protocol()}, nil
}

// Call is a submitted command. It is safe for concurrent use.
type Call struct {
	_        [0]func() // keeps the type incomparable, as its fields may change
	core     *clientcore.Call
	protocol cluster.Protocol
}

// Wait returns the command's result at the given level or a stronger one. If an earlier Wait
// returned a hybrid answer and the final answer contradicts it, the error is an [*UndoneError].
//
// If ctx ends first, the error matches [ErrOutcomeUnknown]. The command stays in flight, and you can
// call Wait again.
func (call *Call) Wait(ctx context.Context, level Level) ([]byte, error) {
	wanted, err := level.resolve(call.protocol)
	if err != nil {
		return nil, err
	}
	value, err := call.core.Wait(ctx, wanted)
	return value, publicError(err)
}
