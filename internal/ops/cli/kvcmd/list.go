package kvcmd

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/duobft/duobft/internal/ops/cli"
	"github.com/duobft/duobft/internal/ops/cli/clustercmd"
	"github.com/duobft/duobft/internal/ops/cli/output"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/duobft/duobft/kv"
	"github.com/spf13/cobra"
)

func listCommand() *cobra.Command {
	var null bool
	cmd := storeCommand(&cobra.Command{
		Use:   "list [PREFIX]",
		Short: "Print keys in order, one a line",
		Long: `Prints the keys that start with PREFIX, in byte order. It reads them a page at a time.
Each page is atomic and has its own --timeout, and later pages see later writes.

A key that contains a newline is printed in quotes, with escapes. On a terminal, so is
any key with control characters. Use --null or --json to get every key exactly.`,
		Args: cli.Operands(0, 1),
	}, func(ctx context.Context, conn *clustercmd.Connection, args []string) error {
		var keys kv.Range
		if len(args) > 0 {
			keys = kv.Prefix(args[0])
		}
		keys.KeysOnly = true
		if null && conn.JSON {
			return usage.Errorf("--null and --json are both formats: use one of them")
		}
		return list(ctx, conn, keys, null)
	})
	cmd.Flags().BoolVar(&null, "null", false, "end each key with a zero byte instead of a newline, and quote nothing; a terminal still gets lines")
	return cmd
}

// list prints each page as it comes, so memory does not grow with the number of keys.
func list(ctx context.Context, conn *clustercmd.Connection, keys kv.Range, null bool) error {
	out, terminal := bufio.NewWriter(conn.Out), output.IsTerminal(os.Stdout)
	separator := ""
	if conn.JSON {
		fmt.Fprint(out, `{"keys":[`)
	}
	for {
		page, _, err := readOp(ctx, conn, kv.OpRange(keys))
		if err != nil {
			return err
		}
		for _, e := range page.Entries {
			switch {
			case conn.JSON:
				text, err := output.EncodeJSON(withRevisions(output.Object{}, e).WithBytes("key", []byte(e.Key)))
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
		if last && conn.JSON {
			fmt.Fprintln(out, "]}")
		}
		if err := out.Flush(); err != nil || last {
			return err
		}
		keys = keys.After(page.Entries[len(page.Entries)-1].Key)
	}
}

// keyLine returns a key as one line. It is quoted if it holds a newline or, on a
// terminal, anything that would be invisible or ambiguous.
func keyLine(key string, terminal bool) string {
	unclear := output.EscapeControls(key) != key || strings.Contains(key, "\t") || strings.HasPrefix(key, `"`)
	if strings.Contains(key, "\n") || terminal && unclear {
		return strconv.Quote(key)
	}
	return key
}
