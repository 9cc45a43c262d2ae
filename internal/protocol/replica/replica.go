package replica

import (
	"fmt"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/replica/attest"
	"github.com/duobft/duobft/internal/protocol/replica/backup"
	"github.com/duobft/duobft/internal/protocol/replica/chains"
	"github.com/duobft/duobft/internal/protocol/replica/checkpoint"
	"github.com/duobft/duobft/internal/protocol/replica/clients"
	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/replica/evidence"
	"github.com/duobft/duobft/internal/protocol/replica/execution"
	"github.com/duobft/duobft/internal/protocol/replica/observers"
	"github.com/duobft/duobft/internal/protocol/replica/ordering"
	"github.com/duobft/duobft/internal/protocol/replica/peers"
	"github.com/duobft/duobft/internal/protocol/replica/pool"
	"github.com/duobft/duobft/internal/protocol/replica/reads"
	"github.com/duobft/duobft/internal/protocol/replica/reconfig"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Replica is one member or observer of a cluster, for one epoch. It is not safe for concurrent use.
type Replica struct {
	env         *env.Env
	peers       *peers.Table
	evidence    *evidence.Record
	readmission *reconfig.Readmission
	chains      *chains.Set
	attester    *attest.Attester
	clients     *clients.Table
	pool        *pool.Pool
	executor    *execution.Executor
	checkpoints *checkpoint.Tracker
	snapshots   *checkpoint.Server
	transfer    *checkpoint.Transfer
	backups     *backup.Server
	handover    *reconfig.Handover
	proposer    *ordering.Proposer
	timer       *ordering.Timer
	reader      *reads.Reader
	queries     *reads.Server
	observers   *observers.Server

	// hostNow is the host's clock at the last Tick, and ticked says that there has been one.
	hostNow       time.Duration
	ticked        bool
	nextHeartbeat time.Duration
	announced     announced

	application state.Application
	// These are what the log last said of a migration.
	migrating, loggedFailure bool
}

// New recovers a replica from its store. An empty store makes a new replica.
func New(o Options) (*Replica, error) {
	o = o.withDefaults()
	if err := o.Application.Rules().CanRun(o.Config.InForce()); err != nil {
		return nil, err
	}
	final, err := state.Open(o.Store, o.Config, o.App, o.Log)
	if err != nil {
		return nil, err
	}
	final.AllowChanges(func(chain int, view uint64, sender crypt.PublicKey, command []byte) (*cluster.Config, error) {
		return membership.Enact(o.Config, chain, view, sender, command, o.Verifier)
	})
	final.AllowMigrations(o.Application.Migrations)
	r := assemble(o, final)
	if err := r.load(); err != nil {
		return nil, fmt.Errorf("recovering from the store: %w", err)
	}
	if err := r.checkState(); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// assemble makes the parts, and gives each the others that it needs. It reads nothing from the store.
func assemble(o Options, final *state.State) *Replica {
	e := env.New(env.Setup{
		Config: o.Config, ID: o.ID, Identity: o.Identity, Verifier: o.Verifier, Store: o.Store, State: final,
		Log: o.Log, Observer: o.Observer, ViewTimeout: o.ViewTimeout, ChunkBytes: o.ChunkBytes, Secret: o.Secret,
	})
	r := &Replica{env: e, application: o.Application, announced: announced{chains: make([]wire.Progress, o.Config.Chains)}}
	r.peers = peers.New(e)
	r.evidence = evidence.New(e)
	r.readmission = reconfig.NewReadmission(e, r.evidence)
	r.chains = chains.New(e, r.peers, r.evidence, r.readmission.Timely)
	r.attester = attest.New(e, r.chains, o.USIGKey, o.USIGLost)
	r.clients = clients.New(e, r.evidence, r.chains.StartedViews)
	r.evidence.Notify(r.clients.Broadcast)
	r.pool = pool.New(e, o.PoolCommands, r.clients.ReplyBusy)
	r.executor = execution.New(e, r.chains, r.clients, r.evidence)
	r.checkpoints = checkpoint.NewTracker(e, r.peers, r.chains, r.abandonState)
	r.snapshots = checkpoint.NewServer(e, r.peers, r.checkpoints)
	r.transfer = checkpoint.NewTransfer(e, r.peers, r.chains, r.checkpoints)
	r.backups = backup.NewServer(e, r.clients)
	r.handover = reconfig.NewHandover(e, r.peers, r.chains, r.checkpoints.Diverged)
	filter := ordering.NewFilter(e, r.chains, r.readmission, r.checkpoints.Diverged)
	r.proposer = ordering.NewProposer(e, r.chains, r.pool, filter, ordering.BlockSize{Commands: o.BlockCommands, Bytes: o.BlockBytes})
	r.timer = ordering.NewTimer(e, r.chains, r.pool, filter)
	parts := reads.Parts{Peers: r.peers, Chains: r.chains, Attester: r.attester, Executor: r.executor, Diverged: r.checkpoints.Diverged}
	r.reader = reads.NewReader(e, parts)
	r.queries = reads.NewServer(e, parts, r.clients)
	r.observers = observers.NewServer(e, r.peers, r.chains, r.snapshots.Forget)
	return r
}

// abandonState drops what has come of a final state that is wrong, or is about to be replaced.
func (r *Replica) abandonState() {
	r.executor.RollBackAll()
	r.clients.DropPostponed()
	r.queries.DropViews()
}

// load recovers the parts from the store. The epoch comes first, because entering
// a new one deletes records that the other parts would read.
func (r *Replica) load() error {
	for _, step := range []func() error{
		func() error { return reconfig.EnterEpoch(r.env) },
		r.attester.Load,
		func() error { return r.chains.Load(r.attester.Lost()) },
		r.evidence.Load,
		r.checkpoints.Load,
		r.checkpoints.LoadGenesis,
		r.transfer.Load,
	} {
		if r.env.Fail(step()); r.env.Err() != nil {
			return r.env.Err()
		}
	}
	return nil
}

// Close releases the snapshots that the replica holds, so that the store can be closed.
func (r *Replica) Close() {
	r.checkpoints.Close()
	r.backups.Close()
	r.queries.DropViews()
}

// stopped reports whether the replica has failed or left its epoch. It must then take no further step.
func (r *Replica) stopped() bool { return r.env.Err() != nil || r.handover.Done() }
