package checkpoint

import (
	"errors"
	"testing"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica/env"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/storage/memstore"
	"github.com/duobft/duobft/internal/protocol/wire"
)

func TestOnlyTheLatestDigestsAreKept(t *testing.T) {
	config := &cluster.Config{Settings: cluster.Settings{Chains: 1, Sessions: 4}}
	final, err := state.Open(memstore.New(), config, func(*state.Tx, []byte) ([]byte, error) { return nil, nil }, nil)
	if err != nil {
		t.Fatal(err)
	}
	const first, last = 5, 2*keptDigests + 100
	c, digests := comparison{env: env.New(env.Setup{Config: config, State: final})}, map[uint64]crypt.Digest{}
	for final.Slot() < last {
		_, err := final.Run(wire.Ref{}, nil)
		if err := errors.Join(err, final.Finalize()); err != nil {
			t.Fatal(err)
		}
		if digests[final.Slot()] = c.current(); final.Slot() <= first {
			c.reset()
		} else {
			c.onFinalBlock()
		}
	}
	c.moveOn()
	for slot := range uint64(last + 2) {
		digest, known := c.digestAt(slot)
		if known != (slot > last-keptDigests && slot <= last) || known && digest != digests[slot] {
			t.Fatalf("at slot %d it has %v, %t", slot, digest, known)
		}
	}
}
