package sim

import (
	"fmt"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/storage/memstore"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// An observer is a host that is not among Cluster.hosts. It has no address, and talks to the members
// through its own client.

// ownClientKey is the key of every node's own client. It may observe, and is never revoked.
const ownClientKey = 0

// allowObservers lets the nodes' own key observe once the rules permit, and in half the seeds the Byzantine client's.
func (o *Options) allowObservers(config *cluster.Config) {
	for i := 0; o.observers && i < len(config.Clients); i++ {
		key := fakeKey(config.Clients[i].Key)
		allowed := key == clientKey(ownClientKey) || key == clientKey(byzantineClientKey) && o.Seed%2 == 0
		config.Clients[i].Observer = allowed && config.HasQueries()
	}
}

// addObserver makes one that is down, and knows only the cluster file.
func (c *Cluster) addObserver() *host {
	h := &host{
		c: c, id: -1, name: fmt.Sprint("o", len(c.observers)), correct: true, observer: true, followed: c.origin, epoch: c.epochs[0],
		program: newestProgram, disk: &disk{Store: memstore.New()}, audience: everybody, clockRate: perMille,
		lag: c.hosts[0].lag, syncDelay: func() time.Duration { return c.hosts[0].syncDelay() },
	}
	c.observers = append(c.observers, h)
	return h
}

func (h *host) observing() bool { return h.observer && h.core != nil }

func (h *host) startObserver() {
	c := h.c
	h.up, h.index = true, replica.ObserverID
	c.tracef("%s starts at %+v", h.name, h.followed.Epoch())
	core, err := replica.New(h.options())
	if err != nil {
		h.stopped(err)
		return
	}
	h.core, h.born, h.advanced = core, c.now, true
	if h.own.client == nil {
		h.own.client = c.startClient(ownClientKey, h)
	}
	h.resumeOwn()
	h.wake(c.now)
	h.later(0, h.followClient)
}

// followClient offers the observer the next update that its client has verified.
func (h *host) followClient() {
	u := h.own.client.followed.After(h.followed.Epoch())
	if u == nil {
		return
	}
	h.withReplica(func(engine *replica.Replica) {
		// Like a member, it refuses an order for a view that it has reached, and must then wait for the next.
		if err := engine.Offer(u); err != nil {
			h.c.tracef("%s refuses an update: %v", h.name, err)
		}
	})
}

// releaseAsObserver checks the blocks that an observer has run, and sends its messages.
func (h *host) releaseAsObserver(out *heldOutput) {
	c, cl := h.c, h.own.client
	for _, event := range out.events {
		c.traceEvent(h, event)
		c.countIf("observer: ran a block", event.Kind == replica.FinalCommit)
		c.countIf("observer: installed a snapshot", event.Kind == replica.SnapshotInstalled)
		committed := event.Kind == replica.FinalCommit || event.Kind == replica.HybridCommit
		if committed && !h.epoch.ledger.isCommitted(event.Chain, event.Block, true) {
			c.fail("unfounded commit", "%s runs %v of chain %d, which is not final", h.name, event.Block, event.Chain)
		}
	}
	for _, send := range out.Sends {
		for member := 0; member < h.epoch.Config.N() && cl.epoch.Config.Number == h.epoch.Config.Number; member++ {
			if send.To == member || send.To == replica.Everyone {
				cl.send(member, &wire.Tunnel{Envelope: send.Envelope})
			}
		}
	}
	if len(out.Answers)+len(out.Asks)+len(out.Nonces) > 0 {
		c.fail("addressing", "%s has output for clients or for a USIG", h.name)
	}
	c.countIf("observer: followed an update", out.Next != nil)
}

// tunnel gives an observer what a member has sent its client for it.
func (h *host) tunnel(from *host, message wire.ToClient) {
	switch m := message.(type) {
	case *wire.Tunnel:
		h.accept(input{from: from.index, envelope: m.Envelope})
	case *wire.Evidence:
		h.accept(input{from: from.index, envelope: wire.Envelope{Config: from.epoch.Config.Number, Message: m}})
	}
}

// checkTunnel checks a correct member's message to an observer, as release does those to its peers.
func (h *host) checkTunnel(to wire.Route, e wire.Envelope) {
	for _, client := range h.epoch.Config.Clients {
		if client.Key == to.Client && !client.Observer {
			h.c.fail("authenticity", "%s sends %s to %s, which may not observe", h.name, describe(e), client.Name)
		}
	}
	h.epoch.ledger.learn(e)
	h.checkSent(e)
	if len(h.models()) > 0 {
		h.epoch.model(e.Chain).sent(h.index, e.Message)
	}
}
