package sim

import (
	"fmt"
	"slices"
	"time"

	labhost "github.com/duobft/duobft/internal/lab/host"
	"github.com/duobft/duobft/internal/protocol/caller"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Client is one client process.
type Client struct {
	// Address is the client's place in a Packet.
	Address int

	c        *Cluster
	name     string
	route    wire.Route
	followed *membership.History
	epoch    *epoch
	caller   *caller.Caller // nil in a Byzantine client
	// streams numbers the open connection to each host.
	streams map[*host]int
	dialled int
	waiting map[uint64]*Call
	// node is nil unless it is a node's own client.
	node *host
	// queries says what to do with the answer to each.
	queries     map[uint64]func(caller.Answer)
	subscribers []*subscriber
	draining    bool
	wakeAt      time.Duration
	exited      bool
}

// Call is a submitted command, and what has come of it so far.
type Call struct {
	// Sent is when it was submitted.
	Sent time.Duration
	// Early and Final are nil until they arrive.
	Early, Final *Answer

	client   *Client
	sequence uint64
	command  command
	// changeProposal is set, in place of command, if the call asks for a change.
	changeProposal *changeProposal
	receipt        bool
	// began and ended order the call among all others, for linearizability.
	began, ended int64
	abandoned    bool
}

// Answer is a result that a client has accepted.
type Answer struct {
	caller.Event
	At time.Duration
	// promised says that it must never be undone: it is final, or was given while every USIG was sound.
	promised bool
}

// Done reports whether the call has its final answer.
func (call *Call) Done() bool { return call.Final != nil }

// AddClient starts a client process, which connects to every replica that is up.
func (c *Cluster) AddClient() *Client { return c.startClient(len(c.clients)%clientKeys, nil) }

func (c *Cluster) newClient(key int) *Client {
	return &Client{
		Address: c.firstClient() + len(c.clients), c: c, followed: c.origin, epoch: c.epochs[0], name: fmt.Sprint("c", len(c.clients)),
		route:   wire.Route{Client: clientKey(key).Public(), Nonce: c.rng.Uint64()},
		streams: map[*host]int{}, waiting: map[uint64]*Call{}, queries: map[uint64]func(caller.Answer){},
	}
}

// startClient starts a correct client, which is the own client of node unless that is nil.
func (c *Cluster) startClient(key int, node *host) *Client {
	cl := c.newClient(key)
	if cl.node = node; node != nil {
		cl.followed, cl.epoch = node.followed, node.epoch
		c.tracef("%s is %s's own client", cl.name, node.name)
	}
	cl.caller = caller.New(caller.Options{
		Config: cl.epoch.Config, Key: clientKey(key), Verifier: verifier{}, Nonce: cl.route.Nonce, Secret: c.newSecret(), Own: node != nil,
	})
	return c.dial(cl)
}

func (c *Cluster) dial(cl *Client) *Client {
	c.clients = append(c.clients, cl)
	for _, h := range c.hosts {
		cl.connect(h)
	}
	c.exchangeWith(cl)
	return cl
}

// Swap submits a command that writes a fresh value to a register and returns
// the old one. With early set, it asks for a hybrid answer too.
func (cl *Client) Swap(register byte, early bool) *Call {
	return cl.submit(command{op: opSwap, key: register}, early)
}

func (cl *Client) submit(cmd command, early bool) *Call {
	c := cl.c
	call := c.execution.begin(cl, cmd)
	call.receipt = c.execution.rng.chance(c.execution.receipts)
	cl.place(call, wire.Command{Early: early, Patient: early && c.rng.chance(c.patientOdds), Receipt: call.receipt, Body: call.command.encode()})
	c.tracef("%s submits #%d: %+v", cl.name, call.sequence, call.command)
	return call
}

func (cl *Client) place(call *Call, cmd wire.Command) {
	cl.act(func() {
		var ok bool
		if call.sequence, ok = cl.caller.SubmitCommand(cmd); !ok {
			cl.c.fail("progress", "%s has no room with %d commands waiting", cl.name, len(cl.waiting))
		}
	})
	cl.waiting[call.sequence] = call
}

func (cl *Client) abandon(call *Call) {
	if cl.waiting[call.sequence] == call {
		cl.c.tracef("%s abandons #%d", cl.name, call.sequence)
		cl.act(func() { cl.caller.Abandon(call.sequence) })
		delete(cl.waiting, call.sequence)
		cl.c.execution.abandon(call)
	}
}

// exit ends the process, and abandons its waiting commands without telling the replicas.
func (cl *Client) exit() {
	cl.c.tracef("%s exits", cl.name)
	cl.exited = true
	for _, call := range cl.waiting {
		cl.c.execution.abandon(call)
	}
	clear(cl.waiting)
	cl.c.reads.waiting = slices.DeleteFunc(cl.c.reads.waiting, func(r *read) bool { return r.client == cl })
	cl.hangUp()
}

func (cl *Client) hangUp() {
	for _, h := range cl.c.hosts {
		if cl.streams[h] != 0 {
			h.later(0, func() { h.accept(input{do: func(r labhost.Core) { r.Detach(cl.route) }}) })
		}
	}
	clear(cl.streams)
}

// act tells the caller something, and drains it once this instant's steps are done.
func (cl *Client) act(do func()) {
	if cl.caller == nil || cl.exited {
		return
	}
	cl.caller.Tick(cl.c.now)
	do()
	if !cl.draining {
		cl.draining = true
		cl.c.After(0, cl.drain)
	}
}

func (cl *Client) drain() {
	c := cl.c
	if cl.draining = false; cl.exited {
		return
	}
	out := cl.caller.Drain()
	for _, send := range out.Sends {
		cl.send(send.To, send.Message)
	}
	for _, event := range out.Events {
		call := cl.waiting[event.Sequence]
		if call == nil {
			c.fail("client events", "%s was told of #%d, which it is not waiting for", cl.name, event.Sequence)
			return
		}
		if event.Final {
			delete(cl.waiting, event.Sequence)
		}
		c.execution.accepted(call, event)
	}
	for _, answer := range out.Answers {
		cl.onAnswer(answer)
	}
	for _, id := range out.Ready {
		cl.onReady(id)
	}
	for _, m := range out.Own {
		cl.node.withReplica(func(engine *replica.Replica) { engine.SubmitOwn(m) })
	}
	at := max(cl.caller.NextTick(), c.now+time.Microsecond)
	if at < forever && (at < cl.wakeAt || cl.wakeAt <= c.now) {
		cl.wakeAt = at
		c.After(at-c.now, func() {
			if cl.wakeAt == at {
				cl.act(func() {})
			}
		})
	}
}

func (cl *Client) connect(h *host) {
	if !h.member() || h.epoch != cl.epoch || cl.exited || cl.streams[h] != 0 || !cl.listed() {
		return
	}
	cl.dialled++
	cl.streams[h] = cl.dialled
	if h == cl.c.byID[h.id] {
		cl.act(func() { cl.caller.Connected(h.index) })
	}
	h.later(0, func() { h.accept(input{do: func(r labhost.Core) { r.Attach(cl.route) }}) })
}

func (cl *Client) disconnect(h *host) {
	if cl.streams[h] == 0 {
		return
	}
	delete(cl.streams, h)
	if h == cl.c.byID[h.id] {
		cl.act(func() { cl.caller.Disconnected(cl.epoch.Config.Index(h.id)) })
	}
}

func (cl *Client) send(to int, m wire.ToReplica) {
	c := cl.c
	if !periodic(m) {
		c.lastNoise = c.now
	}
	if cl.caller != nil {
		cl.epoch.checkAllowed(cl.name, m)
		c.execution.requested(m)
		if c.rng.IntN(codecEvery) == 0 {
			m = roundTrip(c, m, wire.EncodeToReplica, wire.DecodeToReplica)
		}
	}
	h := cl.epoch.peers[to]
	if h.twin != nil && !h.audience.has(cl.Address) {
		h = h.twin
	}
	stream := cl.streams[h]
	if stream == 0 {
		return
	}
	c.transmit(Packet{From: cl.Address, To: h.id, Message: m}, func() {
		if cl.streams[h] != stream || !h.correct && h.epoch.adversary != nil && !h.epoch.adversary.serves(h, cl, m) {
			return
		}
		h.noteProbe(m)
		h.accept(input{do: func(r labhost.Core) { r.Submit(cl.route, m) }})
	})
}

func (cl *Client) deliver(h *host, m wire.ToClient) {
	c, stream := cl.c, cl.streams[h]
	if stream == 0 || cl.caller == nil {
		return
	}
	arrives := c.transmit(Packet{From: h.id, To: cl.Address, Message: m}, func() {
		if cl.streams[h] == stream {
			cl.act(func() { cl.caller.Receive(h.index, m) })
			if cl.node != nil && cl.node.observing() {
				cl.node.tunnel(h, m)
			}
		}
	})
	// A stream's first Notice is lost only if the stream breaks, and the client then dials again.
	if _, notice := m.(*wire.Notice); notice && !arrives {
		cl.disconnect(h)
		h.later(0, func() { h.accept(input{do: func(r labhost.Core) { r.Detach(cl.route) }}) })
		c.After(c.options.ViewTimeout, func() { cl.connect(h) })
	}
}
