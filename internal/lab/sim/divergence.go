package sim

import (
	"slices"
	"time"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// These checks follow a host that has diverged. For the others, sawState refuses any sign of a difference.

// noticeTimeouts is how long a replica that has caught up may take to find that its state is wrong.
const noticeTimeouts = 3

// diverge makes a host's next command go wrong, or with a quirk every command.
func (h *host) diverge(quirk byte) { h.diverged, h.divergeNext, h.quirk = true, true, quirk }

// watchRepair sees each output of a host that has diverged. While the replica knows that its state
// is wrong, nothing may come of that state.
func (h *host) watchRepair(out *replica.Output) {
	c, info, was := h.c, h.core.Info(), h.repairing
	if h.repairing = info.Repairing; h.ownDigests == nil {
		h.ownDigests = map[uint64]crypt.Digest{}
	}
	h.ownDigests[info.FinalHeight] = info.StateDigest
	for _, event := range h.events {
		own, known := h.ownDigests[event.Slot]
		switch {
		case event.Kind == replica.SnapshotInstalled:
			was = false
		case event.Kind == replica.Diverged && known && own == c.execution.digests[configSlot{h.epoch.Config.Number, event.Slot}]:
			c.fail("equal state", "%s is outvoted at slot %d, where its state is right", h.name, event.Slot)
		case was && h.repairing && (event.Kind == replica.FinalCommit || event.Kind == replica.CheckpointTaken || event.Kind == replica.ConfigEnded):
			c.fail("outvoted", "%s knows that its state is wrong, and reports %s", h.name, event.Kind)
		}
	}
	for _, answer := range out.Answers {
		if reply, ok := answer.Message.(*wire.Reply); ok && was && h.repairing {
			c.fail("outvoted", "%s knows that its state is wrong, and gives a %s", h.name, describe(reply))
		}
	}
}

// hasRightState reports whether a host's final state is that which the correct replicas had at its slot.
func (h *host) hasRightState() bool {
	return h.member() && h.c.execution.digests[configSlot{h.epoch.Config.Number, h.finalSlot}] == h.digest
}

// awaitRepair waits until a replica has found that its state differs, and has the quorum's again.
// It sends commands only if it takes a checkpoint to show the difference.
func (r *run) awaitRepair(h *host, limit time.Duration) {
	h.divergeNext = false
	if index := h.placeIn(r.Config); index < 0 || index >= r.Config.N() {
		return
	}
	goal, deadline := uint64(0), r.now+limit
	for at := range r.execution.digests {
		goal = max(goal, at.slot)
	}
	compares := !slices.ContainsFunc(r.peers[:r.Config.N()], func(peer *host) bool { return !peer.speaks(&wire.StateDigest{}) && !peer.broken })
	if compares && r.RunUntil(limit, func() bool { return h.repairing || h.epoch == r.epoch && h.finalSlot >= goal }) == nil &&
		!r.advance(noticeTimeouts*r.plan.ViewTimeout, func() bool { return h.repairing || h.hasRightState() }) {
		r.fail("repair", "%s has not noticed that its state differs\n%s", h.name, r.summary())
	}
	repaired := func() bool { return h.finalSlot >= goal && h.hasRightState() && !h.repairing }
	for r.violation == nil && !r.advance(r.plan.ViewTimeout/2, repaired) {
		if !compares && r.execution.pending == 0 {
			r.running()[0].Swap(0, false)
		}
		if r.now > deadline {
			r.fail("repair", "%s's state still differs after %v\n%s", h.name, limit, r.summary())
		}
	}
	noticed := r.violation == nil && r.Count(replica.Diverged) > 0
	r.countIf("run: state repaired", noticed)
	r.countIf("run: state repaired with no checkpoint due", noticed && r.Config.CheckpointBytes == rareCheckpoints)
}
