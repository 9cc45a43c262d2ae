package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"strconv"

	"github.com/duobft/duobft/kv"
	"github.com/spf13/cobra"
)

func putCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "put KEY [VALUE]",
		Short: "Write a key",
		Long:  "Writes a key. Without VALUE, the value is standard input, byte for byte.\nA key holds up to 4 KiB, and a value up to 1 MiB.",
		Example: `  duobft put greeting hello --commit both
  duobft put certs/root < root.pem
  duobft put invoice/17 paid --receipt receipt.json`,
		Args: operands(1, 2),
	}
	receipt := cmd.Flags().String("receipt", "", "write a proof of the result to `FILE`, for \"duobft verify\"")
	return clientCommand(cmd, func(ctx context.Context, s *session, args []string) error {
		value, err := valueOf(args[1:], s.stderr)
		if err != nil {
			return err
		}
		if cmd.Flags().Changed("receipt") {
			return s.putWithReceipt(ctx, args[0], value, *receipt)
		}
		_, fields, err := s.doOne(ctx, kv.OpPut(args[0], value))
		if err != nil {
			return err
		}
		return s.print(fields.withBytes("key", []byte(args[0])), "OK\n")
	})
}

func valueOf(args []string, stderr io.Writer) ([]byte, error) {
	if len(args) > 0 {
		return []byte(args[0]), nil
	}
	if isTerminal(os.Stdin) {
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
	return clientCommand(&cobra.Command{
		Use:   "get KEY",
		Short: "Print a key's value",
		Long: `Prints a key's value, byte for byte. On a terminal, control characters are escaped
and a newline is added. The exit code is 1 if the key is absent.`,
		Args: operands(1, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		response, fields, err := s.doOne(ctx, kv.OpGet(args[0]))
		if err != nil {
			return err
		}
		found := len(response.Entries) > 0
		fields.withBytes("key", []byte(args[0]))["found"] = found
		if !found {
			return s.no(fields, "the key %.200q is absent", args[0])
		}
		entry := response.Entries[0]
		text := string(entry.Value)
		if isTerminal(os.Stdout) {
			text = escapeControls(text) + "\n"
		}
		return s.print(fields.withHistory(entry).withBytes("value", entry.Value), text)
	})
}

func (o object) withHistory(e kv.Entry) object {
	o["create_revision"], o["mod_revision"], o["version"] = e.CreateRevision, e.ModRevision, e.Version
	return o
}

func delCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:   "del KEY",
		Short: "Delete a key",
		Long:  "Deletes a key. The exit code is 1 if it was absent.",
		Args:  operands(1, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		response, fields, err := s.doOne(ctx, kv.OpDelete(args[0]))
		if err != nil {
			return err
		}
		fields.withBytes("key", []byte(args[0]))["deleted"] = response.Deleted > 0
		if response.Deleted == 0 {
			return s.no(fields, "the key %.200q is absent", args[0])
		}
		return s.print(fields, "OK\n")
	})
}

func casCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:   "cas KEY OLD NEW",
		Short: "Write a key if it holds an expected value",
		Long:  "Writes NEW if the key holds OLD, in one step. The exit code is 1 if it holds\nanything else, or is absent.",
		Args:  operands(3, 3),
	}, func(ctx context.Context, s *session, args []string) error {
		key := args[0]
		a, err := s.do(ctx, kv.Txn{
			If:   []kv.Condition{kv.IfValue(key, kv.Equal, []byte(args[1]))},
			Then: []kv.Op{kv.OpPut(key, []byte(args[2]))},
			Else: []kv.Op{kv.OpGet(key)},
		})
		if err != nil {
			return err
		}
		a.fields.withBytes("key", []byte(key))["swapped"] = a.Succeeded
		if a.Succeeded {
			return s.print(a.fields, "OK\n")
		}
		if entries := a.Responses[0].Entries; len(entries) > 0 {
			current := entries[0].Value
			return s.no(a.fields.withBytes("value", current), "the comparison failed: the key %.200q holds %.200q", key, current)
		}
		return s.no(a.fields, "the comparison failed: the key %.200q is absent", key)
	})
}

func addCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:     "add KEY N",
		Short:   "Add to a number, and print the sum",
		Long:    "Adds N to the decimal integer at a key, exactly once, and prints the sum.\nAn absent key counts as 0.",
		Example: "  duobft add stock 10\n  duobft add stock -3",
		Args:    operands(2, 2),
	}, func(ctx context.Context, s *session, args []string) error {
		delta, err := strconv.ParseInt(args[1], 10, 64)
		if err != nil {
			return usageError("N is %.80q: use a whole number that fits in 64 bits, such as 5 or -5", args[1])
		}
		response, fields, err := s.doOne(ctx, kv.OpAdd(args[0], delta))
		if err != nil {
			return err
		}
		fields.withBytes("key", []byte(args[0]))["sum"] = response.Sum
		return s.print(fields, fmt.Sprintln(response.Sum))
	})
}
