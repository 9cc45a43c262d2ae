// Package peers remembers what a replica last heard from each other replica, and limits
// how much each of them can make it read from the store. Table is its only type.
//
// A peer is named by its index in Config.Peers: first the members, and then the leavers.
// The indexes after those are given to observers while they are attached.
package peers

import (
	"time"

	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Allowance is how many bytes one peer may ask for in one heartbeat.
const Allowance = 16 << 20

// Table has an entry for each peer. That of the replica itself stays empty.
type Table struct {
	env     *env.Env
	members []member
	// leavers holds when each leaver was last heard, or zero.
	leavers []time.Duration
	// observers has nil at a free index. They share one allowance, of which forObservers is left.
	observers    []*member
	forObservers int
}

type member struct {
	status    *wire.Status
	heardAt   time.Duration
	allowance int
}

// New returns a table in which nobody has been heard.
func New(e *env.Env) *Table {
	t := &Table{env: e, members: make([]member, e.Config.N()), leavers: make([]time.Duration, len(e.Config.Leavers))}
	t.RenewAllowances()
	return t
}

// entry returns a member's or an observer's.
func (t *Table) entry(peer int) *member {
	if peer < len(t.members) {
		return &t.members[peer]
	}
	return t.observers[peer-t.Len()]
}

// OnStatus records a member's or an observer's status.
func (t *Table) OnStatus(from int, status *wire.Status) {
	m := t.entry(from)
	m.status, m.heardAt = status, t.env.Now()
}

// Last returns a member's last status, however old it is, or nil.
func (t *Table) Last(member int) *wire.Status { return t.members[member].status }

// Recent returns a member's or an observer's last status if it came within so many view timeouts, or else nil.
func (t *Table) Recent(member, timeouts int) *wire.Status {
	if m := t.entry(member); t.within(m.heardAt, timeouts) {
		return m.status
	}
	return nil
}

// HeardWithin reports whether a member's last status is younger than age.
func (t *Table) HeardWithin(member int, age time.Duration) bool {
	m := &t.members[member]
	return m.status != nil && t.env.Now()-m.heardAt < age
}

// RenewAllowances is called on each heartbeat.
func (t *Table) RenewAllowances() {
	for i := range t.members {
		t.members[i].allowance = Allowance
	}
	t.renewObservers()
}

// Afford charges a member for bytes if it has any allowance left, and reports whether it had.
// The last charge may overdraw the allowance, so that nothing is too large to ask for.
func (t *Table) Afford(member, bytes int) bool {
	if t.entry(member).allowance <= 0 || member >= t.Len() && t.forObservers <= 0 {
		return false
	}
	t.Charge(member, bytes)
	return true
}

// Charge charges a member for bytes that have already been read.
func (t *Table) Charge(member, bytes int) {
	t.entry(member).allowance -= bytes
	if member >= t.Len() {
		t.forObservers -= bytes
	}
}
