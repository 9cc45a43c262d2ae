// Command duobft makes, runs and uses DuoBFT clusters that serve the key-value application.
// This file only lists the commands. They are in the packages clustercmd and kvcmd.
package main

import (
	"os"

	"github.com/duobft/duobft/internal/ops/cli"
	"github.com/duobft/duobft/internal/ops/cli/clustercmd"
	"github.com/duobft/duobft/internal/ops/cli/kvcmd"
	"github.com/spf13/cobra"
)

//go:generate go run ../../internal/ops/cli/gendocs ../../docs/commands.md . ../duobft-usig ../duobft-lab

func main() { os.Exit(clustercmd.Main(kvcmd.App, rootCommand(), os.Args[1:])) }

func rootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:   "duobft",
		Short: "A replicated key-value store for parties that distrust each other",
		Long: `DuoBFT is a replicated key-value store for parties that distrust each other.
Each command commits twice. The hybrid commit comes first, and holds as long as
the replicas' trusted counters (USIGs) are sound. The BFT commit is final, and
holds even if they are broken.

The exit code is 0 on success, 1 if the answer is no or the command failed, and 2
for wrong usage or configuration. It is 3 if no quorum answered in time, in which
case the outcome is unknown.`,
		Example: `  duobft demo
  duobft init --dir cluster
  duobft up --dir cluster &
  export DUOBFT_DIR=cluster/client
  duobft put greeting hello
  duobft get greeting`,
	}
	app := kvcmd.App
	clustercmd.AddGroup(root, "Run a cluster:", kvcmd.Demo(), clustercmd.Init(app), clustercmd.Serve(app), clustercmd.Up(app), kvcmd.Gateway())
	clustercmd.AddGroup(root, "Read and write:", kvcmd.KeyCommands()...)
	clustercmd.AddGroup(root, "Set up without a dealer:", clustercmd.SetupCommands(app)...)
	clustercmd.AddGroup(root, "Change members, keys and rules:", clustercmd.ChangeCommands()...)
	clustercmd.AddGroup(root, "Back up and restore:", clustercmd.Backup(app))
	clustercmd.AddGroup(root, "Inspect:", clustercmd.Status(), clustercmd.Health(), clustercmd.Verify(app), kvcmd.Bench())
	cli.Finish(root)
	return root
}
