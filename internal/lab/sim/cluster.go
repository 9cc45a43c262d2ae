package sim

import (
	"cmp"
	"fmt"
	"io"
	"runtime/debug"
	"time"

	labhost "github.com/duobft/duobft/internal/lab/host"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Trust says which USIG keys the adversary holds.
type Trust int

// The fault models.
const (
	Sound     Trust = iota // none
	OwnBroken              // those of the Byzantine replicas
	AllLeaked              // every one
)

func (t Trust) String() string { return [...]string{"sound", "own broken", "all leaked"}[t] }

// A simulated cluster starts with so many client keys and administrators, of whom so many must sign.
const clientKeys, adminKeys, adminThreshold = 4, 3, 2

// Options describe a simulated cluster. Whatever is left at zero gets the
// product's default.
type Options struct {
	Seed uint64
	// Replicas is N, and 4 by default.
	Replicas int
	// Settings.Faults is by default the most that N allows.
	Settings cluster.Settings
	// Rules are those in force at first. Every host starts with the newest program.
	Rules cluster.Rules

	// Core, if set, makes the replicas in place of the engine. Its messages skip
	// the codec, and agreement is judged by the blocks that run and the state
	// that they leave, as the ledger knows only the engine's certificates.
	Core func(replica.Options) (labhost.Core, error)

	ViewTimeout                                         time.Duration
	PoolCommands, BlockCommands, BlockBytes, ChunkBytes int

	// Byzantine replicas are left out of the checks, and their keys may be
	// used. They follow the protocol until a script interferes.
	Byzantine []int
	USIGs     Trust
	// OutsideUSIG lists the replicas whose USIG is a process of its own.
	OutsideUSIG []int
	// SyncDelay and USIGDelay are how long a disk and an outside USIG take.
	SyncDelay, USIGDelay time.Duration

	// Trace receives a line for everything that happens.
	Trace io.Writer

	// joiners is how many addresses are kept for replicas that may be added.
	joiners int
	// enclaves makes the cluster require attestation.
	enclaves bool
	// replacesByzantineUSIGs lets recovery orders replace Byzantine replicas' USIGs, which voids the hybrid promise.
	replacesByzantineUSIGs bool
	migrations             migrations
	// observers lets some client keys observe.
	observers bool
	// releasedUSIGs are the outside USIGs that give no status, like the daemon of the last release.
	releasedUSIGs set
}

func (o *Options) config() *cluster.Config {
	n, s := cmp.Or(o.Replicas, 4), o.Settings
	s.Protocol = cmp.Or(s.Protocol, cluster.DuoBFT)
	s.Votes = cmp.Or(s.Votes, cluster.VotesAll)
	s.Primaries = cmp.Or(s.Primaries, cluster.PrimariesOne)
	s.Chains = cmp.Or(s.Chains, 1)
	s.Window = cmp.Or(s.Window, cluster.DefaultWindow)
	s.CheckpointBytes = cmp.Or(s.CheckpointBytes, cluster.DefaultCheckpointBytes)
	s.Sessions = cmp.Or(s.Sessions, cluster.DefaultSessions)
	s.Faults = cmp.Or(s.Faults, s.Protocol.MostFaults(n))
	config := &cluster.Config{ID: crypt.Hash([]byte("simulated cluster")), Settings: s, Rules: o.Rules, Threshold: adminThreshold}
	for id := range n {
		config.Replicas = append(config.Replicas, describeReplica(id))
	}
	for i := range clientKeys {
		config.Clients = append(config.Clients, cluster.Client{Name: fmt.Sprint("key-", i), Key: clientKey(i).Public()})
	}
	for i := range adminKeys {
		config.Admins = append(config.Admins, cluster.Client{Name: fmt.Sprint("admin-", i), Key: adminKey(i).Public()})
	}
	o.allowObservers(config)
	if o.enclaves {
		config.Attestation = &cluster.Attestation{Policy: recordedQuotes().Policy, Interval: readmissionInterval}
	}
	return config
}

func describeReplica(id int) cluster.Replica {
	return cluster.Replica{ID: id, Address: fmt.Sprintf("replica-%d.invalid:1", id), Identity: identityKey(id).Public(), USIG: usigKey(id).Public()}
}

// Violation is a broken promise.
type Violation struct {
	// Check names the promise, and Detail says how it was broken.
	Check, Detail string
	At            time.Duration
}

func (v *Violation) Error() string { return fmt.Sprintf("%s, at %v: %s", v.Check, v.At, v.Detail) }

// Cluster is a simulated cluster with its network and clients.
type Cluster struct {
	// epoch is the latest that any party has reached.
	*epoch
	// Link decides the fate of each packet as it is sent, and may be changed at
	// any time. At first it delivers everything after a millisecond.
	Link func(Packet) (delay time.Duration, deliver bool)
	// OnEvent, if set, sees each event of a correct replica just before the
	// messages that come with it leave. It must not crash or restart a replica,
	// but can have After do so.
	OnEvent func(id int, event replica.Event)

	clock
	rng       random
	options   Options
	hosts     []*host       // every machine, twins included
	byID      map[int]*host // without the twins
	clients   []*Client
	observers []*host
	// byzantineIDs are the ids of the Byzantine replicas.
	byzantineIDs set
	usigs        map[crypt.PublicKey]*usigRecord

	epochs    []*epoch
	origin    *membership.History
	admins    *admins
	execution *executionChecker
	reads     *readChecker
	// attacks is nil unless the seed drives the Byzantine replicas.
	attacks *[attackCount]bool
	// onSend sees each message of a replica once, before Link does, and onSwitch each step from one core to the next.
	onSend   func(from *host, e wire.Envelope)
	onSwitch func(*host)
	// onUnfit sees each host whose program refuses to start.
	onUnfit func(*host)
	// onAcknowledge sees each promised answer.
	onAcknowledge func()
	exchanging    bool
	duplicates    float64
	// patientOdds is the chance that a command with an early answer does not wait for its final one.
	patientOdds float64
	// lastNoise is when something other than a periodic message was last sent or written.
	lastNoise time.Duration
	// lastWrite is when a correct host last wrote to its disk.
	lastWrite time.Duration
	// fillers counts the commands that Byzantine primaries have made up.
	fillers uint64
	// secrets counts those that have been drawn for readers.
	secrets uint64
	// durable holds how far each host's state is known to outlive a crash.
	durable map[*host]configSlot

	counts    map[string]int
	violation *Violation
}

// New starts a cluster at time zero.
func New(o Options) *Cluster {
	c := assemble(o)
	c.guarded(c.start)
	return c
}

func assemble(o Options) *Cluster {
	o.ViewTimeout = cmp.Or(o.ViewTimeout, replica.DefaultViewTimeout)
	c := &Cluster{
		Link:         func(Packet) (time.Duration, bool) { return time.Millisecond, true },
		rng:          newRandom(o.Seed, "cluster"),
		options:      o,
		byzantineIDs: setOf(o.Byzantine...),
		byID:         map[int]*host{},
		usigs:        map[crypt.PublicKey]*usigRecord{},
		origin:       membership.NewHistory(o.config()),
		counts:       map[string]int{},
		durable:      map[*host]configSlot{},
	}
	c.execution, c.admins = newExecutionChecker(c), newAdmins(c)
	c.reads = &readChecker{c: c, acknowledged: c.execution.final, given: map[string]wire.Level{}, levels: map[queryID]wire.Level{}}
	for id := range c.origin.First().N() {
		c.addHost(id)
	}
	c.epochOf(c.origin.First())
	for _, h := range c.hosts {
		h.epoch = c.epoch
	}
	return c
}

func (c *Cluster) addHost(id int) *host {
	h := newHost(c, id)
	c.hosts, c.byID[id] = append(c.hosts, h), h
	return h
}

// firstClient is the lowest address that is not a replica's.
func (c *Cluster) firstClient() int { return c.origin.First().N() + c.options.joiners }

// hasAddresses reports whether there is room for one more client, and still for those that the run may need.
func (c *Cluster) hasAddresses() bool { return c.firstClient()+len(c.clients) < cluster.MaxReplicas/2 }

// newSecret is unknown to the adversary only because its code never calls this.
func (c *Cluster) newSecret() crypt.Digest {
	c.secrets++
	return crypt.Hash(crypt.Text("secret").Uint(c.secrets))
}

func (c *Cluster) start() {
	for _, h := range c.hosts {
		h.start()
	}
}

// RunUntil steps until done reports true. It returns a *Violation if a promise
// is broken, or if limit passes first.
func (c *Cluster) RunUntil(limit time.Duration, done func() bool) error {
	if !c.advance(limit, done) {
		c.fail("progress", "still waiting after %v\n%s", limit, c.summary())
	}
	return c.err()
}

// RunFor lets time pass. It returns a *Violation if a promise is broken.
func (c *Cluster) RunFor(d time.Duration) error {
	c.advance(d, func() bool { return false })
	return c.err()
}

// Check makes the checks that need the whole run, and ends it.
func (c *Cluster) Check() error {
	if c.violation == nil {
		c.execution.checkLinearizable()
	}
	return c.err()
}

// maxSteps, for a whole run, turns a message storm or an endless loop into a failure. A seed takes some thousands.
const maxSteps = 1_000_000

func (c *Cluster) advance(limit time.Duration, done func() bool) (reached bool) {
	end := c.now + limit
	c.guarded(func() {
		for c.violation == nil {
			if reached = done(); reached || !c.step(end) {
				return
			}
			if c.steps > maxSteps {
				c.fail("progress", "no end after %d steps\n%s", maxSteps, c.summary())
			}
		}
	})
	return reached
}

func (c *Cluster) guarded(do func()) {
	defer func() {
		if cause := recover(); cause != nil {
			c.fail("panic", "%v\n%s", cause, debug.Stack())
		}
	}()
	do()
}

func (c *Cluster) fail(check, format string, args ...any) {
	if c.violation == nil {
		c.violation = &Violation{check, fmt.Sprintf(format, args...), c.now}
		c.tracef("VIOLATION of %s", check)
	}
}

func (c *Cluster) err() error {
	if c.violation == nil {
		return nil
	}
	return c.violation
}

// Count says how often correct replicas have reported an event.
func (c *Cluster) Count(kind replica.EventKind) int { return c.counts[string(kind)] }

// Info is a replica's account of itself, or zero while it is down.
func (c *Cluster) Info(id int) wire.Info {
	if core := c.byID[id].core; core != nil {
		return core.Info()
	}
	return wire.Info{}
}

// Crash stops a replica, which loses all that it has not synced.
func (c *Cluster) Crash(id int) { c.byID[id].crash(0) }

// Restart starts a crashed replica from its disk.
func (c *Cluster) Restart(id int) { c.guarded(c.byID[id].start) }
