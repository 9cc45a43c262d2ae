package clustercmd

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/duobft/duobft/internal/ops/admin"
	"github.com/duobft/duobft/internal/ops/cli/output"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/spf13/cobra"
)

// ChangeCommands returns the commands that list and change a cluster's members, keys and rules.
func ChangeCommands() []*cobra.Command {
	return []*cobra.Command{memberCommand(), clientsCommand(), adminsCommand(), attestationCommand(), recoverCommand(), upgradeCommand(), changeCommand()}
}

// changeHelp ends the help of each group of commands that draft changes.
const changeHelp = `

A change needs the administrators' signatures. To sign and apply it at once, give
--admin for each administrator. To collect the signatures later with "duobft change",
give --out. A DESCRIPTION is a file from "keygen" or "describe", or the directory
that it describes.`

// partyCommand gives cmd --dir and --timeout, and runs it with the latest history that the replicas can prove.
func partyCommand(cmd *cobra.Command, run func(ctx context.Context, party *admin.Party, args []string) error) *cobra.Command {
	dir := cmd.Flags().String("dir", "", "a client's directory; to list or to draft, any party's will do (default $DUOBFT_DIR)")
	timeout := cmd.Flags().Duration("timeout", 30*time.Second, "how long to wait for the cluster")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		dir := cmp.Or(*dir, os.Getenv("DUOBFT_DIR"))
		if *timeout <= 0 {
			return usage.Errorf("--timeout is %v: use a duration such as 30s", *timeout)
		}
		if err := requireDir(dir, "a client's directory, such as cluster/client, or set DUOBFT_DIR"); err != nil {
			return err
		}
		party, err := admin.LoadParty(dir)
		if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), *timeout)
		defer cancel()
		answered, err := party.Refresh(ctx)
		if !answered {
			fmt.Fprintf(cmd.ErrOrStderr(), "Warning: no replica answered, so configuration %d may not be the latest.\n", party.History.Epoch().Config)
		}
		if err != nil {
			return err
		}
		return run(ctx, party, args)
	}
	return cmd
}

// proposalCommand makes cmd sign the change that build returns, and then apply it or write it to --out.
// If there is nothing to change, build says so and returns nil.
func proposalCommand(cmd *cobra.Command, build func(ctx context.Context, party *admin.Party, args []string) (*admin.Change, error)) *cobra.Command {
	out := cmd.Flags().String("out", "", "write the change, with any signatures from --admin, to a new `FILE`, and do not apply it")
	signers := cmd.Flags().StringArray("admin", nil, "sign with the administrator's key in `DIR`; may be repeated")
	addJSONFlag(cmd)
	return partyCommand(cmd, func(ctx context.Context, party *admin.Party, args []string) error {
		if *out == "" && len(*signers) == 0 {
			return usage.Errorf("a change needs signatures: give --admin DIR to sign and apply it now, or --out FILE to collect them")
		}
		change, err := build(ctx, party, args)
		if err != nil {
			return err
		}
		if change == nil {
			return showOutcome(cmd, party, output.Object{"applied": false})
		}
		if err := change.SignWith(*signers); err != nil {
			return err
		}
		showChange(prose(cmd), change)
		if *out == "" {
			return apply(ctx, cmd, party, change)
		}
		if err := change.CreateFile(*out); err != nil {
			return err
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "Nothing has changed yet. Each administrator: duobft change sign %s --admin DIR\nThen: duobft change apply %[1]s\n", output.ShellWord(*out))
		return showOutcome(cmd, party, output.Object{"applied": false, "change": change.Digest().String(), "file": *out})
	})
}

func apply(ctx context.Context, cmd *cobra.Command, party *admin.Party, change *admin.Change) error {
	if err := party.Apply(ctx, change, showProgress(cmd)); err != nil {
		return err
	}
	if change.Upgrades() {
		fmt.Fprintf(prose(cmd), "The new rules are on: %v.\n", change.Result().InForce())
	}
	return showOutcome(cmd, party, output.Object{"applied": true, "change": change.Digest().String()})
}

func addJSONFlag(cmd *cobra.Command) {
	cmd.Flags().Bool("json", false, "print the result as JSON, and the description of the change on standard error")
}

func wantsJSON(cmd *cobra.Command) bool {
	asJSON, _ := cmd.Flags().GetBool("json")
	return asJSON
}

// prose is where a change is described in words. With --json, standard output has only the result.
func prose(cmd *cobra.Command) io.Writer {
	if wantsJSON(cmd) {
		return cmd.ErrOrStderr()
	}
	return cmd.OutOrStdout()
}

// showOutcome prints the result for --json: the given fields, and the configuration in force.
func showOutcome(cmd *cobra.Command, party *admin.Party, fields output.Object) error {
	if !wantsJSON(cmd) {
		return nil
	}
	config := party.History.Current()
	fields["configuration"], fields["faults"], fields["rules"] = config.Number, config.Faults, rulesObject(config.InForce())
	return output.PrintJSON(cmd.OutOrStdout(), fields)
}

// draftCommand is proposalCommand for a change that edits the next configuration.
// It also applies --faults and --threshold, if cmd has them.
func draftCommand(cmd *cobra.Command, edit func(ctx context.Context, draft *admin.Draft, args []string) error) *cobra.Command {
	return proposalCommand(cmd, func(ctx context.Context, party *admin.Party, args []string) (*admin.Change, error) {
		draft := admin.NewDraft(party.History)
		if err := edit(ctx, draft, args); err != nil {
			return nil, err
		}
		if faults, err := cmd.Flags().GetInt("faults"); err == nil && cmd.Flags().Changed("faults") {
			draft.SetFaults(faults)
		}
		if threshold, err := cmd.Flags().GetInt("threshold"); err == nil && cmd.Flags().Changed("threshold") {
			draft.Next.Threshold = threshold
		}
		return draft.Change(time.Now())
	})
}

func showChange(out io.Writer, change *admin.Change) {
	fmt.Fprintln(out, output.EscapeControls(change.Summary(time.Now())+change.Signatures()))
}

func showProgress(cmd *cobra.Command) admin.Progress {
	return admin.Progress{
		NotReady: func(problem string) {
			fmt.Fprintf(cmd.ErrOrStderr(), "Warning: %s, so it counts as one of the f faulty.\n", output.EscapeControls(problem))
		},
		Answered: func(id int, outcome string) { fmt.Fprintf(prose(cmd), "Replica %d %s.\n", id, outcome) },
		InForce: func(config *cluster.Config) {
			fmt.Fprintf(prose(cmd), "Configuration %d is in force, with N = %d and f = %d.\n", config.Number, config.N(), config.Faults)
		},
	}
}
