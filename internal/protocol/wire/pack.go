package wire

import (
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire/pb"
)

// The pack functions turn values into generated messages that point into them.
// Whatever is all zeros is left out.

func packList[V, M any](values []V, pack func(*V) M) []M {
	list := make([]M, len(values))
	for i := range values {
		list[i] = pack(&values[i])
	}
	return list
}

func packDigest(d *crypt.Digest) []byte {
	if *d == (crypt.Digest{}) {
		return nil
	}
	return d[:]
}

func packSignature(s *crypt.Signature) []byte {
	if *s == (crypt.Signature{}) {
		return nil
	}
	return s[:]
}

func packRef(r *Ref) *pb.Ref {
	if *r == (Ref{}) {
		return nil
	}
	return &pb.Ref{View: r.View, Height: r.Height, Digest: packDigest(&r.Digest)}
}

func packHeader(h *Header) *pb.Header {
	if h == nil {
		return nil
	}
	return &pb.Header{
		View: h.View, Height: h.Height, Parent: h.Parent[:], Opening: h.Opening,
		Payload: packDigest(&h.Payload), Size: h.Size, Justify: packDigest(&h.Justify), JustifyHeight: h.JustifyHeight,
	}
}

func packShares(shares []Share) []*pb.Share {
	block, list := make([]pb.Share, len(shares)), make([]*pb.Share, len(shares))
	for i := range shares {
		list[i] = &block[i]
		list[i].Replica, list[i].Signature = uint32(shares[i].Replica), shares[i].Signature[:]
	}
	return list
}

func packCertificate(c *Certificate) *pb.Certificate {
	if c.Kind == 0 && c.Ref == (Ref{}) && len(c.Shares) == 0 {
		return nil
	}
	return &pb.Certificate{Kind: pb.Kind(c.Kind), Block: packRef(&c.Ref), Shares: packShares(c.Shares)}
}

func packProof(p *Proof) *pb.Proof {
	return &pb.Proof{Certificate: packCertificate(&p.Certificate), Child: packHeader(p.Child)}
}

func packPosition(p usig.Position) *pb.Position {
	if p == (usig.Position{}) {
		return nil
	}
	return &pb.Position{Config: p.Config, View: p.View, Height: p.Height}
}

func packStatement(s *usig.Statement) *pb.Statement {
	return &pb.Statement{
		Lane: uint32(s.Lane), Seal: s.Seal, Floor: packPosition(s.Floor), Position: packPosition(s.Position),
		Digest: packDigest(&s.Digest), Signature: packSignature(&s.Signature),
	}
}

func packEvidence(e *Evidence) *pb.Evidence {
	return &pb.Evidence{Replica: uint32(e.Replica), A: packStatement(&e.A), B: packStatement(&e.B)}
}

func packChainState(s *ChainState) *pb.ChainState {
	return &pb.ChainState{
		View: s.View, Lock: packCertificate(&s.Lock), LastVote: packRef(&s.LastVote),
		Root: packCertificate(&s.Root), Opening: packRef(&s.Opening), Final: packProof(&s.Final),
	}
}

func packBlock(p *Proposal) *pb.Proposal {
	return &pb.Proposal{
		Header: packHeader(&p.Header), Justify: packCertificate(&p.Justify),
		Signature: packSignature(&p.Signature), Attestation: packSignature(&p.Attestation),
	}
}

func packReport(r *Report) *pb.Report {
	return &pb.Report{
		Replica: uint32(r.Replica), View: r.View, Lock: packCertificate(&r.Lock), Seal: packStatement(&r.Seal),
		Root: packCertificate(&r.Root), Signature: packSignature(&r.Signature),
		Trail: packList(r.Trail, func(l *Link) *pb.Link {
			return &pb.Link{Header: packHeader(&l.Header), Attestation: packSignature(&l.Attestation)}
		}),
	}
}

func packStatus(s *Status) *pb.Status {
	return &pb.Status{
		Executed: s.Executed, Pruned: s.Pruned, Stable: s.Stable, NeedsSnapshot: s.NeedsSnapshot, Transfer: s.Transfer,
		Accused: packList(s.Accused, func(id *int) uint32 { return uint32(*id) }),
		Chains: packList(s.Chains, func(p *Progress) *pb.Progress {
			return &pb.Progress{
				View: p.View, Requested: p.Requested, LockView: p.LockView, LockHeight: p.LockHeight, FinalHeight: p.FinalHeight,
			}
		}),
	}
}

