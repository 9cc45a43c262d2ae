// Package cluster describes one configuration of a cluster: its members, its
// clients and the settings that all of them must share.
package cluster

import "github.com/duobft/duobft/internal/crypt"

// Limits on a configuration. Together they keep the largest view-change
// message within wire.MaxMessage.
const (
	MaxReplicas = 128
	MaxChains   = 128
	MaxWindow   = 128
	MaxClients  = 4096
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

// Settings are fixed when the cluster is made.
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

// Replica is a member. Its id is its index in Config.Replicas.
type Replica struct {
	Address  string
	Identity crypt.PublicKey
	USIG     crypt.PublicKey
}

// Client is a key that may submit commands.
type Client struct {
	Name string
	Key  crypt.PublicKey
}

// Config is one configuration. It is not changed once in use.
type Config struct {
	// ID names the cluster for life, and is part of everything signed.
	ID crypt.Digest
	// Number counts changes of members and keys.
	Number uint64
	Settings
	Replicas []Replica
	Clients  []Client
}

// N is the number of replicas.
func (c *Config) N() int { return len(c.Replicas) }

// Quorum is N−f: any two quorums share a correct replica.
func (c *Config) Quorum() int { return c.N() - c.Faults }

// Witnesses is f+1: that many replicas include a correct one.
func (c *Config) Witnesses() int { return c.Faults + 1 }

// Primary is the replica that proposes on a chain in a view.
func (c *Config) Primary(chain int, view uint64) int {
	primary := int(view % uint64(c.N()))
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
