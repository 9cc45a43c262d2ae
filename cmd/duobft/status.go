package main

import (
	"context"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/duobft/duobft/client"
	"github.com/spf13/cobra"
)

func statusCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:   "status",
		Short: "Show what each replica says of itself",
		Long: `Asks every replica for its view, its heights and the digest of its final state.
No quorum vouches for these answers. If too few replicas answer for the cluster
to commit, the result is still printed, and the exit code is 3.`,
		Args: operands(0, 0),
	}, func(ctx context.Context, s *session, _ []string) error {
		ctx, cancel := context.WithTimeout(ctx, s.timeout)
		defer cancel()
		status, err := s.client.Status(ctx)
		if err != nil {
			return err
		}
		reachable := 0
		for _, r := range status.Replicas {
			if r.Reachable {
				reachable++
			}
		}
		if s.json {
			err = printJSON(s.out, status)
		} else {
			err = s.print(nil, statusTable(status, reachable))
		}
		if quorum := len(status.Replicas) - status.Faults; err == nil && reachable < quorum {
			err = exitError{fmt.Errorf("no answer from a quorum, so the cluster's state is unknown: %d of %d replicas answered and %d are needed; start the others",
				reachable, len(status.Replicas), quorum), exitNoQuorum}
		}
		return err
	})
}

func statusTable(status client.Status, reachable int) string {
	var text, notes strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "REPLICA\tADDRESS\tROLE\tVIEW\tHYBRID\tFINAL\tSTATE")
	for _, r := range status.Replicas {
		if !r.Reachable {
			fmt.Fprintf(table, "%d\t%s\tunreachable\t-\t-\t-\t-\n", r.ID, r.Address)
			fmt.Fprintf(&notes, "Replica %d: %.300q\n", r.ID, r.Error)
			continue
		}
		role := "backup"
		if r.ChangingView {
			role = "changing view"
		} else if r.Primary {
			role = "primary"
		}
		fmt.Fprintf(table, "%d\t%s\t%s\t%d\t%d\t%d\t%.16s\n", r.ID, r.Address, role, r.View, r.HybridHeight, r.FinalHeight, r.StateDigest)
		if r.Repairing {
			fmt.Fprintf(&notes, "Replica %d's state differs from the quorum's; it gives no answers until it has fetched theirs. See its log.\n", r.ID)
		}
		if r.Transferring {
			fmt.Fprintf(&notes, "Replica %d is fetching a snapshot.\n", r.ID)
		}
		if r.USIGLost {
			fmt.Fprintf(&notes, "Replica %d has no USIG with its listed key, so it cannot lead or help to change view. See its log, and `duobft member rotate`.\n", r.ID)
		}
		if r.USIGDown {
			fmt.Fprintf(&notes, "Replica %d's USIG does not answer it. Start its duobft-usig.\n", r.ID)
		}
		if len(r.BrokenUSIGs) > 0 {
			fmt.Fprintf(&notes, "Replica %d holds evidence that the USIGs of replicas %v are broken.\n", r.ID, r.BrokenUSIGs)
		}
	}
	_ = table.Flush() // into memory
	return fmt.Sprintf("%s\n%d of %d replicas answered; the cluster tolerates %d faulty, in configuration %d.\n%s",
		&text, reachable, len(status.Replicas), status.Faults, status.Configuration, &notes)
}
