package checkpoint

import (
	"bytes"
	"errors"
	"time"

	"github.com/duobft/duobft/internal/protocol/replica/chains"
	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/replica/peers"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	// stallTimeouts is for how many view timeouts execution must stay short of a stable
	// checkpoint before the replica believes a single peer that says it has pruned the log.
	stallTimeouts = 2
	// A source's turn stops growing at this many view timeouts for each chunk that it must carry.
	maxTimeoutsPerChunk = 256
	// progressLogBytes is how much is fetched between two log messages.
	progressLogBytes = 128 << 20
)

// transferKey holds the checkpoint that is being fetched, so that a restart does not lose the work.
var transferKey = []byte{storage.CheckpointPrefix, 't'}

// Transfer replaces final state with a peer's snapshot. Meanwhile the replica
// keeps voting, and keeps executing if it can.
//
// The peers take turns as the source. Turns are equally long however well a source serves, so
// a faulty one can waste no more than its share of the time. Their length doubles with each
// round, so no link is too slow. A round ends when every source has had a turn, or when f+1
// members have used theirs up.
type Transfer struct {
	env         *env.Env
	peers       *peers.Table
	chains      *chains.Set
	checkpoints *Tracker
	attempt
}

// attempt is the state of a Transfer. It starts afresh when a transfer ends.
type attempt struct {
	// needed says that the log cannot bring this replica up to date.
	needed bool
	// goal is the slot of a stable checkpoint that execution has been short of since goalAt.
	goal   uint64
	goalAt time.Duration

	// staging holds what has been fetched since stagedAt. It is nil if nothing is being fetched.
	staging  *state.Staging
	stagedAt time.Duration
	// unmixed is set after a snapshot has proved false. Only a whole snapshot can be checked, so from
	// then on each source starts from the first key, and a faulty one cannot spoil the others' work.
	unmixed bool
	// resumed says that no source has been asked since a restart. Peers may still have the snapshot.
	resumed bool

	// source is the only peer whose chunks count. Its turn has the length turn,
	// and lasts until turnEnds. Between rounds turnEnds is zero.
	source         int
	turn, turnEnds time.Duration
	// tried counts the sources of this round, and served the members who used up their turns.
	// ranOut says that some turn of this round was too short.
	tried, served int
	ranOut        bool
	// The request that was made at askedAt is made again after retry.
	askedAt, retry time.Duration
}

// NewTransfer returns a Transfer that is ready once Load has been called.
func NewTransfer(e *env.Env, peers *peers.Table, chains *chains.Set, checkpoints *Tracker) *Transfer {
	return &Transfer{env: e, peers: peers, chains: chains, checkpoints: checkpoints, attempt: attempt{source: e.ID, turn: e.ViewTimeout}}
}

// Load resumes a transfer that a restart interrupted.
func (t *Transfer) Load() (err error) {
	if target := env.Load(t.env, transferKey, wire.DecodeCheckpoint); target != nil {
		t.staging, err = t.env.State.Stage(target.Checkpoint)
		t.resumed = true
		t.env.Log.Info("resuming the fetch of a snapshot", "height", target.Checkpoint.Slot)
		t.env.Observe(env.Event{Kind: env.TransferResumed, Slot: target.Checkpoint.Slot})
	}
	return err
}

// Needed reports whether the replica needed a snapshot at the last heartbeat.
func (t *Transfer) Needed() bool { return t.needed }

// Slot is that of the snapshot that is being fetched, or zero.
func (t *Transfer) Slot() uint64 {
	if t.staging == nil {
		return 0
	}
	return t.staging.Checkpoint().Slot
}