func packCheckpoint(s *SignedCheckpoint) *pb.SignedCheckpoint {
	c := &s.Checkpoint
	return &pb.SignedCheckpoint{
		Slot: c.Slot, Tips: packList(c.Tips, packRef), Weight: c.Weight, Bytes: c.Bytes,
		Root: packDigest(&c.Root), Shares: packShares(s.Shares),
	}
}

func packFetchChunk(m *FetchChunk) *pb.FetchChunk { return &pb.FetchChunk{Slot: m.Slot, From: m.From} }

func packChunk(m *Chunk) *pb.Chunk {
	return &pb.Chunk{Slot: m.Slot, From: m.From, Entries: m.Entries, Last: m.Last, Missing: m.Missing}
}

func packEnvelope(e Envelope) *pb.Envelope {
	out := &pb.Envelope{Config: e.Config, Chain: uint32(e.Chain)}
	switch m := e.Message.(type) {
	case *Proposal:
		proposal := packBlock(m)
		if m.Payload != nil {
			proposal.Payload = m.Payload.bytes
		}
		out.Message = &pb.Envelope_Proposal{Proposal: proposal}
	case *Vote:
		out.Message = &pb.Envelope_Vote{Vote: &pb.Vote{
			Kind: pb.Kind(m.Kind), Block: packRef(&m.Ref),
			Signature: packSignature(&m.Signature), Attestation: packSignature(&m.Attestation),
		}}
	case *Certificate:
		out.Message = &pb.Envelope_Certificate{Certificate: packCertificate(m)}
	case *Proof:
		out.Message = &pb.Envelope_Proof{Proof: packProof(m)}
	case *Report:
		out.Message = &pb.Envelope_Report{Report: packReport(m)}
	case *NewView:
		out.Message = &pb.Envelope_NewView{NewView: &pb.NewView{
			Reports: packList(m.Reports, func(r **Report) *pb.Report { return packReport(*r) }),
			Opening: packHeader(&m.Opening), Signature: packSignature(&m.Signature), Attestation: packSignature(&m.Attestation),
		}}
	case *Fetch:
		out.Message = &pb.Envelope_Fetch{Fetch: &pb.Fetch{
			Height: m.Height, Digest: packDigest(&m.Digest), Ancestors: uint32(m.Ancestors),
		}}
	case *Headers:
		out.Message = &pb.Envelope_Headers{Headers: &pb.Headers{Headers: packList(m.Headers, packHeader)}}
	case *Status:
		out.Message = &pb.Envelope_Status{Status: packStatus(m)}
	case *Forward:
		out.Message = &pb.Envelope_Forward{Forward: m.Request.bytes}
	case *Evidence:
		out.Message = &pb.Envelope_Evidence{Evidence: packEvidence(m)}
	case *SignedCheckpoint:
		out.Message = &pb.Envelope_Checkpoint{Checkpoint: packCheckpoint(m)}
	case *Endorsement:
		out.Message = &pb.Envelope_Endorsement{Endorsement: &pb.Endorsement{Digest: packDigest(&m.Digest), Signature: packSignature(&m.Signature)}}
	case *FetchChunk:
		out.Message = &pb.Envelope_FetchChunk{FetchChunk: packFetchChunk(m)}
	case *Chunk:
		out.Message = &pb.Envelope_Chunk{Chunk: packChunk(m)}
	case *StateDigest:
		out.Message = &pb.Envelope_StateDigest{StateDigest: &pb.StateDigest{Slot: m.Slot, Digest: packDigest(&m.Digest), Reply: m.Reply}}
	case *Probe:
		out.Message = &pb.Envelope_Probe{Probe: packProbe(m)}
	case *Position:
		out.Message = &pb.Envelope_ProbeReply{ProbeReply: packProbeReply(m)}
	}
	return out
}

