package wire

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire/pb"
)

var errNoMessage = errors.New("message is empty")

// unpacker turns generated messages into values, and keeps the first fault that
// it finds. A message that was left out is nil, and reads as all zeros.
type unpacker struct{ err error }

func (u *unpacker) fail(err error) {
	if u.err == nil {
		u.err = err
	}
}

func unpackList[M, V any](list []M, unpack func(M) V) []V {
	if len(list) == 0 {
		return nil
	}
	values := make([]V, len(list))
	for i, m := range list {
		values[i] = unpack(m)
	}
	return values
}

func (u *unpacker) within(what string, n, lowest, highest uint32) int {
	if n < lowest || n > highest {
		u.fail(fmt.Errorf("%s is %d, outside %d to %d", what, n, lowest, highest))
		return 0
	}
	return int(n)
}

func (u *unpacker) replica(id uint32) int { return u.within("replica", id, 0, cluster.MaxReplicas-1) }

// exactly is called on its own for the required fields. They keep the elements
// of long lists from being much smaller on the wire than in memory.
func (u *unpacker) exactly(into, from []byte) {
	if len(from) != len(into) {
		u.fail(fmt.Errorf("a digest or signature has %d bytes, not %d", len(from), len(into)))
	}
	copy(into, from)
}

func (u *unpacker) digest(data []byte) (d crypt.Digest) {
	if len(data) > 0 {
		u.exactly(d[:], data)
	}
	return d
}

func (u *unpacker) signature(data []byte) (s crypt.Signature) {
	if len(data) > 0 {
		u.exactly(s[:], data)
	}
	return s
}

// opaque clips data, so that an append cannot reach the rest of the message.
func opaque(data []byte) []byte {
	if len(data) == 0 {
		return nil
	}
	return data[:len(data):len(data)]
}

func (u *unpacker) ref(m *pb.Ref) Ref {
	return Ref{m.GetView(), m.GetHeight(), u.digest(m.GetDigest())}
}

func (u *unpacker) header(m *pb.Header) Header {
	h := Header{
		View: m.GetView(), Height: m.GetHeight(), Opening: m.GetOpening(),
		Payload: u.digest(m.GetPayload()), Size: m.GetSize(),
		Justify: u.digest(m.GetJustify()), JustifyHeight: m.GetJustifyHeight(),
	}
	u.exactly(h.Parent[:], m.GetParent())
	return h
}

func (u *unpacker) share(m *pb.Share) Share {
	s := Share{Replica: u.replica(m.GetReplica())}
	u.exactly(s.Signature[:], m.GetSignature())
	return s
}

func (u *unpacker) kind(k pb.Kind, lowest, highest Kind) Kind {
	return Kind(u.within("kind", uint32(k), uint32(lowest), uint32(highest)))
}

func (u *unpacker) certificate(m *pb.Certificate) Certificate {
	return Certificate{u.kind(m.GetKind(), 0, KindHybrid), u.ref(m.GetBlock()), unpackList(m.GetShares(), u.share)}
}

func (u *unpacker) proof(m *pb.Proof) Proof {
	p := Proof{Certificate: u.certificate(m.GetCertificate())}
	if m.GetChild() != nil {
		p.Child = new(u.header(m.GetChild()))
	}
	return p
}

func unpackPosition(m *pb.Position) usig.Position {
	return usig.Position{Config: m.GetConfig(), View: m.GetView(), Height: m.GetHeight()}
}

func (u *unpacker) statement(m *pb.Statement) usig.Statement {
	return usig.Statement{
		Lane: usig.Lane(u.within("lane", m.GetLane(), 0, usig.MaxLanes-1)), Seal: m.GetSeal(),
		Floor: unpackPosition(m.GetFloor()), Position: unpackPosition(m.GetPosition()),
		Digest: u.digest(m.GetDigest()), Signature: u.signature(m.GetSignature()),
	}
}

func (u *unpacker) evidence(m *pb.Evidence) *Evidence {
	return &Evidence{u.replica(m.GetReplica()), u.statement(m.GetA()), u.statement(m.GetB())}
}

func (u *unpacker) chainState(m *pb.ChainState) *ChainState {
	return &ChainState{
		View: m.View, Lock: u.certificate(m.Lock), LastVote: u.ref(m.LastVote),
		Root: u.certificate(m.Root), Opening: u.ref(m.Opening), Final: u.proof(m.Final),
	}
}

func (u *unpacker) block(m *pb.Proposal) *Proposal {
	return &Proposal{
		Header: u.header(m.Header), Justify: u.certificate(m.Justify),
		Signature: u.signature(m.Signature), Attestation: u.signature(m.Attestation),
	}
}

