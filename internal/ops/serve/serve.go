// Package serve runs one or more replicas, or an observer, as the main work of a process. Unlike
// duobft.Start, it tunes the garbage collector and can serve Go's profiles. Start reading at [Run].
package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"slices"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/node"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/duobft/duobft/internal/protocol/state"
)

// gcPercent is below Go's default because the heap is mostly the store's cache. Scanning that costs the
// collector little, and doubling it would cost much memory.
const gcPercent = 40

// Options say which replicas to run, and how.
type Options struct {
	App         duobft.App
	Application state.Application
	// Dirs are the directories of the replicas that must start.
	Dirs []string
	// Leavers are the directories of replicas that have left the cluster. They may fail to start,
	// because such a replica may have lost its store, or given its address to its replacement.
	Leavers []string
	Log     *slog.Logger
	// Metrics, if not nil, replaces the metrics address in replica.toml. An empty one means none.
	Metrics *string
	// Pprof also serves Go's profiles at the metrics address.
	Pprof bool
	// Service, if set, runs on the replica. There must be only one.
	Service *Service
	// Started, if set, is called once the replicas run. Stopping, if set, is called before they are stopped after that.
	Started, Stopping func()
}

// Run runs the replicas until ctx ends or one of them fails, and then stops them all.
func Run(ctx context.Context, o Options) (err error) {
	tuneCollector()
	ctx, halt := context.WithCancel(ctx)
	defer halt()
	var own Node
	for i, dir := range slices.Concat(o.Dirs, o.Leavers) {
		replica, startErr := o.start(dir)
		if startErr != nil && i >= len(o.Dirs) {
			o.Log.Warn("a replica that has left the cluster is not started", "directory", dir, "error", startErr)
			continue
		} else if startErr != nil {
			return startErr
		}
		defer func() {
			if stopErr := replica.Stop(); stopErr != nil || replica.Err() != nil {
				err = errors.Join(err, fmt.Errorf("the replica in %s failed: %w", dir, cmp.Or(replica.Err(), stopErr)))
			}
		}()
		own.Node = replica
		go func() {
			<-replica.Done()
			halt()
		}()
	}
	if o.Started != nil {
		o.Started()
	}
	if o.Service != nil {
		err = o.Service.Run(ctx, own)
	} else {
		<-ctx.Done()
	}
	o.Log.Info("stopping")
	if o.Stopping != nil {
		o.Stopping()
	}
	return err
}

func tuneCollector() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
}

func (o Options) start(dir string) (*node.Node, error) {
	replica, err := clusterdir.LoadReplica(dir)
	if err != nil {
		return nil, err
	}
	if o.Metrics != nil {
		replica.Metrics = *o.Metrics
	}
	if o.Pprof && replica.Metrics == "" {
		return nil, usage.Errorf("--pprof needs an address to serve at: add --metrics 127.0.0.1:7500")
	}
	options := o.forNode()
	options.Replica = replica
	return node.Start(options)
}

func (o Options) forNode() node.Options {
	options := node.Options{
		Log: o.Log, Pprof: o.Pprof, Application: o.Application,
		App: func(tx *state.Tx, command []byte) ([]byte, error) { return o.App((*duobft.Tx)(tx), command) },
	}
	if o.Service != nil {
		options.ClientDir = o.Service.ClientDir
	}
	return options
}
