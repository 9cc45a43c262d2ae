package sim

import (
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// These are a Byzantine client's attacks on what serves readers. Each flood reaches a member all at once,
// and the member's limits are checked before it can work any of that off.

var readerAttacks = []string{"flood of queries", "flood of subscriptions", "flood of tunnels", "another's route"}

// largestQuery is of no known kind, so it costs nothing to run.
var largestQuery = make([]byte, wire.MaxQuery)

func (r *byzantineClient) misbehaveAsReader() {
	name := pick(r.rng, readerAttacks...)
	r.c.countIf("rogue client: "+name, true)
	r.attackReaders(name, pick(r.rng, r.epoch.peers[:r.epoch.Config.N()]...), pick(r.rng, 5, 20, 150))
}

func (r *byzantineClient) attackReaders(name string, h *host, count int) {
	r.c.tracef("%s misbehaves: %s, %d times at %s", r.name, name, count, h.name)
	if r.streams[h] == 0 || !h.correct {
		return
	}
	h.withReplica(func(engine *replica.Replica) {
		route, large := r.route, r.rng.chance(0.5)
		for range count {
			switch r.next++; name {
			case "flood of queries":
				engine.Submit(route, r.query(route, large))
			case "flood of subscriptions":
				engine.Submit(route, &wire.Subscribe{Route: route, ID: r.next, From: pick[uint64](r.rng, 0, 1, 1<<40, 1<<40)})
			case "flood of tunnels":
				r.tunnelFlood(h, engine)
			default:
				victim := pick(r.rng, r.c.clients...).route
				engine.Submit(route, pick[wire.ToReplica](r.rng, &wire.Mute{Route: victim}, &wire.Subscribe{Route: victim, ID: 1, From: 1 << 40}))
			}
		}
		h.checkSizes()
	})
}

func (r *byzantineClient) probe() wire.Probe {
	return wire.Probe{Nonce: crypt.Hash(crypt.Text{}.Uint(r.next)), Signed: r.rng.chance(0.5), Urgent: r.rng.chance(0.5)}
}

func (r *byzantineClient) query(route wire.Route, large bool) *wire.Query {
	body := state.AppQuery(command{op: pick(r.rng, opPeek, opScribble), key: byte(r.next)}.encode())
	if large {
		body = largestQuery
	}
	return &wire.Query{Route: route, Probe: r.probe(), Level: pick(r.rng, wire.Hybrid, wire.Final), Slot: pick[uint64](r.rng, 0, 1, 1<<40), Bodies: [][]byte{body}}
}

// tunnelFlood opens one more connection for a while, and makes one demand over it as an observer.
func (r *byzantineClient) tunnelFlood(h *host, engine *replica.Replica) {
	rng, config := r.rng, h.epoch.Config
	route := wire.Route{Client: r.route.Client, Nonce: r.route.Nonce + r.next}
	chain := rng.IntN(config.Chains)
	b := recent(rng, h.epoch.ledger.chains[chain].line)
	m := pick[wire.Message](rng,
		new(r.probe()),
		&wire.Fetch{Height: b.Height, Digest: b.Digest, Ancestors: pick(rng, 0, wire.MaxHeaders)},
		&wire.FetchChunk{Slot: engine.Info().CheckpointHeight},
		&wire.Status{Chains: make([]wire.Progress, config.Chains), NeedsSnapshot: true, Transfer: engine.Info().CheckpointHeight},
		&wire.Status{Chains: []wire.Progress{{View: 9, Requested: 9}}, Executed: 1 << 40},
		&wire.Vote{Kind: wire.KindLock, Ref: b.Ref, Signature: junk},
	)
	engine.Attach(route)
	engine.Submit(route, &wire.Tunnel{Envelope: wire.Envelope{Config: config.Number, Chain: chain, Message: m}})
	h.later(r.c.options.ViewTimeout/4, func() { h.withReplica(func(engine *replica.Replica) { engine.Detach(route) }) })
}
