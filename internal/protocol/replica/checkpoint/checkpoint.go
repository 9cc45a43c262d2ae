// Package checkpoint lets a replica drop its old log, and catch up when the log is gone.
//
// At regular intervals each replica signs a checkpoint of its final state, and keeps a
// snapshot of it. A checkpoint with f+1 signatures is certified, and the latest certified one
// is stable. Tracker does this; start reading at Tracker.take. When the replica's own checkpoint
// matches a certified one, the log below it is pruned (prune.go). When it does not, the
// replica has diverged and must replace its state. Between checkpoints, replicas find that out by
// comparing digests (comparison.go, divergence.go).
//
// Transfer fetches the stable checkpoint's snapshot for a replica that has diverged or is too
// far behind. Server is the other side of that exchange.
package checkpoint

import (
	"cmp"
	"slices"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica/chains"
	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/replica/peers"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	// recentCheckpoints is how many checkpoints are kept of each kind: this
	// replica's own, each peer's, and certified ones.
	recentCheckpoints = 3
	// A checkpoint that is not yet certified is sent again every announceEvery heartbeats.
	// Unless a peer needs a snapshot, that stops after maxAnnouncements times.
	announceEvery, maxAnnouncements = 4, 8
)

var stableKey = []byte{storage.CheckpointPrefix, 's'}

// Tracker takes a replica's checkpoints, and compares them with those of the other members.
type Tracker struct {
	env      *env.Env
	peers    *peers.Table
	pruner   *pruner
	rollBack func()

	own []*ownCheckpoint
	// signed holds each member's latest checkpoints, and certified the latest that f+1 have signed.
	signed    [][]signedCheckpoint
	certified []signedCheckpoint
	divergence
	// remade is the last slot for which remakeStable was tried.
	remade uint64
}

type signedCheckpoint struct {
	*wire.SignedCheckpoint
	digest crypt.Digest
}

// ownCheckpoint is this replica's state at a slot. The snapshot is kept for peers to fetch.
type ownCheckpoint struct {
	signedCheckpoint
	snapshot *state.Snapshot
	// agreed says that it matches a certified checkpoint.
	agreed    bool
	announced int
}

// NewTracker returns a Tracker that is ready once Load and LoadGenesis have been called.
// When final state must be given up, it calls rollBack to undo the blocks that ran on top of it.
func NewTracker(e *env.Env, peers *peers.Table, chains *chains.Set, rollBack func()) *Tracker {
	return &Tracker{
		env: e, peers: peers, pruner: &pruner{env: e, peers: peers, chains: chains}, rollBack: rollBack,
		signed: make([][]signedCheckpoint, e.Config.N()), divergence: divergence{digests: comparison{env: e}},
	}
}

// Load reads the stable checkpoint, whether the replica has diverged, and how far it has pruned.
func (t *Tracker) Load() error {
	if stable := env.Load(t.env, stableKey, wire.DecodeCheckpoint); stable != nil {
		t.certified = []signedCheckpoint{t.withDigest(stable)}
	}
	t.pruner.load()
	return t.loadDivergence()
}

// Close releases all snapshots.
func (t *Tracker) Close() { t.dropOwn(func(*ownCheckpoint) bool { return true }) }

// StableSlot is the slot of the stable checkpoint, or zero.
func (t *Tracker) StableSlot() uint64 {
	if stable := t.stable(); stable != nil {
		return stable.Checkpoint.Slot
	}
	return 0
}

// PrunedSlot is the slot up to which the log has been deleted.
func (t *Tracker) PrunedSlot() uint64 { return t.pruner.prunedSlot() }

// Size returns the number of snapshots that are kept, and its limit.
func (t *Tracker) Size() (size, limit int) {
	return len(t.own), 2*recentCheckpoints + t.env.Config.N() + peers.MaxObservers
}

// Marks returns the number of places at which the log could be cut, and its limit.
func (t *Tracker) Marks() (size, limit int) { return t.pruner.size() }

func (t *Tracker) stable() *wire.SignedCheckpoint {
	if len(t.certified) == 0 {
		return nil
	}
	return t.certified[len(t.certified)-1].SignedCheckpoint
}

func (t *Tracker) ownAt(slot uint64) *ownCheckpoint {
	for _, own := range t.own {
		if own.Checkpoint.Slot == slot {
			return own
		}
	}
	return nil
}

