package replica_test

import (
	"log/slog"
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// ownDigests matches the digests that replicas send unasked.
func ownDigests(p *packet) bool {
	m, ok := p.Message.(*wire.StateDigest)
	return ok && !m.Reply
}

func countsTwice(tx *state.Tx, command []byte) ([]byte, error) {
	_, _ = count(tx, command)
	return count(tx, command)
}

// digest waits until the replica sends the digest of the state that it has now.
func (o *solo) digest() wire.StateDigest {
	o.wait(timeout)
	sent, _ := take[*wire.StateDigest](o)
	return *sent[len(sent)-1]
}

// contradict has peers reply with another digest for a slot.
func (o *solo) contradict(slot uint64, digest byte, peers ...int) {
	for _, peer := range peers {
		o.hear(peer, &wire.StateDigest{Slot: slot, Digest: crypt.Digest{digest}, Reply: true})
	}
}

func outvotedAt(t *testing.T, slot uint64, settings ...setting) *solo {
	o := newSolo(t, 4, settings...)
	o.runTo(slot)
	o.contradict(o.digest().Slot, 1, 0, 1)
	o.expect(o.Info().Repairing && o.times(replica.Diverged) == 1, "it is outvoted")
	return o
}

func TestADivergenceIsFoundAndRepairedOnAnIdleCluster(t *testing.T) {
	s := newStage(t, 4)
	s.nodes[3].app = countsTwice
	wrong := s.request("a")
	s.finish(wrong)
	s.within(timeout+heartbeat, "it notices", func() bool { return s.nodes[3].Info().Repairing })

	s.nodes[3].answers, s.nodes[3].app = nil, count
	s.submit(wrong, 3)
	s.expect(s.answer(3, wrong, wire.Final) == "", "no answer")
	s.within(4*timeout, "it is repaired", func() bool { return !s.nodes[3].Info().Repairing })
	s.expect(s.saw(3, replica.Diverged) == 1 && s.nodes[3].Info().Details.Differing == 0, "one divergence, which is over")
	s.expectRecovered()
	s.restart(3)
	s.expect(!s.nodes[3].Info().Repairing, "it stays repaired")
}

func TestOnlyFPlusOneEqualRepliesOutvote(t *testing.T) {
	o := newSolo(t, 4)
	o.runTo(3)
	own := o.digest()
	o.contradict(3, 1, 0, 0)
	o.contradict(3, 2, 1)
	o.contradict(2, 1, 2)
	o.contradict(4, 1, 2)
	o.hear(2, &wire.StateDigest{Slot: 3, Digest: own.Digest, Reply: true})
	o.expect(!o.Info().Repairing && o.Info().Details.Differing == 2, "it goes on, and knows of two that differ")
	o.hear(2, &wire.StateDigest{Slot: 3, Digest: crypt.Digest{1}})
	o.expect(!o.Info().Repairing && o.Info().Details.Differing == 3, "only replies count")

	o.wait(4 * timeout)
	o.contradict(3, 1, 2)
	o.expect(!o.Info().Repairing && o.Info().Details.Differing == 1, "old replies have lapsed")
	o.runTo(4)
	o.contradict(o.digest().Slot, 1, 0)
	o.expect(!o.Info().Repairing, "replies about two slots do not add up")
	o.contradict(4, 1, 1)
	o.expect(o.Info().Repairing, "it is outvoted")
}

func TestADigestIsAnsweredOnlyIfItDiffers(t *testing.T) {
	o := newSolo(t, 4)
	o.runTo(1)
	own := o.digest()
	o.runTo(3)
	for _, m := range []wire.StateDigest{own, {Slot: 4, Digest: own.Digest}, {Slot: 1 << 63, Digest: own.Digest}, {Slot: 1, Reply: true}} {
		o.hear(1, &m)
	}
	replies, _ := take[*wire.StateDigest](o)
	o.expect(len(replies) == 0, "no reply, not %v", replies)

	o.hear(1, &wire.StateDigest{Slot: 1})
	replies, to := take[*wire.StateDigest](o)
	own.Reply = true
	o.expect(len(replies) == 1 && *replies[0] == own && to[0] == 1, "its own digest of that slot, not %v", replies)

	o.reboot()
	o.hear(1, &wire.StateDigest{Slot: 2, Digest: own.Digest})
	replies, _ = take[*wire.StateDigest](o)
	o.expect(len(replies) == 0, "no reply about a slot from before the restart")
}

func TestAnOutvotedReplicaKeepsItsStateUntilACheckpointCanReplaceIt(t *testing.T) {
	o := outvotedAt(t, 3)
	o.says[2].NeedsSnapshot = true
	o.certify(madeUp(2))
	o.expect(!o.status().NeedsSnapshot, "it leaves the others time to compare")
	o.wait(2 * timeout)
	fetches, _ := take[*wire.FetchChunk](o)
	signed, _ := take[*wire.SignedCheckpoint](o)
	o.expect(o.status().NeedsSnapshot && len(fetches) == 0, "it asks for a snapshot, and takes none from before the difference")
	for _, m := range signed {
		o.expect(m.Checkpoint.Slot == 2, "it signs no checkpoint")
	}

	o.certify(madeUp(3))
	o.wait(5 * timeout)
	fetches, _ = take[*wire.FetchChunk](o)
	o.expect(len(fetches) > 0 && fetches[0].Slot == 3, "it fetches that snapshot")
	o.says = nil
	o.wait(10 * timeout)
	writes := o.store.Applied()
	o.wait(timeout)
	o.expect(o.store.Applied() == writes, "no writes while it waits for a peer")
	o.restart(o.id)
	o.expect(o.Info().Repairing && o.times(replica.Diverged) == 1, "it remembers the one divergence")
	take[*wire.StateDigest](o)
	o.hear(1, &wire.StateDigest{Slot: 3})
	o.wait(timeout)
	digests, _ := take[*wire.StateDigest](o)
	o.expect(len(digests) == 0, "it says nothing of a state that it has given up")
}

func TestAnOutvoteLapsesUnlessItIsRepeated(t *testing.T) {
	o := outvotedAt(t, 3)
	o.wait(3 * timeout)
	o.contradict(3, 1, 0)
	o.wait(3 * timeout)
	o.contradict(2, 1, 0, 1)
	o.expect(o.Info().Repairing, "it is still outvoted")
	o.wait(timeout + heartbeat)
	o.expect(!o.Info().Repairing && !o.status().NeedsSnapshot, "it goes back to its state")
	o.runTo(4)
	o.reboot()
	o.expect(!o.Info().Repairing, "it has forgotten the outvote")
}

func TestAnOutvoteOutlivesACrash(t *testing.T) {
	o := newSolo(t, 4)
	o.runTo(2)
	own := o.digest()
	o.runTo(3)
	o.contradict(own.Slot, 1, 0, 1)
	o.restart(o.id)
	o.expect(o.digest() == own && o.Info().Repairing, "it is outvoted at the same slot")
	o.hear(2, &wire.StateDigest{Slot: own.Slot})
	replies, _ := take[*wire.StateDigest](o)
	o.expect(len(replies) == 1 && replies[0].Digest == own.Digest, "it still tells others its digest of that slot")
	o.wait(3*timeout + heartbeat)
	o.expect(!o.Info().Repairing, "that lapses if the peers do not repeat it")
}

func TestAnOutvoteEndsIfALaterCheckpointAgrees(t *testing.T) {
	o := newSolo(t, 4)
	o.runTo(2)
	slot := o.digest().Slot
	later := o.checkpointAt(4)
	o.contradict(slot, 1, 0, 1)
	o.expect(o.digest().Slot == slot && o.Info().Repairing, "it keeps to the slot at which it was outvoted")
	o.certify(later)
	o.wait(heartbeat)
	o.expect(!o.Info().Repairing, "its state is right again")
}

func TestAnOutvotedReplicaKeepsAStateThatFPlusOneHaveSigned(t *testing.T) {
	o := newSolo(t, 4)
	o.certify(o.checkpointAt(4))
	o.contradict(o.digest().Slot, 1, 0, 2)
	o.wait(3 * timeout)
	o.expect(o.Info().Repairing && o.holds(4) && o.times(replica.Diverged) == 1, "it stays outvoted, and keeps its state")
}

func TestPeersTakeACheckpointForAReplicaThatDiffers(t *testing.T) {
	o := newSolo(t, 4, func(s *stage) { s.config.CheckpointBytes = 100 * state.BlockWeight })
	o.says[2].NeedsSnapshot = true
	o.runTo(1)
	o.wait(heartbeat)
	o.certify(o.checkpointAt(1))
	taken := func(want int, why string) {
		t.Helper()
		o.expect(o.times(replica.CheckpointTaken) == want, "%d checkpoints, not %d: %s", want, o.times(replica.CheckpointTaken), why)
	}
	o.runTo(2)
	o.hear(2, &wire.StateDigest{Slot: 1})
	o.wait(3 * timeout)
	taken(1, "the stable one repairs a difference at its own slot")

	o.says[2].NeedsSnapshot = false
	o.wait(heartbeat)
	o.hear(2, &wire.StateDigest{Slot: 2})
	o.wait(heartbeat)
	taken(1, "the peer has not asked")
	o.says[1].NeedsSnapshot = true
	o.wait(heartbeat)
	o.says[2] = nil
	o.wait(timeout + heartbeat)
	taken(1, "only a peer that does not differ has asked")
	o.says[2] = &wire.Status{NeedsSnapshot: true}
	o.wait(heartbeat)
	taken(2, "it differs after the stable one")
	o.certify(o.checkpointAt(16))
	taken(3, "one at a slot that all peers choose")

	o.runTo(17)
	o.hear(2, &wire.StateDigest{Slot: 17})
	o.wait(timeout)
	taken(3, "none so soon after the last")
	o.wait(timeout + heartbeat)
	taken(4, "one after the pause")
}

func TestAMemberCannotKeepAReplicaAtCheckpoints(t *testing.T) {
	o := newSolo(t, 4, func(s *stage) { s.config.CheckpointBytes = 1000 * state.BlockWeight })
	o.runTo(1)
	o.wait(2*timeout + heartbeat)
	o.hear(2, &wire.StateDigest{Slot: 1})
	o.says[2].NeedsSnapshot = true
	o.wait(heartbeat)
	before := o.times(replica.CheckpointTaken)
	o.runTo(96)
	o.expect(o.times(replica.CheckpointTaken) == before+4, "four more checkpoints")
	o.wait(2 * heartbeat)
	before = o.times(replica.CheckpointTaken)
	o.runTo(112)
	o.expect(o.times(replica.CheckpointTaken) == before, "none in the next heartbeats")
	o.wait(2 * timeout)
	before = o.times(replica.CheckpointTaken)
	o.runTo(128)
	o.expect(o.times(replica.CheckpointTaken) == before+1, "another after a pause")
}

func TestOneCrashDoesNotSettleADisputeBetweenTwoGroups(t *testing.T) {
	s := newStage(t, 4)
	s.nodes[0].app, s.nodes[1].app = countsTwice, countsTwice
	s.broadcast(s.request("a"))
	s.pass(10 * timeout)
	s.crash(3)
	s.pass(6 * timeout)
	s.start(3)
	s.pass(10 * timeout)
	s.expectNo(replica.SnapshotInstalled)
	for _, n := range s.nodes {
		s.expect(n.Info().Repairing, "replica %d is outvoted", n.id)
	}

	s.crash(0, 1)
	s.within(6*timeout, "the right group answers again", func() bool { return !s.nodes[2].Info().Repairing && !s.nodes[3].Info().Repairing })
	for id := range 2 {
		s.nodes[id].app = count
		s.start(id)
		s.within(6*timeout, "it is repaired", func() bool { return !s.nodes[id].Info().Repairing })
	}
	s.expectRuns("a", 1)
}

func TestAReplicaSendsOneDigestForAWholeTimeout(t *testing.T) {
	o := newSolo(t, 4)
	o.wait(timeout)
	sent, _ := take[*wire.StateDigest](o)
	o.expect(len(sent) == 0, "none before the first block")
	for slot := range uint64(24) {
		o.runTo(slot + 1)
		o.wait(heartbeat)
	}
	sent, _ = take[*wire.StateDigest](o)
	slots := map[uint64]bool{}
	for _, m := range sent {
		slots[m.Slot] = true
	}
	o.expect(len(slots) == 3 && len(sent) >= 9, "a slot for each timeout, not %v in %d messages", slots, len(sent))
	o.expect(o.digest().Digest == o.Info().StateDigest, "the digest that status shows")
}

func TestAPeerThatDiffersIsLoggedOnce(t *testing.T) {
	var log strings.Builder
	o := newSolo(t, 4, func(s *stage) { s.options.Log = slog.New(slog.NewTextHandler(&log, nil)) })
	o.runTo(1)
	for range 3 {
		o.hear(1, &wire.StateDigest{Slot: 1})
	}
	o.expect(strings.Count(log.String(), "a peer's state differs") == 1, "one line:\n%s", &log)
}

func TestAnOutvoteAndACheckpointAreOneDivergence(t *testing.T) {
	o := outvotedAt(t, 4)
	o.certify(madeUp(4))
	o.expect(!o.holds(4) && o.times(replica.Diverged) == 1, "it gives up its state, and counts no second divergence")
}

func TestADamagedRecordOfAnOutvoteIsAnError(t *testing.T) {
	o := outvotedAt(t, 1)
	var batch storage.Batch
	batch.Set([]byte{storage.CheckpointPrefix, 'o'}, []byte{1})
	o.expect(o.store.Apply(&batch) == nil, "a write")
	_, err := replica.New(o.optionsOf(o.id))
	o.expect(err != nil && strings.Contains(err.Error(), "damaged"), "an error, not %v", err)
}

func TestTheReplyOfAPeerThatHasBeenRepairedCountsNoMore(t *testing.T) {
	o := newSolo(t, 4)
	o.runTo(1)
	earlier := o.digest()
	o.runTo(2)
	own := o.digest()
	o.contradict(2, 1, 0)
	o.hear(0, &own)
	o.contradict(2, 1, 1)
	o.expect(!o.Info().Repairing, "it is not outvoted")
	o.hear(1, &earlier)
	o.contradict(2, 1, 2)
	o.expect(o.Info().Repairing, "agreement on an earlier slot takes nothing back")
}
