package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/pebblestore"
	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/replica"
)

// keysMaxAge bounds how often the directory is read for callers who ask for the keys. Anyone may
// ask.
const keysMaxAge = 100 * time.Millisecond

// host owns what lasts from one epoch to the next, and starts a runner for each epoch.
type host struct {
	options  Options
	newCore  func(replica.Options) (core, error)
	log      *slog.Logger
	verifier crypt.Verifier
	store    *pebblestore.Store
	port     *transport.Port
	keys     *keyring
	monitor  *monitor
	// stopMetrics is nil unless metrics are served.
	stopMetrics func()

	history *membership.History
	current atomic.Pointer[epochRunner]
	// loggedNameless says that the log has told of a program that cannot be checked.
	loggedNameless bool
}

// run goes from one runner to the next, until the node stops or fails.
func (h *host) run(ctx context.Context, e *epochRunner) error {
	for {
		var over epochEnded
		err := e.run()
		if !errors.As(err, &over) || ctx.Err() != nil {
			return err
		}
		if over.update != nil {
			err = h.record(over.update) // the core's last Output has already been synced
		} else {
			err = h.store.Sync() // the next core assumes that whatever it reads is durable
		}
		if err != nil {
			return err
		}
		h.port.Move(h.history)
		h.keys.refresh(0)
		if e, err = h.begin(ctx); err != nil {
			h.port.Linger(ctx) // peers and clients may need the last epoch's messages to finish it
			return err
		}
	}
}

// record makes an update durable. That must happen before anything is sent or signed in its epoch.
func (h *host) record(update []byte) error {
	history, err := h.history.With(update, h.verifier)
	if err != nil {
		return fmt.Errorf("following a change: %w", err)
	}
	if err := h.store.Stamp(history.Current().InForce()); err != nil {
		return err
	}
	if err := clusterdir.SaveUpdate(h.options.Replica.Dir, history.Epoch(), update); err != nil {
		return fmt.Errorf("%w; check the disk and start the replica again", err)
	}
	h.history = history
	return nil
}

// Keys implements transport.Follower.
func (h *host) Keys() []crypt.PublicKey {
	h.keys.refresh(keysMaxAge)
	return h.keys.keys()
}

// Offer implements transport.Follower.
func (h *host) Offer(ctx context.Context, update []byte) error {
	return h.current.Load().offer(ctx, update, h.verifier)
}
