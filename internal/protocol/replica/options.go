package replica

import (
	"cmp"
	"log/slog"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/consensus"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Defaults for Options.
const (
	DefaultViewTimeout  = time.Second
	DefaultPoolCommands = 8192
	DefaultBlockBytes   = 1 << 20
	DefaultChunkBytes   = 1 << 20
)

// ObserverID makes a replica an observer, which needs no Identity and no USIG. It follows the final
// blocks without voting. Its host carries its messages in a wire.Tunnel, over a client's connections.
const ObserverID = consensus.Passive

// Options are what a replica is made from. A number that is left at zero gets its default.
type Options struct {
	Config *cluster.Config
	// ID is the replica's index in Config, or ObserverID.
	ID int
	// Secret must be drawn at random for each Replica. The nonces of its reads are made from it.
	Secret   crypt.Digest
	Identity crypt.Signer
	Verifier crypt.Verifier
	Store    storage.Store
	App      state.App
	// Application describes App. New refuses a configuration whose rules it cannot run.
	Application state.Application
	// USIGKey runs the USIG in this process, with its state in Store. If it is
	// nil, the host takes each Output.Asks to a USIG in another process.
	USIGKey crypt.Signer
	// USIGLost says that no USIG has the key that Config lists. The replica then signs with
	// its identity key alone. It can neither be a primary nor send a report in a view change.
	USIGLost bool
	Log      *slog.Logger
	// Observer, if set, is told of each Event as it happens. It must not call the replica.
	Observer func(Event)

	// ViewTimeout is how long a command may wait for finality before the primary is blamed.
	ViewTimeout time.Duration
	// PoolCommands bounds the commands that wait for a block.
	PoolCommands int
	// BlockCommands and BlockBytes say when a block is full.
	BlockCommands, BlockBytes int
	// ChunkBytes is the least size of a snapshot chunk. It must be the same on all replicas.
	ChunkBytes int
}

func (o Options) withDefaults() Options {
	o.ViewTimeout = cmp.Or(o.ViewTimeout, DefaultViewTimeout)
	o.PoolCommands = cmp.Or(o.PoolCommands, DefaultPoolCommands)
	o.BlockCommands = min(cmp.Or(o.BlockCommands, wire.MaxPayloadCommands), wire.MaxPayloadCommands)
	o.BlockBytes = min(cmp.Or(o.BlockBytes, DefaultBlockBytes), wire.MaxPayload)
	o.ChunkBytes = min(cmp.Or(o.ChunkBytes, DefaultChunkBytes), state.MaxChunk)
	o.Log = cmp.Or(o.Log, slog.New(slog.DiscardHandler))
	return o
}
