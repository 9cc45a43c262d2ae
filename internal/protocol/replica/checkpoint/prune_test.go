package checkpoint

import (
	"testing"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/replica/chains"
	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/replica/peers"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/storage/memstore"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Marks go only when a checkpoint is certified, which may be never.
func TestMarksAreBoundedAndPruningGoesOn(t *testing.T) {
	e := env.New(env.Setup{Config: &cluster.Config{}, State: &state.State{}, Store: memstore.New()})
	p := pruner{env: e, peers: peers.New(e), chains: chains.New(e, nil, nil, nil)}
	for slot := range uint64(maxMarks + 1) {
		p.addMark(&wire.Checkpoint{Slot: slot})
	}
	if got := len(p.marks); got != maxMarks {
		t.Fatalf("%d marks, want %d", got, maxMarks)
	}
	p.prune(&wire.Checkpoint{Slot: maxMarks}, maxMarks)
	if p.pruned != maxMarks-1 || len(p.marks) != 0 {
		t.Fatalf("pruned to slot %d with %d marks left, want the last mark and none", p.pruned, len(p.marks))
	}
}
