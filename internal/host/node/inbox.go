package node

import (
	"context"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
	"github.com/duobft/duobft/internal/version"
)

// Limits on the bytes that wait for the loop.
const (
	peerQueueBytes = wire.MaxMessage
	keyQueueBytes  = 4 << 20
	allClientBytes = 32 << 20
	ownQueueBytes  = 32 << 20
)

// Limits on one turn of the loop. A peer's message may cost a signature check.
const (
	peerTurn   = 128
	clientTurn = 1024
	turnBytes  = 4 << 20
)

// build names this build to clients.
var build = func() string {
	name := version.Get().Version
	return name[:min(len(name), wire.MaxBuild)]
}()

type peerInput struct {
	from     int
	envelope wire.Envelope
}

// inbox holds all that waits for the loop. It is the transport's handler.
type inbox struct {
	config   *cluster.Config
	verifier crypt.Verifier
	wake     chan struct{}
	peers    *fairQueue[int, peerInput]
	clients  *fairQueue[crypt.PublicKey, func(core)]
	// The node's own inputs: the USIG's answers, and anything else for a member.
	attested chan []usig.Statement
	calls    chan func(member)
	// own is what the node's own client has sent. reads, if set, is its own reads.
	own   *fairQueue[struct{}, wire.ToReplica]
	reads *reads
	// usigUnlinked, if set, lets Info say that the USIG is down. The core would find that out only when
	// it next needs the USIG.
	usigUnlinked func() bool
	// divergences, if set, gives the count that Info reports. The core knows only its own epoch.
	divergences func() uint64
	status      statusQueue
}

func newInbox(config *cluster.Config, verifier crypt.Verifier) *inbox {
	ids, keys := make([]int, len(config.Peers())), make([]crypt.PublicKey, len(config.Clients))
	for id := range ids {
		ids[id] = id
	}
	for i, client := range config.Clients {
		keys[i] = client.Key
	}
	wake := make(chan struct{}, 1)
	return &inbox{
		config: config, verifier: verifier, wake: wake,
		attested: make(chan []usig.Statement, 1), calls: make(chan func(member), 1),
		peers:   newFairQueue[int, peerInput](ids, peerQueueBytes, len(ids)*peerQueueBytes, wake),
		clients: newFairQueue[crypt.PublicKey, func(core)](keys, keyQueueBytes, allClientBytes, wake),
		own:     newFairQueue[struct{}, wire.ToReplica]([]struct{}{{}}, ownQueueBytes, ownQueueBytes, wake),
	}
}

// deliver gives the core the input for one turn of the loop, with the peers' first.
func (in *inbox) deliver(r core) {
	in.peers.serve(peerTurn, turnBytes, func(p peerInput) { r.Receive(p.from, p.envelope) })
	in.clients.serve(clientTurn, turnBytes, func(call func(core)) { call(r) })
}

func (in *inbox) deliverOwn(m member) {
	select {
	case answers := <-in.attested:
		m.Attested(answers)
	default:
	}
	select {
	case call := <-in.calls:
		call(m)
	default:
	}
	in.own.serve(clientTurn, turnBytes, func(message wire.ToReplica) { m.SubmitOwn(message) })
}

// call has the loop run f in a later turn, unless the loop ends first.
func (in *inbox) call(ctx context.Context, f func(member)) error {
	select {
	case in.calls <- f:
		signal(in.wake)
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// awaitPeers returns once the core has had every peer's message that waits, or ctx has ended.
func (in *inbox) awaitPeers(ctx context.Context) {
	empty := make(chan bool, 1)
	for in.call(ctx, func(member) { empty <- in.peers.empty() }) == nil {
		select {
		case <-ctx.Done():
			return
		case done := <-empty:
			if done {
				return
			}
		}
	}
}

// fromOwn drops the message if there is no room.
func (in *inbox) fromOwn(m wire.ToReplica) {
	size := 0
	if request, ok := m.(*wire.Request); ok { // nothing else that the client sends here is large
		size = len(request.Bytes())
	}
	in.own.offer(struct{}{}, m, size)
}

func (in *inbox) FromPeer(ctx context.Context, from int, e wire.Envelope, size int) error {
	if p, ok := e.Message.(*wire.Proposal); ok && p.Payload != nil && from < in.config.N() {
		p.Payload.Authentic(in.config.ID, in.verifier) // the payload remembers the result, so the loop does not repeat the check
	}
	return in.peers.put(ctx, from, peerInput{from, e}, size)
}

func (in *inbox) Attach(ctx context.Context, route wire.Route) error {
	return in.clients.put(ctx, route.Client, func(r core) { r.Attach(route) }, 0)
}

func (in *inbox) Detach(route wire.Route) {
	in.clients.putNow(route.Client, func(r core) { r.Detach(route) })
}

func (in *inbox) FromClient(ctx context.Context, route wire.Route, m wire.ToReplica, size int) error {
	return in.clients.put(ctx, route.Client, func(r core) { r.Submit(route, m) }, size)
}

func (in *inbox) Info(ctx context.Context, client crypt.PublicKey) (wire.Info, error) {
	answer := make(chan wire.Info, 1)
	describe := func(r core) {
		info := r.Info()
		in.status.add(info.StateDigest, func() { answer <- info })
	}
	if err := in.clients.put(ctx, client, describe, 0); err != nil {
		return wire.Info{}, err
	}
	select {
	case info := <-answer:
		info.USIGDown = info.USIGDown || in.usigUnlinked != nil && in.usigUnlinked()
		if info.Details != nil { // a leaver has none
			info.Details.Build = build
			if in.divergences != nil {
				info.Details.Divergences = in.divergences()
			}
		}
		return info, nil
	case <-ctx.Done():
		return wire.Info{}, ctx.Err()
	}
}
