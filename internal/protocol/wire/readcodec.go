package wire

import (
	"cmp"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire/pb"
)

// This file packs and unpacks the messages of read.go.

func packRoute(r *Route) *pb.Route { return &pb.Route{Client: r.Client[:], Nonce: r.Nonce} }

func (u *unpacker) route(m *pb.Route) Route {
	return Route{crypt.PublicKey(u.digest(m.GetClient())), m.GetNonce()}
}

func packProbe(p *Probe) *pb.Probe {
	return &pb.Probe{Nonce: packDigest(&p.Nonce), Signed: p.Signed, Urgent: p.Urgent}
}

func (u *unpacker) probe(m *pb.Probe) Probe {
	return Probe{u.digest(m.GetNonce()), m.GetSigned(), m.GetUrgent()}
}

// packListed is packRef for a place where a zero Ref cannot be left out.
func packListed(r *Ref) *pb.Ref { return cmp.Or(packRef(r), new(pb.Ref)) }

func packProbeReply(p *Position) *pb.ProbeReply {
	return &pb.ProbeReply{
		Nonce: packDigest(&p.Nonce), Signature: packSignature(&p.Signature),
		Attested: packList(p.Attested, func(p *usig.Position) *pb.Position { return cmp.Or(packPosition(*p), new(pb.Position)) }),
		Chains: packList(p.Chains, func(p *Place) *pb.Place {
			if p.Busy == p.Tip {
				return &pb.Place{Tip: packRef(&p.Tip)}
			}
			return &pb.Place{Tip: packRef(&p.Tip), Busy: packListed(&p.Busy)}
		}),
	}
}

func (u *unpacker) probeReply(m *pb.ProbeReply) Position {
	return Position{
		Nonce: u.digest(m.GetNonce()), Signature: u.signature(m.GetSignature()), Attested: unpackList(m.GetAttested(), unpackPosition),
		Chains: unpackList(m.GetChains(), func(p *pb.Place) Place { return Place{u.ref(p.Tip), u.ref(cmp.Or(p.Busy, p.Tip))} }),
	}
}

func packQuery(q *Query) *pb.Query {
	return &pb.Query{Route: packRoute(&q.Route), Probe: packProbe(&q.Probe), Level: pb.Level(q.Level), Slot: q.Slot, Bodies: q.Bodies}
}

func (u *unpacker) query(m *pb.Query) *Query {
	return &Query{
		Route: u.route(m.Route), Probe: u.probe(m.Probe), Slot: m.Slot,
		Level: Level(u.within("level", uint32(m.Level), uint32(Hybrid), uint32(Final))),
		Bodies: unpackList(m.Bodies, func(body []byte) []byte {
			return opaque(body[:u.within("size of a query", uint32(len(body)), 0, MaxQuery)])
		}),
	}
}

func packQueryReply(r *QueryReply) *pb.QueryReply {
	return &pb.QueryReply{
		Nonce: r.Nonce, Position: packProbeReply(&r.Position), Slot: r.Slot, Tips: packList(r.Tips, packListed), Results: packResults(r.Results),
	}
}

func (u *unpacker) queryReply(m *pb.QueryReply) *QueryReply {
	return &QueryReply{m.Nonce, u.probeReply(m.Position), m.Slot, unpackList(m.Tips, u.ref), unpackList(m.Results, u.result)}
}

func packEvents(m *Events) *pb.Events {
	return &pb.Events{
		Nonce: m.Nonce, Id: m.ID, From: m.From, Oldest: m.Oldest,
		Events: packList(m.Events, func(e *Event) *pb.Event { return &pb.Event{Topic: []byte(e.Topic), Data: e.Data} }),
	}
}

func (u *unpacker) events(m *pb.Events) *Events {
	return &Events{
		Nonce: m.Nonce, ID: m.Id, From: m.From, Oldest: m.Oldest,
		Events: unpackList(m.Events, func(e *pb.Event) Event {
			return Event{u.text("a topic", e.Topic, MaxTopic), opaque(e.Data[:u.within("size of an event", uint32(len(e.Data)), 0, MaxEvent)])}
		}),
	}
}
