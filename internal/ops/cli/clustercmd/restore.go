package clustercmd

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/backup"
	"github.com/duobft/duobft/internal/ops/cli"
	"github.com/duobft/duobft/internal/ops/cli/output"
	"github.com/duobft/duobft/internal/ops/setup"
	"github.com/spf13/cobra"
)

// inheritedFlags take their defaults from the backup.
var inheritedFlags = []string{"app", "app-version", "replicas", "faults", "protocol", "votes", "chains", "primaries", "window", "checkpoint-bytes", "sessions", "clients", "observers"}

func backupRestoreCommand(app App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore FILE --dir NEW",
		Short: "Make a new cluster that starts from a backup",
		Long: `Checks FILE, and then does what "init" does, with the backup's state in every replica.
The cluster has a new id and new keys, so the old cluster's directories do not work
with it. The number of replicas, the settings, the clients' names and which of them
may observe come from the backup, unless flags say otherwise. The application and its
version are always the backup's. Nothing is ever overwritten.`,
		Example: "  duobft backup restore monday.backup --dir restored --from cluster/client",
		Args:    cli.Operands(1, 1),
	}
	dir := cmd.Flags().String("dir", "", "write the cluster under `DIR`")
	from := cmd.Flags().String("from", "", "the old cluster.toml, or a directory that has one, to check the signatures against")
	flags := addPlanFlags(cmd, app)
	flags.addUSIGFlag(cmd)
	for _, name := range inheritedFlags {
		cli.DescribeDefault(flags.set.Lookup(name), "the backup's")
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := flags.check(*dir); err != nil {
			return err
		}
		ctx, stop := UntilSignal(cmd.Context())
		defer stop()
		stderr := cmd.ErrOrStderr()
		h, err := checkBackup(ctx, args[0], *from, stderr)
		if err != nil {
			return err
		}
		if *from == "" {
			fmt.Fprintln(stderr, "Warning: only the backup's integrity was checked, not who made it. For that, name the old cluster file with --from.")
		}
		plan, err := flags.options().Plan(h)
		if err != nil {
			return err
		}
		warnOfLostNames(stderr, h, plan.Clients)
		var ours bool
		plan.Fill = func(replicaDir string) (err error) {
			ours, err = loadBackup(ctx, app, args[0], replicaDir, stderr)
			return err
		}
		if err := createCluster(cmd, *dir, plan); err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "It starts from the state of cluster %s at height %d. %s is the client %q.\n",
			h.Config.ID.Short(), h.Checkpoint.Slot, clusterdir.ClientDir(*dir), plan.Clients[0])
		showNextSteps(cmd.OutOrStdout(), *dir, plan, ours)
		return nil
	}
	return cmd
}

func warnOfLostNames(stderr io.Writer, h *backup.Header, names []string) {
	if lost := slices.DeleteFunc(setup.ClientNames(h), func(name string) bool { return slices.Contains(names, name) }); len(lost) > 0 {
		fmt.Fprintf(stderr, "Warning: the new cluster has no client named %q. The application knows its callers by name.\n", strings.Join(lost, ", "))
	}
}

func backupLoadCommand(app App) *cobra.Command {
	return dirCommand(&cobra.Command{
		Use:   "load FILE --dir REPLICA",
		Short: `Give one replica the state of a cluster made with "assemble --backup"`,
		Long: `Fills one replica's store from FILE, in a cluster made with "assemble --backup". Run
it after "join", while the replica is stopped. The backup must hold the state that
the replica's cluster.toml names, and have the same rules.

A replica that already has state is left as it is. A replica that starts without the
state fetches it from its peers.`,
		Example: "  duobft backup load monday.backup --dir replica-2",
		Args:    cli.Operands(1, 1),
	}, "the replica's directory", func(cmd *cobra.Command, dir string, args []string) error {
		ctx, stop := UntilSignal(cmd.Context())
		defer stop()
		ours, err := loadBackup(ctx, app, args[0], dir, cmd.ErrOrStderr())
		if err != nil {
			return err
		}
		next := "Start your application's own program on it."
		if ours {
			next = "Start it: duobft serve --dir " + output.ShellWord(dir)
		}
		fmt.Fprintf(cmd.OutOrStdout(), "%s has the backup's state. %s\n", dir, next)
		return nil
	})
}

// loadBackup fills a replica's store, and reports whether app can run the replica. The rules alone do
// not tell, because a program that gives no name may have written the state.
func loadBackup(ctx context.Context, app App, path, dir string, stderr io.Writer) (ours bool, err error) {
	replica, err := clusterdir.LoadReplica(dir)
	if err != nil {
		return false, err
	}
	if err := setup.LoadBackup(ctx, path, replica, progressOf(stderr, fmt.Sprintf("Loading replica %d", replica.ID))); err != nil {
		return false, err
	}
	foreign := false
	if marker := app.Application.Marker; marker != nil {
		foreign, err = backup.Foreign(replica, marker)
	}
	return !foreign && app.canRun(replica.Config.InForce()) == nil, err
}
