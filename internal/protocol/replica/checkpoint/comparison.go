package checkpoint

import (
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	// keptDigests is for how many slots the state's digest is remembered, so that slower peers can compare theirs.
	keptDigests = 2048
	// A replica sends its digest every sendEvery heartbeats. It moves on to a later slot only once in a
	// view timeout, so that all replies are about one slot.
	sendEvery = 2
	// differenceTimeouts is for how many view timeouts a difference counts unless the peer repeats it.
	differenceTimeouts = 4
)

// comparison compares digests of final state with the other members, between checkpoints. The digests
// are not signed and nothing is stored, so a healthy cluster pays only for a small message.
type comparison struct {
	env *env.Env
	// kept is a ring with the digest after each of the latest slots, from first on.
	kept  []crypt.Digest
	first uint64
	// asked is the digest that this replica is sending.
	asked wire.StateDigest
	peers []difference
}

// difference is how a member's state last differed from this replica's.
type difference struct {
	// slot is the highest at which it differed, and seenAt is when it last did, or zero.
	slot   uint64
	seenAt time.Duration
	// reply is its last reply, which came at repliedAt.
	reply     wire.StateDigest
	repliedAt time.Duration
}

// current is what replicas compare: the digest of the checkpoint that they would sign now. The digest of
// the state alone would not do, because a wrong value can stay in the log's weight once it is overwritten.
func (c *comparison) current() crypt.Digest {
	checkpoint := c.env.State.Checkpoint()
	return crypt.Hash(checkpoint.Text(c.env.Config.ID, c.env.Config.Number))
}

// reset forgets everything, and starts from final state as it is now.
func (c *comparison) reset() {
	*c = comparison{env: c.env, kept: []crypt.Digest{c.current()}, first: c.env.State.Slot(), peers: make([]difference, c.env.Config.N())}
	c.moveOn()
}

// moveOn makes the digest of final state, as it is now, the one to send.
func (c *comparison) moveOn() {
	c.asked = wire.StateDigest{Slot: c.env.State.Slot(), Digest: c.current()}
}

// onFinalBlock remembers the digest after the block that has just become final.
func (c *comparison) onFinalBlock() {
	if len(c.kept) < keptDigests {
		c.kept = append(c.kept, c.current())
	} else {
		c.kept[(c.env.State.Slot()-c.first)%keptDigests] = c.current()
	}
}

func (c *comparison) digestAt(slot uint64) (digest crypt.Digest, known bool) {
	if slot == c.asked.Slot {
		return c.asked.Digest, true
	}
	if last := c.env.State.Slot(); slot > last || last-slot >= uint64(len(c.kept)) {
		return digest, false
	}
	return c.kept[(slot-c.first)%keptDigests], true
}

// heartbeat sends this replica's digest. While it is outvoted, it keeps to the slot that showed that.
func (c *comparison) heartbeat(outvoted bool) {
	e := c.env
	if !outvoted && e.Every(env.HeartbeatsPerTimeout) {
		c.moveOn()
	}
	if e.Every(sendEvery) && c.asked.Slot > 0 {
		e.Send(env.Everyone, new(c.asked))
	}
}

// onDigest notes a member's digest if it differs from this replica's. Unless it was a reply, it is answered.
func (c *comparison) onDigest(from int, m *wire.StateDigest) {
	e, peer := c.env, &c.peers[from]
	own, known := c.digestAt(m.Slot)
	if !known || m.Reply && m.Slot != c.asked.Slot {
		return
	}
	if own == m.Digest {
		if m.Slot >= peer.reply.Slot {
			peer.repliedAt = 0 // it has been repaired, so its reply must not add to another's
		}
		return
	}
	if !c.fresh(peer.seenAt) {
		e.Log.Warn("a peer's state differs from this replica's", "peer", e.Config.Replicas[from].ID, "height", m.Slot)
	}
	peer.slot, peer.seenAt = max(peer.slot, m.Slot), e.Now()
	if m.Reply {
		peer.reply, peer.repliedAt = *m, e.Now()
	} else {
		e.Send(from, &wire.StateDigest{Slot: m.Slot, Digest: own, Reply: true})
	}
}

func (c *comparison) fresh(at time.Duration) bool {
	return at > 0 && c.env.Now()-at < differenceTimeouts*c.env.ViewTimeout
}

// differing counts the members whose state has lately differed from this replica's.
func (c *comparison) differing() (count int) {
	for _, peer := range c.peers {
		if c.fresh(peer.seenAt) {
			count++
		}
	}
	return count
}

func (c *comparison) contradicts(peer difference) bool {
	return c.fresh(peer.repliedAt) && peer.reply.Slot == c.asked.Slot
}

// contradicted reports whether any member has lately replied to the digest that this replica is sending.
func (c *comparison) contradicted() bool { return slices.ContainsFunc(c.peers, c.contradicts) }

// outvoted returns the digest that f+1 members have in place of the one that this replica is
// sending, if there is such a digest. One of those members is correct.
func (c *comparison) outvoted() (theirs crypt.Digest, found bool) {
	votes := map[crypt.Digest]int{}
	for _, peer := range c.peers {
		if c.contradicts(peer) {
			if votes[peer.reply.Digest]++; votes[peer.reply.Digest] == c.env.Config.Witnesses() {
				return peer.reply.Digest, true
			}
		}
	}
	return theirs, false
}
