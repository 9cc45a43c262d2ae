package clustercmd

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/ops/cli"
	"github.com/duobft/duobft/internal/ops/cli/output"
	"github.com/spf13/cobra"
)

const (
	statusInterval = time.Second
	clearScreen    = "\x1b[H\x1b[J"
)

// Status returns the command that shows the state of each replica.
func Status() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show who leads, who lags, and how many more failures the cluster can take",
		Long: `Asks every replica for its view, its heights and the digest of its final state. Each
row shows what that replica claims. The primary and the lags are based on what f+1
replicas say. A second table shows each replica's build, newest rules and view timeout.

If too few replicas answer for the cluster to commit, the result is still printed,
and the exit code is 3.`,
		Args: cli.Operands(0, 0),
	}
	watch := cmd.Flags().Bool("watch", false, "ask again every second, until interrupted")
	ClientCommand(cmd, func(ctx context.Context, conn *Connection, _ []string) error {
		if *watch {
			return conn.watchStatus(ctx, output.IsTerminal(os.Stdout))
		}
		status, err := conn.status(ctx)
		if err != nil {
			return err
		}
		if conn.JSON {
			err = output.PrintJSON(conn.Out, status)
		} else {
			err = conn.Print(nil, statusText(status))
		}
		if quorum := len(status.Replicas) - status.Faults; err == nil && answered(status) < quorum {
			err = noQuorumError{fmt.Errorf("no answer from a quorum, so the cluster's state is unknown: %d of %d replicas answered and %d are needed; start the others",
				answered(status), len(status.Replicas), quorum)}
		}
		return err
	})
	cmd.Flags().Lookup("commit").Usage = "has no effect, because the status is the same at every level"
	return cmd
}

func (conn *Connection) status(ctx context.Context) (client.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout)
	defer cancel()
	return conn.Client.Status(ctx)
}

func (conn *Connection) watchStatus(ctx context.Context, redraw bool) error {
	ctx, stop := UntilSignal(ctx)
	defer stop()
	ticker := time.NewTicker(statusInterval)
	defer ticker.Stop()
	for {
		status, err := conn.status(ctx)
		switch now := time.Now(); {
		case ctx.Err() != nil:
			return nil
		case err != nil:
		case conn.JSON:
			err = output.PrintJSON(conn.Out, struct {
				Time time.Time `json:"time"`
				client.Status
			}{now, status})
		case redraw:
			_, err = io.WriteString(conn.Out, clearScreen+now.Format(time.DateTime)+" (Ctrl-C ends)\n"+statusText(status))
		default:
			_, err = io.WriteString(conn.Out, now.Format(time.DateTime)+"\n"+statusText(status)+"\n")
		}
		if err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}
