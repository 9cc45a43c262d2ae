// Package node runs a replica: it gives the protocol logic a clock, a disk and a
// network.
//
// Each stream's goroutine decodes what arrives and lines it up in an inbox. One
// loop feeds the replica and drains it. A syncer makes the store durable for
// many Outputs at once, while the loop goes on, and then releases them.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/duobft/duobft/internal/clusterdir"
	"github.com/duobft/duobft/internal/crypt"
	"github.com/duobft/duobft/internal/replica"
	"github.com/duobft/duobft/internal/state"
	"github.com/duobft/duobft/internal/storage/pebblestore"
	"github.com/duobft/duobft/internal/transport"
)

// Options are what a node is made of.
type Options struct {
	Replica *clusterdir.Replica
	App     state.App
	Log     *slog.Logger
	// Listener, if set, replaces Replica.Listen. The node closes it, even if Start fails.
	Listener net.Listener
	// Dial, if set, opens the connections to other replicas.
	Dial transport.DialFunc
	// FS, if set, stands in for the files under the store.
	FS vfs.FS
}

// Node is a running replica.
type Node struct {
	stop context.CancelCauseFunc
	done chan struct{}
	err  error
}

// Start recovers a replica from its store, and returns once it is listening.
func Start(o Options) (*Node, error) {
	return start(o, func(options replica.Options) (core, error) { return replica.New(options) })
}

func start(o Options, newCore func(replica.Options) (core, error)) (_ *Node, err error) {
	dir := o.Replica
	log := cmp.Or(o.Log, slog.Default()).With("replica", dir.ID)
	var store *pebblestore.Store
	defer func() {
		if err != nil && o.Listener != nil {
			_ = o.Listener.Close()
		}
		if err != nil && store != nil {
			_ = store.Close()
		}
	}()

	store, err = pebblestore.Open(pebblestore.Options{
		Dir: filepath.Join(dir.Dir, clusterdir.DataDir), Marker: clusterdir.NewStoreMarker,
		Cluster: dir.Config.ID, Replica: dir.ID, Log: log, FS: o.FS,
	})
	if err != nil {
		return nil, err
	}
	if o.Listener == nil {
		if o.Listener, err = listen(dir); err != nil {
			return nil, err
		}
	}
	var r core
	identity, index := dir.Identity(dir.Config)
	verifier := crypt.NewVerifier()
	err = store.Await(func() (err error) {
		r, err = newCore(replica.Options{
			Config: dir.Config, ID: index, Identity: crypt.NewSigner(identity), USIGKey: crypt.NewSigner(dir.USIGs[0]),
			Verifier: verifier, Store: store, App: o.App, Log: log, ViewTimeout: dir.ViewTimeout,
		})
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("recovering replica %d: %w", dir.ID, err)
	}
	in := newIntake(dir.Config, verifier)
	server, err := transport.Serve(transport.ServerOptions{
		Config: dir.Config, ID: index, Identity: identity, Listener: o.Listener, Dial: o.Dial, Handler: in, Log: log,
	})
	if err != nil {
		return nil, err
	}
	log.Info("listening", "address", o.Listener.Addr().String())

	ctx, stop := context.WithCancelCause(context.Background())
	n := &Node{stop: stop, done: make(chan struct{})}
	go func() {
		defer close(n.done)
		if n.err = n.run(ctx, r, in, store, server); n.err != nil {
			log.Error("replica has stopped", "error", n.err)
		}
	}()
	return n, nil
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

// run lasts until the node is stopped or any part of it fails, and then ends the rest.
func (n *Node) run(ctx context.Context, r core, in *intake, store *pebblestore.Store, server *transport.Server) error {
	out := newOutbox(server, store.Sync)
	var workers sync.WaitGroup
	workers.Go(func() { n.stop(loop(ctx, r, in, out)) })
	workers.Go(func() { n.stop(out.run(ctx)) })
	select {
	case <-ctx.Done():
	case <-store.Failed():
		n.stop(store.Err())
	case <-server.Done():
		n.stop(server.Err())
	}
	server.Close()
	closeErr := store.Await(func() error {
		workers.Wait()
		return store.Close()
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
	select {
	case <-n.done:
		return n.err
	default:
		return nil
	}
}
