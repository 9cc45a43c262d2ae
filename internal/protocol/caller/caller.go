package caller

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/read"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// MaxBytes bounds the commands that a Caller holds.
const MaxBytes = 16 << 20

// Never is what NextTick returns when no timer is running.
const Never = time.Duration(math.MaxInt64)

// Options configure a Caller.
type Options struct {
	Config   *cluster.Config
	Key      crypt.Signer
	Verifier crypt.Verifier
	// Nonce tells this Caller from others with the same key, and must be drawn
	// at random. It also seeds the jitter.
	Nonce uint64
	// Secret must be drawn at random too, and is never sent. The nonces of queries are made from it.
	Secret crypt.Digest
	// Own says that the client has a node of its own, whose word it takes.
	Own bool
}

// Send is a message for a replica. The host may drop it.
type Send struct {
	To      int
	Message wire.ToReplica
}

// Event is an accepted answer. A command has at most one early Event, and then
// exactly one that is Final, unless it is abandoned.
type Event struct {
	Sequence uint64
	Final    bool
	Result   wire.Result
	// Undone says that this final result contradicts the early one. A result
	// that the cluster no longer remembers contradicts nothing.
	Undone bool
	// Alarm says that some USIG is known to be broken.
	Alarm bool
	// Receipt is set if the command asked for one, and has a result.
	Receipt *Receipt
}

// Output is what the host must do. It is the host's to keep.
type Output struct {
	Sends  []Send
	Events []Event
	// Answers end queries, and Ready names the subscriptions for which Poll has something.
	Answers []Answer
	Ready   []uint64
	// Own is for the client's own node. The host may drop it.
	Own []wire.ToReplica
}

// peer is what is known of one replica.
type peer struct {
	connected bool
	// noticed says that a Notice has come over the present connection. opened and views are what the last
	// one claimed.
	noticed bool
	opened  uint64
	views   []uint64
	// lastVote saves checking one attestation again for each reply that has it.
	lastVote *vote
	// forger has sent a false signature, and gets no more of them checked.
	forger bool
	// evidence shows that this replica's USIG is broken.
	evidence *wire.Evidence
}

// command is one that is neither final nor abandoned.
type command struct {
	wire.Command
	// request is nil until the command is signed, and then holds its body.
	request *request
	// replies holds each replica's latest reply at each level.
	replies []commandReply
	// answer is the early result, once there is one.
	answer fingerprint
	// digest is that of the body, if a receipt is wanted.
	digest crypt.Digest
	// query is set if the command takes one through the log.
	query *query
}

// Caller follows the commands of one client process. It is not safe for
// concurrent use.
type Caller struct {
	Options
	now    time.Duration
	jitter *rand.Rand
	peers  []peer
	out    Output
	alarm  bool // evidence is held

	// ready says that enough Notices have come to sign requests. From graceEnds on, f+1 are enough.
	ready     bool
	graceEnds time.Duration
	born      bool
	birth     uint64
	views     []uint64

	// window holds the commands in [done, next); those from unsigned on are in
	// no request yet.
	window               [wire.SessionWindow]*command
	done, unsigned, next uint64
	bytes                int
	spare                []*command

	requests  map[uint64]*request // by first sequence number
	timers    timers
	nextChain int
	latency   latency

	muting
	queries
	subscriptions
}

// New returns a Caller that is connected to no replica.
func New(o Options) *Caller {
	return &Caller{
		Options:       o,
		jitter:        rand.New(rand.NewPCG(o.Nonce, 0)),
		peers:         make([]peer, o.Config.N()),
		graceEnds:     Never,
		views:         make([]uint64, o.Config.Chains),
		requests:      map[uint64]*request{},
		nextChain:     int(o.Nonce % uint64(o.Config.Chains)), // so that one-shot processes spread out
		latency:       latency{mean: firstLatency},
		muting:        muting{muted: o.Own},
		queries:       queries{prober: read.Prober{Secret: o.Secret}, byID: map[uint64]*query{}},
		subscriptions: subscriptions{renewAt: Never},
	}
}

// Tick gives the monotonic time, since any origin.
func (c *Caller) Tick(now time.Duration) {
	c.now = max(c.now, now)
	if c.now >= c.graceEnds {
		c.chooseBirth()
	}
	c.retryDue()
	c.renewSubscriptions()
}

// NextTick is when Tick is next needed.
func (c *Caller) NextTick() time.Duration {
	next := min(c.graceEnds, c.renewAt)
	if len(c.timers) > 0 {
		next = min(next, c.timers[0].due())
	}
	for _, b := range c.batches {
		next = min(next, c.batchDue(b))
	}
	return next
}

