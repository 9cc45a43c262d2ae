// Package clients knows which clients are attached to a replica, and sends them everything
// that they get from it.
//
// A client is attached by a route, which is its key and a nonce. A route either has a
// connection of its own or is a guest on another route's (guest.go). Table holds the routes.
// It sends them the results of their commands (reply.go, postpone.go), and notices about
// views and sessions (notice.go). The node's own client has a link of its own (own.go).
package clients

import (
	"slices"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/replica/evidence"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Table is the attached routes. The host bounds how many connections there are.
type Table struct {
	env          *env.Env
	evidence     *evidence.Record
	startedViews func() []uint64

	byRoute map[wire.Route]*client
	// list has the same clients, in an order that is the same in every run.
	list []*client
	// byKey has an entry for each client and member of the configuration, and total is their sum.
	byKey map[crypt.PublicKey]*usage
	total usage
	// noticedSlot is where final state stood when the counts of sessions were last compared.
	noticedSlot uint64
	// own is the route of the node's own client, or zero.
	own wire.Route
}

// usage is how much is in use of the things that are limited for each key.
type usage struct {
	guests int
	// repeated is the bytes of results that were sent again. Each heartbeat lowers it.
	repeated int
}

type client struct {
	route wire.Route
	// connection is the route whose connection this client uses. That is its own, unless it is a guest.
	connection wire.Route
	guests     int
	// index is its place in Table.list.
	index int
	// opened is the count of its sessions that it was last told.
	opened    uint64
	postponed postponed
	// muted says that it learns of commits from a node of its own.
	muted bool
}

// New returns an empty table. It calls startedViews for the views to tell clients of.
func New(e *env.Env, evidence *evidence.Record, startedViews func() []uint64) *Table {
	t := &Table{
		env: e, evidence: evidence, startedViews: startedViews,
		byRoute: map[wire.Route]*client{}, byKey: map[crypt.PublicKey]*usage{},
	}
	for _, client := range e.Config.Clients {
		t.byKey[client.Key] = &usage{}
	}
	for _, replica := range e.Config.Replicas {
		t.byKey[replica.Identity] = &usage{}
	}
	return t
}

// Len counts the attached routes, including guests.
func (t *Table) Len() int { return len(t.list) }

// Attach starts answering a route on its own connection.
func (t *Table) Attach(route wire.Route) { t.attach(route, route) }

func (t *Table) attach(route, connection wire.Route) {
	c := t.byRoute[route]
	if c == nil || c.connection != connection {
		t.Detach(route)
		c = &client{route: route, connection: connection, index: len(t.list)}
		t.byRoute[route], t.list = c, append(t.list, c)
		if connection != route {
			t.countGuest(connection, 1)
		}
	}
	for _, e := range t.evidence.Pieces() {
		t.Send(route, e)
	}
	t.notice(c, t.startedViews())
}

// Detach stops answering a route and its guests.
func (t *Table) Detach(route wire.Route) {
	c := t.byRoute[route]
	if c == nil {
		return
	}
	for i := len(t.list) - 1; c.guests > 0; i-- {
		if other := t.list[i]; other.connection == route && other != c {
			t.Detach(other.route)
		}
	}
	if c.connection != route {
		t.countGuest(c.connection, -1)
	}
	last := t.list[len(t.list)-1]
	t.list[c.index], last.index = last, c.index
	t.list = slices.Delete(t.list, len(t.list)-1, len(t.list))
	delete(t.byRoute, route)
}

// Carries reports whether a route is attached through a connection.
func (t *Table) Carries(connection, route wire.Route) bool {
	c := t.byRoute[route]
	return c != nil && c.connection == connection
}

// Send sends a message to a route, if it is attached. Any postponed replies go first.
func (t *Table) Send(to wire.Route, m wire.ToClient) {
	if c := t.byRoute[to]; c != nil {
		t.sendPostponed(c)
		t.env.Answer(c.connection, m)
	}
}

// Broadcast sends a message to every attached route.
func (t *Table) Broadcast(m wire.ToClient) {
	for _, c := range t.list {
		t.Send(c.route, m)
	}
}

// Heartbeat sends the notices and postponed replies that are due.
func (t *Table) Heartbeat() {
	t.noticeSessions()
	t.sendStalePostponed()
}
