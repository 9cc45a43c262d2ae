package kvcmd

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/ops/cli/clustercmd"
	"github.com/duobft/duobft/internal/ops/cli/output"
	"github.com/duobft/duobft/kv"
)

// answer is a transaction's result, and the JSON fields that say how it committed.
type answer struct {
	kv.Result
	fields output.Object
}

// runTxn runs a transaction that may write. With --commit both, it is submitted once and waited for twice.
func runTxn(ctx context.Context, conn *clustercmd.Connection, txn kv.Txn) (answer, error) {
	if conn.Commit != clustercmd.CommitBoth {
		return runAtEachLevel(ctx, conn, txn)
	}
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout)
	defer cancel()
	start := time.Now()
	call, err := kv.New(conn.Client).Submit(ctx, txn)
	if err != nil {
		return answer{}, err
	}
	return await(conn, "commit", start, func(level client.Level) (kv.Result, error) { return call.Wait(ctx, level) })
}

// runAtEachLevel runs a transaction once for each level of --commit, which suits any that only reads.
func runAtEachLevel(ctx context.Context, conn *clustercmd.Connection, txn kv.Txn) (answer, error) {
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout)
	defer cancel()
	return await(conn, "read", time.Now(), func(level client.Level) (kv.Result, error) { return kv.New(conn.Client).At(level).Txn(ctx, txn) })
}

// await gets the result at each level of --commit. With both, each level is reported on standard
// error, as a commit or a read, when it is reached, so that standard output holds only the final result.
func await(conn *clustercmd.Connection, what string, start time.Time, result func(client.Level) (kv.Result, error)) (a answer, err error) {
	levels := []client.Level{conn.Level()}
	if conn.Commit == clustercmd.CommitBoth {
		levels = []client.Level{client.Hybrid, client.BFT}
	}
	a.fields = output.Object{"commit": conn.Level().String()}
	for _, level := range levels {
		if a.Result, err = result(level); err != nil {
			continue // only the last answer decides the outcome
		}
		took := milliseconds(time.Since(start))
		a.fields["revision"], a.fields[level.String()+"_ms"] = a.Revision, took
		if len(levels) > 1 {
			fmt.Fprintf(conn.Stderr, "%s %s after %.1f ms\n", level, what, took)
		}
	}
	if unknown := client.ErrOutcomeUnknown; errors.Is(err, unknown) && !strings.Contains(err.Error(), unknown.Error()) {
		// Scripts look for these words with exit code 3, and a query's error lacks them.
		err = fmt.Errorf("%w; %w, but a read is safe to repeat", err, unknown)
	}
	return a, err
}

// runOp runs a transaction of one operation that may write.
func runOp(ctx context.Context, conn *clustercmd.Connection, op kv.Op) (kv.Response, output.Object, error) {
	return only(runTxn(ctx, conn, kv.Txn{Then: []kv.Op{op}}))
}

// readOp runs a transaction of one operation that only reads.
func readOp(ctx context.Context, conn *clustercmd.Connection, op kv.Op) (kv.Response, output.Object, error) {
	return only(runAtEachLevel(ctx, conn, kv.Txn{Then: []kv.Op{op}}))
}

func only(a answer, err error) (kv.Response, output.Object, error) {
	if err != nil {
		return kv.Response{}, nil, err
	}
	return a.Responses[0], a.fields, nil
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