// Heartbeat starts a transfer if one is needed, and moves on from a source that is slow or silent.
func (t *Transfer) Heartbeat() {
	e := t.env
	if t.staging != nil && !t.helps(t.Slot()) {
		e.Fail(t.staging.Discard())
		t.end()
	}
	t.needed = t.needsSnapshot() || t.staging != nil
	stable := t.checkpoints.stable()
	switch {
	case !t.needed || stable == nil || !t.helps(stable.Checkpoint.Slot) || t.sources() == 0:
	case t.turnEnds == 0:
		t.startRound()
	case e.Now() >= t.turnEnds:
		e.Observe(env.Event{Kind: env.TransferStalled, Slot: t.Slot()})
		if t.ranOut = true; t.source < e.Config.N() {
			t.served++
		}
		if t.served < e.Config.Witnesses() {
			t.nextTurn()
		} else {
			t.startRound() // one of those members is correct, so the turns are too short
		}
	case !t.peers.Alive(t.source, max(2, int(t.turn/e.ViewTimeout/2))):
		// On a slow link the source's heartbeats wait behind the chunk, so the silence that is allowed grows with the turn.
		t.ranOut = true
		t.nextTurn()
	case e.Now()-t.askedAt >= t.retry:
		t.askForChunk(2 * t.retry)
	}
}

// sources counts the peers other than this replica.
func (t *Transfer) sources() int {
	if t.env.Observing() {
		return t.peers.Len()
	}
	return t.peers.Len() - 1
}

func (t *Transfer) needsSnapshot() bool {
	e, slot := t.env, t.env.State.Slot()
	// Execution must reach the goal, and not just move, because a faulty peer can supply old blocks slowly.
	if slot >= t.goal {
		t.goal, t.goalAt = t.checkpoints.StableSlot(), e.Now()
	}
	pruned := 0
	for peer := range e.Config.N() {
		if status := t.peers.Recent(peer, 2); status != nil && status.Pruned > slot {
			pruned++
		}
	}
	stalled := pruned > 0 && e.Now()-t.goalAt >= stallTimeouts*e.ViewTimeout
	return t.checkpoints.wantsRepair() || pruned >= e.Config.Witnesses() || stalled
}

// helps reports whether a snapshot at a slot would be better than the state that the replica has.
func (t *Transfer) helps(slot uint64) bool {
	return t.checkpoints.discarded || slot > t.env.State.Slot()
}

// startRound goes on to a later snapshot, unless f+1 members, and so a correct one, were serving
// this one. If nothing is being fetched yet, any stable checkpoint is later.
func (t *Transfer) startRound() {
	movesOn := !t.resumed && t.served < t.env.Config.Witnesses() && t.checkpoints.StableSlot() > t.Slot()
	if t.ranOut && !t.longestTurn(t.unmixed || movesOn) {
		t.turn *= 2
	}
	if movesOn {
		// The last source goes first. Otherwise a faulty one could delay each snapshot until the others drop it.
		t.source = (max(t.source, 0) + t.peers.Len() - 1) % t.peers.Len()
		t.stageStable()
	}
	t.tried, t.served, t.ranOut = 0, 0, false
	t.nextTurn()
}

// longestTurn reports whether turns may grow no more. If whole is set, a turn's work is
// not kept for the next, so one turn must be long enough for the whole snapshot.
func (t *Transfer) longestTurn(whole bool) bool {
	chunks := uint64(1)
	if whole {
		chunks += t.staging.Checkpoint().Bytes / uint64(t.env.ChunkBytes)
	}
	return uint64(t.turn/t.env.ViewTimeout) >= maxTimeoutsPerChunk*chunks
}

// stageStable drops what has been fetched, and starts on the stable checkpoint.
func (t *Transfer) stageStable() {
	e, target := t.env, t.checkpoints.stable()
	if t.staging != nil {
		e.Fail(t.staging.Discard())
	}
	e.Log.Info("fetching a snapshot", "height", target.Checkpoint.Slot, "bytes", target.Checkpoint.Bytes)
	e.Batch.Set(transferKey, wire.EncodeCheckpoint(target))
	e.Write()
	if staging, err := e.State.Stage(target.Checkpoint); !e.Fail(err) {
		t.staging, t.stagedAt = staging, e.Now()
		e.Observe(env.Event{Kind: env.TransferStarted, Slot: t.Slot()})
	}
}

