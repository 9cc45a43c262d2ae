package main

import (
	"bufio"
	"context"
	"fmt"
	"os"

	"github.com/duobft/duobft/kv"
	"github.com/spf13/cobra"
)

func listCommand() *cobra.Command {
	var null bool
	cmd := clientCommand(&cobra.Command{
		Use:   "list [PREFIX]",
		Short: "Print keys in order, one a line",
		Long: `Prints the keys that start with PREFIX, in byte order. They are read a page at a
time, and --timeout applies to each page.

A key with a newline in it is printed in quotes, with escapes; on a terminal, so
is any key with control characters. --null and --json carry every key exactly.`,
		Args: operands(0, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		var keys kv.Range
		if len(args) > 0 {
			keys = kv.Prefix(args[0])
		}
		keys.KeysOnly = true
		if null && s.json {
			return usageError("--null and --json are both formats: use one of them")
		}
		return list(ctx, s, keys, null)
	})
	cmd.Flags().BoolVar(&null, "null", false, "end each key with a zero byte, not a newline")
	return cmd
}

// list prints each page as it comes, so memory does not grow with the number of keys.
func list(ctx context.Context, s *session, keys kv.Range, null bool) error {
	out, terminal := bufio.NewWriter(s.out), isTerminal(os.Stdout)
	separator := ""
	if s.json {
		fmt.Fprint(out, `{"keys":[`)
	}
	for {
		page, _, err := s.doOne(ctx, kv.OpRange(keys))
		if err != nil {
			return err
		}
		for _, e := range page.Entries {
			switch {
			case s.json:
				text, err := encodeJSON(object{}.withBytes("key", []byte(e.Key)).withHistory(e))
				if err != nil {
					return err
				}
				fmt.Fprint(out, separator, text)
				separator = ","
			case null && !terminal:
				fmt.Fprint(out, e.Key, "\x00")
			default:
				fmt.Fprintln(out, keyLine(e.Key, terminal))
			}
		}
		last := !page.More || len(page.Entries) == 0
		if last && s.json {
			fmt.Fprintln(out, "]}")
		}
		if err := out.Flush(); err != nil || last {
			return err
		}
		keys = keys.After(page.Entries[len(page.Entries)-1].Key)
	}
}
