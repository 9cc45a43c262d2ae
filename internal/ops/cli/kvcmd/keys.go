package kvcmd

import (
	"context"
	"fmt"
	"io"
	"os"
	"strconv"

	"github.com/duobft/duobft/internal/ops/cli"
	"github.com/duobft/duobft/internal/ops/cli/clustercmd"
	"github.com/duobft/duobft/internal/ops/cli/output"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/duobft/duobft/kv"
	"github.com/spf13/cobra"
)

func putCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "put KEY [VALUE]",
		Short: "Write a key",
		Long: `Writes a key. Without VALUE, the value is standard input, byte for byte. A key holds
up to 4 KiB, and a value up to 1 MiB.

In this and the other commands, put "--" before a key or a value that starts with a
dash. Negative numbers do not need it.`,
		Example: `  duobft put greeting hello --commit both
  duobft put certs/root < root.pem
  duobft put invoice/17 paid --receipt receipt.json`,
		Args: cli.Operands(1, 2),
	}
	receipt := cmd.Flags().String("receipt", "", "write a receipt, which proves the result, to `FILE`, for \"duobft verify\"")
	return storeCommand(cmd, func(ctx context.Context, conn *clustercmd.Connection, args []string) error {
		value, err := valueOf(args[1:], conn.Stderr)
		if err != nil {
			return err
		}
		if cmd.Flags().Changed("receipt") {
			return putWithReceipt(ctx, conn, args[0], value, *receipt)
		}
		_, fields, err := runOp(ctx, conn, kv.OpPut(args[0], value))
		if err != nil {
			return err
		}
		return conn.Print(fields.WithBytes("key", []byte(args[0])), "OK\n")
	})
}

func valueOf(args []string, stderr io.Writer) ([]byte, error) {
	if len(args) > 0 {
		return []byte(args[0]), nil
	}
	if output.IsTerminal(os.Stdin) {
		fmt.Fprintln(stderr, "Type the value, and end it with Ctrl-D.")
	}
	value, err := io.ReadAll(io.LimitReader(os.Stdin, kv.MaxValue+1))
	if err != nil {
		return nil, fmt.Errorf("nothing was written, as the value could not be read: %w", err)
	}
	if len(value) > kv.MaxValue {
		return nil, fmt.Errorf("%w: standard input is over the limit of 1 MiB (%d bytes); split it over several keys", kv.ErrValueTooLarge, kv.MaxValue)
	}
	return value, nil
}

func getCommand() *cobra.Command {
	return storeCommand(&cobra.Command{
		Use:   "get KEY",
		Short: "Print a key's value",
		Long: `Prints a key's value, byte for byte and with no newline added. On a terminal, control
characters are escaped and a newline is added. The exit code is 1 if the key is absent.`,
		Args: cli.Operands(1, 1),
	}, func(ctx context.Context, conn *clustercmd.Connection, args []string) error {
		response, fields, err := readOp(ctx, conn, kv.OpGet(args[0]))
		if err != nil {
			return err
		}
		found := len(response.Entries) > 0
		fields.WithBytes("key", []byte(args[0]))["found"] = found
		if !found {
			return conn.Fail(fields, "the key %.200q is absent", args[0])
		}
		entry := response.Entries[0]
		text := string(entry.Value)
		if output.IsTerminal(os.Stdout) {
			text = output.EscapeControls(text) + "\n"
		}
		return conn.Print(withRevisions(fields, entry).WithBytes("value", entry.Value), text)
	})
}

// withRevisions adds an entry's revisions and version to o.
func withRevisions(o output.Object, e kv.Entry) output.Object {
	o["create_revision"], o["mod_revision"], o["version"] = e.CreateRevision, e.ModRevision, e.Version
	return o
}

func delCommand() *cobra.Command {
	return storeCommand(&cobra.Command{
		Use:   "del KEY",
		Short: "Delete a key",
		Long:  "Deletes a key. The exit code is 1 if it was absent.",
		Args:  cli.Operands(1, 1),
	}, func(ctx context.Context, conn *clustercmd.Connection, args []string) error {
		response, fields, err := runOp(ctx, conn, kv.OpDelete(args[0]))
		if err != nil {
			return err
		}
		fields.WithBytes("key", []byte(args[0]))["deleted"] = response.Deleted > 0
		if response.Deleted == 0 {
			return conn.Fail(fields, "the key %.200q is absent", args[0])
		}
		return conn.Print(fields, "OK\n")
	})
}

func casCommand() *cobra.Command {
	return storeCommand(&cobra.Command{
		Use:   "cas KEY OLD NEW",
		Short: "Write a key if it holds an expected value",
		Long:  "Writes NEW if the key holds OLD, in one step. The exit code is 1 if it holds\nanything else, or is absent.",
		Args:  cli.Operands(3, 3),
	}, func(ctx context.Context, conn *clustercmd.Connection, args []string) error {
		key := args[0]
		a, err := runTxn(ctx, conn, kv.Txn{
			If:   []kv.Condition{kv.IfValue(key, kv.Equal, []byte(args[1]))},
			Then: []kv.Op{kv.OpPut(key, []byte(args[2]))},
			Else: []kv.Op{kv.OpGet(key)},
		})
		if err != nil {
			return err
		}
		a.fields.WithBytes("key", []byte(key))["swapped"] = a.Succeeded
		if a.Succeeded {
			return conn.Print(a.fields, "OK\n")
		}
		if entries := a.Responses[0].Entries; len(entries) > 0 {
			current := entries[0].Value
			return conn.Fail(a.fields.WithBytes("value", current), "the comparison failed: the key %.200q holds %.200q", key, current)
		}
		return conn.Fail(a.fields, "the comparison failed: the key %.200q is absent", key)
	})
}

func addCommand() *cobra.Command {
	return storeCommand(&cobra.Command{
		Use:   "add KEY N",
		Short: "Add to a number, and print the sum",
		Long: `Adds N to the signed 64-bit decimal integer at KEY, exactly once, and prints the sum.
An absent key counts as 0.`,
		Example: "  duobft add stock 10\n  duobft add stock -3",
		Args:    cli.Operands(2, 2),
	}, func(ctx context.Context, conn *clustercmd.Connection, args []string) error {
		delta, err := strconv.ParseInt(args[1], 10, 64)
		if err != nil {
			return usage.Errorf("N is %.80q: use a whole number that fits in 64 bits, such as 5 or -5", args[1])
		}
		response, fields, err := runOp(ctx, conn, kv.OpAdd(args[0], delta))
		if err != nil {
			return err
		}
		fields.WithBytes("key", []byte(args[0]))["sum"] = response.Sum
		return conn.Print(fields, fmt.Sprintln(response.Sum))
	})
}
