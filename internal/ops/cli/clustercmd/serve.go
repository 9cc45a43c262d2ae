package clustercmd

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"strings"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/cli"
	"github.com/duobft/duobft/internal/ops/cli/output"
	"github.com/duobft/duobft/internal/ops/serve"
	"github.com/duobft/duobft/internal/ops/setup"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/spf13/cobra"
)

// ServiceFlags declares on the command that runs a replica the flags of a service. The command calls
// open before the replica starts, and release at the end. The service is nil if the flags ask for none.
type ServiceFlags func(cmd *cobra.Command) (open func(*slog.Logger) (service *serve.Service, release func(), err error))

// Serve returns the command that runs one replica of app.
func Serve(app App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve --dir DIR",
		Short: "Run one replica",
		Long: `Runs one replica until SIGTERM or SIGINT, which stop it cleanly. The exit code is 2
if the cluster runs another application, or has rules that this program is too old for.`,
		Example: "  duobft serve --dir cluster/replica-0",
		Args:    cli.Operands(0, 0),
	}
	dir := cmd.Flags().String("dir", "", "the replica's directory")
	address := cmd.Flags().String("metrics", "", "the `HOST:PORT` for /metrics, /healthz and /readyz; an empty value turns them off (default: as replica.toml says)")
	profiles := cmd.Flags().Bool("pprof", false, "also serve Go's profiles at the metrics address, under /debug/pprof/")
	logs := AddLogFlags(cmd, slog.LevelInfo)
	var openService func(*slog.Logger) (*serve.Service, func(), error)
	if app.Service != nil {
		openService = app.Service(cmd)
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := requireDir(*dir, "a replica's directory, such as cluster/replica-0"); err != nil {
			return err
		}
		if _, port, _ := net.SplitHostPort(*address); *address != "" && !isPort(port) {
			return usage.Errorf(`--metrics is %q: write HOST:PORT, or ":7500" for every interface`, *address)
		}
		options := serve.Options{Dirs: []string{*dir}, Metrics: given(cmd.Flags(), "metrics", address), Pprof: *profiles}
		if openService != nil {
			service, release, err := openService(logs.Logger())
			if err != nil {
				return err
			}
			defer release()
			options.Service = service
		}
		return runReplicas(cmd.Context(), app, logs, options)
	}
	return cmd
}

// Up returns the command that runs all the replicas of a cluster in one process.
func Up(app App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "up --dir DIR",
		Short: "Run all of a cluster's replicas on this machine",
		Long: `Runs all of DIR's replicas in this process until SIGTERM or SIGINT, except those that
have left the cluster. If DIR holds no cluster, it first makes one as "init" does.

A client waits for replicas that are starting, but it does not wait for its directory
to appear. So in a script, run "init" before you start "up" in the background.`,
		Example: "  duobft up --dir cluster",
		Args:    cli.Operands(0, 0),
	}
	dir := cmd.Flags().String("dir", "", "the cluster's directory")
	logs, flags := AddLogFlags(cmd, slog.LevelWarn), addPlanFlags(cmd, app)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := requireDir(*dir, "a cluster's directory, or a new one"); err != nil {
			return err
		}
		dirs, err := clusterdir.ReplicaDirs(*dir)
		if ignored := flags.changed(); len(dirs) > 0 && ignored != nil {
			logs.Logger().Warn("the cluster exists and keeps its settings", "ignored", strings.Join(ignored, " "))
		}
		if err == nil && len(dirs) == 0 {
			dirs, err = createReplicas(cmd, app, *dir, flags.options())
		}
		if err != nil {
			return err
		}
		dirs, leavers, gone, err := clusterdir.SortOut(dirs)
		if err != nil {
			return err
		}
		if len(gone) > 0 {
			logs.Logger().Warn("these replicas have left the cluster, and are not started", "directories", strings.Join(gone, " "))
		}
		return runReplicas(cmd.Context(), app, logs, serve.Options{Dirs: dirs, Leavers: leavers, Started: func() {
			fmt.Fprintf(cmd.OutOrStdout(), "The cluster is up; Ctrl-C stops it. In another terminal, try:\n  duobft put --dir %s greeting hello\n",
				output.ShellWord(clusterdir.ClientDir(*dir)))
		}})
	}
	return cmd
}

func isPort(text string) bool {
	_, err := strconv.ParseUint(text, 10, 16)
	return err == nil
}

// createReplicas makes a cluster, and returns its replicas' directories.
func createReplicas(cmd *cobra.Command, app App, dir string, options setup.Options) ([]string, error) {
	plan, err := options.Plan(nil)
	if err != nil {
		return nil, err
	}
	if err := app.canRun(plan.Rules); err != nil {
		return nil, fmt.Errorf("%w: leave out --app and --app-version, or make the cluster with `duobft init` and start your own program on it", err)
	}
	if err := createCluster(cmd, dir, plan); err != nil {
		return nil, err
	}
	return clusterdir.ReplicaDirs(dir)
}

// runReplicas runs replicas until a signal comes or one of them fails.
func runReplicas(ctx context.Context, app App, logs *LogFlags, options serve.Options) error {
	ctx, stop := UntilSignal(ctx)
	defer stop()
	options.App, options.Application, options.Log = app.Execute, app.Application, logs.Logger()
	if len(options.Dirs) > 1 {
		// Otherwise each replica would warn that it has lost the others.
		options.Stopping = func() { logs.level.LevelVar.Set(slog.LevelError) }
	}
	return serve.Run(ctx, options)
}
