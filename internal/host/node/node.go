// Package node runs a replica. It gives the protocol, which does no I/O, a clock, a disk and a
// network. [Start] takes a replica's directory and an application, and returns a running [Node].
//
// The protocol's state machine is called the core here. A message passes through three kinds of
// goroutine:
//
//   - The goroutine of its stream decodes it, and puts it in the inbox (inbox.go).
//   - The loop, which alone touches the core, gives it the input and takes its Output (loop.go).
//   - The outbox syncs the store for many Outputs at once, while the loop goes on. Only then does
//     it send their messages (outbox.go).
//
// An epochRunner owns these for one epoch (epoch.go). The host owns what lasts longer, which is the
// store, the port, the keys and the monitor, and goes from one epoch to the next (host.go).
//
// Start reading at loop.go.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/metrics"
	"github.com/duobft/duobft/internal/host/pebblestore"
	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/state"
)

// Options are what a node is made of.
type Options struct {
	Replica *clusterdir.Replica
	App     state.App
	// Application describes App.
	Application state.Application
	Log         *slog.Logger
	// Listener, if set, replaces Replica.Listen. The node closes it, even if Start fails.
	Listener net.Listener
	// MetricsListener, if set, replaces Replica.Metrics, and is closed likewise.
	MetricsListener net.Listener
	// Pprof serves profiles beside the metrics.
	Pprof bool
	// Dial, if set, opens the connections to other replicas.
	Dial transport.DialFunc
	// FS, if set, replaces the file system under the store.
	FS vfs.FS
}

// Node is a running replica.
type Node struct {
	stop context.CancelCauseFunc
	done chan struct{}
	err  error
}

// Start recovers a replica from its store, and returns once it is listening.
func Start(o Options) (*Node, error) { return start(o, newCore) }

func start(o Options, newCore func(replica.Options) (core, error)) (*Node, error) {
	ctx, stop := context.WithCancelCause(context.Background())
	n := &Node{stop: stop, done: make(chan struct{})}
	h := &host{
		options: o, newCore: newCore, log: cmp.Or(o.Log, slog.Default()).With("replica", o.Replica.ID),
		verifier: crypt.NewVerifier(), history: o.Replica.History, monitor: newMonitor(o.Replica.ID, o.Application.Rules()),
	}
	first, err := h.open(ctx)
	if err != nil {
		stop(err)
		h.closeSockets()
		if h.store != nil {
			_ = h.store.Close()
		}
		return nil, err
	}
	h.log.Info("listening", "address", h.options.Listener.Addr().String(), "rules", h.history.Current().InForce().String())
	go func() {
		defer close(n.done)
		if n.err = n.run(ctx, h, first); n.err != nil {
			h.log.Error("replica has stopped", "error", n.err)
		}
	}()
	return n, nil
}

// open checks the program first, so that a wrong one leaves the directory as it was. It then opens
// the store, whose lock keeps a second process from taking over this one's connection to the USIG.
func (h *host) open(ctx context.Context) (*epochRunner, error) {
	o, dir := &h.options, h.options.Replica
	config := h.history.Current()
	_, index := dir.Identity(config)
	err := h.checkProgram(config, index)
	if err != nil {
		return nil, err
	}
	h.store, err = pebblestore.Open(pebblestore.Options{
		Dir: filepath.Join(dir.Dir, clusterdir.DataDir), Marker: clusterdir.NewStoreMarker,
		Cluster: dir.Config.ID, Replica: dir.ID, Rules: config.InForce(), Log: h.log, FS: o.FS,
	})
	if err != nil {
		return nil, err
	}
	if o.Listener == nil {
		if o.Listener, err = listen(dir); err != nil {
			return nil, err
		}
	}
	if err := h.serveMetrics(); err != nil {
		return nil, err
	}
	h.keys = newKeyring(ctx, dir, h.log)
	h.port, err = transport.OpenPort(transport.PortOptions{
		Listener: o.Listener, Dial: o.Dial, History: h.history, Follower: h, Program: o.Application.Rules(), Log: h.log,
	})
	if err != nil {
		return nil, err
	}
	var first *epochRunner
	if err := h.store.Await(func() (err error) { first, err = h.begin(ctx); return err }); err != nil {
		return nil, err
	}
	return first, nil
}

// closeSockets closes every socket. The node's context must have ended.
func (h *host) closeSockets() {
	if h.stopMetrics != nil {
		h.stopMetrics()
	} else if h.options.MetricsListener != nil {
		_ = h.options.MetricsListener.Close()
	}
	if h.port != nil {
		h.port.Close()
	} else if h.options.Listener != nil {
		_ = h.options.Listener.Close()
	}
	if h.keys != nil {
		h.keys.wait()
	}
}

func listen(dir *clusterdir.Replica) (net.Listener, error) {
	listener, err := net.Listen("tcp", dir.Listen)
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("replica %d cannot listen at %s: %w; stop the program that has that port, or give the replica another",
			dir.ID, dir.Listen, syscall.EADDRINUSE)
	case err != nil:
		return nil, fmt.Errorf("replica %d cannot listen: %w; set listen in %s to an address of this machine",
			dir.ID, err, filepath.Join(dir.Dir, clusterdir.ReplicaFile))
	}
	return listener, nil
}

func (h *host) serveMetrics() (err error) {
	listener, dir := h.options.MetricsListener, h.options.Replica
	if listener == nil && dir.Metrics == "" {
		return nil
	}
	if listener == nil {
		if listener, err = net.Listen("tcp", dir.Metrics); err != nil {
			advice := "name an address of this machine"
			if errors.Is(err, syscall.EADDRINUSE) {
				err, advice = syscall.EADDRINUSE, "stop the program that has that port, or name another"
			}
			return fmt.Errorf("replica %d cannot serve metrics at %s: %w; %s, with --metrics or as metrics in %s",
				dir.ID, dir.Metrics, err, advice, filepath.Join(dir.Dir, clusterdir.ReplicaFile))
		}
	}
	h.stopMetrics = metrics.Serve(listener, metrics.Options{Gatherer: h.monitor.registry, Live: h.monitor.live, Ready: h.monitor.ready, Pprof: h.options.Pprof})
	h.log.Info("serving metrics", "address", listener.Addr().String(), "pprof", h.options.Pprof)
	return nil
}

// run lasts until the node is stopped or any part of it fails, and then ends the rest.
func (n *Node) run(ctx context.Context, h *host, first *epochRunner) error {
	over := make(chan struct{})
	go func() {
		defer close(over)
		n.stop(h.run(ctx, first))
	}()
	select {
	case <-ctx.Done():
	case <-h.store.Failed():
		n.stop(h.store.Err())
	case <-h.port.Done():
		n.stop(h.port.Err())
	}
	h.closeSockets()
	closeErr := h.store.Await(func() error {
		<-over
		return h.store.Close()
	})
	if cause := context.Cause(ctx); !errors.Is(cause, errStopped) {
		return cause
	}
	return closeErr
}

var errStopped = errors.New("the node was stopped")

// Stop ends the node, closes its store, and returns Err. It may be called again.
func (n *Node) Stop() error {
	n.stop(errStopped)
	<-n.done
	return n.err
}

// Done is closed once the node has ended, by Stop or by a fatal error.
func (n *Node) Done() <-chan struct{} { return n.done }

// Err is the fatal error that ended the node, or nil.
func (n *Node) Err() error {
	if !ended(n.done) {
		return nil
	}
	return n.err
}
