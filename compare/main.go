// Command compare measures DuoBFT beside etcd, SmartBFT and CometBFT on one Linux machine.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/duobft/duobft/compare/internal/cometbft"
	"github.com/duobft/duobft/compare/internal/smartbft"
	"github.com/spf13/pflag"
)

type options struct {
	rounds                         int
	duration, warmUp, tailDuration time.Duration
	keys                           int64
	systems, loads, only           []string
	listKeys                       int
	dir, binary, etcd, profile     string
	json, hybridReads              bool
}

func main() {
	if err := dispatch(os.Args[1:]); err != nil && !errors.Is(err, pflag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "compare:", err)
		os.Exit(1)
	}
}

func dispatch(args []string) error {
	if len(args) > 0 {
		switch args[0] {
		case smartbft.Subcommand:
			return smartbft.Serve(args[1:])
		case cometbft.Subcommand:
			return cometbft.Serve(args[1:])
		}
	}
	o, err := parse(args)
	if err != nil {
		return err
	}
	ctx, stop := untilSignal()
	defer stop()
	r := &run{options: o}
	if err = r.execute(ctx); ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	return errors.Join(err, r.print(err == nil))
}

// untilSignal ends when the user stops the run. SIGPIPE is caught and dropped: a write to a
// killed replica raises it, and a closed stdout must not end the process before it cleans up.
func untilSignal() (context.Context, context.CancelFunc) {
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	return signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
}

func parse(args []string) (o options, err error) {
	loads, trialNames := slices.Concat(flagsOf(writeLoads), flagsOf(readLoads), slices.Sorted(maps.Keys(loadGroups))), slices.Sorted(maps.Keys(trials))
	flags := pflag.NewFlagSet("compare", pflag.ContinueOnError)
	flags.SortFlags = false
	flags.IntVar(&o.rounds, "rounds", 3, "rounds, each with a fresh cluster of every system")
	flags.DurationVar(&o.duration, "duration", 3*time.Second, "how long each load is measured")
	flags.DurationVar(&o.warmUp, "warm-up", time.Second, "how long each load runs before that")
	flags.StringSliceVar(&o.systems, "systems", slices.Clone(systems), "systems to run")
	flags.StringSliceVar(&o.loads, "loads", []string{"writes"}, "loads to run: writes (which is "+strings.Join(flagsOf(writeLoads), ",")+"), reads (which is "+strings.Join(flagsOf(readLoads), ",")+"), or any of those")
	flags.BoolVar(&o.hybridReads, "hybrid-reads", false, "run the loads read and mixed at the hybrid level too")
	flags.IntVar(&o.listKeys, "list-keys", 200_000, "how many keys the load list reads")
	flags.StringSliceVar(&o.only, "only", nil, "run these trials of DuoBFT alone instead: "+strings.Join(trialNames, ","))
	flags.DurationVar(&o.tailDuration, "tail-duration", time.Minute, "how long the tail trial runs at each level")
	flags.Int64Var(&o.keys, "keys", 5_000_000, "the larger store of the keys trial")
	flags.StringVar(&o.dir, "dir", os.TempDir(), "where the clusters keep their files meanwhile: a real disk")
	flags.StringVar(&o.binary, "duobft", "", "a duobft program to run (default: build the checkout)")
	flags.StringVar(&o.etcd, "etcd", "", "an etcd program to run (default: build the version in tools/etcd/go.mod)")
	flags.StringVar(&o.profile, "profile", "", "write a CPU profile of each of DuoBFT's processes, for each load, into this `directory`")
	flags.BoolVar(&o.json, "json", false, "print the results as JSON")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	if err := errors.Join(among("systems", o.systems, systems), among("loads", o.loads, loads), among("only", o.only, trialNames)); err != nil {
		return o, err
	}
	for _, name := range o.loads {
		o.loads = append(o.loads, flagsOf(loadGroups[name])...)
	}
	o.systems = slices.DeleteFunc(o.systems, func(system string) bool { return len(o.only) > 0 || len(o.loadsFor(system, 0)) == 0 })
	switch {
	case flags.NArg() > 0:
		err = fmt.Errorf("%q is not a flag: see --help", flags.Arg(0))
	case o.rounds < 1:
		err = fmt.Errorf("--rounds is %d: use 1 or more", o.rounds)
	case o.duration <= 0 || o.tailDuration <= 0 || o.warmUp < 0:
		err = errors.New("--duration and --tail-duration must be above zero, and --warm-up not below")
	case o.keys < 10:
		err = fmt.Errorf("--keys is %d: use 10 or more", o.keys)
	case o.listKeys < 1:
		err = fmt.Errorf("--list-keys is %d: use 1 or more", o.listKeys)
	case len(o.only) > 0 && o.profile != "":
		err = errors.New("--profile is for --loads: drop it or --only")
	case len(o.only) > 0 && (flags.Changed("systems") || flags.Changed("loads")):
		err = errors.New("--only sets its own system and load: drop --systems and --loads")
	case len(o.only)+len(o.systems) == 0:
		err = errors.New("none of --systems runs any of --loads: name more of either")
	}
	return o, err
}

func flagsOf(loads []load) (flags []string) {
	for _, l := range loads {
		flags = append(flags, l.flag)
	}
	return flags
}

func among(flag string, given, known []string) error {
	for _, name := range given {
		if !slices.Contains(known, name) {
			return fmt.Errorf("--%s has %q: choose from %s", flag, name, strings.Join(known, ","))
		}
	}
	return nil
}

func (r *run) execute(ctx context.Context) (err error) {
	if r.dir, err = filepath.Abs(r.dir); err != nil {
		return err
	}
	if r.scratch, err = os.MkdirTemp(r.dir, "duobft-compare-"); err != nil {
		return fmt.Errorf("--dir must be a directory that you can write to: %w", err)
	}
	defer func() { err = errors.Join(err, os.RemoveAll(r.scratch)) }()
	if r.profile != "" {
		if err := os.MkdirAll(r.profile, 0o755); err != nil {
			return fmt.Errorf("--profile must be a directory that you can write to: %w", err)
		}
	}
	if r.binary == "" && (len(r.only) > 0 || slices.ContainsFunc(r.systems, func(s string) bool { return slices.Contains(ours, s) })) {
		if r.binary, err = r.build(ctx, "duobft", ".", "./cmd/duobft"); err != nil {
			return err
		}
	}
	if r.etcd == "" && slices.Contains(r.systems, etcdName) {
		if r.etcd, err = r.build(ctx, "etcd", "tools/etcd", "go.etcd.io/etcd/server/v3"); err != nil {
			return err
		}
	}
	if len(r.only) == 0 {
		return r.compare(ctx)
	}
	for _, name := range r.only {
		fmt.Fprintln(os.Stderr, "Trial:", name)
		if err := trials[name](r, ctx); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// print shows what was measured. A run that was cut short gets no verdicts.
func (r *run) print(complete bool) error {
	if len(r.report.Figures) == 0 {
		return nil
	}
	if complete {
		r.report.Judge(goals())
	}
	if !r.json {
		return r.report.Print(os.Stdout)
	}
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(r.report)
}
