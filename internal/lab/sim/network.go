package sim

import (
	"bytes"
	"time"

	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// codecEvery is the odds against a message going through the codec. The rest
// are passed as pointers, which is most of why runs are fast.
const codecEvery = 48

// Packet is a message on its way. A replica's address is its id, and
// clients have higher ones.
type Packet struct {
	From, To int
	Chain    int
	// Message is a wire.Message, wire.ToReplica or wire.ToClient, or an update.
	Message any
}

// transmit puts a packet on its link, and reports whether it will arrive.
func (c *Cluster) transmit(p Packet, arrive func()) bool {
	delay, deliver := c.Link(p)
	if c.options.Trace != nil {
		c.tracePacket(p, delay, deliver)
	}
	if !deliver {
		return false
	}
	c.After(delay, arrive)
	if c.rng.chance(c.duplicates) {
		c.After(delay+c.rng.span(0, c.options.ViewTimeout), arrive)
	}
	return true
}

func (e *epoch) send(h *host, s replica.Send) {
	c := e.Cluster
	if !h.speaks(s.Message) {
		return
	}
	if !periodic(s.Message) {
		c.lastNoise = c.now
	}
	if h.correct && c.options.Core == nil && c.rng.IntN(codecEvery) == 0 {
		s.Envelope = roundTrip(c, s.Envelope, wire.EncodeEnvelope, wire.DecodeEnvelope)
	}
	if c.onSend != nil {
		c.onSend(h, s.Envelope)
	}
	to := e.members
	if s.To != replica.Everyone {
		if s.To < 0 || s.To >= len(e.peers) || s.To == h.index {
			c.fail("addressing", "%s sent %s to replica %d", h.name, describe(s.Message), s.To)
			return
		}
		to = setOf(s.To)
	}
	if h.audience != everybody {
		to = to.and(e.places(h.audience))
	}
	if e.adversary != nil {
		to = e.adversary.intercept(h, to, s.Envelope)
	}
	e.multicast(h.index, to, s.Envelope)
}

// periodic reports whether a message is one of those that an idle cluster goes on sending.
func periodic(message any) bool {
	switch m := message.(type) {
	case *wire.Status, *wire.Subscribe:
		return true
	case *wire.Tunnel:
		return periodic(m.Envelope.Message)
	case *wire.StateDigest:
		return !m.Reply
	}
	return false
}

func (e *epoch) multicast(from int, to set, m wire.Envelope) {
	for index, peer := range e.peers {
		if index != from && to.has(index) {
			e.transmit(Packet{e.peers[from].id, peer.id, m.Chain, m.Message}, func() { e.arrive(from, index, m) })
		}
	}
}

// arrive delivers only to cores of this epoch, as links belong to one epoch.
func (e *epoch) arrive(from, to int, m wire.Envelope) {
	if e.adversary != nil && e.byzantine.has(to) && !e.adversary.admits(to, from, m) {
		return
	}
	for h := e.peers[to]; h != nil; h = h.twin {
		if h.epoch == e && h.index == to && h.audience.has(e.peers[from].id) && h.speaks(m.Message) {
			h.noteProbe(m.Message)
			h.accept(input{from: from, envelope: m})
		}
	}
}

// Inject sends a message of a script's making from a Byzantine replica.
func (e *epoch) Inject(from, chain int, m wire.Message, to ...int) {
	e.inject(from, setOf(to...), wire.Envelope{Config: e.Config.Number, Chain: chain, Message: m})
}

// inject always goes through the codec, as replicas rely on its guarantees.
func (e *epoch) inject(from int, to set, m wire.Envelope) {
	e.injectBytes(from, to, wire.EncodeEnvelope(m))
}

func (e *epoch) injectBytes(from int, to set, data []byte) {
	if m, ok := e.forge(from, data); ok {
		e.multicast(from, to, m)
	}
}

// race delivers a Byzantine replica's message at once, ahead of all that is on the network.
func (e *epoch) race(from int, to set, original wire.Envelope) {
	m, ok := e.forge(from, wire.EncodeEnvelope(original))
	if !ok {
		return
	}
	to = to.and(e.members).and(e.byzantine.not())
	e.tracef("  it reaches %v at once", e.addresses(to))
	for _, index := range to.ids() {
		e.After(0, func() { e.arrive(from, index, m) })
	}
}

func (e *epoch) forge(from int, data []byte) (m wire.Envelope, wellFormed bool) {
	e.Identity(from) // links are authenticated
	m, err := wire.DecodeEnvelope(data)
	if err != nil {
		return m, false
	}
	e.tracef("%s forges %s", e.peers[from].name, lazy{m.Message})
	e.ledger.learn(m)
	return m, true
}

func (c *Cluster) answer(h *host, a replica.Answer) {
	if !periodic(a.Message) {
		c.lastNoise = c.now
	}
	switch {
	case h.correct:
		c.execution.answered(h, a)
		if c.rng.IntN(codecEvery) == 0 {
			a.Message = roundTrip(c, a.Message, wire.EncodeToClient, wire.DecodeToClient)
		}
	case h.epoch.adversary != nil:
		if a.Message = h.epoch.adversary.falsify(h, a.Message); a.Message == nil {
			return
		}
	}
	for _, client := range c.clients {
		if client.route == a.To {
			client.deliver(h, a.Message)
		}
	}
}

// roundTrip checks that a correct party's message fits and survives the codec.
func roundTrip[M any](c *Cluster, m M, encode func(M) []byte, decode func([]byte) (M, error)) M {
	data := encode(m)
	decoded, err := decode(data)
	switch {
	case len(data) > wire.MaxMessage:
		c.fail("message size", "%s has %d bytes", describe(m), len(data))
	case err != nil:
		c.fail("codec", "%s does not decode: %v", describe(m), err)
	case !bytes.Equal(encode(decoded), data):
		c.fail("codec", "%s changed in a round trip", describe(m))
	default:
		return decoded
	}
	return m
}

// traffic is a set of kinds of message, for faults that strike only some.
type traffic uint32

const (
	proposals traffic = 1 << iota
	votes
	openingVotes
	locks
	certificates
	proofs
	reports
	newViews
	fetches
	heartbeats
	forwards
	evidence
	checkpoints
	chunks
	requests
	answers
	endorsements
	digests
	updates
	positions
	queries
	subscriptions

	allTraffic = subscriptions<<1 - 1
	normalCase = proposals | votes | locks | certificates | proofs
)

// classify gives a message's kind, and its view or zero.
func classify(message any) (traffic, uint64) {
	switch m := message.(type) {
	case *wire.Status:
		return heartbeats, 0
	case *wire.Vote:
		switch m.Kind {
		case wire.KindLock:
			return locks, m.View
		case wire.KindOpening:
			return openingVotes, m.View
		}
		return votes, m.View
	case *wire.Proposal:
		return proposals, m.Header.View
	case *wire.Certificate:
		return certificates, m.View
	case *wire.Proof:
		return proofs, m.Certificate.View
	case *wire.Report:
		return reports, m.View
	case *wire.NewView:
		return newViews, m.Opening.View
	case *wire.Fetch, *wire.Headers:
		return fetches, 0
	case *wire.Forward:
		return forwards, 0
	case *wire.Evidence:
		return evidence, 0
	case *wire.SignedCheckpoint:
		return checkpoints, 0
	case *wire.FetchChunk, *wire.Chunk:
		return chunks, 0
	case *wire.Endorsement:
		return endorsements, 0
	case *wire.StateDigest:
		return digests, 0
	case update:
		return updates, 0
	case *wire.Request, *wire.Mute:
		return requests, 0
	case *wire.Probe, *wire.Position:
		return positions, 0
	case *wire.Query, *wire.QueryReply:
		return queries, 0
	case *wire.Subscribe, *wire.Events:
		return subscriptions, 0
	case *wire.Tunnel:
		return classify(m.Envelope.Message)
	}
	return answers, 0
}

// forever is later than any run ends.
const forever = 1000 * time.Hour
