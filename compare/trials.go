package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/duobft/duobft/compare/internal/proc"
	"github.com/duobft/duobft/compare/internal/report"
	"github.com/duobft/duobft/internal/ops/bench"
	"golang.org/x/sync/errgroup"
)

// The loads of the trials, which run DuoBFT alone under 512 clients on 4 identities.
const (
	sustained     = "sustained"
	fewKeys       = "a tenth of the keys"
	manyKeys      = "all the keys"
	allAlive      = "all alive"
	backupDead    = "one backup dead"
	primaryKilled = "primary killed"
)

// untilCancelled is the duration of a load that its context ends.
const untilCancelled = time.Duration(math.MaxInt64 / 4)

var trials = map[string]func(*run, context.Context) error{
	"tail": (*run).tail, "keys": (*run).growth, "backup": (*run).backup, "failover": (*run).failover,
}

// trial is a fresh cluster, and clients that are connected to it.
type trial struct {
	*duoCluster
	group *proc.Group
	write bench.Target
}

func (r *run) withTrial(ctx context.Context, use func(trial) error) error {
	return r.withGroup(func(group *proc.Group) error {
		c, err := r.startDuoBFT(ctx, group, shared.identities, nil)
		if err != nil {
			return err
		}
		write, disconnect, err := c.Connect(ctx, shared.identities)
		if err != nil {
			return err
		}
		defer disconnect()
		return use(trial{c, group, write})
	})
}

// tail runs once at each level, as it is long.
func (r *run) tail(ctx context.Context) error {
	return r.withTrial(ctx, func(t trial) error {
		if err := r.measure(ctx, t.write, duoLevels, sustained, shared.clients, r.tailDuration); err != nil {
			return err
		}
		return r.recordMemory(t.group, duo, sustained)
	})
}

// growth overwrites random keys of one store, at two sizes.
func (r *run) growth(ctx context.Context) error {
	return r.withTrial(ctx, func(t trial) error {
		var present int64
		for _, stage := range []struct {
			load string
			keys int64
		}{{fewKeys, r.keys / 10}, {manyKeys, r.keys}} {
			fmt.Fprintf(os.Stderr, "Filling the store to %d keys\n", stage.keys)
			if err := t.fill(ctx, present, stage.keys); err != nil {
				return err
			}
			present = stage.keys
			overwrite := func(ctx context.Context, w bench.Write) error { return t.writeKey(ctx, w, rand.Int64N(stage.keys)) }
			for range r.rounds {
				if err := r.measure(ctx, overwrite, duoLevels, stage.load, shared.clients, r.duration); err != nil {
					return err
				}
			}
		}
		return r.recordMemory(t.group, duo, manyKeys)
	})
}

func (t trial) writeKey(ctx context.Context, w bench.Write, number int64) error {
	w.Key = strconv.AppendInt([]byte(bench.KeyPrefix), number, 10)
	return t.write(ctx, w)
}

// fill writes each of the keys from..to-1 once.
func (t trial) fill(ctx context.Context, from, to int64) error {
	var next atomic.Int64
	next.Store(from)
	group, ctx := errgroup.WithContext(ctx)
	for client := range shared.clients {
		group.Go(func() error {
			var seed [32]byte
			copy(seed[:], fmt.Sprint(from, client))
			random, w := rand.NewChaCha8(seed), bench.Write{Client: client, Value: make([]byte, valueBytes)}
			for number := next.Add(1) - 1; number < to; number = next.Add(1) - 1 {
				_, _ = random.Read(w.Value) // documented never to fail
				limited, cancel := context.WithTimeout(ctx, callTimeout)
				err := t.writeKey(limited, w, number)
				cancel()
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}

// backup alternates whole clusters with ones that lack a backup.
func (r *run) backup(ctx context.Context) error {
	for i := range 2 * r.rounds {
		if err := r.withTrial(ctx, func(t trial) error {
			load := allAlive
			if i%2 == 1 {
				load = backupDead
				t.group.Kill((t.primary + 1) % replicas)
			}
			return r.measure(ctx, t.write, duoLevels, load, shared.clients, r.duration)
		}); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) failover(ctx context.Context) error {
	for range r.rounds {
		if err := r.withTrial(ctx, func(t trial) error {
			loaded, stop := context.WithCancel(ctx)
			failed := make(chan error, 1)
			go func() {
				result, _ := drive(loaded, t.write, duoBFT, shared.clients, untilCancelled)
				failed <- result.FirstError
			}()
			outage, err := t.outage(ctx, r.warmUp)
			stop()
			if err := errors.Join(err, <-failed); err != nil {
				return err
			}
			r.report.Add(duoBFT, primaryKilled, report.Outage, outage.Seconds())
			fmt.Fprintf(os.Stderr, "  writes resumed after %.2f s\n", outage.Seconds())
			return nil
		}); err != nil {
			return err
		}
	}
	return nil
}

// outage is the time from killing the primary until a write that was sent after its death is final.
func (t trial) outage(ctx context.Context, warmUp time.Duration) (time.Duration, error) {
	if err := proc.Sleep(ctx, warmUp); err != nil {
		return 0, err
	}
	if err := t.findPrimary(ctx); err != nil {
		return 0, err
	}
	killed := time.Now()
	t.group.Kill(t.primary)
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	err := t.writeKey(ctx, bench.Write{Value: make([]byte, valueBytes)}, 0)
	return time.Since(killed), err
}
