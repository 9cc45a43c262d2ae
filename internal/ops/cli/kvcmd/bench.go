package kvcmd

import (
	"context"
	"fmt"
	"time"

	"github.com/duobft/duobft/internal/ops/bench"
	"github.com/duobft/duobft/internal/ops/bench/kvtarget"
	"github.com/duobft/duobft/internal/ops/cli"
	"github.com/duobft/duobft/internal/ops/cli/clustercmd"
	"github.com/duobft/duobft/internal/ops/cli/output"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/spf13/cobra"
)

// Bench returns the command that measures throughput and latency.
func Bench() *cobra.Command {
	var load bench.Load
	var identities, connections int
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure throughput and latency",
		Long: `Each client writes a random, incompressible value, waits for the answer, and writes
again. The keys start with "` + bench.KeyPrefix + `", and stay in the store. The result has p50, p90,
p99, p99.9 and the maximum for each level, with reads apart from writes. Percentiles
are within 0.5%. Progress goes to standard error.

The clock starts once every identity is connected and the warm-up is over, and stops
at the last answer. An operation that fails, or takes longer than --timeout once sent,
counts only as an error. Errors change the exit code only if no operation succeeded.

Reads ask only for keys that exist, and a read that finds nothing is an error. A run
with reads writes all of --keys before the clock starts. Without --keys, each client
first writes one key, and then reads among those that it has written. So if you use
"--reads 100", give --keys too.

With --rate, latency counts from when an operation was due. It then includes the wait
for a free client, and any lateness of this machine's timers. The rate is sustained if
99% of the operations due succeeded, and the last answer came within 5% of --duration
(at least 250 ms) after the end. The output says whether it was, and how many operations
were never sent. Those are in no percentile. A missed rate does not change the exit code.

Each identity has its own session and signatures, and the commands of its clients can
share a signature. The identities take turns using the key in --dir and the keys in
the cluster's client directories beside it. So each has a key of its own only if
"init --clients" made that many. The output says how many keys were used.`,
		Example: "  duobft bench --clients 512 --hybrid 50\n  duobft bench --rate 2000 --reads 90 --keys 10000 --warmup 2s",
		Args:    cli.Operands(0, 0),
	}
	flags := cmd.Flags()
	flags.IntVar(&load.Clients, "clients", 64, "how many operations are in flight; with --rate, the most that may be")
	flags.IntVar(&identities, "identities", 4, "how many identities the clients are shared among, at most one for each client")
	flags.IntVar(&connections, "connections", 4, "how many sets of connections the identities share")
	flags.IntVar(&load.Size, "size", 512, "how many bytes a value has")
	flags.DurationVar(&load.Duration, "duration", 10*time.Second, "for how long measured operations are started; Ctrl-C ends the run early")
	flags.IntVar(&load.HybridPercent, "hybrid", 100, "the percentage of operations that wait for the hybrid commit; the rest wait for BFT")
	flags.IntVar(&load.Keys, "keys", 0, "how many keys the operations fall on at random (default: every write has a new key)")
	flags.IntVar(&load.ReadPercent, "reads", 0, "the percentage of operations that are reads")
	flags.IntVar(&load.Rate, "rate", 0, "how many operations fall due each second (default: as many as the answers allow)")
	flags.DurationVar(&load.Warmup, "warmup", 0, "how long the load runs, uncounted, before --duration begins")
	storeCommand(cmd, func(ctx context.Context, conn *clustercmd.Connection, _ []string) error {
		if percent, given := map[string]int{clustercmd.CommitHybrid: 100, clustercmd.CommitBFT: 0, clustercmd.CommitBoth: 50}[conn.Commit]; given {
			if !flags.Changed("hybrid") {
				load.HybridPercent = percent
			} else if conn.Commit != clustercmd.CommitBoth && load.HybridPercent != percent {
				return usage.Errorf("--commit %s contradicts --hybrid %d: use one of them", conn.Commit, load.HybridPercent)
			}
		}
		load.Timeout = conn.Timeout
		if err := kvtarget.Check(load, identities, connections, conn.Protocol); err != nil {
			return err
		}
		_ = conn.Client.Close() // the identities have connections of their own
		return runBench(ctx, conn, load, min(identities, load.Clients), connections)
	})
	flags.Lookup("commit").Usage = `"hybrid", "bft" and "both" stand for --hybrid 100, 0 and 50`
	return cmd
}

func runBench(ctx context.Context, conn *clustercmd.Connection, load bench.Load, identities, connections int) error {
	ctx, stop := clustercmd.UntilSignal(ctx)
	defer stop()
	target, err := kvtarget.Open(ctx, conn.Dir, identities, connections, conn.Timeout)
	if err != nil {
		return err
	}
	defer target.Close()
	fmt.Fprintf(conn.Stderr, "Measuring for %v (values: %d bytes, reads: %d%%, clients: %d, identities: %d, signing keys: %d).\n",
		load.Duration, load.Size, load.ReadPercent, load.Clients, identities, target.Keys)
	progress := newProgressPrinter(conn.Stderr, load)
	result := bench.Drive(ctx, load, bench.Driver{
		Write: target.Write, Read: target.Read, Progress: progress.show, ProgressEvery: progress.interval(),
	})
	progress.clear()
	if conn.JSON {
		err = output.PrintJSON(conn.Out, struct {
			bench.Result
			Clients     int `json:"clients"`
			Identities  int `json:"identities"`
			SigningKeys int `json:"signing_keys"`
		}{result, load.Clients, identities, target.Keys})
		if result.Rate.PerSecond > 0 && !result.Rate.Sustained {
			fmt.Fprintln(conn.Stderr, rateText(result))
		}
	} else {
		err = conn.Print(nil, benchTable(result))
	}
	if result.Errors > 0 && result.OpsPerSecond == 0 {
		return fmt.Errorf("no operation succeeded: %w", result.FirstError)
	} else if result.Errors > 0 {
		fmt.Fprintf(conn.Stderr, "Warning: %d operations failed. The first: %s\n", result.Errors, output.EscapeControls(attribute(conn, result.FirstError).Error()))
	}
	return err
}
