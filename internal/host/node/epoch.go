package node

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/duobft/duobft/internal/host/usig/remote"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/replica"
)

// rereadInterval is how often a node reads its directory for new keys, addresses and collateral.
const rereadInterval = time.Second

// epochRunner runs a node in one role during one epoch. If the role changes within the epoch, as
// when a missing key appears, a new runner takes over. Each runner has its own core, links and
// queues, so nothing that was meant for one can reach the next.
type epochRunner struct {
	config  *cluster.Config
	role    role
	monitor *monitor
	log     *slog.Logger
	ctx     context.Context
	end     context.CancelCauseFunc

	// A replica has keys. An observer has watch instead, which looks for the end of its epoch.
	keys  *keyring
	watch func()

	// These are nil for a replica that the configuration does not list.
	core core
	in   *inbox
	out  *outbox
}

// epochEnded is the cause with which a runner ends when the node is to start another.
type epochEnded struct {
	// update is the handover or recovery order that leads to the next epoch. It is nil if only the
	// node's role has changed.
	update []byte
}

func (epochEnded) Error() string { return "the epoch has ended" }

// newRunner makes a runner for the current history. It has no core yet.
func (h *host) newRunner(r role) *epochRunner {
	e := &epochRunner{config: h.history.Current(), role: r, monitor: h.monitor, log: h.log}
	e.ctx, e.end = context.WithCancelCause(h.ctx)
	return e
}

// addCore gives a runner its core and its inbox. o needs only what depends on the kind of node.
func (h *host) addCore(e *epochRunner, o replica.Options) (err error) {
	o.Config, o.Verifier, o.Store, o.Log = e.config, h.verifier, h.store, h.log
	o.App, o.Application, o.Observer = h.options.App, h.options.Application, h.monitor.observer(e.config)
	_, _ = rand.Read(o.Secret[:]) // documented never to fail
	if e.core, err = h.newCore(o); err != nil {
		return h.explainCore(err)
	}
	e.in = newInbox(e.config, h.verifier)
	e.in.usigUnlinked, e.in.divergences = e.usigUnlinked, h.monitor.divergences.Load
	return nil
}

func newCore(o replica.Options) (core, error) {
	if o.ID >= o.Config.N() {
		return replica.NewLeaver(o)
	}
	return replica.New(o)
}

func (e *epochRunner) isMember() bool { return e.role.index >= 0 && e.role.index < e.config.N() }

// runsLog reports whether the node runs the commands of this epoch, and so has a state to read.
func (e *epochRunner) runsLog() bool { return e.isMember() || e.role.observer }

func (e *epochRunner) usesDaemon() bool { return e.isMember() && !e.role.inProcess && !e.role.usigLost }

// usigUnlinked reports whether the member needs a USIG daemon and cannot reach it.
func (e *epochRunner) usigUnlinked() bool {
	return e.usesDaemon() && e.keys.find(func(h remote.Hello) bool { return h.Key == e.config.USIG(e.role.index) }) == nil
}

// logRole logs the node's role in this epoch. A leaver's core does that itself.
func (e *epochRunner) logRole() {
	epoch := membership.EpochOf(e.config)
	log := e.log.With("configuration", epoch.Config, "rules", e.config.InForce().String())
	if epoch.Recovery > 0 {
		log = log.With("recovery_view", epoch.Recovery)
	}
	switch {
	case e.role.index < 0:
		log.Info("this replica is not a member; waiting for a change that lists its identity key", "identity", crypt.NewSigner(e.role.identity).Public())
	case !e.isMember():
	case e.role.usigLost:
		log.Warn("no USIG of this replica has the key in force; it still votes for finality, but cannot lead or vouch for hybrid answers",
			"key", e.config.USIG(e.role.index))
	case !e.role.inProcess:
		log.Info("running as a member", "replicas", e.config.N(), "faults", e.config.Faults, "usig", "outside")
	case epoch != membership.Epoch{}:
		log.Info("running as a member", "replicas", e.config.N(), "faults", e.config.Faults, "usig", "in-process")
	}
}

// run closes the core before it returns. It returns an epochEnded if the node goes on, and
// otherwise the reason why it must stop.
func (e *epochRunner) run() error {
	var workers sync.WaitGroup
	linkChanged := make(chan struct{}, 1)
	if e.core != nil {
		defer e.core.Close()
		workers.Go(func() { e.end(loop(e.ctx, e.core, e.in, e.out)) })
		workers.Go(func() { e.end(e.out.run(e.ctx)) })
	}
	e.monitor.publish(e.config, e.isMember(), nil)
	workers.Go(e.sample)
	if e.usesDaemon() {
		a := &usigClient{key: e.config.USIG(e.role.index), keys: e.keys, asks: e.out.asks, in: e.in, changed: linkChanged, took: e.monitor.usig}
		workers.Go(func() { e.end(a.run(e.ctx)) })
		workers.Go(func() { a.runStatuses(e.ctx, e.out.nonces, e.config.Chains, e.log) })
	}
	if e.role.observer {
		e.watch()
	} else {
		e.watchKeys(linkChanged)
	}
	workers.Wait()
	return context.Cause(e.ctx)
}

// watchKeys ends the runner if the keys that the node now has give it another role.
func (e *epochRunner) watchKeys(linkChanged chan<- struct{}) {
	rereads, lost := time.NewTicker(rereadInterval), readmitter{runner: e}
	defer rereads.Stop()
	for {
		if e.keys.roleIn(e.config) != e.role {
			e.end(epochEnded{})
		} else if e.role.usigLost {
			lost.check()
		}
		select {
		case <-e.ctx.Done():
			return
		case <-rereads.C:
			e.keys.refresh(0)
		case <-e.keys.changed:
			signal(linkChanged)
		}
	}
}

// offer gives an update to the core of a member or an observer, which decides whether to take it.
// Any other node follows every valid update. If the runner ends before the core has decided, offer
// returns nil, and the update is offered to the next runner.
func (e *epochRunner) offer(ctx context.Context, update []byte, verifier crypt.Verifier) error {
	if !e.runsLog() {
		next, err := membership.Follow(e.config, update, verifier)
		if err == nil && next.Number == e.config.Number && e.role.index < 0 {
			// The node may be a member whose key is missing. Only its core, which knows its votes, could then
			// tell whether the order is safe to take.
			return errors.New("this replica is not running as a member, so it takes no recovery order")
		}
		if err == nil {
			e.end(epochEnded{update})
		}
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(e.ctx, cancel)()
	verdict := make(chan error, 1)
	err := e.in.call(ctx, func(m member) { verdict <- m.Offer(update) })
	if err == nil {
		select {
		case err = <-verdict:
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	if errors.Is(err, context.Canceled) && e.ctx.Err() != nil {
		return nil
	}
	return err
}
