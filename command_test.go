package duobft_test

import (
	"io"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/internal/ops/cli/clustercmd"
	"github.com/duobft/duobft/internal/ops/cli/kvcmd"
	"github.com/duobft/duobft/internal/ops/localhost"
)

// These stand for what an operator does. They panic on failure, because examples use them too.

var quiet = duobft.WithLogger(slog.New(slog.DiscardHandler))

// command runs "duobft init" or "duobft upgrade" inside this process.
func command(program string, args ...string) {
	root := &cobra.Command{Use: program}
	root.AddCommand(append(clustercmd.ChangeCommands(), clustercmd.Init(kvcmd.App))...)
	root.SetArgs(args)
	root.SetOut(io.Discard)
	root.SetErr(io.Discard)
	must(root.Execute())
}

// freeAddress keeps a loopback address from other tests until release is called.
func freeAddress() (address string, release func()) {
	ports, err := localhost.Reserve(1)
	must(err)
	return ports.Addresses[0], ports.Release
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}
