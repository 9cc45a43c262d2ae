package replica

import (
	"bytes"
	"errors"
	"time"

	"github.com/duobft/duobft/internal/state"
	"github.com/duobft/duobft/internal/storage"
	"github.com/duobft/duobft/internal/wire"
)

const (
	// stallTimeouts is for how many view timeouts execution must stand still
	// before one peer's word that it has pruned the log is enough.
	stallTimeouts = 2
	// maxChunkBackoff caps the wait for a chunk at 2^maxChunkBackoff view timeouts.
	maxChunkBackoff = 8
	// progressLogBytes is how much is fetched between two lines in the log.
	progressLogBytes = 128 << 20
)

var transferKey = []byte{storage.CheckpointPrefix, 't'}

// transfer replaces final state with a peer's snapshot. Meanwhile the replica
// keeps voting, and keeps executing if it can.
type transfer struct {
	// needed says that the log cannot bring this replica up to date.
	needed bool
	// executed is the slot at which execution has stood since executedAt.
	executed   uint64
	executedAt time.Duration

	// staging is nil unless a snapshot is being fetched.
	staging *state.Staging
	// source is the only peer whose chunks count, so that a faulty one cannot spoil
	// every attempt. first is where this attempt began; the next begins one further.
	source, first int
	askedAt       time.Duration
	// fruitless counts the peers asked since the last chunk, and backoff how often
	// the wait has been doubled.
	fruitless, backoff int
	timedOut           bool

	// unserved holds each peer's request that is waiting for its allowance.
	unserved []*wire.FetchChunk
}

func (t *transfer) slot() uint64 {
	if t.staging == nil {
		return 0
	}
	return t.staging.Checkpoint().Slot
}

// sources counts those who may have a snapshot: the replicas, and then the leavers.
func (r *Replica) sources() int { return len(r.peers) + len(r.leavers) }

// alive reports whether a source has been heard within so many view timeouts.
func (r *Replica) alive(source, timeouts int) bool {
	if source < len(r.peers) {
		return r.recent(source, timeouts) != nil
	}
	heard := r.leavers[source-len(r.peers)]
	return heard > 0 && int((r.now-heard)/r.opts.ViewTimeout) < timeouts
}

func (r *Replica) fromLeaver(from int, message wire.Message) {
	switch m := message.(type) {
	case *wire.Status:
		r.leavers[from-len(r.peers)] = r.now
	case *wire.Chunk:
		r.onChunk(from, m)
	}
}

func (r *Replica) loadTransfer() (err error) {
	t := &r.transfer
	t.unserved, t.first, t.source = make([]*wire.FetchChunk, r.config.N()), r.opts.ID, r.opts.ID
	if target := load(r, transferKey, wire.DecodeCheckpoint); target != nil {
		t.staging, err = r.state.Stage(target.Checkpoint)
		r.log.Info("resuming the fetch of a snapshot", "height", target.Checkpoint.Slot)
		r.observe(Event{Kind: TransferResumed, Slot: target.Checkpoint.Slot})
	}
	return err
}

func (r *Replica) needsSnapshot() bool {
	t, slot := &r.transfer, r.state.Slot()
	if t.executed != slot || t.executedAt == 0 {
		t.executed, t.executedAt = slot, r.now
	}
	pruned := 0
	for peer := range r.peers {
		if status := r.recent(peer, 2); status != nil && status.Pruned > slot {
			pruned++
		}
	}
	stalled := pruned > 0 && r.checkpoints.stableSlot() > slot && r.now-t.executedAt >= stallTimeouts*r.opts.ViewTimeout
	return r.checkpoints.diverged || pruned >= r.config.Witnesses() || stalled
}

func (r *Replica) helps(slot uint64) bool { return r.checkpoints.diverged || slot > r.state.Slot() }

func (r *Replica) tendTransfer() {
	t := &r.transfer
	for peer, m := range t.unserved {
		if m != nil {
			r.onFetchChunk(peer, m)
		}
	}
	if t.staging != nil && !r.helps(t.slot()) {
		r.fail(t.staging.Discard())
		r.endTransfer()
	}
	t.needed = r.needsSnapshot() || t.staging != nil
	stable := r.checkpoints.stable()
	switch {
	case !t.needed || stable == nil || !r.helps(stable.Checkpoint.Slot) || r.sources() == 1:
	case t.staging == nil || t.fruitless >= r.sources()-1 && stable.Checkpoint.Slot > t.slot() && !t.timedOut:
		r.startTransfer(stable)
	case t.askedAt == 0:
		r.askNextSource()
	case r.now-t.askedAt >= r.opts.ViewTimeout<<t.backoff:
		r.observe(Event{Kind: TransferStalled, Slot: t.slot()})
		r.giveUpOnSource(true)
	}
}

func (r *Replica) startTransfer(target *wire.SignedCheckpoint) {
	t := &r.transfer
	r.log.Info("fetching a snapshot", "height", target.Checkpoint.Slot, "bytes", target.Checkpoint.Bytes)
	r.batch.Set(transferKey, wire.EncodeCheckpoint(target))
	r.write()
	staging, err := r.state.Stage(target.Checkpoint)
	if r.fail(err) {
		return
	}
	t.staging, t.source, t.fruitless = staging, t.first, 0
	r.observe(Event{Kind: TransferStarted, Slot: t.slot()})
	r.askNextSource()
	t.first = t.source
}

