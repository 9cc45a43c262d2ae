package clustercmd

import (
	"fmt"
	"io"
	"strings"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/cli"
	"github.com/duobft/duobft/internal/ops/cli/output"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/spf13/cobra"
)

// Init returns the command that makes all of a new cluster's keys and files.
func Init(app App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init --dir DIR",
		Short: "Make the keys and files of a new cluster",
		Long: `Writes DIR/replica-0, DIR/replica-1 and so on, DIR/client, and DIR/admin for the
only administrator. Each has its own keys and a copy of cluster.toml. Nothing is
ever overwritten, and none of these directories is left if the command fails.

To spread a cluster over machines, give --hosts, move each replica's directory to
its machine, and run "serve" there.

The cluster records its application, which is the key-value store unless --app names
your own.

Whoever runs this sees every private key. Parties that distrust each other use
"keygen" and "assemble" instead.`,
		Example: `  duobft init --dir cluster
  duobft init --dir cluster --hosts a:7400,b:7400,c:7400,d:7400 --clients alice,bob
  duobft init --dir cluster --app payments`,
		Args: cli.Operands(0, 0),
	}
	dir := cmd.Flags().String("dir", "", "write the cluster under `DIR`")
	flags := addPlanFlags(cmd, app)
	flags.addUSIGFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := flags.check(*dir); err != nil {
			return err
		}
		plan, err := flags.options().Plan(nil)
		if err != nil {
			return err
		}
		if err := createCluster(cmd, *dir, plan); err != nil {
			return err
		}
		showNextSteps(cmd.OutOrStdout(), *dir, plan, app.canRun(plan.Rules) == nil)
		return nil
	}
	return cmd
}

// createCluster writes a cluster's files, and says what it made.
func createCluster(cmd *cobra.Command, dir string, plan clusterdir.Plan) error {
	config, err := clusterdir.Init(dir, plan)
	if err != nil {
		return err
	}
	out := cmd.OutOrStdout()
	fmt.Fprintf(out, "Made %s cluster %s in %s, with N = %d and f = %d.\n", config.Protocol, config.ID.Short(), dir, config.N(), config.Faults)
	showRules(out, config)
	if len(plan.Metrics) > 0 {
		fmt.Fprintf(out, "Replica 0 serves metrics at http://%s/metrics, and the others at the next ports.\n", plan.Metrics[0])
	} else {
		fmt.Fprintf(out, "With --hosts, metrics and probes are off: set metrics in each %s, or give serve --metrics.\n", clusterdir.ReplicaFile)
	}
	warnOfNoFaults(cmd.ErrOrStderr(), config)
	return nil
}

func showRules(out io.Writer, config *cluster.Config) {
	fmt.Fprintf(out, "Its rules: %v.\n", config.InForce())
	if names := config.Observers(); len(names) > 0 {
		fmt.Fprintf(out, "Clients that may run observers: %s.\n", strings.Join(names, ", "))
	}
}

func warnOfNoFaults(warnings io.Writer, config *cluster.Config) {
	if config.Faults == 0 {
		fmt.Fprintln(warnings, "Warning: with f = 0 this cluster tolerates no faulty replica. Four replicas tolerate one.")
	}
}

// showNextSteps says how to start a new cluster. ours tells whether this program can run it.
func showNextSteps(out io.Writer, dir string, plan clusterdir.Plan, ours bool) {
	if plan.Daemons {
		fmt.Fprintf(out, "\nRun each USIG, as in:   duobft-usig serve --dir %s --listen %s",
			output.ShellWord(clusterdir.DaemonDir(dir, 0)), output.ShellWord(clusterdir.DaemonAddress(dir, 0)))
	}
	if !ours {
		fmt.Fprintf(out, "\nStart your application's own program on each replica's directory, such as %s.\n", clusterdir.ReplicaDir(dir, 0))
		return
	}
	fmt.Fprintf(out, `
Run all replicas here:  duobft up --dir %s
Or each on its machine: duobft serve --dir %s
Then use it:            duobft put --dir %s greeting hello
`, output.ShellWord(dir), output.ShellWord(clusterdir.ReplicaDir(dir, 0)), output.ShellWord(clusterdir.ClientDir(dir)))
}
