package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/pebblestore"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Load gives a stopped replica the state that its cluster starts from, if the replica lacks it. The
// state is checked against the digest in the cluster file. Load touches no vote and no USIG. After
// a failure the replica still lacks the state, and Load can be run again.
func Load(ctx context.Context, r io.Reader, replica *clusterdir.Replica, progress Progress) error {
	h, err := readHeader(r)
	if err != nil {
		return err
	}
	config := replica.Config
	if g := config.Genesis; g.Height == 0 || g.Root != h.Checkpoint.Root || g.Bytes != h.Checkpoint.Bytes {
		return fmt.Errorf("configuration %d of the cluster in %s does not start from this backup's state: "+
			"load the file that `duobft assemble --backup` was given, or start the replica and it will fetch the state from its peers", config.Number, replica.Dir)
	}
	if rules, err := h.Rules(); err != nil {
		return err
	} else if rules != config.InForce() {
		return fmt.Errorf("the backup was made under other rules (%v) than those of the cluster in %s (%v): "+
			"load the file that `duobft assemble --backup` was given, or assemble the cluster again from this one", rules, replica.Dir, config.InForce())
	}
	return withState(replica, func(final *state.State) error { return install(ctx, r, final, config, progress) })
}

// Foreign reports whether a stopped replica's state has records, but not an application's marker key.
func Foreign(replica *clusterdir.Replica, marker []byte) (foreign bool, err error) {
	err = withState(replica, func(final *state.State) error {
		foreign, err = final.Foreign(marker)
		return err
	})
	return foreign, err
}

// withState opens a stopped replica's state, and syncs what use has written to it.
func withState(replica *clusterdir.Replica, use func(*state.State) error) error {
	store, err := pebblestore.Open(pebblestore.Options{
		Dir: filepath.Join(replica.Dir, clusterdir.DataDir), Marker: clusterdir.NewStoreMarker,
		Cluster: replica.Config.ID, Replica: replica.ID, Rules: replica.Config.InForce(), Log: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		return err
	}
	final, err := state.Open(store, replica.Config, func(*state.Tx, []byte) ([]byte, error) { return nil, errors.ErrUnsupported }, nil)
	if err == nil {
		err = use(final)
	}
	if err == nil {
		err = store.Sync()
	}
	return cmp.Or(err, store.Close())
}

func install(ctx context.Context, r io.Reader, final *state.State, config *cluster.Config, progress Progress) error {
	switch {
	case !final.Absent() && config.Genesis.Bytes == 0 && final.Slot() == config.GenesisSlot():
		return nil // an empty store has it
	case !final.Absent():
		return errors.New("the replica already has its state, so nothing was changed: start it")
	}
	// Stage resumes what an earlier attempt has left, so discard that first.
	staging, err := final.Stage(wire.GenesisCheckpoint(config))
	if err == nil {
		err = staging.Discard()
	}
	if err == nil {
		staging, err = final.Stage(wire.GenesisCheckpoint(config))
	}
	if err != nil {
		return err
	}
	if err := readState(ctx, r, staging, progress); err != nil {
		_ = staging.Discard() // if this fails too, the next try or the replica itself drops it
		return err
	}
	return staging.Install()
}
