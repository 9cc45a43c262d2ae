// Package node runs a replica or an observer. It gives the protocol, which does no I/O, a clock, a
// disk and a network. [Start] takes a replica's directory and an application, and returns a running
// [Node]. [Observe] does the same for an observer.
//
// The protocol's state machine is called the core here. A message passes through three kinds of
// goroutine:
//
//   - The goroutine of its stream decodes it, and puts it in the inbox (inbox.go).
//   - The loop, which alone touches the core, gives it the input and takes its Output (loop.go).
//   - The outbox syncs the store for many Outputs at once, while the loop goes on. Only then does
//     it send their messages (outbox.go).
//
// An epochRunner owns these for one epoch (epoch.go). The host owns what lasts longer, such as the
// store and the monitor, and goes from one epoch to the next (host.go). A replica's host also has a
// port and keys (replicahost.go). An observer's uses the connections of its client (observerhost.go).
//
// A node's own reads wait for the loop to give them a View, and run on their callers' goroutines
// (reads.go). Its own client has a link to the loop beside its usual connections (own.go).
//
// Start reading at loop.go.
package node

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/state"
)

// Options are what a node is made of.
type Options struct {
	// Replica is not used by Observe, and nor is Listener.
	Replica *clusterdir.Replica
	// ClientDir, if set, is the directory of the node's own client. Observe needs one.
	ClientDir string
	App       state.App
	// Application describes App.
	Application state.Application
	Log         *slog.Logger
	// Listener, if set, replaces Replica.Listen. The node closes it, even if Start fails.
	Listener net.Listener
	// MetricsListener, if set, replaces Replica.Metrics, and is closed likewise.
	MetricsListener net.Listener
	// Pprof serves profiles beside the metrics.
	Pprof bool
	// Dial, if set, opens the connections to other replicas, and those of the own client.
	Dial transport.DialFunc
	// FS, if set, replaces the file system under the store.
	FS vfs.FS
}

// Node is a running replica or observer.
type Node struct {
	host     *host
	protocol cluster.Protocol
	done     chan struct{}
	err      error
}

// Start recovers a replica from its store, and returns once it is listening.
func Start(o Options) (*Node, error) { return start(o, newCore) }

func start(o Options, newCore func(replica.Options) (core, error)) (*Node, error) {
	h := newHost(o, o.Replica.ID, o.Replica.Dir, newCore)
	return h.start(&replicaHost{host: h})
}

func (h *host) start(v variant) (*Node, error) {
	first, err := v.open()
	if err != nil {
		h.stop(err)
		h.disconnect(v)
		if first != nil && first.core != nil {
			first.core.Close()
		}
		if h.store != nil {
			_ = h.store.Close()
		}
		return nil, err
	}
	n := &Node{host: h, protocol: first.config.Protocol, done: make(chan struct{})}
	go func() {
		defer close(n.done)
		if n.err = h.supervise(v, first); n.err != nil {
			h.log.Error(noun(h.id)+" has stopped", "error", n.err)
		}
	}()
	return n, nil
}

var errStopped = errors.New("the node was stopped")

// Stop ends the node, closes its store, and returns Err. It may be called again.
func (n *Node) Stop() error {
	n.host.stop(errStopped)
	<-n.done
	return n.err
}

// Protocol returns the cluster's protocol, which never changes.
func (n *Node) Protocol() cluster.Protocol { return n.protocol }

// Ready returns why the node is not ready, as /readyz does, or nil. It does not block.
func (n *Node) Ready() error { return cmp.Or(context.Cause(n.host.ctx), n.host.monitor.ready()) }

// Live returns why the node is not live, as /healthz does, or nil. It does not block.
func (n *Node) Live() error { return n.host.monitor.live() }

// Metrics returns the node's registry, to which the process may add metrics of its own.
func (n *Node) Metrics() *prometheus.Registry { return n.host.monitor.registry }

// Done is closed once the node has ended, by Stop or by a fatal error.
func (n *Node) Done() <-chan struct{} { return n.done }

// Err is the fatal error that ended the node, or nil.
func (n *Node) Err() error {
	if !ended(n.done) {
		return nil
	}
	return n.err
}