// snapshotAt returns the snapshot that is kept for a slot, or nil.
func (t *Tracker) snapshotAt(slot uint64) *state.Snapshot {
	if own := t.ownAt(slot); own != nil {
		return own.snapshot
	}
	return nil
}

func (t *Tracker) textOf(c *wire.Checkpoint) []byte {
	return c.Text(t.env.Config.ID, t.env.Config.Number)
}

func (t *Tracker) withDigest(m *wire.SignedCheckpoint) signedCheckpoint {
	return signedCheckpoint{m, crypt.Hash(t.textOf(&m.Checkpoint))}
}

func keepRecent(list []signedCheckpoint, latest signedCheckpoint) []signedCheckpoint {
	return append(slices.Delete(list, 0, max(0, len(list)+1-recentCheckpoints)), latest)
}

// OnFinalBlock takes a checkpoint if the block that has just become final completed an interval.
// weightBefore is the weight of the log without that block.
func (t *Tracker) OnFinalBlock(weightBefore uint64) {
	t.digests.onFinalBlock()
	s, interval := t.env.State, t.env.Config.CheckpointBytes
	if s.Weight()/interval != weightBefore/interval || t.repairDue() {
		t.take()
	}
}

// take signs final state as it is now. The state's digest is updated with each
// write, so the cost does not depend on the size of the state.
func (t *Tracker) take() {
	e := t.env
	m := &wire.SignedCheckpoint{Checkpoint: e.State.Checkpoint()}
	if !e.Observing() {
		m.Shares = []wire.Share{{Replica: e.ID, Signature: e.Identity.Sign(t.textOf(&m.Checkpoint))}}
	}
	own := &ownCheckpoint{signedCheckpoint: t.withDigest(m), snapshot: e.State.Snapshot()}
	t.own = append(t.own, own)
	e.Sync() // peers prune their logs because of this signature
	t.pruner.addMark(&m.Checkpoint)
	e.Observe(env.Event{Kind: env.CheckpointTaken, Slot: m.Checkpoint.Slot})
	if m.Checkpoint.Slot > t.StableSlot() && !e.Observing() {
		e.Send(env.Everyone, m)
		t.count(e.ID, own.signedCheckpoint)
	}
	t.compare()
	t.releaseOld()
}

// OnCheckpoint takes a checkpoint with either its sender's signature or f+1 signatures.
func (t *Tracker) OnCheckpoint(from int, m *wire.SignedCheckpoint) {
	config := t.env.Config
	single := len(m.Shares) == 1 && m.Shares[0].Replica == from
	if m.Checkpoint.Slot <= t.StableSlot() || len(m.Checkpoint.Tips) != config.Chains ||
		!single && len(m.Shares) != config.Witnesses() {
		return
	}
	text := t.textOf(&m.Checkpoint)
	claims := make([]crypt.Claim, len(m.Shares))
	for i, share := range m.Shares {
		if share.Replica < 0 || share.Replica >= config.N() || i > 0 && share.Replica <= m.Shares[i-1].Replica {
			return
		}
		claims[i] = crypt.Claim{Key: config.Replicas[share.Replica].Identity, Message: text, Signature: share.Signature}
	}
	switch {
	case !t.env.Verifier.Verify(claims...):
	case single:
		t.count(from, t.withDigest(m))
	default:
		t.certify(t.withDigest(m))
	}
}

// count records one member's signature, and certifies the checkpoint if that makes f+1.
func (t *Tracker) count(signer int, latest signedCheckpoint) {
	same := func(s signedCheckpoint) bool { return s.digest == latest.digest }
	if signed := &t.signed[signer]; !slices.ContainsFunc(*signed, same) {
		*signed = keepRecent(*signed, latest)
	}
	var shares []wire.Share
	for _, signed := range t.signed {
		if i := slices.IndexFunc(signed, same); i >= 0 {
			shares = append(shares, signed[i].Shares[0])
		}
	}
	if len(shares) == t.env.Config.Witnesses() {
		t.certify(signedCheckpoint{&wire.SignedCheckpoint{Checkpoint: latest.Checkpoint, Shares: shares}, latest.digest})
	}
}

func (t *Tracker) certify(latest signedCheckpoint) {
	t.certified, t.certifiedAt = keepRecent(t.certified, latest), t.env.Now()
	t.env.Batch.Set(stableKey, wire.EncodeCheckpoint(latest.SignedCheckpoint))
	t.env.Write()
	t.env.Observe(env.Event{Kind: env.CheckpointStable, Slot: latest.Checkpoint.Slot})
	t.compare()
}

