package clustercmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/cli/output"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// Values of --commit.
const (
	CommitBFT    = "bft"
	CommitHybrid = "hybrid"
	CommitBoth   = "both"
)

// Connection is a client command's flags and its open client.
type Connection struct {
	Dir     string
	Timeout time.Duration
	// Commit is the value of --commit. If it is empty, the command waits for the cluster's strongest level.
	Commit string

	output.Printer
	Stderr io.Writer

	// These are set when the connection is opened.
	Identity *clusterdir.Client
	Protocol cluster.Protocol
	Client   *client.Client
}

// ClientCommand gives cmd the flags that all client commands have, and runs it with an open connection.
func ClientCommand(cmd *cobra.Command, run func(ctx context.Context, conn *Connection, args []string) error) *cobra.Command {
	return connectionCommand(cmd, func(ctx context.Context, conn *Connection, args []string) (err error) {
		if conn.Client, err = client.Open(conn.Dir); err != nil {
			return err
		}
		defer func() { _ = conn.Client.Close() }()
		defer warnOfAlarm(conn.Stderr, conn.Client.Alarm)
		return run(ctx, conn, args)
	})
}

func warnOfAlarm(stderr io.Writer, alarm func() bool) {
	if alarm() {
		fmt.Fprintln(stderr, "Warning: a replica's trusted counter is broken, so hybrid commits cannot be trusted. See `duobft status`.")
	}
}

// connectionCommand declares and checks the flags of [ClientCommand], but leaves it to run to open a client.
func connectionCommand(cmd *cobra.Command, run func(ctx context.Context, conn *Connection, args []string) error) *cobra.Command {
	conn := &Connection{}
	flags := cmd.Flags()
	flags.StringVar(&conn.Dir, "dir", "", "the client's directory, which many processes may use at once (default $DUOBFT_DIR)")
	flags.DurationVar(&conn.Timeout, "timeout", 10*time.Second, "how long to wait for each answer")
	flags.BoolVar(&conn.JSON, "json", false, "print the result as JSON")
	flags.StringVar(&conn.Commit, "commit", "", `the level to wait for: "bft", "hybrid", or "both", which reports each level on standard error and prints the final result (default: the cluster's strongest)`)
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		if _, unknown := errors.AsType[*pflag.NotExistError](err); unknown && strings.Contains(cmd.Use, " ") {
			return fmt.Errorf("%w (put -- before a key or value that starts with a dash)", err)
		}
		return err
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		conn.Out, conn.Stderr = cmd.OutOrStdout(), cmd.ErrOrStderr()
		if err := conn.Check(); err != nil {
			return err
		}
		return run(cmd.Context(), conn, args)
	}
	return cmd
}

// Open checks the flags and opens the client, which the caller must close.
func (conn *Connection) Open() (err error) {
	if err = conn.Check(); err == nil {
		conn.Client, err = client.Open(conn.Dir)
	}
	return err
}

// Check checks the flags, and reads the client's directory.
func (conn *Connection) Check() (err error) {
	conn.Dir = cmp.Or(conn.Dir, os.Getenv("DUOBFT_DIR"))
	switch {
	case conn.Commit != "" && conn.Commit != CommitBFT && conn.Commit != CommitHybrid && conn.Commit != CommitBoth:
		return usage.Errorf("--commit is %q: use bft, hybrid or both", conn.Commit)
	case conn.Timeout <= 0:
		return usage.Errorf("--timeout is %v: use a duration such as 10s", conn.Timeout)
	case conn.Dir == "":
		return usage.Errorf("--dir is missing: name a client's directory, such as cluster/client, or set DUOBFT_DIR")
	}
	if conn.Identity, err = clusterdir.LoadClient(conn.Dir); err != nil {
		return err
	}
	if conn.Protocol = conn.Identity.Config.Protocol; conn.Protocol == cluster.MinBFT && conn.Commit != "" && conn.Commit != CommitHybrid {
		return fmt.Errorf("--commit %s: %w", conn.Commit, client.ErrNoBFT)
	}
	return nil
}

// Level is the last level that the command waits for.
func (conn *Connection) Level() client.Level {
	if conn.Commit == CommitHybrid || conn.Protocol == cluster.MinBFT {
		return client.Hybrid
	}
	return client.BFT
}
