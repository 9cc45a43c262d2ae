// Package kvtarget lets package bench drive a DuoBFT cluster that runs the key-value store.
// [Check] checks a load, and [Open] connects a [Target], whose Write and Read go into a bench.Driver.
package kvtarget

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/bench"
	"github.com/duobft/duobft/internal/protocol/wire"
	"github.com/duobft/duobft/kv"
	"golang.org/x/sync/errgroup"
)

// maxConnecting bounds the identities that connect at once, so that none times out waiting for the rest.
const maxConnecting = 16

// Target is a set of identities, each with its own session and signatures.
type Target struct {
	// Keys is how many different keys the identities sign with.
	Keys       int
	identities []identity
}

type identity struct {
	client      *client.Client
	hybrid, bft *kv.Client
}

// Open connects the identities, which take the keys of clusterdir.ClientDirs in
// turn. Each does one read, so that a run does not measure handshakes. The first
// few have connections of their own, and the rest share those.
func Open(ctx context.Context, dir string, identities, connections int, timeout time.Duration) (*Target, error) {
	dirs, err := clusterdir.ClientDirs(dir, identities)
	if err != nil {
		return nil, err
	}
	t := &Target{Keys: len(dirs), identities: make([]identity, identities)}
	connections = max(connections, (identities+wire.MaxGuests-1)/wire.MaxGuests)
	group, grouped := errgroup.WithContext(ctx)
	group.SetLimit(maxConnecting)
	for i := 0; i < identities && grouped.Err() == nil; i++ {
		var options []client.Option
		if i >= connections {
			options = append(options, client.WithConnectionsOf(t.identities[i%connections].client))
		}
		opened, err := client.Open(dirs[i%len(dirs)], options...)
		t.identities[i].client = opened
		group.Go(func() error {
			if err == nil {
				err = t.identities[i].start(grouped, timeout)
			}
			if err != nil {
				return fmt.Errorf("connecting identity %d of %d: %w", i+1, identities, err)
			}
			return nil
		})
	}
	if err := cmp.Or(group.Wait(), ctx.Err()); err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}

func (i *identity) start(ctx context.Context, timeout time.Duration) error {
	store := kv.New(i.client)
	i.hybrid, i.bft = store.At(client.Hybrid), store.At(client.BFT)
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	_, _, err := store.Get(ctx, bench.KeyPrefix)
	return err
}

// Write is a bench.Target.
func (t *Target) Write(ctx context.Context, w bench.Write) error {
	_, err := t.Store(w).Put(ctx, string(w.Key), w.Value)
	return err
}

// Read is a bench.Target that fails if the key is absent.
func (t *Target) Read(ctx context.Context, w bench.Write) error {
	_, found, err := t.Store(w).Get(ctx, string(w.Key))
	if err == nil && !found {
		return fmt.Errorf("key %s was written, but a read did not find it", w.Key)
	}
	return err
}

// Store is the client that makes w: that of its identity, at its level.
func (t *Target) Store(w bench.Write) *kv.Client {
	identity := &t.identities[w.Client%len(t.identities)]
	if w.Hybrid {
		return identity.hybrid
	}
	return identity.bft
}

// Close drops all connections.
func (t *Target) Close() {
	for _, i := range t.identities {
		if i.client != nil {
			_ = i.client.Close()
		}
	}
}