// Connected says that a link to the replica has come up.
func (c *Caller) Connected(replica int) {
	c.peers[replica].connected = true
	for i := range c.peers {
		if evidence := c.peers[i].evidence; evidence != nil {
			c.send(replica, evidence)
		}
	}
	if c.muted {
		c.sendMute(replica)
	}
	for _, b := range c.batches {
		c.send(replica, c.queryOf(b, b.latest(), 0))
	}
	c.resubscribe(replica)
	for _, r := range c.outstanding() {
		if r.broadcast || c.primary(r) == replica {
			c.send(replica, r.Request)
		}
	}
}

// Disconnected says that the link to the replica is down.
func (c *Caller) Disconnected(replica int) {
	p := &c.peers[replica]
	if !p.connected && !p.noticed {
		return
	}
	p.connected, p.noticed = false, false
	c.chooseBirth()
	for _, r := range c.outstanding() {
		if c.primary(r) == replica && !r.broadcast {
			c.route(r)
		}
	}
}

// Receive takes a message from a replica, which the link has authenticated.
func (c *Caller) Receive(from int, m wire.ToClient) {
	if from < 0 || from >= len(c.peers) {
		return
	}
	switch m := m.(type) {
	case *wire.Reply:
		c.onReply(from, m)
	case *wire.Notice:
		c.onNotice(from, m)
	case *wire.Busy:
		c.onBusy(from, m)
	case *wire.Evidence:
		c.onEvidence(from, m)
	case *wire.QueryReply:
		c.onQueryReply(from, m)
	case *wire.Events:
		c.onEvents(from, m)
	}
}

// Submit takes a command, and keeps body until it is signed. Early asks for a
// hybrid answer too. If there is no room, there may be after a final Event or
// an Abandon; there never is for a body above wire.MaxCommand.
func (c *Caller) Submit(body []byte, early bool) (sequence uint64, ok bool) {
	return c.SubmitCommand(wire.Command{Early: early, Body: body})
}

// SubmitCommand is Submit with all of a command's flags.
func (c *Caller) SubmitCommand(next wire.Command) (sequence uint64, ok bool) {
	body := next.Body
	if len(body) > wire.MaxCommand || c.next-c.done >= wire.SessionWindow || c.bytes+len(body) > MaxBytes {
		return 0, false
	}
	var cmd *command
	if last := len(c.spare) - 1; last >= 0 {
		cmd, c.spare = c.spare[last], c.spare[:last]
	} else {
		cmd = &command{replies: make([]commandReply, levels*len(c.peers))}
	}
	// Only final answers make room, so they are awaited once it runs short.
	// An own node learns of a hybrid commit only from the votes that patience would hold back.
	next.Patient = next.Patient && !c.Own && c.bytes+len(body) <= MaxBytes/2 && c.next-c.done < wire.SessionWindow/2
	cmd.Command = next
	if next.Receipt {
		cmd.digest = crypt.Hash(body)
	}
	sequence = c.next
	c.window[sequence%wire.SessionWindow] = cmd
	c.next++
	c.bytes += len(body)
	return sequence, true
}

// Abandon gives up on a command, which may still run. No more Events are made
// for it.
func (c *Caller) Abandon(sequence uint64) {
	if cmd := c.command(sequence); cmd != nil {
		if cmd.request != nil {
			cmd.request.atypical = true
		}
		c.finish(sequence, cmd)
	}
}

// HasOutput reports whether Drain has anything to give besides new requests.
func (c *Caller) HasOutput() bool {
	return len(c.out.Sends)+len(c.out.Events)+len(c.out.Answers)+len(c.out.Ready)+len(c.out.Own) > 0
}

// Drain sends the commands and queries that are waiting, and returns what there is to do.
func (c *Caller) Drain() Output {
	c.advanceQueries()
	c.refuseSubscriptions()
	c.signWaiting()
	out := c.out
	c.out = Output{}
	return out
}

func (c *Caller) command(sequence uint64) *command {
	if sequence < c.done || sequence >= c.next {
		return nil
	}
	return c.window[sequence%wire.SessionWindow]
}

func (c *Caller) finish(sequence uint64, cmd *command) {
	if r := cmd.request; r == nil {
		c.bytes -= len(cmd.Body)
	} else if r.open--; r.open == 0 {
		c.retire(r)
	}
	clear(cmd.replies)
	*cmd = command{replies: cmd.replies}
	c.spare = append(c.spare, cmd)
	c.window[sequence%wire.SessionWindow] = nil
	for c.done < c.next && c.command(c.done) == nil {
		c.done++
	}
	c.unsigned = max(c.unsigned, c.done)
}

func (c *Caller) ownRoute() wire.Route { return wire.Route{Client: c.Key.Public(), Nonce: c.Nonce} }

func (c *Caller) send(to int, m wire.ToReplica) {
	if c.peers[to].connected {
		c.out.Sends = append(c.out.Sends, Send{to, m})
	}
}

func (c *Caller) sendToEveryone(m wire.ToReplica) {
	for to := range c.peers {
		c.send(to, m)
	}
}
