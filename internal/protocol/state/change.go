package state

import (
	"bytes"
	"errors"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// A system command costs changeWork, and changeByteWork for each byte, because its bytes may be signatures
// or quotes to verify.
const changeWork, changeByteWork = 256 << 10, 16

// Enactor runs a system command, and returns the configuration that is to follow.
type Enactor func(chain int, view uint64, sender crypt.PublicKey, command []byte) (*cluster.Config, error)

// AllowChanges has system commands run by enact. Without it they all fail.
func (s *State) AllowChanges(enact Enactor) { s.enact = enact }

// change runs a system command, which may end the configuration. The end is a write like any other, so it
// is undone with its layer and is part of snapshots.
func (s *State) change(sender crypt.PublicKey, command []byte) (wire.Outcome, []byte) {
	s.work += changeWork + changeByteWork*len(command)
	next, err := (*cluster.Config)(nil), errors.New("this cluster's members cannot change")
	if s.enact != nil {
		next, err = s.enact(int((s.runningSlot()-1)%uint64(s.config.Chains)), s.top().block.View, sender, command)
	}
	if err != nil {
		message := err.Error()
		return wire.Failed, []byte(message[:min(len(message), MaxError)])
	}
	s.set(endedKey, clone(s.fingerprint[:]))
	s.set(nextKey, next.Encode())
	s.ended = true
	return wire.OK, nil
}

// FromReplica reports whether a request is a system command signed by a member. It
// needs no session: it names the configuration that it ends, so it runs once at most.
func (s *State) FromReplica(r *wire.Request) bool {
	return len(r.Commands) == 1 && r.Commands[0].System && s.config.IndexOf(r.Client) >= 0
}

// Ended reports whether a change has run, in final state or the lowest layers. No block may run after it.
func (s *State) Ended(layers int) bool {
	return bytes.Equal(s.getAt(endedKey, layers), s.fingerprint[:])
}

// Next is the configuration that follows, with final state as its genesis. That state must have Ended.
func (s *State) Next() (*cluster.Config, error) {
	next, err := cluster.Decode(s.getAt(nextKey, 0))
	if err != nil {
		s.final.fail(errDamaged)
		return nil, s.final.fault
	}
	// Heights carry on, from the end of the round that the change was in.
	chains, final := uint64(s.config.Chains), s.Checkpoint()
	next.Genesis = cluster.Genesis{Height: (final.Slot + chains - 1) / chains, Bytes: final.Bytes, Root: final.Root}
	return next, nil
}

// Absent says that the store lacks the state that the configuration starts from.
// Until a snapshot is installed, nothing may run and nothing read is of use.
func (s *State) Absent() bool {
	return s.position.config != s.config.Number || s.Slot() < s.config.GenesisSlot()
}

// begin adopts the state that an earlier configuration left, if it matches this configuration's genesis.
func (s *State) begin() error {
	if !s.Absent() {
		return nil
	}
	genesis, final := wire.GenesisCheckpoint(s.config), s.Checkpoint()
	s.position.slot, s.position.weight, s.position.tips = 0, 0, genesis.Tips
	if final.Root != genesis.Root || final.Bytes != genesis.Bytes {
		return nil
	}
	s.position.config, s.position.slot = s.config.Number, genesis.Slot
	defer s.batch.Reset()
	s.forgetAllUndo(&s.batch)
	s.batch.DeleteRange(generationRange(s.position.generation ^ 1))
	s.batch.Delete(stagingKey)
	s.batch.Set(positionKey, s.position.encode())
	return s.store.Apply(&s.batch)
}