func (u *unpacker) proposal(m *pb.Proposal) *Proposal {
	p := u.block(m)
	if len(m.Payload) > 0 && u.err == nil {
		p.Payload, u.err = ParsePayload(opaque(m.Payload))
	}
	return p
}

func (u *unpacker) request(data []byte) *Request {
	r, err := ParseRequest(data)
	u.fail(err)
	return r
}

func (u *unpacker) report(m *pb.Report) *Report {
	return &Report{
		Replica: u.replica(m.Replica), View: m.View, Lock: u.certificate(m.Lock), Seal: u.statement(m.Seal),
		Root: u.certificate(m.Root), Signature: u.signature(m.Signature),
		Trail: unpackList(m.Trail, func(l *pb.Link) Link { return Link{u.header(l.Header), u.signature(l.Attestation)} }),
	}
}

func (u *unpacker) status(m *pb.Status) *Status {
	return &Status{
		Executed: m.Executed, Pruned: m.Pruned, Stable: m.Stable, NeedsSnapshot: m.NeedsSnapshot, Transfer: m.Transfer,
		Accused: unpackList(m.Accused, u.replica),
		Chains: unpackList(m.Chains, func(p *pb.Progress) Progress {
			return Progress{p.View, p.Requested, p.LockView, p.LockHeight, p.FinalHeight}
		}),
	}
}

func (u *unpacker) checkpoint(m *pb.SignedCheckpoint) *SignedCheckpoint {
	return &SignedCheckpoint{
		Checkpoint: Checkpoint{Slot: m.Slot, Tips: unpackList(m.Tips, u.ref), Weight: m.Weight, Bytes: m.Bytes, Root: u.digest(m.Root)},
		Shares:     unpackList(m.Shares, u.share),
	}
}

func unpackFetchChunk(m *pb.FetchChunk) *FetchChunk { return &FetchChunk{m.Slot, opaque(m.From)} }

func unpackChunk(m *pb.Chunk) *Chunk {
	return &Chunk{m.Slot, opaque(m.From), opaque(m.Entries), m.Last, m.Missing}
}

func (u *unpacker) envelope(m *pb.Envelope) Envelope {
	return Envelope{m.Config, u.within("chain", m.Chain, 0, cluster.MaxChains-1), u.peerMessage(m)}
}

func (u *unpacker) peerMessage(envelope *pb.Envelope) Message {
	switch m := envelope.Message.(type) {
	case *pb.Envelope_Proposal:
		return u.proposal(m.Proposal)
	case *pb.Envelope_Vote:
		v := m.Vote
		return &Vote{u.kind(v.Kind, KindVote, KindLock), u.ref(v.Block), u.signature(v.Signature), u.signature(v.Attestation)}
	case *pb.Envelope_Certificate:
		u.kind(m.Certificate.Kind, KindVote, KindHybrid)
		return new(u.certificate(m.Certificate))
	case *pb.Envelope_Proof:
		return new(u.proof(m.Proof))
	case *pb.Envelope_Report:
		return u.report(m.Report)
	case *pb.Envelope_NewView:
		v := m.NewView
		return &NewView{unpackList(v.Reports, u.report), u.header(v.Opening), u.signature(v.Signature), u.signature(v.Attestation)}
	case *pb.Envelope_Fetch:
		return &Fetch{m.Fetch.Height, u.digest(m.Fetch.Digest), u.within("ancestors", m.Fetch.Ancestors, 0, MaxHeaders)}
	case *pb.Envelope_Headers:
		return &Headers{unpackList(m.Headers.Headers, u.header)}
	case *pb.Envelope_Status:
		return u.status(m.Status)
	case *pb.Envelope_Forward:
		return &Forward{u.request(m.Forward)}
	case *pb.Envelope_Evidence:
		return u.evidence(m.Evidence)
	case *pb.Envelope_Checkpoint:
		return u.checkpoint(m.Checkpoint)
	case *pb.Envelope_Endorsement:
		return &Endorsement{u.digest(m.Endorsement.Digest), u.signature(m.Endorsement.Signature)}
	case *pb.Envelope_FetchChunk:
		return unpackFetchChunk(m.FetchChunk)
	case *pb.Envelope_Chunk:
		return unpackChunk(m.Chunk)
	case *pb.Envelope_StateDigest:
		return &StateDigest{m.StateDigest.Slot, u.digest(m.StateDigest.Digest), m.StateDigest.Reply}
	case *pb.Envelope_Probe:
		return new(u.probe(m.Probe))
	case *pb.Envelope_ProbeReply:
		return new(u.probeReply(m.ProbeReply))
	}
	u.fail(errNoMessage)
	return nil
}

