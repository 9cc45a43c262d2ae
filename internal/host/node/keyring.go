package node

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/usig/remote"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
)

// keyring knows the keys that a replica can use: those in its directory, and those of the USIG
// daemons that the directory lists. It reads the directory again and again, so a new key needs no
// restart.
type keyring struct {
	ctx     context.Context
	cluster crypt.Digest
	log     *slog.Logger
	// changed is signalled when a daemon has answered or gone.
	changed chan struct{}
	running sync.WaitGroup

	mu        sync.Mutex
	dir       *clusterdir.Replica // its History and Config are not used
	read      time.Time
	lastError string
	public    []crypt.PublicKey // of dir's keys
	daemons   []*usigLink
}

func newKeyring(ctx context.Context, dir *clusterdir.Replica, log *slog.Logger) *keyring {
	k := &keyring{ctx: ctx, cluster: dir.Config.ID, log: log, changed: make(chan struct{}, 1)}
	k.adopt(dir)
	k.read = time.Now()
	return k
}

// wait returns once the keyring's context has ended and its links have closed.
func (k *keyring) wait() {
	k.mu.Lock() // no daemon is added after this
	defer k.mu.Unlock()
	k.running.Wait()
}

// refresh reads the directory, unless it was read within maxAge. If reading fails, the keys stay as
// they were.
func (k *keyring) refresh(maxAge time.Duration) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if time.Since(k.read) < maxAge || k.ctx.Err() != nil {
		return
	}
	k.read = time.Now()
	dir, err := clusterdir.ReadReplica(k.dir.Dir)
	if err == nil {
		dir.ID, k.lastError = k.dir.ID, "" // the id cannot change, because the store records it
		k.adopt(dir)
	} else if err.Error() != k.lastError {
		k.lastError = err.Error()
		k.log.Warn("cannot read the replica's directory again; going on with the keys last read", "error", err)
	}
}

func (k *keyring) adopt(dir *clusterdir.Replica) {
	k.dir, k.public = dir, nil
	for _, seed := range slices.Concat(dir.Identities, dir.USIGs) {
		k.public = append(k.public, crypt.NewSigner(seed).Public())
	}
	k.daemons = slices.DeleteFunc(k.daemons, func(d *usigLink) bool {
		dropped := d.options.LinkKey != dir.LinkKey || !slices.Contains(dir.USIGAddresses, d.options.Address)
		if dropped {
			d.stop()
		}
		return dropped
	})
	for _, address := range dir.USIGAddresses {
		if !slices.ContainsFunc(k.daemons, func(d *usigLink) bool { return d.options.Address == address }) {
			ctx, stop := context.WithCancel(k.ctx)
			d := newUSIGLink(remote.Options{Address: address, Cluster: k.cluster, ReplicaID: dir.ID, LinkKey: dir.LinkKey}, stop)
			k.daemons = append(k.daemons, d)
			k.running.Go(func() { d.run(ctx, k.log.With("usig", address), k.changed) })
		}
	}
}

// keys lists every public key that the replica holds or can reach.
func (k *keyring) keys() []crypt.PublicKey {
	k.mu.Lock()
	defer k.mu.Unlock()
	keys := slices.Clone(k.public)
	for _, d := range k.daemons {
		if s := d.state.Load(); s.conn != nil {
			keys = append(keys, s.hello.Key)
		}
	}
	return keys
}

// role is what a replica is in a configuration: a member, a leaver or neither, and with which keys.
// When it changes, the node needs a new core.
type role struct {
	identity crypt.Seed
	// index is the replica's index in Config.Peers, or -1.
	index int
	// observer is set, with an index of -1, for a node that is no replica at all.
	observer bool
	// The rest is for a member. If neither inProcess nor usigLost is set, it uses a daemon.
	inProcess bool
	usig      crypt.Seed
	usigLost  bool
}

func (k *keyring) roleIn(config *cluster.Config) (p role) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if p.identity, p.index = k.dir.Identity(config); p.index < 0 || p.index >= config.N() {
		return p
	}
	key := config.USIG(p.index)
	if i := slices.Index(k.public[len(k.dir.Identities):], key); i >= 0 {
		p.inProcess, p.usig = true, k.dir.USIGs[i]
		return p
	}
	// A daemon that is down is judged by its last answer. One that has never answered may have the key,
	// but once another has answered, it is waited for only until daemonGrace has passed.
	heard := slices.ContainsFunc(k.daemons, func(d *usigLink) bool { return d.state.Load().answered })
	p.usigLost = !slices.ContainsFunc(k.daemons, func(d *usigLink) bool {
		s := d.state.Load()
		return s.hello.Key == key || !s.answered && (!heard || time.Since(d.listed) < daemonGrace)
	})
	return p
}

// find returns the connection to a daemon that is up and whose Hello is wanted, or nil.
func (k *keyring) find(wanted func(remote.Hello) bool) *remote.Conn {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, d := range k.daemons {
		if s := d.state.Load(); s.conn != nil && !ended(s.conn.Done()) && wanted(s.hello) {
			return s.conn
		}
	}
	return nil
}

// collateral is the path of the file that goes with a quote, or empty.
func (k *keyring) collateral() string {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.dir.Collateral
}

func ended(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}
