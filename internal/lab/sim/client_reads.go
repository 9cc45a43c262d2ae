package sim

import (
	"github.com/duobft/duobft/internal/protocol/caller"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// query has the members answer a read, or with logged the log.
func (cl *Client) query(r *read, logged bool) {
	c := cl.c
	r.reader, r.client = cl.name, cl
	c.reads.begin(r)
	cl.ask(r, logged)
}

func (cl *Client) ask(r *read, logged bool) {
	c := cl.c
	submit := cl.caller.SubmitQuery
	if logged {
		submit = cl.caller.LogQuery
	}
	cl.act(func() {
		id, _ := submit(r.body(), r.level)
		cl.queries[id] = func(a caller.Answer) {
			if cl.underFirstRules(a, logged) {
				c.countIf("read: refused under the first rules", true)
				c.reads.abandon(r)
				return
			}
			c.countIf("read: by a client", true)
			c.reads.end(r, a.Result, cl.hybridHolds())
		}
	})
}

// underFirstRules reports whether an answer says, with good cause, that the rules have no queries.
func (cl *Client) underFirstRules(a caller.Answer, logged bool) bool {
	if a.TooOld && cl.epoch.Config.HasQueries() {
		cl.c.fail("rules", "%s is told that configuration %d has no queries", cl.name, cl.epoch.Config.Number)
	}
	refused := logged && !cl.c.origin.First().HasQueries() && a.Result.Outcome != wire.OK && string(a.Result.Value) != state.ErrReadOnly.Error()
	return a.TooOld || refused
}

func (cl *Client) onAnswer(a caller.Answer) {
	use := cl.queries[a.ID]
	if use == nil {
		cl.c.fail("client events", "%s got an answer to query %d, which it is not waiting for", cl.name, a.ID)
		return
	}
	delete(cl.queries, a.ID)
	use(a)
}

// hybridHolds reports whether hybrid answers are promised to the client. Its node may be in another epoch.
func (cl *Client) hybridHolds() bool {
	return cl.epoch.hybridHolds() && (cl.node == nil || cl.node.epoch.hybridHolds())
}
