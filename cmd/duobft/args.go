package main

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

var negativeNumber = regexp.MustCompile(`^-\.?[0-9]`)

// protectNegativeNumbers lets `add KEY -5 --json` work. The flag parser would take -5 for a
// flag, so the arguments are moved, in order, behind a "--".
func protectNegativeNumbers(root *cobra.Command, args []string) []string {
	cmd, _, err := root.Find(args)
	if err != nil || cmd == root || args[0] != cmd.Name() {
		return args
	}
	var flags, operands []string
	for i := 1; i < len(args); i++ {
		arg := args[i]
		switch {
		case arg == "--":
			operands, i = append(operands, args[i+1:]...), len(args)
		case !strings.HasPrefix(arg, "-") || arg == "-" || negativeNumber.MatchString(arg):
			operands = append(operands, arg)
		case !takesValue(cmd, arg):
			flags = append(flags, arg)
		case i+1 == len(args):
			return slices.Concat(args[:1], flags, args[i:]) // for the parser to say that the value is missing
		default:
			flags, i = append(flags, arg, args[i+1]), i+1
		}
	}
	if !slices.ContainsFunc(operands, negativeNumber.MatchString) {
		return args
	}
	return slices.Concat(args[:1], flags, []string{"--"}, operands)
}

func takesValue(cmd *cobra.Command, arg string) bool {
	name, long := strings.CutPrefix(arg, "--")
	flag := cmd.Flags().Lookup(name)
	return long && flag != nil && flag.NoOptDefVal == ""
}

// operands checks the number of arguments, and shows the form that is expected.
func operands(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < least:
			return fmt.Errorf("too few arguments: write %s", cmd.UseLine())
		case len(args) > most:
			return fmt.Errorf("unexpected argument %.80q: write %s", args[most], cmd.UseLine())
		}
		return nil
	}
}