func (u *unpacker) toReplica(outer *pb.ToReplica) ToReplica {
	switch m := outer.Message.(type) {
	case *pb.ToReplica_Request:
		return u.request(m.Request)
	case *pb.ToReplica_Guest:
		g := m.Guest
		return &Guest{Route{crypt.PublicKey(u.digest(g.Client)), g.Nonce}, u.signature(g.Signature), g.Leave}
	case *pb.ToReplica_Backup:
		return &Backup{crypt.PublicKey(u.digest(m.Backup.Admin)), u.signature(m.Backup.Signature)}
	case *pb.ToReplica_FetchChunk:
		return unpackFetchChunk(m.FetchChunk)
	case *pb.ToReplica_Query:
		return u.query(m.Query)
	case *pb.ToReplica_Subscribe:
		return &Subscribe{u.route(m.Subscribe.Route), m.Subscribe.Id, m.Subscribe.From}
	case *pb.ToReplica_Mute:
		return &Mute{u.route(m.Mute.Route), m.Mute.Off}
	case *pb.ToReplica_Tunnel:
		return &Tunnel{u.envelope(m.Tunnel)}
	case *pb.ToReplica_Evidence:
		return u.evidence(m.Evidence)
	}
	u.fail(errNoMessage)
	return nil
}

func (u *unpacker) result(m *pb.Result) Result {
	u.within("size of a result", uint32(len(m.Value)), 0, MaxResult)
	r := Result{Sequence: m.Sequence, Outcome: Outcome(u.within("outcome", uint32(m.Outcome), uint32(OK), uint32(Denied))), Value: opaque(m.Value)}
	if v := m.Voucher; v != nil {
		r.Voucher = &Voucher{Slot: v.Slot, Signature: u.signature(v.Signature)}
		u.exactly(r.Voucher.Command[:], v.Command)
	}
	return r
}

func (u *unpacker) toClient(outer *pb.ToClient) ToClient {
	switch m := outer.Message.(type) {
	case *pb.ToClient_Reply:
		r := m.Reply
		return &Reply{
			Level:   Level(u.within("level", uint32(r.Level), uint32(Voted), uint32(Final))),
			Session: Session{r.Birth, r.Nonce}, Results: unpackList(r.Results, u.result),
			Block: u.ref(r.Block), Attestation: u.signature(r.Attestation), Alarm: r.Alarm,
		}
	case *pb.ToClient_Notice:
		return &Notice{m.Notice.Opened, m.Notice.Views, m.Notice.Nonce}
	case *pb.ToClient_Busy:
		return &Busy{m.Busy.First, m.Busy.Nonce}
	case *pb.ToClient_Hold:
		hold := &Hold{State: HoldState(u.within("state of a hold", uint32(m.Hold.State), uint32(HoldReady), uint32(HoldFull)))}
		if m.Hold.Checkpoint != nil {
			hold.Checkpoint = u.checkpoint(m.Hold.Checkpoint)
		}
		return hold
	case *pb.ToClient_Chunk:
		return unpackChunk(m.Chunk)
	case *pb.ToClient_QueryReply:
		return u.queryReply(m.QueryReply)
	case *pb.ToClient_Events:
		return u.events(m.Events)
	case *pb.ToClient_Tunnel:
		return &Tunnel{u.envelope(m.Tunnel)}
	case *pb.ToClient_Evidence:
		return u.evidence(m.Evidence)
	}
	u.fail(errNoMessage)
	return nil
}

func (u *unpacker) info(m *pb.Info) Info {
	return Info{
		Replica: u.replica(m.Replica), HybridHeight: m.HybridHeight, FinalHeight: m.FinalHeight,
		StateDigest: u.digest(m.StateDigest), CheckpointHeight: m.CheckpointHeight,
		Repairing: m.Repairing, Transferring: m.Transferring, Evidence: unpackList(m.Evidence, u.evidence),
		USIGLost: m.UsigLost, USIGDown: m.UsigDown, Details: u.details(m.Details),
		Chains: unpackList(m.Chains, func(c *pb.ChainInfo) ChainInfo { return ChainInfo{c.View, c.Started, u.replica(c.Primary)} }),
	}
}

func (u *unpacker) text(what string, data []byte, limit uint32) string {
	return string(data[:u.within("the length of "+what, uint32(len(data)), 0, limit)])
}

func (u *unpacker) details(m *pb.Details) *Details {
	if m == nil {
		return nil
	}
	program := cluster.Rules{Engine: int(m.Program.GetEngine()), App: string(m.Program.GetApp()), Version: int(m.Program.GetVersion())}
	u.fail(program.Validate())
	return &Details{
		Build: u.text("a build", m.Build, MaxBuild), Program: program, ViewTimeout: time.Duration(min(m.ViewTimeout, math.MaxInt64)),
		Migrated: u.within("migrated version", m.Migrated, 0, cluster.MaxAppVersion), MigrationError: u.text("an error", m.MigrationError, MaxError),
		Differing: u.replica(m.Differing), Divergences: m.Divergences,
	}
}
