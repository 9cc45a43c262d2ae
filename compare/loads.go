package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/duobft/duobft/compare/internal/etcd"
	"github.com/duobft/duobft/compare/internal/proc"
	"github.com/duobft/duobft/compare/internal/reads"
	"github.com/duobft/duobft/compare/internal/report"
	"github.com/duobft/duobft/internal/ops/bench"
)

const (
	watchCount = 2000
	pageSize   = 500
	// quietPause comes before each put whose event is timed.
	quietPause = 50 * time.Millisecond
	// stepTimeout bounds one opening of all the watches, one listing, or the filling before it.
	stepTimeout = 5 * time.Minute
)

type load struct {
	flag, name                             string
	clients, identities, keys, readPercent int
	// once says that the load runs in the first round only, as it takes long.
	once bool
	run  func(*run, context.Context, subject, load) error
}

var (
	single   = load{flag: "single", name: "1 client", clients: 1, identities: 1, run: (*run).writes}
	shared   = load{flag: "shared", name: "512 clients, 4 identities", clients: 512, identities: 4, run: (*run).writes}
	distinct = load{flag: "distinct", name: "512 clients, 512 identities", clients: 512, identities: 512, run: (*run).writes}

	disk    = load{flag: "disk", name: "writes to disk", identities: 1, keys: 16, once: true, run: (*run).disk}
	lone    = load{flag: "read", name: "1 reader", clients: 1, identities: 1, keys: 16, readPercent: 100, run: (*run).mix}
	event   = load{flag: "event", name: "a put to its event", identities: 1, run: (*run).event}
	watches = load{flag: "watches", name: "opening 2,000 watches", identities: 1, run: (*run).watches}
	mixed   = load{flag: "mixed", name: "512 clients, 95% reads", clients: 512, identities: 4, keys: 1000, readPercent: 95, run: (*run).mix}
	list    = load{flag: "list", name: "listing in pages of 500", identities: 1, once: true, run: (*run).list}

	// The loads that need a quiet store come first, as a heavy one leaves compactions behind.
	readLoads  = []load{disk, lone, event, watches, mixed, list}
	writeLoads = []load{single, shared, distinct}
	loadGroups = map[string][]load{"reads": readLoads, "writes": writeLoads}
)

// The two parts of the load disk.
const (
	onlyReads    = "only reads"
	idleWatchers = "2,000 idle watches"
)

// subject is a running cluster of one system.
type subject struct {
	system  string
	group   *proc.Group
	cluster cluster
}

// readable is a cluster that keeps what is written to it.
type readable interface {
	Open(ctx context.Context, identities int) (store reads.Store, disconnect func(), err error)
}

// dial connects to a system that has etcd's API.
func (s subject) dial() (*etcd.Client, error) { return etcd.Dial(s.cluster.(*etcd.Cluster).Leader, 1) }

// record adds one round of a figure.
func (r *run) record(system, load, measure string, value float64) {
	r.report.Add(system, load, measure, value)
	fmt.Fprintf(os.Stderr, "  %-18s %-28s %s %s\n", system, load, report.Format(value), measure)
}