func (r *Replica) endTransfer() {
	r.transfer = transfer{unserved: r.transfer.unserved, first: r.transfer.first, source: r.transfer.first}
	r.batch.Delete(transferKey)
	r.write()
}

// giveUpOnSource goes on to the next peer, from the same key. A round in which a
// peer was too slow doubles the wait, so that no link is too slow for ever.
func (r *Replica) giveUpOnSource(slow bool) {
	t := &r.transfer
	t.fruitless++
	t.timedOut = t.timedOut || slow
	if t.fruitless%(r.sources()-1) != 0 {
		r.askNextSource()
		return
	}
	if t.timedOut {
		t.backoff = min(t.backoff+1, maxChunkBackoff)
	}
	t.askedAt, t.timedOut = 0, false // the next heartbeat asks again, or for a later snapshot
}

func (r *Replica) askNextSource() {
	t := &r.transfer
	if t.source = (t.source + 1) % r.sources(); t.source == r.opts.ID {
		t.source = (t.source + 1) % r.sources()
	}
	if !r.alive(t.source, 2<<t.backoff) {
		r.giveUpOnSource(false)
		return
	}
	r.askForChunk()
}

func (r *Replica) askForChunk() {
	t := &r.transfer
	t.askedAt = r.now
	r.send(t.source, 0, &wire.FetchChunk{Slot: t.slot(), From: t.staging.Next()})
}

func (r *Replica) onChunk(from int, m *wire.Chunk) {
	t := &r.transfer
	if t.staging == nil || t.askedAt == 0 || from != t.source || m.Slot != t.slot() || !bytes.Equal(m.From, t.staging.Next()) {
		return
	}
	// A peer could drag a transfer out for ever with tiny chunks.
	if m.Missing || !m.Last && len(m.Entries) < r.opts.ChunkBytes {
		r.giveUpOnSource(false)
		return
	}
	before := t.staging.Bytes()
	err := t.staging.Add(m.Entries)
	if err == nil && m.Last {
		err = r.install()
	}
	switch {
	case errors.Is(err, state.ErrMalformedChunk):
		r.giveUpOnSource(false)
	case errors.Is(err, state.ErrWrongSnapshot):
		r.rejectSnapshot()
	case r.fail(err) || m.Last:
	default:
		if now := t.staging.Bytes(); now/progressLogBytes != before/progressLogBytes {
			r.log.Info("fetching a snapshot", "height", t.slot(), "bytes", t.staging.Checkpoint().Bytes, "fetched", now, "from", r.config.Peers()[from].ID)
		}
		t.fruitless, t.timedOut = 0, false
		r.askForChunk()
	}
}

// rejectSnapshot starts over with the next peer, and waits longer for it, so that
// in the end a correct one serves a whole attempt.
func (r *Replica) rejectSnapshot() {
	t := &r.transfer
	r.log.Warn("a snapshot did not match its signed digest; fetching it from another peer", "height", t.slot(), "from", r.config.Peers()[t.source].ID)
	r.observe(Event{Kind: TransferRejected, Slot: t.slot()})
	if t.source != t.first {
		t.backoff = min(t.backoff+1, maxChunkBackoff)
	}
	if !r.fail(t.staging.Discard()) {
		r.startTransfer(r.checkpoints.stable())
	}
}

func (r *Replica) install() error {
	t := &r.transfer
	if !r.helps(t.slot()) {
		return nil // execution got there first, and the next heartbeat ends the transfer
	}
	if err := t.staging.Check(); err != nil {
		return err
	}
	r.dropLayers(0)
	r.forgetOwnCheckpoints()
	if err := t.staging.Install(); err != nil {
		return err
	}
	r.batch.Delete(divergedKey)
	r.endTransfer()
	for _, c := range r.chains {
		c.Restore(r.state.Tip(c.index))
		c.watch = watch{}
	}
	clear(r.proposed)
	r.checkpoints.diverged, r.checkpoints.marks = false, nil
	r.pruneTo(r.state.Slot())
	r.log.Info("installed a snapshot", "height", r.state.Slot())
	r.observe(Event{Kind: SnapshotInstalled, Slot: r.state.Slot()})
	r.takeCheckpoint()
	r.noticeAll()
	return nil
}

func (r *Replica) onFetchChunk(from int, m *wire.FetchChunk) {
	r.transfer.unserved[from] = nil
	if !r.afford(from, r.opts.ChunkBytes) {
		r.transfer.unserved[from] = m
		return
	}
	own := r.checkpoints.ownAt(m.Slot)
	if own == nil {
		r.send(from, 0, r.chunkOf(nil, m))
		return
	}
	r.send(from, 0, r.chunkOf(own.snapshot, m))
	r.peers[from].allowance -= own.snapshot.TakePassed()
}

// chunkOf answers a request from a snapshot, which may be nil.
func (r *Replica) chunkOf(snapshot *state.Snapshot, m *wire.FetchChunk) *wire.Chunk {
	chunk := &wire.Chunk{Slot: m.Slot, From: m.From, Missing: true}
	if snapshot != nil {
		var err error
		chunk.Entries, chunk.Last, err = snapshot.Chunk(m.From, r.opts.ChunkBytes)
		chunk.Missing = r.fail(err)
	}
	return chunk
}
