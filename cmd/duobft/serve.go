package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/internal/clusterdir"
	"github.com/duobft/duobft/kv"
	"github.com/spf13/cobra"
)

// addLogFlag gives a function that makes the logger, once the flags are parsed.
func addLogFlag(cmd *cobra.Command) func() *slog.Logger {
	var level levelFlag
	cmd.Flags().Var(&level, "log-level", "debug, info, warn or error")
	return func() *slog.Logger {
		return slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level.Level}))
	}
}

type levelFlag struct{ slog.Level }

func (l *levelFlag) Type() string   { return "level" }
func (l *levelFlag) String() string { return strings.ToLower(l.Level.String()) }

func (l *levelFlag) Set(text string) error {
	if l.UnmarshalText([]byte(text)) != nil {
		return errors.New("use debug, info, warn or error")
	}
	return nil
}

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "serve --dir DIR",
		Short:   "Run one replica",
		Long:    "Runs one replica until SIGTERM or SIGINT, which stop it cleanly.",
		Example: "  duobft serve --dir cluster/replica-0",
		Args:    operands(0, 0),
	}
	dir := cmd.Flags().String("dir", "", "the replica's directory")
	logger := addLogFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := requireDir(*dir, "a replica's directory, such as cluster/replica-0"); err != nil {
			return err
		}
		return serve(cmd.Context(), []string{*dir}, logger(), func() {})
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
	logger, plan := addLogFlag(cmd), addPlanFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := requireDir(*dir, "a cluster's directory, or a new one"); err != nil {
			return err
		}
		log := logger()
		dirs, err := clusterdir.ReplicaDirs(*dir)
		if given := plan.given(); len(dirs) > 0 && given != nil {
			log.Warn("the cluster exists and keeps its settings", "ignored", strings.Join(given, " "))
		}
		if err == nil && len(dirs) == 0 {
			if err = plan.create(*dir, cmd.OutOrStdout(), cmd.ErrOrStderr()); err == nil {
				dirs, err = clusterdir.ReplicaDirs(*dir)
			}
		}
		if err != nil {
			return err
		}
		return serve(cmd.Context(), dirs, log, func() {
			fmt.Fprintf(cmd.OutOrStdout(), "The cluster is up; Ctrl-C stops it. In another terminal, try:\n  duobft put --dir %s greeting hello\n",
				shellWord(clusterdir.ClientDir(*dir)))
		})
	}
	return cmd
}

// serve runs replicas until a signal comes or one of them fails, and then stops them all.
func serve(ctx context.Context, dirs []string, log *slog.Logger, ready func()) (err error) {
	ctx, stop := untilSignal(ctx)
	defer stop()
	ctx, halt := context.WithCancel(ctx)
	defer halt()
	for _, dir := range dirs {
		node, startErr := duobft.Start(dir, kv.App, duobft.WithLogger(log))
		if startErr != nil {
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
	return nil
}
