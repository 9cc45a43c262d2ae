package wire

import (
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
)

// These messages serve reads that skip the log, events and observers. They are sent only in a
// configuration that HasQueries, all of whose members speak version 2.

// Probe asks a member for its Position.
type Probe struct {
	// Nonce is drawn after the read has begun, and nobody else can foresee it.
	Nonce crypt.Digest
	// Signed asks for the USIG's signature, and Urgent says that the reader waits for finality.
	Signed, Urgent bool
}

// Place is how far a member has gone on one chain.
type Place struct {
	// Tip is the higher of its lock and its last vote.
	Tip Ref
	// Busy is Tip or an ancestor of it. No block above Busy, up to Tip, has commands.
	Busy Ref
}

// Position answers a Probe. The link says whose it is.
type Position struct {
	Nonce  crypt.Digest
	Chains []Place
	// Attested and Signature are the rest of the USIG's status for the nonce, or are left out.
	Attested  []usig.Position
	Signature crypt.Signature
}

// Status is the statement of the sender's USIG that the position carries.
func (p *Position) Status() usig.Status {
	return usig.Status{Nonce: p.Nonce, Last: p.Attested, Signature: p.Signature}
}

// Query asks a member to run queries, in order, on one state that is committed at Level.
type Query struct {
	Route Route
	Probe Probe
	Level Level
	// Slot names the state. If it is zero, the member takes the first that covers its own position.
	Slot   uint64
	Bodies [][]byte
}

// QueryReply answers a Query.
type QueryReply struct {
	// Nonce says which of a connection's routes it is for.
	Nonce uint64
	// Position has only its nonce if the Query named a slot.
	Position Position
	// Slot and Tips describe the state, and Results answer as many of the first queries as one reply
	// allows. All three are left out if the member has no such state.
	Slot    uint64
	Tips    []Ref
	Results []Result
}

// QueryCommand is the body of the system command that runs a query through the log.
func QueryCommand(cluster crypt.Digest, query []byte) []byte {
	return append(crypt.NewText("query", cluster), query...)
}

// Event is something that a command has emitted.
type Event struct {
	Topic string
	Data  []byte
}

// Subscribe asks for one Events message, as soon as the event at From is final. It replaces the
// route's earlier one with that ID, and lapses unless it is repeated.
type Subscribe struct {
	Route    Route
	ID, From uint64
}

// Events answers a Subscribe with the events from From on. If the first of those is no longer
// kept, it has none, and Oldest is the first that is.
type Events struct {
	// Nonce says which of a connection's routes it is for.
	Nonce    uint64
	ID, From uint64
	Events   []Event
	Oldest   uint64
}

// Mute says that the client has a node of its own, and needs answers only to a request that it
// repeats. With Off, it needs them all again.
type Mute struct {
	Route Route
	Off   bool
}

// Tunnel carries a message between an observer and a member, over the observer's connection as a client.
type Tunnel struct{ Envelope Envelope }

func (*Probe) peerMessage()    {}
func (*Position) peerMessage() {}
func (*Query) toReplica()      {}
func (*Subscribe) toReplica()  {}
func (*Mute) toReplica()       {}
func (*Tunnel) toReplica()     {}
func (*QueryReply) toClient()  {}
func (*Events) toClient()      {}
func (*Tunnel) toClient()      {}