func (t *Transfer) end() {
	t.attempt = attempt{source: t.source, turn: t.env.ViewTimeout}
	t.env.Batch.Delete(transferKey)
	t.env.Write()
}

// nextTurn asks the next live source. If the round has none left, the next heartbeat starts another.
func (t *Transfer) nextTurn() {
	for t.turnEnds = 0; t.tried < t.sources() && t.env.Err() == nil; {
		if t.source = (t.source + 1) % t.peers.Len(); t.source == t.env.ID {
			continue
		}
		if t.tried++; !t.peers.Alive(t.source, 2) {
			continue
		}
		if t.unmixed && t.staging.Bytes() > 0 {
			t.stageStable()
		}
		t.turnEnds, t.resumed = t.env.Now()+t.turn, false
		t.askForChunk(t.turn / 2)
		return
	}
}

func (t *Transfer) askForChunk(retry time.Duration) {
	t.askedAt, t.retry = t.env.Now(), max(retry, t.env.ViewTimeout)
	t.env.Send(t.source, &wire.FetchChunk{Slot: t.Slot(), From: t.staging.Next()})
}

// OnChunk takes a chunk from a member or a leaver. If that completes the
// snapshot, it replaces final state and then calls installed.
func (t *Transfer) OnChunk(from int, m *wire.Chunk, installed func()) {
	e := t.env
	if t.turnEnds == 0 || from != t.source || m.Slot != t.Slot() || !bytes.Equal(m.From, t.staging.Next()) {
		return
	}
	// Tiny chunks would cost a write each, and bring almost nothing.
	if m.Missing || !m.Last && len(m.Entries) < e.ChunkBytes {
		t.nextTurn()
		return
	}
	before := t.staging.Bytes()
	err := t.staging.Add(m.Entries)
	if err == nil && m.Last {
		err = t.install(installed)
	}
	switch {
	case errors.Is(err, state.ErrMalformedChunk):
		t.nextTurn()
	case errors.Is(err, state.ErrWrongSnapshot):
		t.rejectSnapshot()
	case e.Fail(err) || m.Last:
	default:
		if now := t.staging.Bytes(); now/progressLogBytes != before/progressLogBytes {
			e.Log.Info("fetching a snapshot", "height", t.Slot(), "bytes", t.staging.Checkpoint().Bytes, "fetched", now, "from", e.Config.Peers()[from].ID)
		}
		t.askForChunk(2 * (e.Now() - t.askedAt))
	}
}

func (t *Transfer) rejectSnapshot() {
	e := t.env
	e.Log.Warn("a snapshot did not match its signed digest; fetching it from another peer", "height", t.Slot(), "from", e.Config.Peers()[t.source].ID)
	e.Observe(env.Event{Kind: env.TransferRejected, Slot: t.Slot()})
	if !t.unmixed {
		// A turn must now carry a whole snapshot, so it gets the time that this one took.
		// It need not also double because the earlier turns were too short.
		t.unmixed, t.turn, t.served, t.ranOut = true, max(t.turn, e.Now()-t.stagedAt), 0, false
	}
	t.nextTurn()
}

func (t *Transfer) install(installed func()) error {
	e := t.env
	if !t.helps(t.Slot()) {
		return nil // execution got there first, and the next heartbeat ends the transfer
	}
	if err := t.staging.Check(); err != nil {
		return err
	}
	t.checkpoints.abandonState()
	if err := t.staging.Install(); err != nil {
		return err
	}
	t.checkpoints.clearDiverged()
	t.end()
	t.chains.Restore()
	t.checkpoints.restartLog()
	e.Log.Info("installed a snapshot", "height", e.State.Slot())
	e.Observe(env.Event{Kind: env.SnapshotInstalled, Slot: e.State.Slot()})
	t.checkpoints.take()
	installed()
	return nil
}
