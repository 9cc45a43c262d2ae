package duobft

import (
	"context"
	"errors"
	"log/slog"
	"net"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/node"
	"github.com/duobft/duobft/internal/protocol/state"
)

// Option changes how [Start] runs a replica.
type Option func(*settings)

type settings struct{ node.Options }

// WithLogger sends the replica's log to log instead of [slog.Default].
func WithLogger(log *slog.Logger) Option { return func(s *settings) { s.Log = log } }

// WithListener serves replicas and clients on listener instead of the address
// in the replica's directory. The node closes it when it stops or fails to start.
func WithListener(listener net.Listener) Option { return func(s *settings) { s.Listener = listener } }

// WithMetricsListener serves /metrics, /healthz, /readyz and gRPC health, without TLS,
// on listener instead of the metrics address in the replica's directory. The node
// closes it when it stops or fails to start.
func WithMetricsListener(listener net.Listener) Option {
	return func(s *settings) { s.MetricsListener = listener }
}

// WithDialer makes the replica connect to other replicas with dial. The replica runs TLS over those
// connections.
func WithDialer(dial func(ctx context.Context, address string) (net.Conn, error)) Option {
	return func(s *settings) { s.Dial = dial }
}

// Node is a running replica.
type Node struct{ node *node.Node }

// Start runs app as one replica of a cluster. dir is the replica's directory, as written by "duobft
// init". Start returns once the replica has recovered its store and is listening. It does not wait
// for the other replicas. Every replica must run the same app: see [WithApplication].
//
// The node follows changes of members and keys by itself. A node that is not yet a member waits to
// be added. A node that has been removed runs until you stop it.
func Start(dir string, app App, options ...Option) (*Node, error) {
	var s settings
	for _, option := range options {
		option(&s)
	}
	n, err := start(dir, app, s.Options)
	if err != nil {
		for _, listener := range []net.Listener{s.Listener, s.MetricsListener} {
			if listener != nil {
				_ = listener.Close() // it may be closed already
			}
		}
		return nil, err
	}
	return &Node{n}, nil
}

func start(dir string, app App, o node.Options) (_ *node.Node, err error) {
	if app == nil {
		return nil, errors.New("a replica needs an application, and Start was given nil")
	}
	if err := o.Application.Validate(); err != nil {
		return nil, err
	}
	if o.Replica, err = clusterdir.LoadReplica(dir); err != nil {
		return nil, err
	}
	if o.Log == nil {
		o.Log = slog.Default()
	}
	o.App = func(tx *state.Tx, command []byte) ([]byte, error) { return app((*Tx)(tx), command) }
	return node.Start(o)
}

// Stop shuts the replica down, and returns when its port and store are free. It
// may be called more than once.
func (n *Node) Stop() error { return n.node.Stop() }

// Done returns a channel that is closed when the replica has stopped, either through [Node.Stop] or
// because of a failure such as a full disk.
func (n *Node) Done() <-chan struct{} { return n.node.Done() }

// Err returns the failure that stopped the replica, or nil.
func (n *Node) Err() error { return n.node.Err() }
