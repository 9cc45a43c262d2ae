package tamper_test

import (
	"fmt"

	"github.com/duobft/duobft/internal/protocol/caller"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

func withQueries(c *cluster.Config) {
	c.Rules = cluster.Rules{Engine: cluster.NewestEngine, Version: 1}
}

// position is that of a replica whose last vote is for a block.
func (w world) position(id int, nonce crypt.Digest, b wire.Ref) *wire.Position {
	status := usig.Status{Nonce: nonce, Last: []usig.Position{{View: b.View, Height: b.Height}}}
	return &wire.Position{
		Nonce: nonce, Chains: []wire.Place{{Tip: b, Busy: b}}, Attested: status.Last, Signature: key(w.USIG(id)).Sign(status.Text(w.ID)),
	}
}

// Each reader lacks only replica 2's answer, and never hears from all four, so the signature matters.
func readSubjects() []subject {
	w := newWorld(4, withQueries)
	b := w.first()
	reading := func() (*node, crypt.Digest) {
		n := w.start(1, b).hear(0, b.Proposal).hear(0, w.final(b))
		n.BeginRead(wire.Final)
		n.settle()
		nonce := lastSent[*wire.Probe](n).Nonce
		return n.hear(0, w.position(0, nonce, b.Ref)), nonce
	}
	reply := func(id int, nonce crypt.Digest, value string) *wire.QueryReply {
		results := []wire.Result{{Outcome: wire.OK, Value: []byte(value)}}
		return &wire.QueryReply{Nonce: 7, Position: *w.position(id, nonce, b.Ref), Slot: 1, Tips: []wire.Ref{b.Ref}, Results: results}
	}
	querying := func() (*caller.Caller, crypt.Digest) {
		c := w.connected()
		c.SubmitQuery(state.NextEventQuery(), wire.Final)
		nonce := c.Drain().Sends[0].Message.(*wire.Query).Probe.Nonce
		c.Receive(0, reply(0, nonce, "result"))
		c.Receive(1, reply(1, nonce, "another result"))
		return c, nonce
	}
	_, ownNonce := reading()
	_, clientNonce := querying()
	const ranksOnly = "it is the word of the link's replica, and the USIG binds only the rank of the tip"
	return []subject{{
		name: "position", message: w.position(2, ownNonce, b.Ref), format: betweenReplicas, author: 2, relayer: 2,
		receiver: func() receiver {
			n, _ := reading()
			return receiver{n.deliver, func() (text string) {
				for _, r := range n.reads {
					text += fmt.Sprint("read through ", r.Through, " ", r.View != nil)
				}
				return text
			}}
		},
		exceptions: []exception{{Fields: "Chains.Tip.Digest Chains.Busy.*", Why: ranksOnly}},
	}, {
		name: "reply to a query", message: reply(2, clientNonce, "result"), format: toClient, author: 2, relayer: 2,
		receiver: func() receiver {
			c, _ := querying()
			var answers string
			return receiver{func(from int, m any) { c.Receive(from, m.(wire.ToClient)) }, func() string {
				for _, a := range c.Drain().Answers {
					answers += fmt.Sprintf("%d %q; ", a.Result.Outcome, a.Result.Value)
				}
				return answers
			}}
		},
		exceptions: []exception{
			{Fields: "Position.Chains.Tip.Digest Position.Chains.Busy.*", Why: ranksOnly},
			{Fields: "Slot Tips.View Tips.Height Tips.Digest", Why: "a result needs f+1 replicas, one of which is correct and describes its state truly"},
			{Fields: "Nonce", Why: "the host reads it, to find the route"},
			{Fields: "Results.Sequence Results.Voucher", Why: "they mean nothing in the result of a query, and are not passed on"},
		},
	}}
}
