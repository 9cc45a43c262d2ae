package wire

import (
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
)

// Envelope is what one replica sends another. The link says who sent it.
type Envelope struct {
	Config uint64
	// Chain is zero for a message that is not about one chain.
	Chain   int
	Message Message
}

// Message is one of the pointer types in this file, a *Probe or a *Position.
type Message interface{ peerMessage() }

// Proposal is a block with whatever the sender has of its primary's vote for
// it. The primary sends it first; anyone may send it in answer to a Fetch.
type Proposal struct {
	Header Header
	// Payload is nil if it is empty or left out.
	Payload *Payload
	// Signature and Attestation are the primary's, or zero. An opening has neither.
	Signature, Attestation crypt.Signature
	// Justify is the QC that the header names. Its Kind is zero if it is left out.
	Justify Certificate
}

// Vote is the sender's signature on a block. Only a KindVote has an Attestation,
// unless the sender has lost its USIG. A KindHybrid is never sent as a Vote.
type Vote struct {
	Kind Kind
	Ref
	Signature, Attestation crypt.Signature
}

// Link is a header with its primary's attestation.
type Link struct {
	Header      Header
	Attestation crypt.Signature
}

// Report is what a replica brings to a new view.
type Report struct {
	Replica int
	View    uint64
	Lock    Certificate
	// Seal is unsigned if a recovery order has replaced the USIG that could have signed it.
	Seal usig.Statement
	// Trail leads from just above Root up to the sealed vote, lowest first. Both
	// are left out unless that vote ranks above Lock.
	Root      Certificate
	Trail     []Link
	Signature crypt.Signature
}

// NewView is a primary's opening, with the reports that its base follows from.
type NewView struct {
	Reports                []*Report
	Opening                Header
	Signature, Attestation crypt.Signature
}

// Fetch asks for a block, which comes as a Proposal; or, if Ancestors is
// positive, for that many headers from the block downward.
type Fetch struct {
	Height    uint64
	Digest    crypt.Digest
	Ancestors int
}

// Headers answers a Fetch. Each header is followed by its parent.
type Headers struct{ Headers []Header }

// Progress says how far the sender is on one chain.
type Progress struct {
	View uint64
	// Requested is the view that the sender asks to change to, or zero.
	Requested            uint64
	LockView, LockHeight uint64
	FinalHeight          uint64
}

// Status is the heartbeat, and carries requests for a view change.
type Status struct {
	Chains []Progress
	// Executed is the last final slot in the sender's state.
	Executed uint64
	// Pruned is the last slot that the sender's log no longer holds.
	Pruned uint64
	// Stable is the slot of the sender's latest certified checkpoint.
	Stable uint64
	// NeedsSnapshot says that the log cannot bring the sender up to date, and
	// Transfer is the slot of the snapshot that it is fetching, or zero.
	NeedsSnapshot bool
	Transfer      uint64
	// Accused lists the replicas against whose USIG the sender holds evidence.
	Accused []int
}

// Forward passes a client's request to the primary. The sender asks for a view change if it does not
// become final in time.
type Forward struct{ Request *Request }

// Evidence is two statements that no sound USIG could both have made.
type Evidence struct {
	Replica int
	A, B    usig.Statement
}

// Checkpoint describes final state after a slot. Slots number the blocks of
// all chains in the order in which they run, from 1.
type Checkpoint struct {
	Slot uint64
	// Tips is the last block that has run, for each chain.
	Tips []Ref
	// Weight measures the log so far, and decides where checkpoints fall.
	Weight uint64
	// Bytes is the size of all keys and values, and Root their digest.
	Bytes uint64
	Root  crypt.Digest
}

// Text is what a signature on the checkpoint covers.
func (c *Checkpoint) Text(cluster crypt.Digest, config uint64) []byte {
	t := crypt.NewText("checkpoint", cluster).Uint(config).Uint(c.Slot).Uint(c.Weight).Uint(c.Bytes).Digest(c.Root)
	for _, tip := range c.Tips {
		t = appendRef(t, tip)
	}
	return t
}

// GenesisCheckpoint describes the state that a configuration starts from.
func GenesisCheckpoint(config *cluster.Config) Checkpoint {
	c := Checkpoint{Slot: config.GenesisSlot(), Bytes: config.Genesis.Bytes, Root: config.Genesis.Root}
	for chain := range config.Chains {
		c.Tips = append(c.Tips, DomainOf(config, chain).Genesis())
	}
	return c
}

// Endorsement is the sender's share of a handover: its signature on the text with that digest.
type Endorsement struct {
	Digest    crypt.Digest
	Signature crypt.Signature
}

// SignedCheckpoint has the sender's share alone, or f+1 in rising order of replica.
type SignedCheckpoint struct {
	Checkpoint Checkpoint
	Shares     []Share
}

// FetchChunk asks for the state at a checkpoint, from key From onward.
type FetchChunk struct {
	Slot uint64
	From []byte
}

// Chunk answers a FetchChunk with the next entries, in the state package's encoding.
type Chunk struct {
	Slot    uint64
	From    []byte
	Entries []byte
	// Last says that no entries follow, and Missing that the sender has no such snapshot.
	Last, Missing bool
}

// StateDigest is the digest of the sender's Checkpoint at a slot. A receiver whose own
// digest at that slot differs sends it back as a Reply.
type StateDigest struct {
	Slot   uint64
	Digest crypt.Digest
	Reply  bool
}

func (*StateDigest) peerMessage()      {}
func (*Proposal) peerMessage()         {}
func (*Vote) peerMessage()             {}
func (*Certificate) peerMessage()      {}
func (*Proof) peerMessage()            {}
func (*Report) peerMessage()           {}
func (*NewView) peerMessage()          {}
func (*Fetch) peerMessage()            {}
func (*Headers) peerMessage()          {}
func (*Status) peerMessage()           {}
func (*Forward) peerMessage()          {}
func (*Evidence) peerMessage()         {}
func (*SignedCheckpoint) peerMessage() {}
func (*FetchChunk) peerMessage()       {}
func (*Chunk) peerMessage()            {}
func (*Endorsement) peerMessage()      {}

// ChainState is what a replica must remember about a chain to stay correct.
type ChainState struct {
	View uint64
	Lock Certificate
	// LastVote is the last ordinary block voted for, and Root the lock at that time.
	LastVote Ref
	Root     Certificate
	// Opening is the last opening signed.
	Opening Ref
	// Final is the proof of the highest block known to be final.
	Final Proof
}
