package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/pebblestore"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// retryPause is the time between two tries of a read that has no client to take it through the log.
const retryPause = 50 * time.Millisecond

// ownLink is the node as its own client sees it. It implements clientcore.Node.
type ownLink struct {
	reads   *reads
	monitor *monitor
	// in is the inbox of the latest core that has served reads, or nil.
	in atomic.Pointer[inbox]

	// These are set by Attach, before the first loop starts. They stay zero in a node with no client.
	route     wire.Route
	receive   func([]wire.ToClient)
	restarted func()
}

func (l *ownLink) Attach(route wire.Route, receive func([]wire.ToClient), restarted func()) {
	l.route, l.receive, l.restarted = route, receive, restarted
}

func (l *ownLink) Submit(m wire.ToReplica) {
	if in := l.in.Load(); in != nil {
		in.fromOwn(m)
	}
}

func (l *ownLink) View(ctx context.Context, level wire.Level, stale bool, use func(*state.View) error) error {
	served := false
	err := l.reads.view(ctx, readKind{level, stale}, func(view *state.View) error {
		served = true
		l.monitor.ownReads.Inc()
		return use(view.WithPause(func(int) error { return clientcore.ReadCutShort(ctx) }))
	})
	if !served && !stale && errors.Is(err, clientcore.ErrUseLog) {
		l.monitor.ownReadFallbacks.Inc()
	}
	return err
}

// connect has a runner serve the node's own reads and client. Its loop has yet to start.
func (l *ownLink) connect(e *epochRunner) {
	if !e.runsLog() {
		l.reads.refuse(fmt.Errorf("%w of configuration %d, so it has no state to read", clientcore.ErrNotMember, e.config.Number))
		return
	}
	e.in.reads = l.reads
	l.reads.resume(e.in.wake)
	l.in.Store(e.in)
	if m, ok := e.core.(member); ok && l.receive != nil {
		m.SetOwn(l.route)
		e.out.own = l.receive
		l.restarted()
	}
}

// updateClientDir gives the client's directory the changes that the node knows, because the replicas
// that it lists may all be gone. If it cannot be written, the client must ask them all the same.
func (h *host) updateClientDir() {
	for reached, update := range h.history.Since(h.clientDir.History.Epoch()) {
		if clusterdir.SaveUpdate(h.clientDir.Dir, reached, update) != nil {
			return
		}
	}
}

// openClient opens the node's own client, if it has one.
func (h *host) openClient(observer clientcore.Observer) (err error) {
	if h.clientDir == nil {
		return nil
	}
	h.updateClientDir()
	h.publicClient, h.client, err = clientcore.OpenPublic(h.clientDir.Dir, clientcore.Options{Dial: h.options.Dial, Node: h.own, Observer: observer})
	if err == nil {
		h.clientName = h.client.History().Current().ClientName(h.own.route.Client)
	}
	return err
}

// Client returns the node's own client, or nil if it has none. It is a *client.Client, which this
// layer may not name. It closes with the node.
func (n *Node) Client() any { return n.host.publicClient }

// Read calls read once, on the caller's goroutine, with a state that has every command which was
// answered at level before the call. If stale is set, it takes the state as it is.
func (n *Node) Read(ctx context.Context, level wire.Level, stale bool, read func(*state.Tx) error) error {
	h := n.host
	// What read returns is kept apart, so that it is never taken for the node's own verdict.
	var result error
	use := func(view *state.View) error {
		if result = view.Read(h.clientName, read); errors.Is(result, pebblestore.ErrClosed) {
			return result
		}
		return nil
	}
	var err error
	if h.client != nil {
		err = h.client.View(ctx, level, stale, use)
	} else {
		err = h.viewWithoutLog(ctx, level, stale, use)
	}
	return cmp.Or(err, result)
}

// viewWithoutLog keeps trying where a node with a client would use the log.
func (h *host) viewWithoutLog(ctx context.Context, level wire.Level, stale bool, use func(*state.View) error) error {
	for {
		switch err := h.own.View(ctx, level, stale, use); {
		case err != nil && errors.Is(err, ctx.Err()):
			return clientcore.ReadTimedOut(ctx, cmp.Or(h.monitor.ready(), errors.New("too few replicas have confirmed that the state is fresh")).Error())
		case !errors.Is(err, clientcore.ErrUseLog):
			return err
		case stale:
			return clientcore.ErrNoState
		case !h.own.in.Load().config.HasQueries():
			return fmt.Errorf("%w; until then, a node needs a client of its own to read through the log", clientcore.ErrNotUpgraded)
		}
		select {
		case <-ctx.Done():
		case <-time.After(retryPause):
		}
	}
}
