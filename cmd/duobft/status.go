package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/spf13/cobra"
)

const (
	statusInterval = time.Second
	clearScreen    = "\x1b[H\x1b[J"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show who leads, who lags, and how many more failures the cluster can take",
		Long: `Asks every replica for its view, its heights and the digest of its final state.
Each row is that replica's own word; the primary and the lags go by what f+1 say.
If too few replicas answer for the cluster to commit, the result is still printed,
and the exit code is 3. With --watch it goes on until interrupted.`,
		Args: operands(0, 0),
	}
	watch := cmd.Flags().Bool("watch", false, "ask again every second")
	return clientCommand(cmd, func(ctx context.Context, s *session, _ []string) error {
		if *watch {
			return s.watchStatus(ctx, isTerminal(os.Stdout))
		}
		status, err := s.status(ctx)
		if err != nil {
			return err
		}
		if s.json {
			err = printJSON(s.out, status)
		} else {
			err = s.print(nil, statusText(status))
		}
		if quorum := len(status.Replicas) - status.Faults; err == nil && answered(status) < quorum {
			err = exitError{fmt.Errorf("no answer from a quorum, so the cluster's state is unknown: %d of %d replicas answered and %d are needed; start the others",
				answered(status), len(status.Replicas), quorum), exitNoQuorum}
		}
		return err
	})
}

func (s *session) status(ctx context.Context) (client.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	return s.client.Status(ctx)
}

func (s *session) watchStatus(ctx context.Context, redraw bool) error {
	ctx, stop := untilSignal(ctx)
	defer stop()
	ticker := time.NewTicker(statusInterval)
	defer ticker.Stop()
	for {
		status, err := s.status(ctx)
		switch now := time.Now(); {
		case ctx.Err() != nil:
			return nil
		case err != nil:
		case s.json:
			err = printJSON(s.out, struct {
				Time time.Time `json:"time"`
				client.Status
			}{now, status})
		case redraw:
			_, err = io.WriteString(s.out, clearScreen+now.Format(time.DateTime)+" (Ctrl-C ends)\n"+statusText(status))
		default:
			_, err = io.WriteString(s.out, now.Format(time.DateTime)+"\n"+statusText(status)+"\n")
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
