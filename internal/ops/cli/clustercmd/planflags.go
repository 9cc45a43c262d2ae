package clustercmd

import (
	"fmt"
	"time"

	"github.com/duobft/duobft/internal/ops/setup"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// planFlags describe a new cluster, for init, up and backup restore.
type planFlags struct {
	set                *pflag.FlagSet
	settings           func() setup.Settings
	replicas, basePort int
	hosts, clients     []string
	viewTimeout        time.Duration
	usig               string
}

func addPlanFlags(cmd *cobra.Command, app App) *planFlags {
	set := pflag.NewFlagSet("plan", pflag.ContinueOnError)
	f := &planFlags{set: set, usig: "process"}
	set.SortFlags, cmd.Flags().SortFlags = false, false
	set.IntVar(&f.replicas, "replicas", setup.DefaultReplicas, "the number of replicas, N, up to 128")
	set.IntVar(&f.basePort, "base-port", setup.DefaultBasePort, "replica i listens on 127.0.0.1 at this port plus i, and serves metrics 100 ports higher (N higher if N is over 100)")
	set.StringSliceVar(&f.hosts, "hosts", nil, `the replicas' addresses, such as "a:7400,b:7400", in place of --base-port; their number is N`)
	f.settings = addSettingsFlags(set, app)
	addViewTimeoutFlag(set, &f.viewTimeout)
	set.StringSliceVar(&f.clients, "clients", []string{setup.DefaultClient}, "the clients' names; the first goes to DIR/client, and the others to DIR/client-NAME")
	cmd.Flags().AddFlagSet(set)
	return f
}

// addUSIGFlag is apart from the others because up cannot run daemons.
func (f *planFlags) addUSIGFlag(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.usig, "usig", f.usig, `"process" keeps each USIG inside its replica; "daemon" puts it in DIR/usig-i, for duobft-usig to serve at unix:DIR/replica-i/usig.sock`)
}

// addSettingsFlags declares the settings that all replicas share. Call its result once the flags are parsed.
func addSettingsFlags(set *pflag.FlagSet, app App) func() setup.Settings {
	s, program := setup.DefaultSettings(), app.Application.Rules()
	name := set.String("app", program.App, "the `NAME` of the application; a program with another name refuses to run the cluster")
	version := set.Int("app-version", 0, fmt.Sprintf("the version of the application to start on (default: 1, and for %s the newest)", program.App))
	set.IntVar(&s.Faults, "faults", 0, "f, how many replicas may be down or lying at once; DuoBFT needs N >= 3f+1, and MinBFT N >= 2f+1 (default: the most that N allows)")
	set.StringVar((*string)(&s.Protocol), "protocol", string(s.Protocol), `"duobft" has both commit levels; "minbft" has only the hybrid level`)
	set.StringVar((*string)(&s.Votes), "votes", string(s.Votes), `"all" sends votes to every replica; "linear" sends them only to the primary`)
	set.IntVar(&s.Chains, "chains", s.Chains, "how many chains of blocks run side by side, up to 128")
	set.StringVar((*string)(&s.Primaries), "primaries", string(s.Primaries), `"one" lets one replica lead every chain; "all" shares the chains among the replicas, and needs more than one chain`)
	set.IntVar(&s.Window, "window", s.Window, "how many blocks a primary may send ahead of a certified one, up to 128")
	set.Uint64Var(&s.CheckpointBytes, "checkpoint-bytes", s.CheckpointBytes, "how many bytes of log lie between two checkpoints")
	set.Uint64Var(&s.Sessions, "sessions", s.Sessions, "how many sessions are remembered for each client key; each client process opens one")
	observers := set.StringSlice("observers", nil, `the names of the clients that may run observers, or "" for none (default: the first client)`)
	return func() setup.Settings {
		return setup.Settings{
			Faults:          given(set, "faults", &s.Faults),
			Protocol:        given(set, "protocol", &s.Protocol),
			Votes:           given(set, "votes", &s.Votes),
			Chains:          given(set, "chains", &s.Chains),
			Primaries:       given(set, "primaries", &s.Primaries),
			Window:          given(set, "window", &s.Window),
			CheckpointBytes: given(set, "checkpoint-bytes", &s.CheckpointBytes),
			Sessions:        given(set, "sessions", &s.Sessions),
			App:             given(set, "app", name),
			AppVersion:      given(set, "app-version", version),
			Observers:       given(set, "observers", observers),
			Program:         program,
		}
	}
}

func addViewTimeoutFlag(set *pflag.FlagSet, timeout *time.Duration) {
	set.DurationVar(timeout, "view-timeout", time.Second, "how long a command may wait to become final before the primary is blamed")
}

// changed lists the flags that the user set.
func (f *planFlags) changed() (names []string) {
	f.set.VisitAll(func(flag *pflag.Flag) {
		if flag.Changed {
			names = append(names, "--"+flag.Name)
		}
	})
	return names
}

// check checks --dir and --usig.
func (f *planFlags) check(dir string) error {
	if err := requireDir(dir, "a new directory for the cluster"); err != nil {
		return err
	}
	if f.usig != "daemon" && f.usig != "process" {
		return usage.Errorf("--usig is %q: use process or daemon", f.usig)
	}
	return nil
}

func (f *planFlags) options() setup.Options {
	return setup.Options{
		Settings:    f.settings(),
		Replicas:    given(f.set, "replicas", &f.replicas),
		BasePort:    given(f.set, "base-port", &f.basePort),
		Hosts:       given(f.set, "hosts", &f.hosts),
		Clients:     given(f.set, "clients", &f.clients),
		ViewTimeout: f.viewTimeout,
		Daemons:     f.usig == "daemon",
	}
}
