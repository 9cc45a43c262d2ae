package duobft

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/node"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Option changes how [Start] or [Observe] runs a node.
type Option func(*settings)

type settings struct {
	node.Options
	hasClient bool
}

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

// WithDialer makes the node, and its own client, connect to replicas with dial. They run TLS over
// those connections.
func WithDialer(dial func(ctx context.Context, address string) (net.Conn, error)) Option {
	return func(s *settings) { s.Dial = dial }
}

// WithClient gives the node a client of its own, which [Node.Client] returns. dir is a client's
// directory of the same cluster.
func WithClient(dir string) Option {
	return func(s *settings) { s.ClientDir, s.hasClient = dir, true }
}

// Node is a running replica or observer. It is safe for concurrent use.
type Node struct{ node *node.Node }

// Start runs app as one replica of a cluster. dir is the replica's directory, as written by "duobft
// init". Start returns once the replica has recovered its store and is listening. It does not wait
// for the other replicas. Every replica must run the same app: see [WithApplication].
//
// The node follows changes of members and keys by itself. A node that is not yet a member waits to
// be added. A node that has been removed runs until you stop it.
func Start(dir string, app App, options ...Option) (*Node, error) {
	return launch(app, options, func(s settings) (_ *node.Node, err error) {
		if app == nil {
			return nil, errors.New("a replica needs an application, and Start was given nil")
		}
		if s.hasClient && s.ClientDir == "" {
			return nil, errors.New("WithClient needs a client's directory, and was given an empty path")
		}
		if s.Replica, err = clusterdir.LoadReplica(dir); err != nil {
			return nil, err
		}
		return node.Start(s.Options)
	})
}

// Observe runs app as an observer: a node that follows the cluster's final blocks, checks their
// proofs and runs them, but does not vote. It connects as the client in clientDir, which the
// administrators must have allowed to observe, and that is also its [Node.Client].
//
// dataDir is made if it is new. An observer goes on from the data there, and fetches whatever it
// lacks. Observe does not wait for that: [Node.Read] does, and [Node.Ready] tells of it.
//
// The error matches [client.ErrNotAuthorized] if the client may not observe, and
// [client.ErrNotUpgraded] if the cluster is on engine 1. If the permission is withdrawn later, the
// node stops with the same error. An observer has no port, so it refuses [WithListener].
func Observe(clientDir, dataDir string, app App, options ...Option) (*Node, error) {
	return launch(app, options, func(s settings) (*node.Node, error) {
		switch {
		case app == nil:
			return nil, errors.New("an observer needs an application, and Observe was given nil")
		case dataDir == "":
			return nil, errors.New("an observer needs a directory for its data, and Observe was given an empty path")
		case s.Listener != nil:
			return nil, errors.New("an observer has no port, so Observe does not take WithListener")
		case s.hasClient:
			return nil, errors.New("an observer's client is Observe's first argument, so it does not take WithClient")
		}
		s.ClientDir = clientDir
		return node.Observe(dataDir, s.Options)
	})
}

// launch applies the options and calls start. If that fails, it closes the listeners.
func launch(app App, options []Option, start func(settings) (*node.Node, error)) (*Node, error) {
	var s settings
	for _, option := range options {
		option(&s)
	}
	s.App = func(tx *state.Tx, command []byte) ([]byte, error) { return app((*Tx)(tx), command) }
	var n *node.Node
	err := s.Application.Validate()
	if err == nil {
		n, err = start(s)
	}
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

// Client returns the node's own client, or nil for a replica that was started without [WithClient].
// The client closes when the node stops.
//
// It takes this node's word for results and events, so the other replicas need send it none. Its
// queries call the App on the caller's goroutine, as [Node.Read] does, so the App must then be safe
// for concurrent use. One that keeps all its state in the Tx is.
func (n *Node) Client() *client.Client {
	own, _ := n.node.Client().(*client.Client)
	return own
}

// Read calls read once with a snapshot of this node's state, and returns its error. The snapshot
// has every command that any client had been answered for, at level, before the call. With
// [client.Stale] it is the final state as it is now, which needs no other replica.
//
// read runs on the caller's goroutine and holds up no command. It has no limit on its work, and
// need not be deterministic. If it tries to write, or goes on reading after ctx has ended or the node
// has stopped, tx ends it and Read fails. After a stop the error matches [client.ErrClosed].
// [Tx.Caller] is the name of the node's client, or empty.
//
// If the members cannot confirm in time that the state is fresh, a node that has a client passes
// one command through the log. One that has none keeps trying until ctx ends. A replica that is not
// a member has no state to read, and fails at once.
func (n *Node) Read(ctx context.Context, level client.Level, read func(tx *Tx) error) error {
	wanted := wire.Final
	switch level {
	case client.Strongest, client.Stale:
	case client.Hybrid:
		wanted = wire.Hybrid
	case client.BFT:
		if n.node.Protocol() == cluster.MinBFT {
			return client.ErrNoBFT
		}
	default:
		return fmt.Errorf("%v is not a level to read at; use Strongest, Hybrid, BFT or Stale", level)
	}
	return n.node.Read(ctx, wanted, level == client.Stale, func(tx *state.Tx) error { return read((*Tx)(tx)) })
}

// Ready returns nil if the node has its state, hears from a quorum and is not far behind. Otherwise
// it says why not. It is the check that /readyz makes, and does not block.
func (n *Node) Ready() error { return n.node.Ready() }

// Stop shuts the node down, and returns when its port and store are free. It does not wait for a
// [Node.Read] that is under way. It may be called more than once.
func (n *Node) Stop() error { return n.node.Stop() }

// Done returns a channel that is closed when the node has stopped, either through [Node.Stop] or
// because of a failure such as a full disk.
func (n *Node) Done() <-chan struct{} { return n.node.Done() }

// Err returns the failure that stopped the node, or nil.
func (n *Node) Err() error { return n.node.Err() }
