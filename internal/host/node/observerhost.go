package node

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/pebblestore"
	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// epochPatience is how long a message of a later configuration waits for the observer to get there.
const epochPatience = 5 * time.Second

// observerHost is the host of an observer. It has no port: its core speaks to the members through the
// connections of its own client, which also finds the changes of configuration for it. It implements
// clientcore.Observer.
type observerHost struct {
	*host
	// known is the longest history that the client has told of, and viewTimeout is the members' as far
	// as it is known. learnt is signalled when either changes.
	known       atomic.Pointer[membership.History]
	viewTimeout atomic.Int64
	learnt      chan struct{}
	surveying   sync.WaitGroup

	mu      sync.Mutex
	current *epochRunner
	// replaced is closed when current is.
	replaced chan struct{}
}

// Observe starts an observer that keeps its data in dir, and connects as the client in o.ClientDir.
// It returns without waiting for the state.
func Observe(dir string, o Options) (*Node, error) {
	h := newHost(o, pebblestore.Observer, dir, func(o replica.Options) (core, error) { return replica.New(o) })
	v := &observerHost{host: h, learnt: make(chan struct{}, 1), replaced: make(chan struct{})}
	v.viewTimeout.Store(int64(replica.DefaultViewTimeout))
	return h.start(v)
}

// open makes every check that it can before it writes to the directory.
func (h *observerHost) open() (first *epochRunner, err error) {
	if h.clientDir, err = clusterdir.LoadClient(h.options.ClientDir); err != nil {
		return nil, err
	}
	if h.history, err = loadObserverDir(h.dir, h.clientDir); err != nil {
		return nil, err
	}
	h.history = cmp.Or(h.history, membership.NewHistory(h.clientDir.History.First()))
	latest, err := h.admit(h.clientDir.History)
	if err != nil {
		return nil, err
	}
	if err := makeObserverDir(h.dir, h.clientDir); err != nil {
		return nil, err
	}
	config := latest.Current()
	h.store, err = pebblestore.Open(pebblestore.Options{
		Dir: filepath.Join(h.dir, clusterdir.ObserverStore), Cluster: config.ID, Replica: pebblestore.Observer, Rules: config.InForce(), Log: h.log, FS: h.options.FS,
	})
	if err != nil {
		return nil, err
	}
	h.serveMetrics()
	if err := h.store.Await(func() (err error) { first, err = h.begin(latest); return err }); err != nil {
		return nil, err
	}
	if err := h.openClient(h); err != nil {
		return first, err
	}
	h.known.CompareAndSwap(nil, h.client.History()) // Follow does not tell of the history that the client began with
	h.surveying.Go(h.learnViewTimeout)
	return first, nil
}

func (h *observerHost) next() (*epochRunner, error) {
	latest, err := h.admit(h.known.Load())
	if err != nil {
		return nil, err
	}
	return h.begin(latest)
}

func (h *observerHost) close() { h.surveying.Wait() }

// admit returns the longer of other and the host's history, if the observer may run at its end. Either
// may be out of date, so it asks the cluster before it refuses.
func (h *observerHost) admit(other *membership.History) (*membership.History, error) {
	latest := longer(h.history, other)
	if h.checkConfig(latest.Current()) == nil {
		return latest, nil
	}
	// The node's own client cannot be the one to ask, as it would wait for the observer to follow it.
	h.updateClientDir()
	asker, err := clientcore.Open(h.clientDir.Dir, clientcore.Options{Dial: h.options.Dial})
	if err != nil {
		return nil, err
	}
	defer func() { _ = asker.Close() }()
	asker.Refresh(h.ctx)
	latest = longer(latest, asker.History())
	return latest, h.checkConfig(latest.Current())
}

func longer(a, b *membership.History) *membership.History {
	if b.Epoch().Compare(a.Epoch()) > 0 {
		return b
	}
	return a
}