func (r *run) writes(ctx context.Context, s subject, l load) error {
	target, disconnect, err := s.cluster.Connect(ctx, l.identities)
	if err != nil {
		return err
	}
	defer disconnect()
	for _, level := range levelsOf(s.system) {
		if err := r.profiled(ctx, s.group, level+"."+l.flag, func() error {
			return r.measure(ctx, target, []string{level}, l.name, l.clients, r.duration)
		}); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) benchLoad(l load) bench.Load {
	return bench.Load{
		Clients: l.clients, Keys: l.keys, ReadPercent: l.readPercent, Size: valueBytes,
		Warmup: r.warmUp, Duration: r.duration, Timeout: callTimeout,
	}
}

func (r *run) mix(ctx context.Context, s subject, l load) error {
	store, disconnect, err := s.cluster.(readable).Open(ctx, l.identities)
	if err != nil {
		return err
	}
	defer disconnect()
	for _, level := range levelsOf(s.system) {
		settings := r.benchLoad(l)
		if isHybrid(level) {
			if settings.HybridPercent = 100; !r.hybridReads {
				continue
			}
		}
		if err := r.profiled(ctx, s.group, level+"."+l.flag, func() error {
			result, err := reads.Mix(ctx, store, settings)
			if err != nil {
				return err
			}
			latency := result.Reads.BFT
			if isHybrid(level) {
				latency = result.Reads.Hybrid
			}
			r.record(level, l.name, report.Operations, result.OpsPerSecond)
			r.record(level, l.name, report.ReadMedian, latency.P50)
			r.report.Add(level, l.name, report.ReadP99, latency.P99)
			return nil
		}); err != nil {
			return err
		}
	}
	return nil
}

// event writes through the usual server, and watches through another.
func (r *run) event(ctx context.Context, s subject, l load) error {
	writer, err := s.dial()
	if err != nil {
		return err
	}
	defer writer.Close()
	address, stop, err := s.cluster.(*etcd.Cluster).Another(ctx)
	if err != nil {
		return err
	}
	defer stop()
	watcher, err := etcd.Dial(address, 1)
	if err != nil {
		return err
	}
	defer watcher.Close()
	ctx, cancel := context.WithTimeout(ctx, r.warmUp+r.duration+callTimeout)
	defer cancel()
	watch, err := reads.Keys{Prefix: "event/", Count: 1, Size: valueBytes}.Watch(ctx, watcher.Watcher())
	if err != nil {
		return err
	}
	sample := func(duration time.Duration) (delays []time.Duration, err error) {
		for end := time.Now().Add(duration); err == nil && (delays == nil || time.Now().Before(end)); {
			time.Sleep(quietPause)
			var delay time.Duration
			delay, err = watch.Delay(ctx, writer.KV())
			delays = append(delays, delay)
		}
		return delays, err
	}
	if _, err := sample(r.warmUp); err != nil {
		return err
	}
	return r.profiled(ctx, s.group, strongest(s.system)+"."+l.flag, func() error {
		delays, err := sample(r.duration)
		if err == nil {
			slices.Sort(delays)
			r.record(strongest(s.system), l.name, report.Delay, delays[len(delays)/2].Seconds()*1000)
		}
		return err
	})
}

var watched = reads.Keys{Prefix: "watched/", Count: watchCount, Size: valueBytes}

// withWatches opens the watches, tells use how long that took, and then checks that each of them works.
func withWatches(ctx context.Context, s subject, use func(took time.Duration) error) error {
	c, err := s.dial()
	if err != nil {
		return err
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	start := time.Now()
	open, err := watched.Watch(ctx, c.Watcher())
	if err != nil {
		return err
	}
	if err := use(time.Since(start)); err != nil {
		return err
	}
	return open.Check(ctx, c.KV())
}

func (r *run) watches(ctx context.Context, s subject, l load) error {
	return r.profiled(ctx, s.group, strongest(s.system)+"."+l.flag, func() error {
		var took time.Duration
		err := withWatches(ctx, s, func(d time.Duration) error { took = d; return nil })
		if err == nil {
			r.record(strongest(s.system), l.name, report.Seconds, took.Seconds())
		}
		return err
	})
}

// list fills one store, and reads it as many times as there are rounds.
func (r *run) list(ctx context.Context, s subject, l load) error {
	c, err := s.dial()
	if err != nil {
		return err
	}
	defer c.Close()
	keys := reads.Keys{Prefix: "list/", Count: r.listKeys, Size: valueBytes}
	step := func(do func(context.Context) error) (time.Duration, error) {
		ctx, cancel := context.WithTimeout(ctx, stepTimeout)
		defer cancel()
		start := time.Now()
		err := do(ctx)
		return time.Since(start), err
	}
	if _, err := step(func(ctx context.Context) error { return keys.Fill(ctx, c.KV()) }); err != nil {
		return fmt.Errorf("filling the store: %w", err)
	}
	if _, err := s.group.Settle(ctx); err != nil {
		return err
	}
	return r.profiled(ctx, s.group, strongest(s.system)+"."+l.flag, func() error {
		for range r.rounds {
			took, err := step(func(ctx context.Context) error { return keys.List(ctx, c.KV(), pageSize) })
			if err != nil {
				return err
			}
			r.record(strongest(s.system), l.name, report.Seconds, took.Seconds())
		}
		return nil
	})
}

// disk counts what all of a system's processes write while clients only read, and then while they only watch.
func (r *run) disk(ctx context.Context, s subject, l load) error {
	c, err := s.dial()
	if err != nil {
		return err
	}
	defer c.Close()
	count := func(part string, during func() error) error {
		before, err := s.group.Settle(ctx)
		if err != nil {
			return err
		} else if before == 0 {
			return errors.New("the kernel counts no writes to disk here: give --dir a directory on a real disk")
		}
		if err := during(); err != nil {
			return err
		}
		after, err := s.group.Written()
		if err == nil {
			r.record(strongest(s.system), part, report.Written, float64(after-before))
		}
		return err
	}
	keys := reads.Keys{Prefix: "read/", Count: l.keys, Size: valueBytes}
	if err := keys.Fill(ctx, c.KV()); err != nil {
		return err
	}
	if err := count(onlyReads, func() (err error) {
		ctx, cancel := context.WithTimeout(ctx, r.duration+callTimeout)
		defer cancel()
		for end := time.Now().Add(r.duration); err == nil && time.Now().Before(end); {
			err = keys.List(ctx, c.KV(), 1)
		}
		return err
	}); err != nil {
		return err
	}
	return withWatches(ctx, s, func(time.Duration) error {
		return count(idleWatchers, func() error { return proc.Sleep(ctx, r.duration) })
	})
}
