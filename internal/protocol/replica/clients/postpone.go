package clients

import (
	"slices"

	"github.com/duobft/duobft/internal/protocol/wire"
)

// maxPostponed bounds the bytes of one route's postponed replies.
const maxPostponed = 16 << 10

// postponed holds final replies that the client is not waiting for. They travel with its
// next answer, which saves a packet for each command, or else leave within two heartbeats.
type postponed struct {
	replies []*wire.Reply
	bytes   int
	// stale says that they have already waited through one heartbeat.
	stale bool
}

// postpone keeps a final reply for later if it may wait, and reports whether it did.
func (t *Table) postpone(request *wire.Request, reply *wire.Reply) bool {
	c := t.byRoute[request.Route()]
	if c == nil || t.evidence.Alarmed() || slices.ContainsFunc(request.Commands, func(c wire.Command) bool { return !c.Patient }) {
		return false
	}
	const overhead = 40
	bytes := c.postponed.bytes + overhead
	for _, result := range reply.Results {
		if result.Outcome == wire.Expired {
			return false // the client believes this outcome only from a final reply
		}
		bytes += overhead + len(result.Value)
	}
	if bytes > maxPostponed {
		return false
	}
	c.postponed.replies, c.postponed.bytes = append(c.postponed.replies, reply), bytes
	return true
}

func (t *Table) sendPostponed(c *client) {
	for _, reply := range c.postponed.replies {
		t.env.Answer(c.connection, reply)
	}
	c.postponed = postponed{}
}

// DropPostponed forgets the postponed replies. A client that needs one asks again.
func (t *Table) DropPostponed() {
	for _, c := range t.list {
		c.postponed = postponed{}
	}
}

func (t *Table) sendStalePostponed() {
	for _, c := range t.list {
		if c.postponed.stale {
			t.sendPostponed(c)
		}
		c.postponed.stale = len(c.postponed.replies) > 0
	}
}