// checkConfig refuses a configuration in which this client or this program cannot observe.
func (h *observerHost) checkConfig(config *cluster.Config) error {
	key := crypt.NewSigner(h.clientDir.Key).Public()
	i := slices.IndexFunc(config.Clients, func(c cluster.Client) bool { return c.Key == key })
	where := fmt.Sprintf("in configuration %d, the latest that could be found", config.Number)
	switch {
	case i < 0:
		return fmt.Errorf("%w: the key in %s is not listed %s; have the administrators admit it with `duobft client add DESCRIPTION --observer --admin DIR`",
			clientcore.ErrNotAuthorized, h.clientDir.Dir, where)
	case !config.HasQueries():
		return fmt.Errorf("cannot observe %s: %w, and then `duobft client allow-observer %s --admin DIR`", where, clientcore.ErrNotUpgraded, config.Clients[i].Name)
	case !config.Clients[i].Observer:
		return fmt.Errorf("%w: the client %q may not observe %s; have the administrators run `duobft client allow-observer %[2]s --admin DIR`",
			clientcore.ErrNotAuthorized, config.Clients[i].Name, where)
	}
	return h.checkProgram(config, -1)
}

// begin goes straight to the end of a history, and makes the runner for it. No member serves the
// configurations in between.
func (h *observerHost) begin(latest *membership.History) (*epochRunner, error) {
	for _, update := range latest.Since(h.history.Epoch()) {
		if err := h.record(update); err != nil {
			return nil, err
		}
	}
	e := h.newRunner(role{index: -1, observer: true})
	viewTimeout := h.viewTimeout.Load()
	if err := h.addCore(e, replica.Options{ID: replica.ObserverID, ViewTimeout: time.Duration(viewTimeout)}); err != nil {
		return nil, err
	}
	e.out = newOutbox(nil, h.monitor.timeSync(h.store.Sync))
	e.out.tunnel = func(sends []replica.Send) {
		for _, s := range sends {
			h.client.Tunnel(e.config.Number, s.To, s.Envelope)
		}
	}
	e.watch = func() { h.watch(e, viewTimeout) }
	h.log.Info("running as an observer", "configuration", e.config.Number, "rules", e.config.InForce().String(), "replicas", e.config.N(),
		"view_timeout", time.Duration(viewTimeout))

	h.mu.Lock()
	defer h.mu.Unlock()
	close(h.replaced)
	h.current, h.replaced = e, make(chan struct{})
	return e, nil
}

// Follow implements clientcore.Observer.
func (h *observerHost) Follow(history *membership.History) {
	h.known.Store(history)
	signal(h.learnt)
}

// watch offers the core the update that ends its epoch, once the client has found it. It also ends a
// runner whose view timeout turns out not to be the members'.
func (h *observerHost) watch(e *epochRunner, viewTimeout int64) {
	for {
		if update := h.known.Load().After(membership.EpochOf(e.config)); update != nil {
			// The members' last blocks come first. Without them, the observer would need the whole state.
			e.in.awaitPeers(e.ctx)
			if err := e.offer(e.ctx, update, h.verifier); err != nil {
				h.log.Warn("cannot follow a change; waiting for the next", "error", err)
			}
		} else if h.viewTimeout.Load() != viewTimeout {
			e.end(epochEnded{})
		}
		select {
		case <-e.ctx.Done():
			return
		case <-h.learnt:
		}
	}
}

// Receive implements clientcore.Observer.
func (h *observerHost) Receive(config uint64, member int, m wire.ToClient) {
	var envelope wire.Envelope
	switch m := m.(type) {
	case *wire.Tunnel:
		envelope = m.Envelope
	case *wire.Evidence:
		envelope = wire.Envelope{Config: config, Message: m}
	default:
		return
	}
	if e := h.runnerOf(config); e != nil {
		_ = e.in.FromPeer(e.ctx, member, envelope, len(transport.Encode(envelope).Bytes)) // it fails only once the epoch has ended
	}
}

// runnerOf returns the runner of a configuration, or nil. The client gets to a new configuration
// first, and members send their evidence as soon as it connects, so runnerOf waits for the observer.
func (h *observerHost) runnerOf(config uint64) *epochRunner {
	for {
		h.mu.Lock()
		e, replaced := h.current, h.replaced
		h.mu.Unlock()
		if e.config.Number == config {
			return e
		} else if e.config.Number > config {
			return nil
		}
		select {
		case <-replaced:
		case <-h.ctx.Done():
			return nil
		case <-time.After(epochPatience):
			return nil
		}
	}
}
