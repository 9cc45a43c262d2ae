package gateway

import (
	"context"
	"runtime"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/kv"
)

// turnWork is enough for any one page, so only a long comparison needs a second turn.
const turnWork = state.MaxCommandWork

// turns has a place for each heavy read that may run at once on a node. Without it, thousands of
// calls would share the processors evenly with the replica's loop, and each hold its memory meanwhile.
type turns chan struct{}

func newTurns() turns { return make(turns, max(1, runtime.GOMAXPROCS(0)/2)) }

// run runs a read-only command until ctx ends. A light one finishes before its first pause, and never waits.
func (t turns) run(ctx context.Context, tx *duobft.Tx, command []byte) ([]byte, error) {
	held, done := false, 0
	release := func() {
		if held {
			held = false
			<-t
		}
	}
	defer release()
	(*state.Tx)(tx).SetPause(func(work int) error {
		if done += work; !held || done >= turnWork {
			release()
			select {
			case t <- struct{}{}:
				held, done = true, 0
			case <-ctx.Done():
			}
		}
		return ctx.Err()
	})
	return kv.App(tx, command)
}