// compare checks this replica's own checkpoints against the certified ones.
func (t *Tracker) compare() {
	for _, certified := range t.certified {
		own := t.ownAt(certified.Checkpoint.Slot)
		switch {
		case own == nil || own.agreed:
		case own.digest == certified.digest:
			own.agreed = true
			t.env.State.ForgetUndo(&t.env.Batch, own.Checkpoint.Slot)
			t.env.Write()
			t.pruner.prune(&own.Checkpoint, t.pruneLimit(own.Checkpoint.Slot))
		default:
			t.announceDivergence(certified.Checkpoint.Slot, own.digest, certified.digest)
			t.discard()
		}
	}
}

// pruneLimit lowers a slot to that of the oldest snapshot that a peer is fetching,
// because that peer will need the log above it.
func (t *Tracker) pruneLimit(slot uint64) uint64 {
	for _, own := range t.own {
		if t.pruner.beingFetched(&own.Checkpoint) {
			slot = min(slot, own.Checkpoint.Slot)
		}
	}
	return slot
}

// restartLog deletes the log below a snapshot that has just been installed.
func (t *Tracker) restartLog() { t.pruner.restart() }

func (t *Tracker) dropOwn(doomed func(*ownCheckpoint) bool) {
	t.own = slices.DeleteFunc(t.own, func(own *ownCheckpoint) bool {
		drop := doomed(own)
		if drop {
			own.snapshot.Release()
		}
		return drop
	})
}

// releaseOld keeps the latest few agreed snapshots, the latest few others, and those being fetched.
func (t *Tracker) releaseOld() {
	left := map[bool]int{}
	for _, own := range t.own {
		left[own.agreed]++
	}
	t.dropOwn(func(own *ownCheckpoint) bool {
		left[own.agreed]--
		return left[own.agreed] >= recentCheckpoints && !t.pruner.beingFetched(&own.Checkpoint)
	})
}

// ShareWith sends the stable checkpoint to a member whose status shows an older one.
func (t *Tracker) ShareWith(peer int, status *wire.Status) {
	if status.Stable < t.StableSlot() {
		t.env.Send(peer, t.stable())
	}
}

// Heartbeat compares digests, makes a snapshot if a peer needs one, repeats a signature that may have
// been lost, and releases old snapshots.
func (t *Tracker) Heartbeat() {
	t.compareDigests()
	slot := t.env.State.Slot()
	// needed says that a peer needs a snapshot, and proposed that a peer has signed a checkpoint at this very slot.
	needed, proposed := false, false
	for peer, status := range t.peers.Statuses(1) {
		needed = needed || status.NeedsSnapshot
		proposed = proposed || peer < len(t.signed) && slices.ContainsFunc(t.signed[peer], func(s signedCheckpoint) bool { return s.Checkpoint.Slot == slot })
	}
	// Snapshots do not outlive a restart, so the one that the peer needs may have to be made anew.
	if stable := t.StableSlot(); needed && !t.Diverged() && stable > t.remade && stable < slot && t.ownAt(stable) == nil {
		t.remakeStable()
	}
	if needed && !t.Diverged() && slot > 0 && slot >= t.StableSlot() && t.ownAt(slot) == nil && (proposed || t.ownAt(t.StableSlot()) == nil || t.owesCheckpoint()) {
		t.take()
	}
	if len(t.own) > 0 && t.env.Every(announceEvery) {
		if own := t.own[len(t.own)-1]; own.Checkpoint.Slot > t.StableSlot() && (needed || own.announced < maxAnnouncements) {
			own.announced++
			t.env.Send(env.Everyone, own.SignedCheckpoint)
		}
	}
	t.releaseOld()
}

// remakeStable rebuilds the stable checkpoint's snapshot from the state's undo records, if it has them.
func (t *Tracker) remakeStable() {
	t.remade = t.StableSlot()
	snapshot, err := t.env.State.SnapshotAt(t.remade)
	if !t.env.Fail(err) && snapshot != nil {
		stable := &ownCheckpoint{signedCheckpoint: t.certified[len(t.certified)-1], snapshot: snapshot, agreed: true}
		t.own = append(t.own, stable)
		slices.SortFunc(t.own, func(a, b *ownCheckpoint) int { return cmp.Compare(a.Checkpoint.Slot, b.Checkpoint.Slot) })
	}
}
