package main

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/duobft/duobft/kv"
	"github.com/spf13/cobra"
)

func watchCommand() *cobra.Command {
	var prefix bool
	var from int64
	cmd := clientCommand(&cobra.Command{
		Use:   "watch [KEY]",
		Short: "Print changes as they become final",
		Long: `Prints each change to KEY, or to any key, on a line: the revision, put or del, the
key, and a put's value. Keys and values that are not plain words are in quotes, with
escapes. --json prints an object a line.

It runs until it is interrupted. --timeout is for the first answer: after that it
waits for a cluster that is down.`,
		Args: operands(0, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		var keys kv.Range
		switch {
		case from < 0:
			return usageError("--from is %d: use a revision, which is 1 or more", from)
		case s.commit != "" && s.commit != commitBFT:
			return usageError("--commit is %s, but watch prints final changes only: leave it out", s.commit)
		case len(args) == 0:
		case prefix:
			keys = kv.Prefix(args[0])
		case args[0] == "":
			return fmt.Errorf("%w; leave it out to watch every key", kv.ErrEmptyKey)
		default:
			keys = kv.Range{Start: args[0], End: args[0] + "\x00"}
		}
		now, err := s.do(ctx, kv.Txn{})
		if err != nil {
			return err
		}
		if from == 0 {
			from = now.Revision + 1
		}
		return watch(ctx, s, keys, from)
	})
	cmd.Flags().BoolVar(&prefix, "prefix", false, "watch the keys that start with KEY")
	cmd.Flags().Int64Var(&from, "from", 0, "the first revision to print (default: the next)")
	_ = cmd.Flags().MarkHidden("commit") // fails only for a flag that is not there
	return cmd
}

func watch(ctx context.Context, s *session, keys kv.Range, from int64) error {
	ctx, stop := untilSignal(ctx)
	defer stop()
	for e, err := range kv.New(s.client).Watch(ctx, keys, from) {
		if ctx.Err() != nil {
			break
		} else if err != nil {
			return err
		}
		fields := object{"type": "del", "mod_revision": e.ModRevision}.withBytes("key", []byte(e.Key))
		line := fmt.Sprintf("%d del %s\n", e.ModRevision, word(e.Key))
		if !e.Deleted {
			fields.withBytes("value", e.Value).withHistory(e.Entry)["type"] = "put"
			line = fmt.Sprintf("%d put %s %s\n", e.ModRevision, word(e.Key), word(string(e.Value)))
		}
		if err := s.print(fields, line); err != nil {
			return err
		}
	}
	return nil
}

// word quotes text unless it is plain to see where it starts and ends.
func word(text string) string {
	if quoted := strconv.Quote(text); text == "" || strings.Contains(text, " ") || quoted[1:len(quoted)-1] != text {
		return quoted
	}
	return text
}
