package checkpoint

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/duobft/duobft/internal/protocol/replica/chains"
	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/replica/peers"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	// retainedIntervals is how many checkpoint intervals of log are kept below the
	// stable checkpoint, so that a replica needs no snapshot after a short absence.
	retainedIntervals = 4
	maxMarks          = 1024
	// transferLease is for how many view timeouts a snapshot is kept for a peer that has gone silent.
	transferLease = 60
)

var prunedKey = []byte{storage.CheckpointPrefix, 'p'}

// pruner decides how much of the log to delete.
type pruner struct {
	env    *env.Env
	peers  *peers.Table
	chains *chains.Set
	// marks are the places where the log can be cut, oldest first. pruned is the slot of the last cut.
	marks  []mark
	pruned uint64
}

// mark is a checkpoint's slot, and the weight of the log up to it.
type mark struct{ slot, weight uint64 }

func (p *pruner) load() {
	pruned := env.Load(p.env, prunedKey, func(data []byte) (*uint64, error) {
		if len(data) != 8 {
			return nil, errors.New("the record is damaged")
		}
		return new(binary.BigEndian.Uint64(data)), nil
	})
	if pruned != nil {
		p.pruned = *pruned
	}
	// Without this mark, a replica that restarts often would never prune.
	p.marks = []mark{{p.env.State.Slot(), p.env.State.Weight()}}
}

// startAt records that this configuration has no log up to a slot.
func (p *pruner) startAt(slot uint64) { p.pruned = max(p.pruned, slot) }

func (p *pruner) prunedSlot() uint64 { return p.pruned }

func (p *pruner) size() (size, limit int) { return len(p.marks), maxMarks }

func (p *pruner) addMark(c *wire.Checkpoint) {
	if len(p.marks) < maxMarks {
		p.marks = append(p.marks, mark{c.Slot, c.Weight})
	}
}

func retention(e *env.Env) uint64 { return retainedIntervals * e.Config.CheckpointBytes }

// Outgrown reports whether so much log has been written since a snapshot that nothing
// should be kept for it any longer. A peer that cannot fetch the state while the log grows by
// twice as much will never catch up, and a faulty peer must not be able to fill the disk.
func Outgrown(e *env.Env, weight, stateBytes uint64) bool {
	return e.State.Weight()-weight > 2*stateBytes+16*retention(e)
}

// beingFetched reports whether a peer is fetching a checkpoint's snapshot,
// and so needs both that snapshot and the log above it.
func (p *pruner) beingFetched(c *wire.Checkpoint) bool {
	if Outgrown(p.env, c.Weight, c.Bytes) {
		return false
	}
	for _, status := range p.peers.Statuses(transferLease) {
		if status.Transfer == c.Slot {
			return true
		}
	}
	return false
}

// catchingUp reports whether a peer is still reading the log below a mark,
// as it does after it has installed a snapshot.
func (p *pruner) catchingUp(m mark, stateBytes uint64) bool {
	if Outgrown(p.env, m.weight, stateBytes) {
		return false
	}
	for _, status := range p.peers.Statuses(2) {
		if status.Executed < m.slot && status.Executed >= p.pruned {
			return true
		}
	}
	return false
}

// prune cuts the log at the highest mark that is safe, and not above the slot limit.
// The replica must agree with stable, and f+1 members must have signed it.
func (p *pruner) prune(stable *wire.Checkpoint, limit uint64) {
	kept := slices.IndexFunc(p.marks, func(m mark) bool {
		return m.slot > limit || m.weight+retention(p.env) > stable.Weight || p.catchingUp(m, stable.Bytes)
	})
	if kept < 0 {
		kept = len(p.marks)
	}
	if kept > 0 {
		p.cut(p.marks[kept-1].slot)
		p.marks = slices.Delete(p.marks, 0, kept)
	}
}

// restart deletes the whole log below final state.
func (p *pruner) restart() {
	p.marks = nil
	p.cut(p.env.State.Slot())
}

func (p *pruner) cut(slot uint64) {
	if slot <= p.pruned {
		return
	}
	p.chains.Prune(slot)
	p.pruned = slot
	p.env.Batch.Set(prunedKey, binary.BigEndian.AppendUint64(nil, slot))
	p.env.Write()
	p.env.Observe(env.Event{Kind: env.LogPruned, Slot: slot})
}
