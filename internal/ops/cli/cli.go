// Package cli holds what any of this module's command-line programs may need: the version command, shell
// completion, and the handling of arguments. A program calls [Finish] once it has added its own commands.
//
// The commands of duobft are in the packages below. Package clustercmd has those that suit any application,
// and package kvcmd those of the key-value store. Both print through package output. Command gendocs turns
// their help into docs/commands.md.
package cli

import (
	"regexp"
	"strings"

	"github.com/duobft/duobft/internal/version"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// Finish adds version and completion to a program that has all its other commands.
func Finish(root *cobra.Command) {
	root.AddCommand(versionCommand(), completionCommand())
	complete(root)
}

func versionCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "version", Short: "Print the versions of the program, the wire format and the store format", Args: cobra.NoArgs}
	asJSON := cmd.Flags().Bool("json", false, "print the result as JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return version.Print(cmd.OutOrStdout(), cmd.Root().Name(), *asJSON)
	}
	return cmd
}

// completionCommand replaces Cobra's, which answers an unknown shell with help and success.
func completionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "completion bash|zsh|fish",
		Short: "Print a script that completes commands and flags in a shell",
		Long: `Prints a script that completes commands, flags and their values. Load it with
"source <(...)" in bash or zsh, or pipe it to "source" in fish. Bash needs the
bash-completion package, and zsh needs compinit.`,
		ValidArgs: []string{"bash", "zsh", "fish"},
		Args:      cobra.MatchAll(cobra.ExactArgs(1), cobra.OnlyValidArgs),
		RunE: func(cmd *cobra.Command, args []string) error {
			switch root, out := cmd.Root(), cmd.OutOrStdout(); args[0] {
			case "bash":
				return root.GenBashCompletionV2(out, true)
			case "zsh":
				return root.GenZshCompletion(out)
			default:
				return root.GenFishCompletion(out, true)
			}
		},
	}
}

// choices lists the values of flags. A key is a flag's name, or a command's name and a flag's name.
var choices = map[string][]string{
	"commit":         {"bft", "hybrid", "both"},
	"gateway commit": {"bft", "hybrid"},
	"serve commit":   {"bft", "hybrid"},
	"protocol":       {"duobft", "minbft"},
	"votes":          {"all", "linear"},
	"primaries":      {"one", "all"},
	"log-level":      {"debug", "info", "warn", "error"},
	"log-format":     {"text", "json"},
	"init usig":      {"process", "daemon"},
	"restore usig":   {"process", "daemon"},
}

// pathOperand matches a usage line that takes a path.
var pathOperand = regexp.MustCompile(`FILE|DESCRIPTION|SOURCE`)

func complete(cmd *cobra.Command) {
	if cmd.ValidArgs == nil && cmd.ValidArgsFunction == nil && !pathOperand.MatchString(cmd.Use) {
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if values := flagValues(cmd, flag); values != nil {
			_ = cmd.RegisterFlagCompletionFunc(flag.Name, values) // fails only if the flag has its own
		}
	})
	for _, sub := range cmd.Commands() {
		complete(sub)
	}
}

// flagValues is nil where the shell should offer files, as it does by default.
func flagValues(cmd *cobra.Command, flag *pflag.Flag) cobra.CompletionFunc {
	for _, key := range []string{cmd.Name() + " " + flag.Name, flag.Name} {
		if values, ok := choices[key]; ok {
			return cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)
		}
	}
	placeholder, _ := pflag.UnquoteUsage(flag)
	switch {
	case flag.Name == "dir" || flag.Name == "admin" || placeholder == "DIR":
		return cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs)
	case !strings.HasPrefix(flag.Value.Type(), "string"):
		return cobra.NoFileCompletions
	}
	return nil
}
