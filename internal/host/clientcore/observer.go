package clientcore

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// drainTimeout is the longest that an observer's old links are read after a change.
const drainTimeout = 2 * time.Second

var errSharedObserver = errors.New("an observer needs connections of its own, and cannot share another client's")

// Observer is a node that follows the cluster over a client's connections. A member is named by its
// index in the configuration. Its methods may be called before Open returns.
type Observer interface {
	// Receive takes each Tunnel and Evidence. It may block to slow that connection, but Close waits
	// for it.
	Receive(config uint64, member int, m wire.ToClient)
	// Follow takes each longer history that the client has verified. It comes after the last message
	// from the old links, and before the first from the new ones.
	Follow(history *membership.History)
}

// Tunnel sends an observer's message to a member, or to all if member is negative. It never blocks. It
// drops the message if the links are for another configuration.
func (c *Client) Tunnel(config uint64, member int, e wire.Envelope) {
	l := c.manager.current()
	if l.config.Number != config || l.host != c.route {
		return
	}
	for to := range l.config.Replicas {
		if member < 0 || member == to {
			l.Send(to, &wire.Tunnel{Envelope: e})
		}
	}
}

// tunnels stands between an observer's connections and their links, and takes out the observer's
// messages. It goes on after the links are replaced, because a member sends the last blocks of a
// configuration just before it leaves, and without them the observer must fetch the whole state.
type tunnels struct {
	*links
	// followed is closed once the observer has been told of the links' history.
	followed chan struct{}
	// connected counts the links that are up, and changed is signalled when it falls.
	connected atomic.Int64
	changed   chan struct{}
	isUp      []bool // each entry belongs to that replica's goroutine
}

func newTunnels(l *links, first bool) *tunnels {
	t := &tunnels{links: l, followed: make(chan struct{}), changed: make(chan struct{}, 1), isUp: make([]bool, l.config.N())}
	if first {
		close(t.followed)
	}
	return t
}

func (t *tunnels) Connected(replica int) {
	t.isUp[replica] = true
	t.connected.Add(1)
	t.links.Connected(replica)
}

func (t *tunnels) Disconnected(replica int, err error) {
	if t.isUp[replica] {
		t.isUp[replica] = false
		t.connected.Add(-1)
		signal(t.changed)
	}
	t.links.Disconnected(replica, err)
}

// Receive holds no lock while the observer blocks, so that it slows only this connection.
func (t *tunnels) Receive(replica int, messages []wire.ToClient) {
	t.links.Receive(replica, messages)
	for _, m := range messages {
		switch m.(type) {
		case *wire.Tunnel, *wire.Evidence:
			if t.awaitFollowed() {
				t.manager.observer.options.Observer.Receive(t.config.Number, replica, m)
			}
		}
	}
}

// awaitFollowed waits until the observer knows of these links. It reports false if the observer's
// client has closed, which its guests may outlive.
func (t *tunnels) awaitFollowed() bool {
	closing := t.manager.observer.closing
	select {
	case <-closing:
		return false
	default:
	}
	select {
	case <-closing:
		return false
	case <-t.followed:
		return true
	}
}

// handOver reads the old links to their end, closes them, and then moves the observer to the next.
func (t *tunnels) handOver(next *tunnels) {
	if t.awaitFollowed() {
		t.drain()
	}
	t.Close()
	if t.awaitFollowed() && next.history != t.history {
		t.manager.observer.options.Observer.Follow(next.history)
	}
	close(next.followed)
}

// drain waits for the members to end their links, which each does after its last message. The last f
// get only a short time, because they may be faulty.
func (t *tunnels) drain() {
	timeout := time.After(drainTimeout)
	var grace <-chan time.Time
	for left := t.connected.Load(); left > 0; left = t.connected.Load() {
		if grace == nil && left <= int64(t.config.Faults) {
			grace = time.After(stragglerGrace)
		}
		select {
		case <-t.changed:
		case <-grace:
			return
		case <-timeout:
			return
		case <-t.manager.observer.closing:
			return
		}
	}
}
