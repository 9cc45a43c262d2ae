package state

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// stagingKey holds the checkpoint's digest, the bytes so far, their accumulator and the next key.
var stagingKey = []byte{storage.StateMetaPrefix, 's'}

const stagingHead = len(crypt.Digest{}) + 8 + accumulatorSize

// Staging gathers a snapshot beside the live state, in key order. Each chunk is
// stored with the progress so far, so a restart loses at most what was unsynced.
type Staging struct {
	SnapshotChecker
	state  *State
	digest crypt.Digest
}

// Stage resumes gathering a checkpoint's state, or else drops whatever was
// staged and starts afresh.
func (s *State) Stage(checkpoint wire.Checkpoint) (*Staging, error) {
	st := &Staging{SnapshotChecker: SnapshotChecker{checkpoint: checkpoint}, state: s, digest: crypt.Hash(checkpoint.Text(s.config.ID, s.config.Number))}
	saved, _, err := s.store.Get(stagingKey)
	if err != nil {
		return nil, fmt.Errorf("read the staged snapshot: %w", err)
	}
	if len(saved) < stagingHead || crypt.Digest(saved) != st.digest {
		return st, st.Discard()
	}
	st.bytes, st.next = binary.BigEndian.Uint64(saved[len(st.digest):]), saved[stagingHead:]
	st.sum.decode(saved[stagingHead-accumulatorSize:])
	return st, nil
}

func (st *Staging) generation() byte { return st.state.position.generation ^ 1 }

// Add takes a chunk, which it keeps.
func (st *Staging) Add(entries []byte) error {
	pairs, err := st.count(entries)
	if err != nil || len(pairs) == 0 {
		return err
	}
	var batch storage.Batch
	for _, p := range pairs {
		batch.Set(append(append(make([]byte, 0, 2+len(p.key)), storage.StatePrefix, st.generation()), p.key...), p.value)
	}
	batch.Set(stagingKey, slices.Concat(crypt.Text(nil).Digest(st.digest).Uint(st.bytes), st.sum.encode(), st.next))
	return st.apply(&batch)
}

// Install makes a snapshot that passes Check the final state, in one write, and undoes all layers.
func (st *Staging) Install() error {
	if err := st.Check(); err != nil {
		return err
	}
	s, c := st.state, &st.checkpoint
	s.Rollback(0)
	var batch storage.Batch
	batch.DeleteRange(generationRange(s.position.generation))
	s.forgetAllUndo(&batch)
	s.position = position{generation: st.generation(), config: s.config.Number, slot: c.Slot, weight: c.Weight, bytes: c.Bytes, tips: slices.Clone(c.Tips)}
	fault := s.final.fault
	s.final = newFinalState(s.store, s.position.generation, cacheSlots)
	s.final.fail(fault)
	s.sum.words, s.root = st.sum.words, c.Root
	batch.Set(positionKey, s.position.encode())
	batch.Set(accumulatorKey, s.sum.encode())
	batch.Delete(stagingKey)
	return st.apply(&batch)
}

// Discard drops what has been gathered. The Staging is then of no more use.
func (st *Staging) Discard() error {
	var batch storage.Batch
	batch.DeleteRange(generationRange(st.generation()))
	batch.Delete(stagingKey)
	return st.apply(&batch)
}

func (st *Staging) apply(batch *storage.Batch) error {
	final := &st.state.final
	if err := st.state.store.Apply(batch); err != nil {
		final.fail(fmt.Errorf("write the staged snapshot: %w", err))
	}
	return final.fault
}
