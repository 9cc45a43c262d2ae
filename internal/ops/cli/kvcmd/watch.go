package kvcmd

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/duobft/duobft/internal/ops/cli"
	"github.com/duobft/duobft/internal/ops/cli/clustercmd"
	"github.com/duobft/duobft/internal/ops/cli/output"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/duobft/duobft/kv"
	"github.com/spf13/cobra"
)

func watchCommand() *cobra.Command {
	var prefix bool
	var from int64
	cmd := storeCommand(&cobra.Command{
		Use:   "watch [KEY]",
		Short: "Print changes as they become final",
		Long: `Prints a line for each final change to KEY, or to any key if there is no KEY. A line has
the revision, "put" or "del", the key and, for a put, the value. A key or a value that
is not a plain word is printed in quotes, with escapes.

It runs until it is interrupted. --timeout applies only to the first answer. After
that, it waits for a cluster that is down.`,
		Args: cli.Operands(0, 1),
	}, func(ctx context.Context, conn *clustercmd.Connection, args []string) error {
		var keys kv.Range
		switch {
		case from < 0:
			return usage.Errorf("--from is %d: use a revision, which is 1 or more", from)
		case conn.Commit != "" && conn.Commit != clustercmd.CommitBFT:
			return usage.Errorf("--commit is %s, but watch prints final changes only: leave it out", conn.Commit)
		case len(args) == 0:
		case prefix:
			keys = kv.Prefix(args[0])
		case args[0] == "":
			return fmt.Errorf("%w; leave it out to watch every key", kv.ErrEmptyKey)
		default:
			keys = kv.Range{Start: args[0], End: args[0] + "\x00"}
		}
		now, err := runAtEachLevel(ctx, conn, kv.Txn{})
		if err != nil {
			return err
		}
		if from == 0 {
			from = now.Revision + 1
		}
		return watch(ctx, conn, keys, from)
	})
	cmd.Flags().BoolVar(&prefix, "prefix", false, "watch the keys that start with KEY")
	cmd.Flags().Int64Var(&from, "from", 0, "the first revision to print, which the store must still keep (default: the next one)")
	_ = cmd.Flags().MarkHidden("commit") // fails only for a flag that is not there
	return cmd
}

func watch(ctx context.Context, conn *clustercmd.Connection, keys kv.Range, from int64) error {
	ctx, stop := clustercmd.UntilSignal(ctx)
	defer stop()
	for e, err := range kv.New(conn.Client).Watch(ctx, keys, from) {
		if ctx.Err() != nil {
			break
		} else if err != nil {
			return err
		}
		fields := output.Object{"type": "del", "mod_revision": e.ModRevision}.WithBytes("key", []byte(e.Key))
		line := fmt.Sprintf("%d del %s\n", e.ModRevision, word(e.Key))
		if !e.Deleted {
			withRevisions(fields, e.Entry).WithBytes("value", e.Value)["type"] = "put"
			line = fmt.Sprintf("%d put %s %s\n", e.ModRevision, word(e.Key), word(string(e.Value)))
		}
		if err := conn.Print(fields, line); err != nil {
			return err
		}
	}
	return nil
}

// word quotes text if it is empty, or has a space or anything that needs an escape.
func word(text string) string {
	if quoted := strconv.Quote(text); text == "" || strings.Contains(text, " ") || quoted[1:len(quoted)-1] != text {
		return quoted
	}
	return text
}
