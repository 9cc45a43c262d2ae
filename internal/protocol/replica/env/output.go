package env

import (
	"github.com/duobft/duobft/internal/protocol/consensus"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Everyone addresses a message to all other members. It leaves out the leavers.
const Everyone = consensus.Everyone

// Send is a message for an index in Config.Peers, or for Everyone.
type Send struct {
	To int
	wire.Envelope
}

// Answer is a message for an attached client.
type Answer struct {
	To      wire.Route
	Message wire.ToClient
}

// Readable ends the replica's own reads at a level whose tickets are at most Through.
type Readable struct {
	Level   wire.Level
	Through uint64
	// View is what they may read, and the host must release it. If it is nil, they must use the log.
	View *state.View
}

// Output is what the host must do. It may drop any Send or Answer.
type Output struct {
	// Sync says that everything written so far must be durable before this
	// Output, or any later one, is released.
	Sync    bool
	Sends   []Send
	Answers []Answer
	// Own is for the node's own client.
	Own []wire.ToClient
	// Reads must wait for the syncs so far like all the rest: the state may rest on this replica's
	// own vote or lock message, which it counts before that is durable.
	Reads []Readable
	// Nonces asks a USIG in another process for its status. The host must call Replica.Statuses
	// soon, even if the USIG is down. There is one batch at a time.
	Nonces []crypt.Digest
	// Asks is a batch for a USIG in another process. The host offers it until it is
	// answered, and then calls Replica.Attested. There is one batch at a time.
	Asks []usig.Request
	// Next is a handover or recovery order that the replica has followed. It comes in the
	// replica's last Output. The host adds it durably to its history, closes the replica,
	// and makes a new one on the same store.
	Next []byte
}

// Send queues a message that belongs to no particular chain.
func (e *Env) Send(to int, m wire.Message) { e.SendOn(0, to, m) }

// SendOn queues a message of one chain.
func (e *Env) SendOn(chain, to int, m wire.Message) {
	if e.Observing() && !e.Config.HasQueries() {
		return // released members would refuse the tunnel
	}
	envelope := wire.Envelope{Config: e.Config.Number, Chain: chain, Message: m}
	if to < e.Config.N()+len(e.Config.Leavers) {
		e.out.Sends = append(e.out.Sends, Send{to, envelope})
	} else if route, open := e.tunnels[to]; open {
		e.Answer(route, &wire.Tunnel{Envelope: envelope})
	}
}

// OpenTunnel sends the messages for an observer's index over its connection, until CloseTunnel.
func (e *Env) OpenTunnel(observer int, route wire.Route) { e.tunnels[observer] = route }

// CloseTunnel drops the messages for an observer's index.
func (e *Env) CloseTunnel(observer int) { delete(e.tunnels, observer) }

// AnswerOwn queues a message for the node's own client.
func (e *Env) AnswerOwn(m wire.ToClient) { e.out.Own = append(e.out.Own, m) }

// EndReads queues the end of some of the replica's own reads.
func (e *Env) EndReads(r Readable) { e.out.Reads = append(e.out.Reads, r) }

// AskStatus queues nonces for a USIG in another process.
func (e *Env) AskStatus(nonces []crypt.Digest) { e.out.Nonces = nonces }

// Answer queues a message for a client's connection.
func (e *Env) Answer(to wire.Route, m wire.ToClient) {
	e.out.Answers = append(e.out.Answers, Answer{to, m})
}

// Ask queues a batch for a USIG in another process.
func (e *Env) Ask(asks []usig.Request) { e.out.Asks = asks }

// Sync holds back the current Output until everything that has been written is durable.
func (e *Env) Sync() { e.out.Sync = true }

// Finish makes the current Output the last, and hands the host the update to follow.
func (e *Env) Finish(update []byte) { e.out.Next, e.out.Sync = update, true }

// TakeOutput returns the current Output and begins the next.
// Once the replica has failed, it returns only the error.
func (e *Env) TakeOutput() (Output, error) {
	out := e.out
	if e.out = (Output{}); e.err == nil {
		return out, nil
	}
	for _, reads := range out.Reads {
		if reads.View != nil {
			reads.View.Release()
		}
	}
	return Output{}, e.err
}
