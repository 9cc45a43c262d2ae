package cluster

import (
	"slices"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/sgx"
)

// Limits on a configuration. Together they keep the largest view-change
// message within wire.MaxMessage.
const (
	MaxReplicas = 128
	MaxChains   = 128
	MaxWindow   = 128
	MaxClients  = 4096
	MaxAdmins   = 128
	// MaxObservers bounds the clients that may observe. Each counts twice towards MaxClients.
	MaxObservers = 256
	MaxID        = 1<<16 - 1
	// MaxHeight keeps arithmetic on heights and slots far from overflow.
	MaxHeight = 1 << 54
)

// Defaults for the numeric settings.
const (
	DefaultWindow          = 32
	DefaultCheckpointBytes = 16 << 20
	DefaultSessions        = 8192
)

// Protocol says which commit rules apply.
type Protocol string

// The protocols.
const (
	DuoBFT Protocol = "duobft"
	MinBFT Protocol = "minbft" // the BFT rule is off, and a hybrid commit is final
)

// Votes says where votes go.
type Votes string

// The vote modes.
const (
	VotesAll    Votes = "all"
	VotesLinear Votes = "linear" // to the primary, which sends out certificates
)

// Primaries says how chains are shared out.
type Primaries string

// The ways to share out chains.
const (
	PrimariesOne Primaries = "one"
	PrimariesAll Primaries = "all"
)

// Settings are fixed when the cluster is made, except for Faults.
type Settings struct {
	Faults    int
	Protocol  Protocol
	Votes     Votes
	Chains    int
	Primaries Primaries
	// Window is how far a block may be above the certified block that justifies it.
	Window int
	// CheckpointBytes is how much log lies between two checkpoints.
	CheckpointBytes uint64
	// Sessions is how many sessions are remembered for each client key.
	Sessions uint64
}

// Replica is a member. The protocol knows it by its index in Config.Replicas.
type Replica struct {
	// ID is what operators know it by. Unlike its index, it stays when others leave.
	ID       int
	Address  string
	Identity crypt.PublicKey
	USIG     crypt.PublicKey
	// Admitted is the Unix time of its last readmission, or zero.
	Admitted uint64
}

// Client is a named key: one that may submit commands, or an administrator's.
type Client struct {
	Name string
	Key  crypt.PublicKey
	// Observer lets a client copy the whole state and follow the log.
	Observer bool
}

// Attestation requires every USIG to be an enclave that the policy accepts.
type Attestation struct {
	sgx.Policy
	// Interval is the least time, in seconds, between two readmissions of one replica.
	Interval uint64
}

// Genesis is the state that a configuration starts from. That of a new cluster is zero.
type Genesis struct {
	// Height is where every chain starts.
	Height uint64
	// Bytes and Root are the size and the digest of the state.
	Bytes uint64
	Root  crypt.Digest
}

// Config is one configuration. It is not changed once in use.
type Config struct {
	// ID names the cluster for life, and is part of everything signed.
	ID crypt.Digest
	// Number counts changes of members and keys.
	Number uint64
	Settings
	// Rules is zero in a cluster that records none. Read it through InForce.
	Rules Rules
	// Replicas are in rising order of id.
	Replicas []Replica
	Clients  []Client
	// A change needs the signatures of Threshold of the Admins. With none, nothing can change.
	Admins      []Client
	Threshold   int
	Attestation *Attestation
	Genesis     Genesis
	// These are set by a readmission. Basis is the fingerprint of the last configuration
	// that the administrators made, and Lead is the primary of view 0.
	Basis crypt.Digest
	Lead  int

	// Leavers were in the last configuration, and may hold this one's genesis.
	Leavers    []Replica
	Recoveries Recoveries
	lineage    crypt.Digest
}

// N is the number of replicas.
func (c *Config) N() int { return len(c.Replicas) }

// Quorum is N−f: any two quorums share a correct replica.
func (c *Config) Quorum() int { return c.N() - c.Faults }

// Witnesses is f+1: any set of that many replicas includes a correct one.
func (c *Config) Witnesses() int { return c.Faults + 1 }

// Primary is the replica that proposes on a chain in a view.
func (c *Config) Primary(chain int, view uint64) int {
	primary := (int(view%uint64(c.N())) + c.Lead) % c.N()
	if c.Primaries == PrimariesAll {
		return (primary + chain) % c.N()
	}
	return primary
}

// ClientNames indexes the clients by key.
func (c *Config) ClientNames() map[crypt.PublicKey]string {
	names := make(map[crypt.PublicKey]string, len(c.Clients))
	for _, client := range c.Clients {
		names[client.Key] = client.Name
	}
	return names
}

// ClientName is the name of a client's key, or empty.
func (c *Config) ClientName(key crypt.PublicKey) string {
	if i := slices.IndexFunc(c.Clients, func(client Client) bool { return client.Key == key }); i >= 0 {
		return c.Clients[i].Name
	}
	return ""
}

// Observers names the clients that may observe.
func (c *Config) Observers() (names []string) {
	for _, client := range c.Clients {
		if client.Observer {
			names = append(names, client.Name)
		}
	}
	return names
}

// IndexOf is the place in Replicas of the replica with an identity key, or -1.
func (c *Config) IndexOf(identity crypt.PublicKey) int {
	return slices.IndexFunc(c.Replicas, func(r Replica) bool { return r.Identity == identity })
}

// GenesisSlot is the slot that the configuration starts after.
func (c *Config) GenesisSlot() uint64 { return c.Genesis.Height * uint64(c.Chains) }
