package checkpoint

import (
	"encoding/binary"
	"errors"
	"time"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// A replica gives up a wrong state in two steps. When f+1 members reply with one other digest, it is
// outvoted: it stops running commands, answering and signing checkpoints. It discards its state only once
// f+1 have also signed a checkpoint. If two groups of f+1 disagree, both are outvoted, so nothing is
// signed and both states are kept until the operators stop the group that is wrong.

const (
	// An outvoted replica waits repairTimeouts view timeouts before it asks for a snapshot. By then any
	// other group that is outvoted has found that out. Its peers leave as long between checkpoints that
	// they take for it, so that a faulty member cannot keep them at it.
	repairTimeouts = 2
	// repairSlots is the distance between such checkpoints while blocks keep coming, so that
	// all members take them at the same slots. At most maxRepairs are taken so in repairTimeouts.
	repairSlots, maxRepairs = 16, 4
)

var (
	divergedKey = []byte{storage.CheckpointPrefix, 'd'}
	// outvotedKey holds the slot and the digest on which the replica was outvoted.
	outvotedKey = []byte{storage.CheckpointPrefix, 'o'}
)

// divergence is what a Tracker knows of the difference between its state and the others'.
type divergence struct {
	digests comparison
	// outvotedAt is when the replica was outvoted, or zero if it is not.
	outvotedAt time.Duration
	// discarded says that final state is to be replaced by a snapshot.
	discarded bool
	// certifiedAt is when a checkpoint last became stable.
	certifiedAt time.Duration
	// repairs counts the checkpoints that were lately taken at multiples of repairSlots.
	repairs int
}

// loadDivergence reads whether the replica was outvoted or had given up its state.
func (t *Tracker) loadDivergence() (err error) {
	t.digests.reset()
	if own := env.Load(t.env, outvotedKey, decodeOutvote); own != nil {
		t.digests.asked, t.outvotedAt = *own, t.env.Now()
	}
	if _, t.discarded, err = t.env.Store.Get(divergedKey); t.Diverged() {
		t.env.Log.Error("this replica's state differs from the quorum's; it gives no answers until it has fetched theirs")
	}
	return err
}

func decodeOutvote(data []byte) (*wire.StateDigest, error) {
	if len(data) != 8+len(crypt.Digest{}) {
		return nil, errors.New("the record is damaged")
	}
	return &wire.StateDigest{Slot: binary.BigEndian.Uint64(data), Digest: crypt.Digest(data[8:])}, nil
}

// Diverged reports whether final state is wrong or absent. While it is, nothing may run on it, and no
// client may be answered from it.
func (t *Tracker) Diverged() bool { return t.discarded || t.outvotedAt > 0 }

// Differing counts the members whose state has lately differed from this replica's.
func (t *Tracker) Differing() int { return t.digests.differing() }

// OnDigest takes a member's digest of its state.
func (t *Tracker) OnDigest(from int, m *wire.StateDigest) {
	if t.discarded {
		return
	}
	t.digests.onDigest(from, m)
	if !m.Reply || t.outvotedAt > 0 {
		return
	}
	if theirs, found := t.digests.outvoted(); found {
		own := t.digests.asked
		t.announceDivergence(own.Slot, own.Digest, theirs)
		t.outvotedAt = t.env.Now()
		t.env.Batch.Set(outvotedKey, crypt.Text(nil).Uint(own.Slot).Digest(own.Digest))
		t.env.Write()
		t.env.Sync()
		t.rollBack()
	}
}

// compareDigests is the part of a heartbeat that looks for a divergence.
func (t *Tracker) compareDigests() {
	if t.env.Every(repairTimeouts * env.HeartbeatsPerTimeout) {
		t.repairs = 0
	}
	if t.outvotedAt > 0 && !t.discarded {
		t.reviewOutvote()
	}
	if !t.discarded {
		t.digests.heartbeat(t.outvotedAt > 0)
	}
}

// reviewOutvote discards the state once a checkpoint can replace it, or goes back to it if the reason has gone.
func (t *Tracker) reviewOutvote() {
	// One peer is enough now. Otherwise one crash would settle a dispute between two groups.
	still := t.digests.contradicted() || t.digests.fresh(t.outvotedAt) // a restart has lost the replies
	if stable, slot := t.stable(), t.digests.asked.Slot; stable != nil && stable.Checkpoint.Slot >= slot {
		if own, _ := t.digests.digestAt(stable.Checkpoint.Slot); own != t.withDigest(stable).digest {
			t.discard()
			return
		}
		still = still && stable.Checkpoint.Slot == slot // or else later writes have covered the difference
	}
	if !still {
		t.outvotedAt = 0
		t.digests.moveOn()
		t.env.Batch.Delete(outvotedKey)
		t.env.Write()
		t.env.Log.Warn("the others no longer say that this replica's state is wrong, so it answers again")
	}
}

// wantsRepair reports whether the replica should ask for a snapshot because its state is wrong or absent.
func (t *Tracker) wantsRepair() bool {
	return t.discarded || t.outvotedAt > 0 && t.waited(t.outvotedAt)
}

func (t *Tracker) waited(since time.Duration) bool {
	return t.env.Now()-since >= repairTimeouts*t.env.ViewTimeout
}

// owesCheckpoint reports whether a member waits for a checkpoint to repair its state from. One from
// before the difference would not do, because its program would go wrong again on the same block.
func (t *Tracker) owesCheckpoint() bool {
	for peer := range t.digests.peers {
		if t.digests.peers[peer].slot <= t.StableSlot() {
			continue
		}
		if status := t.peers.Recent(peer, 1); status != nil && status.NeedsSnapshot {
			return t.waited(t.certifiedAt)
		}
	}
	return false
}

// repairDue reports whether to take such a checkpoint after the block that has just become final.
func (t *Tracker) repairDue() bool {
	due := t.env.State.Slot()%repairSlots == 0 && t.repairs < maxRepairs && t.owesCheckpoint()
	if due {
		t.repairs++
	}
	return due
}

func (t *Tracker) announceDivergence(slot uint64, ours, theirs crypt.Digest) {
	if t.Diverged() {
		return
	}
	t.env.Log.Error("this replica's state differs from the quorum's; it gives no answers until it has fetched theirs. "+
		"Check that every replica runs the same deterministic application, and check this machine's disk and memory",
		"height", slot, "digest", ours, "quorum_digest", theirs)
	t.env.Observe(env.Event{Kind: env.Diverged, Slot: slot})
}

// discard gives up final state. The replica goes on voting, because the order of blocks does not depend on state.
func (t *Tracker) discard() {
	t.discarded = true
	t.env.Batch.Set(divergedKey, []byte{1})
	t.env.Write()
	t.env.Sync()
	t.abandonState()
}

// abandonState drops all that was built on final state: the blocks that ran on top of it, and its snapshots.
func (t *Tracker) abandonState() {
	t.rollBack()
	t.Close()
}

// clearDiverged follows the installation of a snapshot. The caller must write the batch.
func (t *Tracker) clearDiverged() {
	t.discarded, t.outvotedAt = false, 0
	t.digests.reset()
	t.env.Batch.Delete(divergedKey)
	t.env.Batch.Delete(outvotedKey)
}
