package main

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/duobft/duobft/internal/cluster"
	"github.com/duobft/duobft/internal/clusterdir"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const highestPort = 65535

// planFlags describe a new cluster, for init and up.
type planFlags struct {
	set                *pflag.FlagSet
	plan               clusterdir.Plan
	replicas, basePort int
}

func addPlanFlags(cmd *cobra.Command) *planFlags {
	f := &planFlags{set: pflag.NewFlagSet("plan", pflag.ContinueOnError)}
	set, plan := f.set, &f.plan
	set.SortFlags, cmd.Flags().SortFlags = false, false
	set.IntVar(&f.replicas, "replicas", 4, "number of replicas, N")
	set.IntVar(&plan.Faults, "faults", 0, "replicas that may be down or lying at once, f (default: the most that N allows)")
	set.IntVar(&f.basePort, "base-port", 7400, "replica i listens on 127.0.0.1 at this port plus i")
	set.StringSliceVar(&plan.Addresses, "hosts", nil, "the replicas' addresses, as a:7400,b:7400,... in place of --base-port")
	set.StringVar((*string)(&plan.Protocol), "protocol", string(cluster.DuoBFT), "duobft (both commit levels) or minbft (hybrid only)")
	set.StringVar((*string)(&plan.Votes), "votes", string(cluster.VotesAll), "all (to every replica) or linear (to the primary)")
	set.IntVar(&plan.Chains, "chains", 1, "chains of blocks that run side by side")
	set.StringVar((*string)(&plan.Primaries), "primaries", string(cluster.PrimariesOne), "one (leads every chain) or all (share the chains)")
	set.IntVar(&plan.Window, "window", cluster.DefaultWindow, "blocks that a primary may send ahead of a certified one")
	set.Uint64Var(&plan.CheckpointBytes, "checkpoint-bytes", cluster.DefaultCheckpointBytes, "log between two checkpoints")
	set.Uint64Var(&plan.Sessions, "sessions", cluster.DefaultSessions, "sessions remembered for each client key")
	set.DurationVar(&plan.ViewTimeout, "view-timeout", time.Second, "how long a command may wait before the primary is blamed")
	set.StringSliceVar(&plan.Clients, "clients", []string{"client"}, "client names; the first goes to DIR/client, the others to DIR/client-NAME")
	cmd.Flags().AddFlagSet(set)
	return f
}

// given lists the flags that the user set.
func (f *planFlags) given() (names []string) {
	f.set.VisitAll(func(flag *pflag.Flag) {
		if flag.Changed {
			names = append(names, "--"+flag.Name)
		}
	})
	return names
}

func (f *planFlags) resolve() (clusterdir.Plan, error) {
	plan, hosts := f.plan, f.set.Changed("hosts")
	if !f.set.Changed("faults") {
		plan.Faults = plan.Protocol.MostFaults(f.count())
	}
	// Init would take a zero for "the default", which is not what someone who typed it meant.
	if err := plan.ValidateFor(f.count()); err != nil {
		return plan, usageError("%w", err)
	}
	switch {
	case plan.ViewTimeout <= 0:
		return plan, usageError("--view-timeout is %v: use a duration such as 1s", plan.ViewTimeout)
	case hosts && f.set.Changed("base-port"):
		return plan, usageError("--hosts and --base-port both give the addresses: use one of them")
	case hosts && f.set.Changed("replicas") && f.replicas != f.count():
		return plan, usageError("--replicas is %d, but --hosts lists %d: list one address for each replica", f.replicas, f.count())
	case hosts:
		for i, address := range plan.Addresses {
			plan.Addresses[i] = strings.TrimSpace(address)
		}
	case f.basePort < 1 || f.basePort > highestPort+1-f.replicas:
		return plan, usageError("--base-port is %d: with %d replicas, use 1 to %d", f.basePort, f.replicas, highestPort+1-f.replicas)
	default:
		for i := range f.replicas {
			plan.Addresses = append(plan.Addresses, fmt.Sprintf("127.0.0.1:%d", f.basePort+i))
		}
	}
	return plan, nil
}

func (f *planFlags) count() int {
	if f.set.Changed("hosts") {
		return len(f.plan.Addresses)
	}
	return f.replicas
}

// create writes the cluster and describes it.
func (f *planFlags) create(dir string, out, warnings io.Writer) error {
	plan, err := f.resolve()
	if err != nil {
		return err
	}
	config, err := clusterdir.Init(dir, plan)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "Made %s cluster %s in %s, with N = %d and f = %d.\n", config.Protocol, config.ID.Short(), dir, config.N(), config.Faults)
	if config.Faults == 0 {
		fmt.Fprintln(warnings, "Warning: with f = 0 this cluster tolerates no faulty replica. Four replicas tolerate one.")
	}
	return nil
}

func requireDir(dir, what string) error {
	if dir == "" {
		return usageError("--dir is missing: name %s", what)
	}
	return nil
}

func initCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init --dir DIR",
		Short: "Make the keys and files of a new cluster",
		Long: `Writes DIR/replica-0, DIR/replica-1, ... and DIR/client. Each has its own keys and
a copy of cluster.toml, so it can be moved to the machine that uses it. Nothing
is ever overwritten.`,
		Example: `  duobft init --dir cluster
  duobft init --dir cluster --hosts a:7400,b:7400,c:7400,d:7400 --clients alice,bob`,
		Args: operands(0, 0),
	}
	dir := cmd.Flags().String("dir", "", "where to write the cluster")
	flags := addPlanFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := requireDir(*dir, "a new directory for the cluster"); err != nil {
			return err
		}
		if err := flags.create(*dir, cmd.OutOrStdout(), cmd.ErrOrStderr()); err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), `
Run all replicas here:  duobft up --dir %s
Or each on its machine: duobft serve --dir %s
Then use it:            duobft put --dir %s greeting hello
`, shellWord(*dir), shellWord(clusterdir.ReplicaDir(*dir, 0)), shellWord(clusterdir.ClientDir(*dir)))
		return nil
	}
	return cmd
}
