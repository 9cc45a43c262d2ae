package node

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/pebblestore"
	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica"
)

// keysMaxAge bounds how often the directory is read for callers who ask for the keys. Anyone may
// ask.
const keysMaxAge = 100 * time.Millisecond

// replicaHost is the host of a replica, which has a port and keys.
type replicaHost struct {
	*host
	port    *transport.Port
	keys    *keyring
	current atomic.Pointer[epochRunner]
}

// open checks the program first, so that a wrong one leaves the directory as it was. It then opens
// the store, whose lock keeps a second process from taking over this one's connection to the USIG.
func (h *replicaHost) open() (*epochRunner, error) {
	o, dir := &h.options, h.options.Replica
	h.history = dir.History
	config := h.history.Current()
	_, index := dir.Identity(config)
	err := h.checkProgram(config, index)
	if err != nil {
		return nil, err
	}
	if err := h.loadClientDir(); err != nil {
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
	if o.MetricsListener == nil && dir.Metrics != "" {
		if o.MetricsListener, err = listenForMetrics(dir); err != nil {
			return nil, err
		}
	}
	h.serveMetrics()
	h.keys = newKeyring(h.ctx, dir, h.log)
	h.port, err = transport.OpenPort(transport.PortOptions{
		Listener: o.Listener, Dial: o.Dial, History: h.history, Follower: h, Program: o.Application.Rules(), Log: h.log,
	})
	if err != nil {
		return nil, err
	}
	var first *epochRunner
	if err := h.store.Await(func() (err error) { first, err = h.begin(); return err }); err != nil {
		return nil, err
	}
	go h.watchPort()
	h.log.Info("listening", "address", o.Listener.Addr().String(), "rules", config.InForce().String())
	return first, h.openClient(nil)
}

func (h *replicaHost) loadClientDir() (err error) {
	if h.options.ClientDir == "" {
		return nil
	}
	h.clientDir, err = clusterdir.LoadClient(h.options.ClientDir)
	if err == nil && h.clientDir.History.First().Fingerprint() != h.history.First().Fingerprint() {
		err = fmt.Errorf("%w: %s is of another cluster than the replica in %s, as their %s files differ; use a client directory of the same cluster",
			clientcore.ErrNotAuthorized, h.clientDir.Dir, h.dir, clusterdir.ClusterFile)
	}
	return err
}

func (h *replicaHost) watchPort() {
	select {
	case <-h.ctx.Done():
	case <-h.port.Done():
		h.stop(h.port.Err())
	}
}

func (h *replicaHost) next() (*epochRunner, error) {
	h.port.Move(h.history)
	h.keys.refresh(0)
	e, err := h.begin()
	if err != nil {
		h.port.Linger(h.ctx) // peers and clients may need the last epoch's messages to finish it
	}
	return e, err
}

// begin makes the runner for the current history, with its core, and opens the port to it.
func (h *replicaHost) begin() (*epochRunner, error) {
	e := h.newRunner(h.keys.roleIn(h.history.Current()))
	e.keys = h.keys
	if err := h.checkProgram(e.config, e.role.index); err != nil {
		return nil, err
	}
	e.logRole()
	if e.role.index < 0 {
		h.current.Store(e)
		h.port.Wait()
		return e, nil
	}
	o := replica.Options{ID: e.role.index, Identity: crypt.NewSigner(e.role.identity), USIGLost: e.role.usigLost, ViewTimeout: h.options.Replica.ViewTimeout}
	if e.role.inProcess {
		o.USIGKey = timedSigner{crypt.NewSigner(e.role.usig), h.monitor.usig}
	}
	if err := h.addCore(e, o); err != nil {
		return nil, err
	}
	h.current.Store(e)
	server, err := h.port.Serve(transport.ServerOptions{ID: e.role.index, Identity: e.role.identity, Handler: e.in})
	if err != nil {
		e.core.Close()
		return nil, err
	}
	e.out = newOutbox(server, h.monitor.timeSync(h.store.Sync))
	return e, nil
}

func (h *replicaHost) close() {
	if h.port != nil {
		h.port.Close()
	} else if h.options.Listener != nil {
		_ = h.options.Listener.Close()
	}
	if h.keys != nil {
		h.keys.wait()
	}
}

// Keys implements transport.Follower.
func (h *replicaHost) Keys() []crypt.PublicKey {
	h.keys.refresh(keysMaxAge)
	return h.keys.keys()
}

// Offer implements transport.Follower.
func (h *replicaHost) Offer(ctx context.Context, update []byte) error {
	return h.current.Load().offer(ctx, update, h.verifier)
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

func listenForMetrics(dir *clusterdir.Replica) (net.Listener, error) {
	listener, err := net.Listen("tcp", dir.Metrics)
	if err == nil {
		return listener, nil
	}
	advice := "name an address of this machine"
	if errors.Is(err, syscall.EADDRINUSE) {
		err, advice = syscall.EADDRINUSE, "stop the program that has that port, or name another"
	}
	return nil, fmt.Errorf("replica %d cannot serve metrics at %s: %w; %s, with --metrics or as metrics in %s",
		dir.ID, dir.Metrics, err, advice, filepath.Join(dir.Dir, clusterdir.ReplicaFile))
}
