package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/duobft/duobft/compare/internal/cometbft"
	"github.com/duobft/duobft/compare/internal/etcd"
	"github.com/duobft/duobft/compare/internal/proc"
	"github.com/duobft/duobft/compare/internal/report"
	"github.com/duobft/duobft/compare/internal/smartbft"
	"github.com/duobft/duobft/internal/ops/bench"
)

const (
	valueBytes  = 512
	callTimeout = 30 * time.Second
)

// The systems. The first four are the ways to reach DuoBFT.
const (
	duo           = "duobft"
	replica       = "replica"
	observer      = "observer"
	gateway       = "gateway"
	etcdName      = "etcd"
	smartUnsigned = "smartbft-unsigned"
	smartSigned   = "smartbft-signed"
	smartBatched  = "smartbft-batched"
	comet         = "cometbft"
)

// A figure of DuoBFT is named by its system and its level.
const (
	hybrid, bft       = "-hybrid", "-bft"
	duoHybrid, duoBFT = duo + hybrid, duo + bft
)

var (
	duoLevels = levelsOf(duo)
	ours      = []string{duo, replica, observer, gateway}
	systems   = append(slices.Clone(ours), etcdName, smartUnsigned, smartSigned, smartBatched, comet)
	etcdLoads = append(slices.Clone(readLoads), single, shared)
	loadsOf   = map[string][]load{
		duo:           {lone, mixed, single, shared, distinct},
		replica:       etcdLoads,
		observer:      etcdLoads,
		gateway:       etcdLoads,
		etcdName:      etcdLoads,
		smartUnsigned: {single, shared},
		smartSigned:   {single, distinct},
		smartBatched:  {distinct},
		comet:         {single, shared},
	}
)

// levelsOf names a system's figures at each of its levels, with the strongest last.
func levelsOf(system string) []string {
	if slices.Contains(ours, system) {
		return []string{system + hybrid, system + bft}
	}
	return []string{system}
}

func strongest(system string) string {
	levels := levelsOf(system)
	return levels[len(levels)-1]
}

// allLoads labels the memory of a cluster that has run each of its loads.
const allLoads = "all loads"

type cluster interface {
	Connect(ctx context.Context, identities int) (target bench.Target, disconnect func(), err error)
}

type run struct {
	options
	scratch string
	report  report.Report
}

// loadsFor lists what a system runs in a round. The first round is 0.
func (o *options) loadsFor(system string, round int) []load {
	return slices.DeleteFunc(slices.Clone(loadsOf[system]), func(l load) bool {
		return !slices.Contains(o.loads, l.flag) || l.once && round > 0
	})
}

// compare starts each round one system later, so that none always goes first.
func (r *run) compare(ctx context.Context) error {
	for round := range r.rounds {
		fmt.Fprintf(os.Stderr, "Round %d of %d\n", round+1, r.rounds)
		for i := range r.systems {
			system := r.systems[(round+i)%len(r.systems)]
			loads := r.loadsFor(system, round)
			if len(loads) == 0 {
				continue
			}
			if err := r.withGroup(func(group *proc.Group) error { return r.runSystem(ctx, group, system, loads) }); err != nil {
				return fmt.Errorf("%s: %w", system, err)
			}
		}
	}
	return nil
}

func (r *run) withGroup(use func(*proc.Group) error) (err error) {
	group, err := proc.NewGroup(r.scratch)
	if err != nil {
		return err
	}
	defer func() {
		if ended := group.Check(); ended != nil {
			err = ended // the cause of whatever else went wrong
		}
		err = errors.Join(err, group.Close())
		syscall.Sync() // or the next cluster's fsyncs pay for this one's files
	}()
	return use(group)
}

func (r *run) start(ctx context.Context, group *proc.Group, system string, identities int) (cluster, error) {
	switch system {
	case duo:
		return r.startDuoBFT(ctx, group, identities, nil)
	case replica:
		return r.startReplicas(ctx, group)
	case gateway, observer:
		return r.startGateway(ctx, group, system)
	case etcdName:
		return etcd.Start(ctx, group, r.etcd)
	case smartUnsigned:
		return smartbft.Start(ctx, group, smartbft.Unsigned)
	case smartSigned:
		return smartbft.Start(ctx, group, smartbft.Signed)
	case smartBatched:
		return smartbft.Start(ctx, group, smartbft.Batched)
	default:
		return cometbft.Start(ctx, group)
	}
}

func (r *run) runSystem(ctx context.Context, group *proc.Group, system string, loads []load) error {
	c, err := r.start(ctx, group, system, loads[len(loads)-1].identities)
	if err != nil {
		return err
	}
	for _, l := range loads {
		if err := l.run(r, ctx, subject{system, group, c}, l); err != nil {
			return fmt.Errorf("%s: %w", l.name, err)
		}
	}
	// Memory is comparable only among rounds that ran the same loads.
	if len(loads) < len(r.loadsFor(system, 0)) {
		return nil
	}
	return r.recordMemory(group, system, allLoads)
}

func (r *run) recordMemory(group *proc.Group, system, load string) error {
	peak, err := group.PeakMB()
	if err == nil {
		r.report.Add(system, load, report.Memory, peak)
	}
	return err
}

// measure warms up, and then records one round at each level.
func (r *run) measure(ctx context.Context, target bench.Target, levels []string, load string, clients int, duration time.Duration) error {
	for _, level := range levels {
		if _, err := drive(ctx, target, level, clients, r.warmUp); err != nil {
			return fmt.Errorf("warming up: %w", err)
		}
		result, err := drive(ctx, target, level, clients, duration)
		if err != nil {
			return err
		}
		latency := result.BFT
		if isHybrid(level) {
			latency = result.Hybrid
		}
		if latency.Count == 0 {
			return fmt.Errorf("no write was made in %v: lengthen the run", duration)
		}
		r.report.Add(level, load, report.Throughput, result.OpsPerSecond)
		r.report.Add(level, load, report.Median, latency.P50)
		r.report.Add(level, load, report.P99, latency.P99)
		fmt.Fprintf(os.Stderr, "  %-18s %-28s %7.0f writes/s, median %.2f ms\n", level, load, result.OpsPerSecond, latency.P50)
	}
	return nil
}

func isHybrid(level string) bool { return strings.HasSuffix(level, hybrid) }

// drive fails if any write does, as the figures would then mislead.
func drive(ctx context.Context, target bench.Target, level string, clients int, duration time.Duration) (bench.Result, error) {
	if duration == 0 {
		return bench.Result{}, ctx.Err()
	}
	load := bench.Load{Clients: clients, Size: valueBytes, Duration: duration, Timeout: callTimeout}
	if isHybrid(level) {
		load.HybridPercent = 100
	}
	result := bench.Run(ctx, load, target)
	if result.Errors > 0 {
		return result, fmt.Errorf("%d writes failed, the first with: %w", result.Errors, result.FirstError)
	}
	return result, ctx.Err()
}
