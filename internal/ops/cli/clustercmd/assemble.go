package clustercmd

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"strings"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/admin"
	"github.com/duobft/duobft/internal/ops/backup"
	"github.com/duobft/duobft/internal/ops/cli"
	"github.com/duobft/duobft/internal/ops/setup"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/spf13/cobra"
)

// SetupCommands returns the commands that make a cluster in which no party sees another's keys.
func SetupCommands(app App) []*cobra.Command {
	return []*cobra.Command{keygenCommand(), describeCommand(), assembleCommand(app), joinCommand(), fingerprintCommand()}
}

func assembleCommand(app App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "assemble DESCRIPTION... --threshold T",
		Short: "Make a cluster file from descriptions, and print its fingerprint",
		Long: `Makes the cluster file of a new cluster from the descriptions of its replicas,
clients and administrators, and prints its fingerprint. Each party then reads the
file, compares the fingerprint with the other parties, and installs the file with
"join". An existing file is never overwritten.`,
		Example: "  duobft assemble descriptions/*.toml --threshold 2",
		Args:    cli.Operands(1, math.MaxInt),
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	threshold := flags.Int("threshold", 0, "how many administrators must sign a change")
	out := flags.String("out", clusterdir.ClusterFile, "the `FILE` to write")
	backupFile := flags.String("backup", "", "start the cluster from the backup in `FILE`, whose rules are kept, and whose settings become the defaults")
	settings := addSettingsFlags(flags, app)
	cli.DescribeDefault(flags.Lookup("observers"), "none")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !flags.Changed("threshold") {
			return usage.Errorf("--threshold is missing: say how many administrators must sign a change")
		}
		parties, err := admin.ReadDescriptions(cmd.Context(), "", args)
		if err != nil {
			return err
		}
		var from *backup.Header
		if flags.Changed("backup") {
			if from, err = checkAssemblyBackup(cmd, *backupFile, parties); err != nil {
				return err
			}
		}
		config, err := setup.Assemble(*out, parties, *threshold, settings(), from)
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "Wrote %s: N = %d, f = %d, and %d of %d administrators sign a change. Its fingerprint:\n",
			*out, config.N(), config.Faults, config.Threshold, len(config.Admins))
		fmt.Fprintln(cmd.OutOrStdout(), config.Fingerprint())
		showRules(cmd.ErrOrStderr(), config)
		warnOfNoFaults(cmd.ErrOrStderr(), config)
		return nil
	}
	return cmd
}

// checkAssemblyBackup checks the backup that the parties' cluster will start from.
func checkAssemblyBackup(cmd *cobra.Command, path string, parties []clusterdir.Description) (*backup.Header, error) {
	h, err := checkBackup(cmd.Context(), path, "", cmd.ErrOrStderr())
	if err != nil {
		return nil, err
	}
	warnOfLostNames(cmd.ErrOrStderr(), h, setup.DescribedClients(parties))
	fmt.Fprintln(cmd.ErrOrStderr(), "Only the backup's integrity was checked. Each party should run `duobft backup check` with the old cluster file, and `duobft backup load`.")
	return h, nil
}

func joinCommand() *cobra.Command {
	var expected string
	cmd := dirCommand(&cobra.Command{
		Use:   "join --dir DIR SOURCE",
		Short: "Install a cluster file in a directory that keygen made",
		Long: `Installs a cluster file in DIR. SOURCE is that file, or another party's directory.
From a directory, the history of configurations is copied too, and nothing else is
read. This also updates a client whose known replicas have all left the cluster.`,
		Example: "  duobft join --dir replica-4 cluster.toml --fingerprint 3f1c...",
		Args:    cli.Operands(1, 1),
	}, "the directory that keygen made", func(cmd *cobra.Command, dir string, args []string) error {
		history, err := setup.Join(dir, args[0], given(cmd.Flags(), "fingerprint", &expected))
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "%s is at configuration %d of the cluster with the fingerprint %s.\n", dir, history.Epoch().Config, history.First().Fingerprint())
		showRules(cmd.OutOrStdout(), history.Current())
		listed, err := setup.IsListed(dir, history.Current())
		if err == nil && !listed {
			fmt.Fprintln(cmd.ErrOrStderr(), "That configuration does not list its keys: a change must admit them.")
		}
		return err
	})
	cmd.Flags().StringVar(&expected, "fingerprint", "", "refuse a cluster file whose fingerprint is not `HEX`")
	return cmd
}

func fingerprintCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "fingerprint [FILE]",
		Short: "Print the fingerprint of a cluster file",
		Long: `Prints the fingerprint of FILE, or of the cluster file in --dir. The fingerprint
covers every id, name, key and setting, who may observe, and the rules that the
cluster started on, which are shown on standard error. It does not cover addresses,
comments, layout or order.`,
		Args: cli.Operands(0, 1),
	}
	dir := cmd.Flags().String("dir", "", "any party's directory (default $DUOBFT_DIR)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		path := cmp.Or(strings.Join(args, ""), *dir, os.Getenv("DUOBFT_DIR"))
		if path == "" || len(args) > 0 && *dir != "" {
			return usage.Errorf("name either a cluster file or, with --dir, a directory that has one")
		}
		history, err := clusterdir.LoadSource(path)
		if err == nil {
			fmt.Fprintln(cmd.OutOrStdout(), history.First().Fingerprint())
			fmt.Fprintf(cmd.ErrOrStderr(), "It covers the rules that the cluster starts on: %v.\n", history.First().InForce())
		}
		return err
	}
	return cmd
}
