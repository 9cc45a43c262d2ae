package caller

import (
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// muting says whether a client with a node of its own wants the members' answers too. It does from
// the time when it has to repeat a request, until its node has answered a later one.
type muting struct {
	muted bool
	// muteFrom is the first sequence number whose answer shows that the node keeps up again.
	muteFrom uint64
}

// ReceiveOwn takes a message from the client's own node.
func (c *Caller) ReceiveOwn(message wire.ToClient) {
	switch m := message.(type) {
	case *wire.Reply:
		c.onOwnReply(m)
	case *wire.Events:
		c.onEvents(ownNode, m)
	}
}

// OwnRestarted says that the client's own node has forgotten what it was sent.
func (c *Caller) OwnRestarted() { c.resubscribe(ownNode) }

func (c *Caller) onOwnReply(reply *wire.Reply) {
	final := reply.Level == wire.Final || c.Config.Protocol == cluster.MinBFT
	for i := range reply.Results {
		result := &reply.Results[i]
		if result.Sequence >= c.muteFrom {
			c.mute(true)
		}
		// A receipt needs f+1 signatures. A node that is behind may not know that the client is listed.
		if cmd := c.awaiting(reply, result, final); cmd != nil && !cmd.Receipt && result.Outcome != wire.Denied {
			event := Event{Sequence: result.Sequence, Final: final, Result: *result, Alarm: c.alarm || reply.Alarm}
			event.Result.Value = append([]byte(nil), result.Value...) // the node's state may hold the same bytes
			c.accept(cmd, event, fingerprintOf(result), true)
		}
	}
}

// repeatToOwn asks the own node for the results of a request that is overdue, and stops relying on it.
func (c *Caller) repeatToOwn(r *request) {
	if c.Own {
		c.out.Own = append(c.out.Own, r.Request)
		c.muteFrom = c.unsigned
		c.mute(false)
	}
}

func (c *Caller) mute(muted bool) {
	if c.muted != muted {
		c.muted = muted
		for replica := range c.peers {
			c.sendMute(replica)
		}
	}
}

func (c *Caller) sendMute(replica int) {
	if c.Config.HasQueries() {
		c.send(replica, &wire.Mute{Route: c.ownRoute(), Off: !c.muted})
	}
}
