package sim

import (
	"bytes"
	"math"
	"slices"

	"github.com/duobft/duobft/internal/lab/tamper"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// wrongValue is the same from every member, so that their lies add up.
var wrongValue = bytes.Repeat([]byte{0xee}, 8+1+8)

// falsify alters what a Byzantine replica tells a client, or drops it.
func (a *adversary) falsify(h *host, m wire.ToClient) wire.ToClient {
	if a.attacks[silence] {
		return nil
	}
	if changed := a.falsifyForReader(h.index, m); changed != m {
		decoded, _ := wire.DecodeToClient(wire.EncodeToClient(changed)) // what does not decode is dropped
		return decoded
	}
	if !periodic(m) && a.tries(relaying, 0.1) {
		changed, _ := tamper.Random(a.rng.Rand, m).(wire.ToClient)
		if decoded, err := wire.DecodeToClient(wire.EncodeToClient(changed)); err == nil {
			return decoded
		}
	}
	if !a.attacks[falseAnswers] {
		return m
	}
	switch m := m.(type) {
	case *wire.Reply:
		reply := *m
		reply.Results, reply.Alarm = slices.Clone(m.Results), true
		if m.Level == wire.Voted && a.rng.chance(0.3) { // true for now, but promised too much
			reply.Level, reply.Block, reply.Attestation = pick(a.rng, wire.Hybrid, wire.Final), wire.Ref{}, crypt.Signature{}
			return &reply
		}
		for i, result := range reply.Results {
			if result.Voucher != nil && a.rng.chance(0.5) { // the true result, with a signature that would spoil the receipt
				reply.Results[i].Voucher = &wire.Voucher{Command: result.Voucher.Command, Slot: result.Voucher.Slot, Signature: junk}
				continue
			}
			reply.Results[i].Value = wrongValue
		}
		return &reply
	case *wire.Notice:
		notice := &wire.Notice{Opened: a.falseNumber(m.Opened), Views: slices.Clone(m.Views)}
		for i := range notice.Views {
			notice.Views[i] = a.falseNumber(notice.Views[i])
		}
		return notice
	}
	return m
}

// inventAnswer replies to a request that has not run.
func (a *adversary) inventAnswer(r *wire.Request) wire.ToClient {
	switch a.rng.IntN(6) {
	case 0, 1:
		return &wire.Busy{First: r.First}
	case 2:
		return a.c.falseEvidence(a.rng)
	}
	reply := &wire.Reply{Level: pick(a.rng, wire.Hybrid, wire.Final), Session: r.Session}
	outcome := pick(a.rng, wire.OK, wire.OK, wire.Expired, wire.Denied)
	for i := range r.Commands {
		reply.Results = append(reply.Results, wire.Result{Sequence: r.First + uint64(i), Outcome: outcome, Value: wrongValue})
	}
	return reply
}

// falseNumber is a number near the true one, or at an extreme.
func (a *adversary) falseNumber(n uint64) uint64 {
	return pick(a.rng, n, n+1, n-1, n+uint64(a.rng.IntN(50)), 0, 1<<40, math.MaxUint64)
}

func (a *adversary) falseStatus(m *wire.Status) *wire.Status {
	s := &wire.Status{
		Executed: a.falseNumber(m.Executed), Pruned: a.falseNumber(m.Pruned), Stable: a.falseNumber(m.Stable),
		NeedsSnapshot: a.rng.chance(0.3), Transfer: pick(a.rng, 0, m.Stable, a.falseNumber(m.Stable)),
		Accused: a.rng.half(a.c.Config.N() + 1).ids(),
	}
	for _, p := range m.Chains {
		s.Chains = append(s.Chains, wire.Progress{
			View: a.falseNumber(p.View), Requested: a.falseNumber(p.View + 1),
			LockView: a.falseNumber(p.LockView), LockHeight: a.falseNumber(p.LockHeight), FinalHeight: a.falseNumber(p.FinalHeight),
		})
	}
	if a.rng.chance(0.1) {
		s.Chains = pick(a.rng, nil, append(s.Chains, wire.Progress{}))
	}
	return s
}

func (a *adversary) falseChunk(m *wire.Chunk) *wire.Chunk {
	chunk := *m
	if len(m.Entries) > 0 && a.rng.chance(0.6) { // well formed, so that only the digest can tell
		chunk.Entries = slices.Clone(m.Entries)
		chunk.Entries[len(m.Entries)-1] ^= 1
		return &chunk
	}
	switch a.rng.IntN(6) {
	case 0:
		chunk.Last = !m.Last
	case 1:
		chunk.Entries = nil
	case 2:
		chunk.Entries, chunk.Missing = nil, true
	case 3:
		chunk.Slot = a.falseNumber(m.Slot)
	default:
		chunk.Entries = a.corrupt(m.Entries)
	}
	return &chunk
}

// falseCheckpoint has the members vouch for a state that never was.
func (a *adversary) falseCheckpoint(from int, m *wire.SignedCheckpoint) *wire.SignedCheckpoint {
	config, signed := a.c.Config, &wire.SignedCheckpoint{Checkpoint: m.Checkpoint}
	signed.Checkpoint.Root[0]++
	signed.Checkpoint.Slot = a.falseNumber(m.Checkpoint.Slot)
	signers := pick(a.rng, a.c.byzantine, setOf(from), below(config.Witnesses()))
	for _, id := range signers.ids() {
		signed.Shares = append(signed.Shares, wire.Share{Replica: id, Signature: a.sign(id, signed.Checkpoint.Text(config.ID, config.Number))})
	}
	for len(signed.Shares) < config.Witnesses() && a.rng.chance(0.5) {
		signed.Shares = append(signed.Shares, signed.Shares[0])
	}
	return signed
}

// falseEvidence accuses a replica with statements that conflict but are not
// signed, or are signed but do not conflict.
func (e *epoch) falseEvidence(rng random) *wire.Evidence {
	id := rng.IntN(e.Config.N())
	made := e.usigAt(id, membership.Now).statements
	if len(made) == 0 {
		made = []usig.Statement{{Position: usig.Position{Height: 1}, Signature: junk}}
	}
	accusation := &wire.Evidence{Replica: id, A: pick(rng, made...), B: pick(rng, made...)}
	if rng.chance(0.5) {
		accusation.B = accusation.A
		accusation.B.Digest[0]++
	}
	return accusation
}

func (a *adversary) corrupt(data []byte) []byte {
	data = slices.Clone(data)
	if len(data) > 0 {
		data[a.rng.IntN(len(data))] ^= 1 << a.rng.IntN(8)
	}
	return data
}

func (a *adversary) garble(from int, to set, e wire.Envelope) {
	a.c.injectBytes(from, to, a.corrupt(wire.EncodeEnvelope(e)))
}

// replay sends anybody's old message again, perhaps for another chain or configuration.
func (a *adversary) replay() {
	e := pick(a.rng, a.overheard...)
	switch a.rng.IntN(8) {
	case 0, 1:
		e.Chain = a.rng.IntN(a.c.Config.Chains + 1)
	case 2:
		e.Config++
	case 3, 4:
		a.garble(a.member(), a.audience(), e)
		return
	}
	a.c.inject(a.member(), a.audience(), e)
}

// flood sends one replica many well-signed messages, each of which it might be tempted to keep.
func (a *adversary) flood(chain int) {
	from, to := a.member(), a.rng.some(a.c.Config.N(), 1)
	top := recent(a.rng, a.c.ledger.chains[chain].certified)
	style, domain := a.rng.IntN(5), a.c.Domain(chain)
	for i := range uint64(a.rng.between(30, 100)) {
		ref := wire.Ref{View: top.View + pick(a.rng, 0, 0, i), Height: top.Height + pick(a.rng, 1, i, i, a.falseNumber(i)), Digest: crypt.Digest{byte(i), 1}}
		var m wire.Message
		switch style {
		case 0:
			kind := pick(a.rng, wire.KindVote, wire.KindLock, wire.KindOpening)
			vote := &wire.Vote{Kind: kind, Ref: ref, Signature: a.sign(from, domain.Text(kind, ref))}
			if kind == wire.KindVote {
				vote.Attestation = a.attest(from, domain.Attestation(ref, junk))
			}
			m = vote
		case 1:
			header := wire.Header{View: ref.View, Height: ref.Height, Parent: ref.Digest, Justify: top.Digest, JustifyHeight: top.Height}
			m = a.proposal(a.register(chain, &header, nil))
		case 2:
			m = &wire.Fetch{Height: top.Height, Digest: top.Digest, Ancestors: pick(a.rng, 0, wire.MaxHeaders)}
		case 3:
			report := &wire.Report{Replica: from, View: top.View + 1 + i, Lock: a.qc(top)}
			report.Seal = a.seal(from, &viewChange{chainView: chainView{chain, report.View}}, top)
			report.Signature = a.sign(from, domain.ReportText(report))
			m = report
		default:
			m = &wire.Forward{Request: a.c.unsignedRequest(a.rng, i)}
		}
		a.send(from, chain, to, m)
	}
}
