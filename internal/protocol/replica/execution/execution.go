// Package execution runs blocks in slot order, before they are final.
//
// Each block that has run is a Layer on top of final state. The Executor adds layers as
// blocks arrive, gives their early answers, and merges the lowest into final state once its
// block is final. If another block takes a layer's slot, it rolls that layer back.
// Start reading at Executor.RunNext.
package execution

import (
	"slices"

	"github.com/duobft/duobft/internal/protocol/consensus"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica/chains"
	"github.com/duobft/duobft/internal/protocol/replica/clients"
	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/replica/evidence"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// No further block runs while the layers are at either of these limits.
const (
	maxLayers     = 512
	maxLayerBytes = 64 << 20
)

// Executor keeps one Layer for each of the state's layers, lowest first.
type Executor struct {
	env      *env.Env
	chains   *chains.Set
	clients  *clients.Table
	evidence *evidence.Record
	layers   []*Layer
}

// Layer is a block that has run.
type Layer struct {
	// Ran has the block's requests with their results.
	Ran []state.Ran
	// Answered says that the early answers have been sent.
	Answered bool

	slot  uint64
	block wire.Ref
	// hybrid says that this block and all below it are at least hybrid-committed.
	hybrid bool
}

// New returns an Executor with no layers.
func New(e *env.Env, chains *chains.Set, clients *clients.Table, evidence *evidence.Record) *Executor {
	return &Executor{env: e, chains: chains, clients: clients, evidence: evidence}
}

// RunNext runs the block at the next slot if it is ready, and reports whether it did.
// With a single chain the block need not be committed, because the client can count the votes.
func (x *Executor) RunNext() bool {
	s := x.env.State
	slot := s.Slot() + uint64(len(x.layers)) + 1
	c, height := x.chains.BlockOf(slot)
	entry, known := c.At(height)
	if !known || x.chains.Len() > 1 && !entry.Hybrid && !entry.Final ||
		len(x.layers) >= maxLayers || s.LayerBytes() >= maxLayerBytes || s.Ended(len(x.layers)) {
		return false
	}
	// The block extends the layers only if its chain's last layer is still its parent.
	if n := len(x.layers) - x.chains.Len(); n >= 0 {
		if parent, known := x.entryAt(x.layers[n].slot); !known || parent.Ref != x.layers[n].block {
			return false
		}
	}
	payload, held := c.Payload(height)
	if !held {
		return false
	}
	ran, err := s.Run(entry.Ref, payload)
	if x.env.Fail(err) {
		return false
	}
	x.layers = append(x.layers, &Layer{slot: slot, block: entry.Ref, Ran: ran})
	return true
}

// FinalizeNext merges the lowest layer into final state if its block is final, and
// returns it. Otherwise it returns nil. The caller sends the final answers.
func (x *Executor) FinalizeNext() *Layer {
	if len(x.layers) == 0 {
		return nil
	}
	l := x.layers[0]
	c, height := x.chains.BlockOf(l.slot)
	if entry, _ := c.At(height); !entry.Final || entry.Ref != l.block {
		return nil
	}
	if x.env.Fail(x.env.State.Finalize()) {
		return nil
	}
	c.Executed()
	x.layers = slices.Delete(x.layers, 0, 1)
	x.observe(env.FinalCommit, l)
	return l
}

// RollBackReplaced undoes the first layer whose slot another block has taken, and all
// layers above it. It reports whether there was one.
func (x *Executor) RollBackReplaced() bool {
	first := slices.IndexFunc(x.layers, func(l *Layer) bool {
		entry, known := x.entryAt(l.slot)
		return known && entry.Ref != l.block
	})
	if first < 0 {
		return false
	}
	if l := x.layers[first]; l.hybrid {
		x.evidence.NoteUndone(l.slot, l.block)
		x.observe(env.HybridUndone, l)
	}
	x.rollBack(first)
	return true
}

// RollBackAll undoes every layer.
func (x *Executor) RollBackAll() { x.rollBack(0) }

func (x *Executor) rollBack(keep int) {
	for _, l := range x.layers[keep:] {
		x.observe(env.Rollback, l)
	}
	x.env.State.Rollback(keep)
	x.layers = slices.Delete(x.layers, keep, len(x.layers))
}

// AnswerEarly gives each layer's first answers, and reports whether it gave any. With a single
// chain they carry this replica's vote, for the client to count. Otherwise they say that the
// block is hybrid-committed. usigBusy says that the USIG has yet to answer a batch.
func (x *Executor) AnswerEarly(usigBusy bool) (answered bool) {
	committed := true
	for _, l := range x.layers {
		entry, known := x.entryAt(l.slot)
		if !known || entry.Ref != l.block {
			break
		}
		if committed = committed && (l.hybrid || entry.Hybrid || entry.Final); committed && !l.hybrid {
			l.hybrid = true
			x.observe(env.HybridCommit, l)
			for i := 0; i < len(l.Ran) && !x.evidence.FinalOnly(); i++ {
				x.clients.ReplyOwn(&l.Ran[i], wire.Hybrid)
			}
		}
		reply := wire.Reply{Level: wire.Hybrid}
		if x.chains.Len() == 1 && entry.Attestation != (crypt.Signature{}) {
			reply = wire.Reply{Level: wire.Voted, Block: l.block, Attestation: entry.Attestation}
		}
		if l.Answered || x.evidence.FinalOnly() || reply.Level == wire.Hybrid && (!l.hybrid || usigBusy && x.mayGetOwnVote(l)) {
			continue
		}
		l.Answered, answered = true, true
		for i := range l.Ran {
			x.clients.ReplyEarly(&l.Ran[i], reply)
		}
	}
	return answered
}

// mayGetOwnVote reports whether the USIG's next answers may include a vote to put in a layer's
// replies. Answering without that vote would split the client's replies between two levels.
func (x *Executor) mayGetOwnVote(l *Layer) bool {
	return x.chains.Len() == 1 && l.block.Height <= x.chains.Get(0).Height()
}

// HybridLayers counts the layers that are hybrid-committed. They are the lowest ones.
func (x *Executor) HybridLayers() int {
	if i := slices.IndexFunc(x.layers, func(l *Layer) bool { return !l.hybrid }); i >= 0 {
		return i
	}
	return len(x.layers)
}

// Depth counts the layers that a read at a level sees.
func (x *Executor) Depth(level wire.Level) int {
	if level == wire.Final || x.evidence.FinalOnly() {
		return 0
	}
	return x.HybridLayers()
}

// Size returns the number of layers, and its limit.
func (x *Executor) Size() (size, limit int) { return len(x.layers), maxLayers }

func (x *Executor) entryAt(slot uint64) (consensus.Entry, bool) {
	c, height := x.chains.BlockOf(slot)
	return c.At(height)
}

func (x *Executor) observe(kind env.EventKind, l *Layer) {
	c, _ := x.chains.BlockOf(l.slot)
	event := env.Event{Kind: kind, Chain: c.Index, Block: l.block, Slot: l.slot}
	for i := 0; kind == env.FinalCommit && i < len(l.Ran); i++ {
		event.Commands += l.Ran[i].Fresh
	}
	x.env.Observe(event)
}
