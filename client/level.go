package client

import (
	"errors"
	"fmt"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Level is a commit level. It says under which faults an answer still holds.
type Level int

const (
	// Strongest is BFT, or Hybrid in a MinBFT cluster, which has nothing stronger.
	Strongest Level = iota
	// Hybrid answers are never undone unless a USIG is broken. Once a USIG is known to be broken, a
	// wait for Hybrid lasts until the BFT answer.
	Hybrid
	// BFT answers are never undone.
	BFT
	// Stale is only for reads. A node's own client reads that node's state as it is, at once, so it may
	// miss commands that have been answered. On any other client, Stale is the same as Strongest.
	Stale
)

// String returns "strongest", "hybrid", "bft" or "stale".
func (l Level) String() string {
	switch l {
	case Strongest:
		return "strongest"
	case Hybrid:
		return "hybrid"
	case BFT:
		return "bft"
	case Stale:
		return "stale"
	}
	return fmt.Sprintf("Level(%d)", int(l))
}

// resolve checks that a cluster with this protocol has the level, and returns the answer to wait for.
func (l Level) resolve(protocol cluster.Protocol) (wire.Level, error) {
	switch {
	case l == Stale:
		return 0, errors.New("the stale level is only for reads; for a command, use Strongest, Hybrid or BFT")
	case l < Strongest || l > BFT:
		return 0, fmt.Errorf("%v is not a commit level; use Strongest, Hybrid or BFT", l)
	case l == BFT && protocol == cluster.MinBFT:
		return 0, ErrNoBFT
	case l == Hybrid:
		return wire.Hybrid, nil
	}
	return wire.Final, nil
}
