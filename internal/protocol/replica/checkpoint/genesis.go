package checkpoint

import "github.com/duobft/duobft/internal/protocol/wire"

// LoadGenesis follows Load. In a configuration that came from a handover, it makes the genesis
// state the first stable checkpoint. That needs no signatures, because the configuration names it.
func (t *Tracker) LoadGenesis() error {
	s, slot := t.env.State, t.env.Config.GenesisSlot()
	if slot == 0 {
		return nil
	}
	t.pruner.startAt(slot)
	if t.stable() == nil {
		t.certified = []signedCheckpoint{t.withDigest(&wire.SignedCheckpoint{Checkpoint: wire.GenesisCheckpoint(t.env.Config)})}
	}
	s.HoldUndo(true) // so that the genesis snapshot can be made again after a restart
	if s.Absent() {
		t.discarded = true // this is not stored; it only stops execution and starts a transfer
	} else if s.Slot() == slot && !t.discarded {
		t.take()
	}
	return nil
}

// ReleaseGenesis stops keeping undo records for the genesis state once a quorum
// of members have reached it, because f+1 correct members then have.
func (t *Tracker) ReleaseGenesis() {
	config, started := t.env.Config, 1
	for peer := range config.N() {
		if status := t.peers.Last(peer); status != nil && status.Executed >= config.GenesisSlot() {
			started++
		}
	}
	if started >= config.Quorum() && !t.env.State.Absent() {
		t.env.State.HoldUndo(false)
	}
}
