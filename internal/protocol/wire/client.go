package wire

import (
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
)

// Route names a client process: its key, and the nonce of its sessions.
type Route struct {
	Client crypt.PublicKey
	Nonce  uint64
}

// ToReplica is what a client sends: a *Request, *Guest or *Evidence, a *Backup and its *FetchChunk, or
// a message of read.go.
type ToReplica interface{ toReplica() }

// Guest lets a second client process share the connection that the message comes over. With Leave, it ends
// the sharing.
type Guest struct {
	Route
	Signature crypt.Signature
	Leave     bool
}

// Text is what the guest's key signs: that host may carry its requests and answers.
func (g *Guest) Text(cluster crypt.Digest, host Route) []byte {
	return crypt.NewText("guest", cluster).Digest(g.Client).Uint(g.Nonce).Digest(host.Client).Uint(host.Nonce)
}

// ToClient is what a client receives: a *Reply, *Notice, *Busy or *Evidence, a backup's *Hold and *Chunk, or
// a message of read.go.
type ToClient interface{ toClient() }

// Level says what a reply rests on. Replies of different levels are never counted together.
type Level uint8

// The levels of reply.
const (
	Voted  Level = iota + 1 // the sender's own attested vote
	Hybrid                  // a hybrid certificate that the sender holds
	Final
)

// Outcome says what became of a command.
type Outcome uint8

// The outcomes.
const (
	OK        Outcome = iota + 1 // Value is the application's result
	Failed                       // Value is the application's error; its writes were undone
	Expired                      // not run now: its session or sequence number is forgotten
	Forgotten                    // it ran once, and its result is no longer kept
	Denied                       // not run: the key is not one of the cluster's clients
)

// Result is the answer to one command.
type Result struct {
	Sequence uint64
	Outcome  Outcome
	Value    []byte
	// Voucher is nil unless the command asked for a receipt.
	Voucher *Voucher
}

// Reply answers at most MaxRequestCommands commands of one session.
type Reply struct {
	Level   Level
	Session Session
	Results []Result
	// Block and Attestation are the sender's vote, in a Voted reply only.
	Block       Ref
	Attestation crypt.Signature
	// Alarm says that the sender knows of a broken USIG.
	Alarm bool
}

// Notice tells a client what it needs to sign and address requests. It is sent when the client connects,
// and on each change.
type Notice struct {
	// Opened is how many sessions the client's key has opened, in final state.
	Opened uint64
	// Views is the latest view known to have started, for each chain.
	Views []uint64
	// Nonce says which of a connection's routes it is for.
	Nonce uint64
}

// Busy says that the sender has no room for a request and has dropped it.
type Busy struct{ First, Nonce uint64 }

func (*Request) toReplica()  {}
func (*Guest) toReplica()    {}
func (*Evidence) toReplica() {}
func (*Reply) toClient()     {}
func (*Notice) toClient()    {}
func (*Busy) toClient()      {}
func (*Evidence) toClient()  {}

// ChainInfo is one chain's part of Info.
type ChainInfo struct {
	View    uint64
	Started bool // false while the view change is under way
	Primary int
}

// Info is a replica's own account of itself, for operators.
type Info struct {
	Replica int
	Chains  []ChainInfo
	// HybridHeight and FinalHeight count slots.
	HybridHeight, FinalHeight uint64
	// StateDigest is the digest of the state at FinalHeight.
	StateDigest crypt.Digest
	// CheckpointHeight is the slot of the latest certified checkpoint.
	CheckpointHeight uint64
	// Repairing says that the replica's state differed from the quorum's, and
	// Transferring that it is fetching a snapshot.
	Repairing, Transferring bool
	Evidence                []*Evidence
	// USIGLost says that its USIG does not have the key that the configuration lists,
	// and USIGDown that it has not answered for a view timeout.
	USIGLost, USIGDown bool
	// Details is nil on a link with wire version 1.
	Details *Details
}

// Details is what an Info says of the replica's program. Its texts may hold any bytes.
type Details struct {
	// Build names the build of DuoBFT. The host fills it in.
	Build string
	// Program is the newest rules that the replica can run.
	Program cluster.Rules
	// ViewTimeout is the replica's base timeout.
	ViewTimeout time.Duration
	// Migrated is the version of the application that all records have reached, or zero if the replica
	// lacks the state. MigrationError is why a migration has stopped, or empty.
	Migrated       int
	MigrationError string
	// Differing counts the members whose state has lately differed from this replica's.
	Differing int
	// Divergences counts the times that its state has differed from the quorum's since its process
	// started. The host fills it in.
	Divergences uint64
}
