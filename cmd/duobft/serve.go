package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/internal/clusterdir"
	"github.com/duobft/duobft/kv"
	"github.com/spf13/cobra"
)

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "serve --dir DIR",
		Short:   "Run one replica",
		Long:    "Runs one replica until SIGTERM or SIGINT, which stop it cleanly.",
		Example: "  duobft serve --dir cluster/replica-0",
		Args:    operands(0, 0),
	}
	dir := cmd.Flags().String("dir", "", "the replica's directory")
	logs := addLogFlags(cmd, slog.LevelInfo)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := requireDir(*dir, "a replica's directory, such as cluster/replica-0"); err != nil {
			return err
		}
		return serve(cmd.Context(), []string{*dir}, nil, logs, func() {})
	}
	return cmd
}

func upCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "up --dir DIR",
		Short: "Run all of a cluster's replicas on this machine",
		Long: `Runs all of DIR's replicas in this process until SIGTERM or SIGINT. If DIR holds
no cluster, one is made first, as by init and with the same flags.`,
		Example: "  duobft up --dir cluster",
		Args:    operands(0, 0),
	}
	dir := cmd.Flags().String("dir", "", "the cluster's directory")
	logs, plan := addLogFlags(cmd, slog.LevelWarn), addPlanFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := requireDir(*dir, "a cluster's directory, or a new one"); err != nil {
			return err
		}
		dirs, err := clusterdir.ReplicaDirs(*dir)
		if given := plan.given(); len(dirs) > 0 && given != nil {
			logs.logger().Warn("the cluster exists and keeps its settings", "ignored", strings.Join(given, " "))
		}
		if err == nil && len(dirs) == 0 {
			if err = plan.create(*dir, cmd.OutOrStdout(), cmd.ErrOrStderr()); err == nil {
				dirs, err = clusterdir.ReplicaDirs(*dir)
			}
		}
		if err != nil {
			return err
		}
		dirs, leavers, gone, err := clusterdir.SortOut(dirs)
		if err != nil {
			return err
		}
		if len(gone) > 0 {
			logs.logger().Warn("these replicas have left the cluster, and are not started", "directories", strings.Join(gone, " "))
		}
		return serve(cmd.Context(), dirs, leavers, logs, func() {
			fmt.Fprintf(cmd.OutOrStdout(), "The cluster is up; Ctrl-C stops it. In another terminal, try:\n  duobft put --dir %s greeting hello\n",
				shellWord(clusterdir.ClientDir(*dir)))
		})
	}
	return cmd
}

// serve runs replicas until a signal comes or one of them fails, and then stops them all.
// A leaver need not start: it may have lost its store, or its address to its replacement.
func serve(ctx context.Context, dirs, leavers []string, logs *logFlags, ready func()) (err error) {
	log := logs.logger()
	ctx, stop := untilSignal(ctx)
	defer stop()
	ctx, halt := context.WithCancel(ctx)
	defer halt()
	for i, dir := range slices.Concat(dirs, leavers) {
		node, startErr := duobft.Start(dir, kv.App, duobft.WithLogger(log))
		if startErr != nil && i >= len(dirs) {
			log.Warn("a replica that has left the cluster is not started", "directory", dir, "error", startErr)
			continue
		} else if startErr != nil {
			return startErr
		}
		defer func() {
			if stopErr := node.Stop(); stopErr != nil || node.Err() != nil {
				err = errors.Join(err, fmt.Errorf("the replica in %s failed: %w", dir, cmp.Or(node.Err(), stopErr)))
			}
		}()
		go func() {
			<-node.Done()
			halt()
		}()
	}
	ready()
	<-ctx.Done()
	log.Info("stopping")
	if len(dirs) > 1 {
		logs.level.LevelVar.Set(slog.LevelError) // or each would warn of losing the others
	}
	return nil
}
