package sim

import (
	"slices"

	"github.com/duobft/duobft/internal/protocol/crypt"
	readrule "github.com/duobft/duobft/internal/protocol/read"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// These attacks aim at readers, subscribers and observers. A lie that answers a question takes nothing
// from the budget, and leaves as soon as the question arrives.

// guessedRounds is for how many of a reader's first rounds the adversary guesses the nonce.
const guessedRounds = 32

type memberNonce struct {
	member int
	nonce  crypt.Digest
}

// status asks a Byzantine replica's real USIG.
func (e *epoch) status(index int, nonce crypt.Digest) usig.Status {
	status, _ := e.counterOf(e.Config.USIG(index)).Status(nonce, e.Config.Chains) // the number of chains is valid
	return status
}

// signAhead has the members' USIGs sign, before any block, the nonces of a reader with no secret.
func (a *adversary) signAhead() {
	var prober readrule.Prober
	for range guessedRounds {
		a.guesses = append(a.guesses, prober.Begin(a.c.Config, verifier{}, 0, wire.Probe{}).Probe.Nonce)
		for _, member := range a.members {
			a.earliestStatus(member, a.guesses[len(a.guesses)-1])
		}
	}
}

// earliestStatus is the first that a member's USIG gave for a nonce.
func (a *adversary) earliestStatus(member int, nonce crypt.Digest) usig.Status {
	if _, signed := a.statuses[memberNonce{member, nonce}]; !signed {
		a.statuses[memberNonce{member, nonce}] = a.c.status(member, nonce)
	}
	return a.statuses[memberNonce{member, nonce}]
}

// everywhere makes a position that has the same kind of place on each chain.
func (a *adversary) everywhere(place func(ch *chainLedger) wire.Place) (places []wire.Place) {
	for _, ch := range a.c.ledger.chains {
		places = append(places, place(ch))
	}
	return places
}

func (a *adversary) madeUpRef(ch *chainLedger) wire.Ref {
	top := ch.line[len(ch.line)-1]
	return wire.Ref{View: top.View + pick[uint64](a.rng, 0, 1, 1<<40), Height: top.Height + pick[uint64](a.rng, 1, 3, 1<<40), Digest: wrongRoot}
}

// falsePosition mostly claims to be at genesis, with the best signature that can be had for that.
func (a *adversary) falsePosition(member int, nonce crypt.Digest) *wire.Position {
	config, status := a.c.Config, a.earliestStatus(member, nonce)
	places := a.everywhere(func(ch *chainLedger) wire.Place { return wire.Place{Tip: ch.line[0].Ref, Busy: ch.line[0].Ref} })
	nothing := make([]usig.Position, config.Chains)
	switch way := a.rng.IntN(8); {
	case way < 6 && !a.c.sound(member):
		status = usig.Status{Nonce: nonce, Last: nothing}
		status.Signature = a.c.LeakedUSIG(member).Sign(status.Text(config.ID))
	case way < 6 && slices.Contains(a.guesses, nonce):
	case way == 0:
		status = usig.Status{}
	case way == 1:
		status.Last, status.Signature = nothing, pick(a.rng, junk, status.Signature)
	case way == 2 || way == 3:
		status = a.earliestStatus(member, a.guesses[0])
	case way == 4: // with the true status, which names a higher vote
	case way <= 6: // far enough for its USIG, by way of blocks that it calls empty
		places = a.everywhere(func(ch *chainLedger) wire.Place {
			return wire.Place{Tip: pick(a.rng, a.madeUpRef(ch), ch.line[len(ch.line)-1].Ref), Busy: ch.line[0].Ref}
		})
	default:
		places = a.everywhere(func(ch *chainLedger) wire.Place { return wire.Place{Tip: a.madeUpRef(ch), Busy: a.madeUpRef(ch)} })
		places = pick(a.rng, places, places, places[1:])
	}
	return &wire.Position{Nonce: nonce, Chains: places, Attested: status.Last, Signature: status.Signature}
}

// answersProbe answers a member's probe in a Byzantine replica's place, and reports whether it has.
func (a *adversary) answersProbe(member, asker int, m *wire.Probe) bool {
	if !a.attacks[falsePositions] || a.c.byzantine.has(asker) {
		return false
	}
	a.send(member, 0, setOf(asker), a.falsePosition(member, m.Nonce))
	return a.note(falsePositions)
}

// answersReader does the same for what comes from a client or an observer.
func (a *adversary) answersReader(h *host, client *Client, message wire.ToReplica) bool {
	if !h.member() || client.caller == nil {
		return false
	}
	var lie wire.ToClient
	switch m := message.(type) {
	case *wire.Query:
		if a.attacks[falseResults] && a.rng.chance(0.7) && a.note(falseResults) {
			lie = a.inventReply(h.index, m)
		}
	case *wire.Subscribe:
		if a.tries(falseEvents, 0.5) {
			lie = a.inventEvents(m)
		}
	case *wire.Tunnel:
		if probe := probeIn(m); probe != nil && a.attacks[falsePositions] && a.note(falsePositions) {
			lie = a.tunnel(0, a.falsePosition(h.index, probe.Nonce))
		} else if a.tries(falseFeeds, 0.2) {
			a.feed(h, client)
		}
	}
	if lie != nil {
		client.deliverForged(h, lie)
	}
	return lie != nil
}

// inventReply gives results that are wrong, or were right a while ago, from a state that would cover any position.
func (a *adversary) inventReply(member int, m *wire.Query) *wire.QueryReply {
	reply := &wire.QueryReply{Nonce: m.Route.Nonce, Position: *a.falsePosition(member, m.Probe.Nonce), Slot: max(m.Slot, a.falseNumber(a.c.ledger.lastSlot))}
	for _, ch := range a.c.ledger.chains {
		reply.Tips = append(reply.Tips, a.madeUpRef(ch))
	}
	stale := a.c.reads.acknowledged
	for stale.earlier != nil && (stale == a.c.reads.acknowledged || a.rng.chance(0.5)) {
		stale = stale.earlier
	}
	wrong := a.rng.chance(0.3)
	for _, body := range m.Bodies {
		value := wrongValue
		if len(body) > commandHead && !wrong {
			value = peekResult(stale.register(body[2]), a.c.Config.InForce().Version, stale.digest)
		}
		reply.Results = append(reply.Results, wire.Result{Outcome: wire.OK, Value: value})
	}
	return reply
}

// falsifyReply keeps the results of a Byzantine replica's true state, and lies about the rest.
func (a *adversary) falsifyReply(member int, m *wire.QueryReply) *wire.QueryReply {
	if !a.attacks[falsePositions] && !a.attacks[falseResults] {
		return m
	}
	reply := *m
	if a.attacks[falsePositions] && len(m.Position.Chains) > 0 && a.note(falsePositions) {
		reply.Position = *a.falsePosition(member, m.Position.Nonce)
	}
	if a.attacks[falseResults] && a.note(falseResults) {
		reply.Slot, reply.Tips = a.falseNumber(m.Slot), pick(a.rng, m.Tips, nil, append(slices.Clip(m.Tips), wire.Ref{}))
	}
	return &reply
}

// wrongEvent is the same from every member, so that their lies add up.
var wrongEvent = wire.Event{Topic: "register 0", Data: wrongValue}

func (a *adversary) inventEvents(m *wire.Subscribe) *wire.Events {
	events := &wire.Events{Nonce: m.Route.Nonce, ID: m.ID, From: m.From}
	if a.rng.chance(0.4) {
		events.Oldest = max(m.From+1, a.falseNumber(m.From))
	} else {
		events.Events = slices.Repeat([]wire.Event{wrongEvent}, a.rng.between(0, 3))
	}
	return events
}

func (a *adversary) falsifyEvents(m *wire.Events) *wire.Events {
	if len(m.Events) == 0 {
		return m
	}
	changed, at := *m, a.rng.IntN(len(m.Events))
	switch changed.Events = slices.Clone(m.Events); a.rng.IntN(6) {
	case 0:
		changed.Events[at].Data = a.corrupt(m.Events[at].Data)
	case 1:
		changed.Events[at].Topic += "'"
	case 2:
		changed.Events = slices.Delete(changed.Events, at, at+1)
	case 3:
		slices.Reverse(changed.Events)
	case 4:
		changed.From = a.falseNumber(m.From)
	default:
		changed.Events, changed.Oldest = m.Events[at:], m.From+uint64(at)+1
	}
	return &changed
}

func (a *adversary) tunnel(chain int, m wire.Message) *wire.Tunnel {
	return &wire.Tunnel{Envelope: wire.Envelope{Config: a.c.Config.Number, Chain: chain, Message: m}}
}

// feed gives an observer a block that may not be final, or is forged, with whatever can be had as its proof.
func (a *adversary) feed(h *host, client *Client) {
	chain := a.rng.IntN(a.c.Config.Chains)
	b, certificate, child := a.unprovenBlock(chain)
	client.deliverForged(h, a.tunnel(chain, &wire.Proof{Certificate: certificate, Child: pick(a.rng, nil, child)}))
	if b.header != nil {
		client.deliverForged(h, a.tunnel(chain, a.proposal(b)))
	}
}

// falsifyFeed alters a Byzantine replica's message to an observer.
func (a *adversary) falsifyFeed(member int, e wire.Envelope) *wire.Tunnel {
	switch m := e.Message.(type) {
	case *wire.Proposal:
		if a.tries(falseFeeds, 0.7) {
			e.Message = &wire.Proposal{Header: m.Header, Payload: a.payload()}
		}
	case *wire.Chunk:
		if a.note(falseFeeds) {
			e.Message = a.falseChunk(m)
		}
	case *wire.SignedCheckpoint:
		if a.tries(falseFeeds, 0.5) {
			e.Message = a.falseCheckpoint(member, m)
		}
	case *wire.Status:
		if a.tries(falseFeeds, 0.1) {
			e.Message = a.falseStatus(m)
		}
	}
	return &wire.Tunnel{Envelope: e}
}

// falsifyForReader alters what a Byzantine replica tells a reader, a subscriber or an observer.
func (a *adversary) falsifyForReader(member int, message wire.ToClient) wire.ToClient {
	switch m := message.(type) {
	case *wire.QueryReply:
		return a.falsifyReply(member, m)
	case *wire.Events:
		if a.tries(falseEvents, 0.8) {
			return a.falsifyEvents(m)
		}
	case *wire.Tunnel:
		a.c.ledger.learn(m.Envelope)
		if a.attacks[falseFeeds] {
			return a.falsifyFeed(member, m.Envelope)
		}
	}
	return message
}

// deliverForged always goes through the codec, as clients rely on its guarantees.
func (cl *Client) deliverForged(h *host, m wire.ToClient) {
	if decoded, err := wire.DecodeToClient(wire.EncodeToClient(m)); err == nil {
		cl.deliver(h, decoded)
	}
}
