package clients

import (
	"slices"

	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// A node's own client takes that node's word alone, so it is told only what is committed, and it
// mutes the members. They still answer a request that it repeats, in case its node has fallen behind.

// SetOwn names the route of the node's own client.
func (t *Table) SetOwn(route wire.Route) { t.own = route }

// ReplyOwn sends the results of a request that is committed at a level, if it is the own client's.
func (t *Table) ReplyOwn(ran *state.Ran, level wire.Level) {
	if ran.Request.Route() != t.own {
		return
	}
	reply := wire.Reply{Level: level, Results: ran.Results}
	if level != wire.Final {
		reply.Results = t.earlyResults(ran.Request, ran.Results)
	}
	t.split(ran.Request, reply, t.env.AnswerOwn)
}

// RepeatOwn answers those commands of the own client's request that have run in final state.
func (t *Table) RepeatOwn(request *wire.Request) {
	if results, err := t.env.State.Lookup(request, 0); !t.env.Fail(err) {
		t.ReplyOwn(&state.Ran{Request: request, Results: results}, wire.Final)
	}
}

// OnMute takes a client's word on whether it needs answers.
func (t *Table) OnMute(connection wire.Route, m *wire.Mute) {
	if t.Carries(connection, m.Route) {
		t.byRoute[m.Route].muted = !m.Off
	}
}

// muted reports whether a request needs no answer. A receipt needs f+1 signatures all the same.
func (t *Table) muted(request *wire.Request) bool {
	c := t.byRoute[request.Route()]
	return c != nil && c.muted && !slices.ContainsFunc(request.Commands, func(c wire.Command) bool { return c.Receipt })
}
