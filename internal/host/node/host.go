package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/metrics"
	"github.com/duobft/duobft/internal/host/pebblestore"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/replica"
)

// host owns what lasts from one epoch to the next, and runs one epochRunner after another.
type host struct {
	options Options
	// id is the replica's stable id, or pebblestore.Observer. dir is the directory that holds the node's history.
	id      int
	dir     string
	newCore func(replica.Options) (core, error)
	// ctx ends when the node is stopped or any part of it fails.
	ctx      context.Context
	stop     context.CancelCauseFunc
	log      *slog.Logger
	verifier crypt.Verifier
	store    *pebblestore.Store
	monitor  *monitor
	// stopMetrics is nil unless metrics are served.
	stopMetrics func()

	own *ownLink
	// These are zero in a node that has no client of its own. publicClient wraps client.
	clientDir    *clusterdir.Client
	client       *clientcore.Client
	publicClient any
	clientName   string

	history *membership.History
	// loggedNameless says that the log has told of a program that cannot be checked.
	loggedNameless bool
}

// variant is the part of a host that depends on the kind of node.
type variant interface {
	// open sets the host's history, store and client. It returns the first runner if it got as far as
	// making it, even with an error.
	open() (*epochRunner, error)
	// next makes the runner for the host's history, once the last runner has ended.
	next() (*epochRunner, error)
	// close closes the variant's sockets, even if open failed. The host's context has ended.
	close()
}

func newHost(o Options, id int, dir string, newCore func(replica.Options) (core, error)) *host {
	h := &host{
		options: o, id: id, dir: dir, newCore: newCore, log: cmp.Or(o.Log, slog.Default()),
		verifier: crypt.NewVerifier(), monitor: newMonitor(id, o.Application.Rules()),
	}
	if id == pebblestore.Observer {
		h.log = h.log.With("observer", dir)
	} else {
		h.log = h.log.With("replica", id)
	}
	h.ctx, h.stop = context.WithCancelCause(context.Background())
	h.own = &ownLink{reads: newReads(h.ctx), monitor: h.monitor}
	return h
}

// noun is the word for a kind of node in its messages.
func noun(id int) string {
	if id == pebblestore.Observer {
		return "observer"
	}
	return "replica"
}

// name is how an error refers to the node.
func (h *host) name() string {
	if h.id == pebblestore.Observer {
		return "the observer"
	}
	return fmt.Sprintf("replica %d", h.id)
}

func (h *host) serveMetrics() {
	listener := h.options.MetricsListener
	if listener == nil {
		return
	}
	h.stopMetrics = metrics.Serve(listener, metrics.Options{Gatherer: h.monitor.registry, Live: h.monitor.live, Ready: h.monitor.ready, Pprof: h.options.Pprof})
	h.log.Info("serving metrics", "address", listener.Addr().String(), "pprof", h.options.Pprof)
}

// disconnect closes every socket. The host's context must have ended.
func (h *host) disconnect(v variant) {
	if h.stopMetrics != nil {
		h.stopMetrics()
	} else if h.options.MetricsListener != nil {
		_ = h.options.MetricsListener.Close()
	}
	if h.client != nil {
		_ = h.client.Close()
	}
	v.close()
}

// supervise lasts until the node is stopped or any part of it fails, and then ends the rest.
func (h *host) supervise(v variant, first *epochRunner) error {
	over := make(chan struct{})
	go func() {
		defer close(over)
		h.stop(h.run(v, first))
	}()
	select {
	case <-h.ctx.Done():
	case <-h.store.Failed():
		h.stop(h.store.Err())
	}
	h.disconnect(v)
	closeErr := h.store.Await(func() error {
		<-over
		return h.store.Close()
	})
	if cause := context.Cause(h.ctx); !errors.Is(cause, errStopped) {
		return cause
	}
	return closeErr
}

// run goes from one runner to the next, until the node stops or fails.
func (h *host) run(v variant, e *epochRunner) error {
	for {
		var over epochEnded
		h.own.connect(e)
		err := e.run()
		if !errors.As(err, &over) || h.ctx.Err() != nil {
			return err
		}
		if over.update != nil {
			err = h.record(over.update) // the core's last Output has already been synced
		} else {
			err = h.store.Sync() // the next core assumes that whatever it reads is durable
		}
		if err != nil {
			return err
		}
		if e, err = v.next(); err != nil {
			return err
		}
	}
}

// record makes an update durable. That must happen before anything is sent or signed in its epoch.
func (h *host) record(update []byte) error {
	history, err := h.history.With(update, h.verifier)
	if err != nil {
		return fmt.Errorf("following a change: %w", err)
	}
	if err := h.store.Stamp(history.Current().InForce()); err != nil {
		return err
	}
	if err := clusterdir.SaveUpdate(h.dir, history.Epoch(), update); err != nil {
		return fmt.Errorf("%w; check the disk and start the %s again", err, noun(h.id))
	}
	h.history = history
	return nil
}
