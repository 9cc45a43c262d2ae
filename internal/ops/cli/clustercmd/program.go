// Package clustercmd holds the commands that suit any application: those that set up, run, change,
// back up and inspect a cluster. It has only flags and printing. The work is done by the packages
// setup, serve, admin and backup.
//
// A program describes its application with an [App], puts the commands that it wants in a root command
// with [AddGroup], and calls [Main]. Its own commands reach the cluster through [ClientCommand].
// cmd/duobft does all this for the key-value store, so start reading there.
package clustercmd

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/ops/cli"
	"github.com/duobft/duobft/internal/ops/cli/output"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/spf13/cobra"
)

// App is what the commands need to know about an application.
type App struct {
	// Execute runs the application's commands in a replica.
	Execute duobft.App
	// Application describes Execute. It is also what a new cluster records by default.
	Application state.Application
	// UsageErrors are the application's errors that mean wrong usage, and so have exit code 2.
	UsageErrors []error
	// Describe, if set, puts a receipt's command and result into words, and adds their JSON fields.
	// Where it returns an empty string, the raw bytes are shown. It must quote all that it takes from the receipt.
	Describe func(r *client.Receipt, fields output.Object) (command, result string)
	// Service, if set, lets "serve" offer something more from its replica.
	Service ServiceFlags
}

// canRun returns why the application cannot run under some rules, or nil.
func (app App) canRun(rules cluster.Rules) error { return app.Application.Rules().CanRun(rules) }

// AddGroup adds commands to root, under a title in its help.
func AddGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, cmd := range commands {
		cmd.GroupID = title
		root.AddCommand(cmd)
	}
}

// heapFloor is the size of an array that is never touched. It takes no memory, but the garbage collector
// counts it. A replica keeps only a few megabytes, and would otherwise collect many times a second.
const heapFloor = 32 << 20

// Main runs the command that args name, prints any error, and returns the exit code.
func Main(app App, root *cobra.Command, args []string) int {
	defer runtime.KeepAlive(make([]byte, heapFloor))
	// Cobra gets this far only with a command line that it accepts.
	accepted := false
	root.PersistentPreRun = func(*cobra.Command, []string) { accepted = true }
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetArgs(cli.ProtectNegativeNumbers(root, args))
	stdout := &checkedWriter{to: os.Stdout}
	root.SetOut(stdout)

	cmd, err := root.ExecuteC()
	if err == nil && stdout.err != nil {
		err = fmt.Errorf("the command ran, but its result could not be printed: %w", stdout.err)
	}
	if err == nil {
		return 0
	}
	fmt.Fprintf(os.Stderr, "%s: %s\n", root.Name(), output.EscapeControls(err.Error()))
	if !accepted {
		fmt.Fprintf(os.Stderr, "Run `%s --help` for usage.\n", cmd.CommandPath())
		return exitUsage
	}
	return app.exitCode(err)
}

// checkedWriter remembers the first failure, so that a full disk is not mistaken for success.
type checkedWriter struct {
	to  io.Writer
	err error
}

func (w *checkedWriter) Write(p []byte) (n int, err error) {
	if w.err == nil {
		n, w.err = w.to.Write(p)
	}
	return n, w.err
}

// UntilSignal ends a context at the first SIGINT or SIGTERM. A second one kills the process.
func UntilSignal(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}