func packToReplica(message ToReplica) *pb.ToReplica {
	out := new(pb.ToReplica)
	switch m := message.(type) {
	case *Request:
		out.Message = &pb.ToReplica_Request{Request: m.bytes}
	case *Guest:
		out.Message = &pb.ToReplica_Guest{Guest: &pb.Guest{
			Client: packDigest((*crypt.Digest)(&m.Client)), Nonce: m.Nonce, Signature: packSignature(&m.Signature), Leave: m.Leave,
		}}
	case *Evidence:
		out.Message = &pb.ToReplica_Evidence{Evidence: packEvidence(m)}
	case *Backup:
		out.Message = &pb.ToReplica_Backup{Backup: &pb.Backup{Admin: packDigest((*crypt.Digest)(&m.Admin)), Signature: packSignature(&m.Signature)}}
	case *FetchChunk:
		out.Message = &pb.ToReplica_FetchChunk{FetchChunk: packFetchChunk(m)}
	case *Query:
		out.Message = &pb.ToReplica_Query{Query: packQuery(m)}
	case *Subscribe:
		out.Message = &pb.ToReplica_Subscribe{Subscribe: &pb.Subscribe{Route: packRoute(&m.Route), Id: m.ID, From: m.From}}
	case *Mute:
		out.Message = &pb.ToReplica_Mute{Mute: &pb.Mute{Route: packRoute(&m.Route), Off: m.Off}}
	case *Tunnel:
		out.Message = &pb.ToReplica_Tunnel{Tunnel: packEnvelope(m.Envelope)}
	}
	return out
}

func packResults(list []Result) []*pb.Result {
	block, results := make([]pb.Result, len(list)), make([]*pb.Result, len(list))
	for i, result := range list {
		results[i] = &block[i]
		results[i].Sequence, results[i].Outcome, results[i].Value = result.Sequence, pb.Outcome(result.Outcome), result.Value
		if v := result.Voucher; v != nil {
			results[i].Voucher = &pb.Voucher{Command: v.Command[:], Slot: v.Slot, Signature: packSignature(&v.Signature)}
		}
	}
	return results
}

func packReply(r *Reply) *pb.Reply {
	return &pb.Reply{
		Level: pb.Level(r.Level), Birth: r.Session.Birth, Nonce: r.Session.Nonce, Results: packResults(r.Results),
		Block: packRef(&r.Block), Attestation: packSignature(&r.Attestation), Alarm: r.Alarm,
	}
}

func packToClient(message ToClient) *pb.ToClient {
	out := new(pb.ToClient)
	switch m := message.(type) {
	case *Reply:
		out.Message = &pb.ToClient_Reply{Reply: packReply(m)}
	case *Notice:
		out.Message = &pb.ToClient_Notice{Notice: &pb.Notice{Opened: m.Opened, Views: m.Views, Nonce: m.Nonce}}
	case *Busy:
		out.Message = &pb.ToClient_Busy{Busy: &pb.Busy{First: m.First, Nonce: m.Nonce}}
	case *Evidence:
		out.Message = &pb.ToClient_Evidence{Evidence: packEvidence(m)}
	case *Hold:
		hold := &pb.Hold{State: pb.HoldState(m.State)}
		if m.Checkpoint != nil {
			hold.Checkpoint = packCheckpoint(m.Checkpoint)
		}
		out.Message = &pb.ToClient_Hold{Hold: hold}
	case *Chunk:
		out.Message = &pb.ToClient_Chunk{Chunk: packChunk(m)}
	case *QueryReply:
		out.Message = &pb.ToClient_QueryReply{QueryReply: packQueryReply(m)}
	case *Events:
		out.Message = &pb.ToClient_Events{Events: packEvents(m)}
	case *Tunnel:
		out.Message = &pb.ToClient_Tunnel{Tunnel: packEnvelope(m.Envelope)}
	}
	return out
}

func packInfo(info *Info) *pb.Info {
	return &pb.Info{
		Replica: uint32(info.Replica), HybridHeight: info.HybridHeight, FinalHeight: info.FinalHeight,
		StateDigest: packDigest(&info.StateDigest), CheckpointHeight: info.CheckpointHeight,
		Repairing: info.Repairing, Transferring: info.Transferring, UsigLost: info.USIGLost, UsigDown: info.USIGDown,
		Details:  packDetails(info.Details),
		Evidence: packList(info.Evidence, func(e **Evidence) *pb.Evidence { return packEvidence(*e) }),
		Chains: packList(info.Chains, func(c *ChainInfo) *pb.ChainInfo {
			return &pb.ChainInfo{View: c.View, Started: c.Started, Primary: uint32(c.Primary)}
		}),
	}
}

func packDetails(d *Details) *pb.Details {
	if d == nil {
		return nil
	}
	return &pb.Details{
		Build: []byte(d.Build), ViewTimeout: uint64(d.ViewTimeout), Differing: uint32(d.Differing), Divergences: d.Divergences,
		Program:  &pb.Rules{Engine: uint32(d.Program.Engine), App: []byte(d.Program.App), Version: uint32(d.Program.Version)},
		Migrated: uint32(d.Migrated), MigrationError: []byte(d.MigrationError),
	}
}
