package state

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/duobft/duobft/internal/crypt"
	"github.com/duobft/duobft/internal/storage"
	"github.com/duobft/duobft/internal/wire"
)

// What can be wrong with a snapshot that a peer sends.
var (
	ErrMalformedChunk = errors.New("the chunk is malformed, and none of it was taken")
	ErrWrongSnapshot  = errors.New("the snapshot does not match its checkpoint")
)

// stagingKey holds the checkpoint's digest, the bytes so far, their accumulator and the next key.
var stagingKey = []byte{storage.StateMetaPrefix, 's'}

const stagingHead = len(crypt.Digest{}) + 8 + accumulatorSize

// Staging gathers a snapshot beside the live state, in key order. Each chunk is
// stored with the progress so far, so a restart loses at most what was unsynced.
type Staging struct {
	state      *State
	checkpoint wire.Checkpoint
	digest     crypt.Digest
	bytes      uint64
	sum        accumulator
	next       []byte
}

// Stage resumes gathering a checkpoint's state, or else drops whatever was
// staged and starts afresh.
func (s *State) Stage(checkpoint wire.Checkpoint) (*Staging, error) {
	st := &Staging{state: s, checkpoint: checkpoint, digest: crypt.Hash(checkpoint.Text(s.config.ID, s.config.Number))}
	saved, _, err := s.final.store.Get(stagingKey)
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

// Checkpoint is what the snapshot must match.
func (st *Staging) Checkpoint() *wire.Checkpoint { return &st.checkpoint }

// Next is the key that the next chunk starts from.
func (st *Staging) Next() []byte { return st.next }

// Bytes is how much has been gathered.
func (st *Staging) Bytes() uint64 { return st.bytes }

func (st *Staging) generation() byte { return st.state.position.generation ^ 1 }

// Add takes a chunk, which it keeps. Keys must rise, as the digest is of a set:
// one entry 65,536 times over would add nothing to it.
func (st *Staging) Add(entries []byte) error {
	var batch storage.Batch
	var previous []byte
	total := st.bytes
	for len(entries) > 0 {
		key, rest, okKey := cutSized(entries, len(appSpace)+MaxKey)
		value, rest, okValue := cutSized(rest, max(MaxValue, wire.MaxResult))
		if !okKey || !okValue || bytes.Compare(key, st.next) < 0 || bytes.Compare(key, previous) <= 0 {
			return ErrMalformedChunk
		}
		batch.Set(append(append(make([]byte, 0, 2+len(key)), storage.StatePrefix, st.generation()), key...), value)
		previous, entries, total = key, rest, total+uint64(len(key)+len(value))
	}
	if total > st.checkpoint.Bytes {
		return ErrWrongSnapshot
	}
	if previous == nil {
		return nil
	}
	for _, op := range batch.Ops {
		st.sum.add(string(op.Key[2:]), op.Value)
	}
	st.bytes, st.next = total, append(slices.Clone(previous), 0)
	batch.Set(stagingKey, slices.Concat(crypt.Text(nil).Digest(st.digest).Uint(st.bytes), st.sum.encode(), st.next))
	return st.apply(&batch)
}

// Check returns ErrWrongSnapshot unless what has been gathered is the checkpoint's state.
func (st *Staging) Check() error {
	if st.bytes != st.checkpoint.Bytes || crypt.Hash(st.sum.encode()) != st.checkpoint.Root {
		return ErrWrongSnapshot
	}
	return nil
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
	s.final = finalState{store: s.final.store, generation: s.position.generation, fault: s.final.fault}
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
	if err := final.store.Apply(batch); err != nil {
		final.fail(fmt.Errorf("write the staged snapshot: %w", err))
	}
	return final.fault
}
