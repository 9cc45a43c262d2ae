package clustercmd

import (
	"context"
	"fmt"

	"github.com/duobft/duobft/internal/ops/admin"
	"github.com/duobft/duobft/internal/ops/cli"
	"github.com/duobft/duobft/internal/ops/cli/output"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/spf13/cobra"
)

func upgradeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "upgrade --admin DIR",
		Short: "Turn on the newest rules that the members run",
		Long: `Asks each member which rules its program has, and turns on the newest that N-f of
them can run. Rules are the application's name and version, and the engine's version.
Replace the replicas' programs first. An upgrade cannot be undone.
--dir must be a client's, also with --out, so that the members can prove who they are.

A member that is too old runs no commands under the new rules, and counts as one of the f
faulty until it has a newer program. If some members have newer rules but fewer than
N-f do, nothing is sent and the exit code is 1. If the newest rules are on already,
nothing is sent or written and the exit code is 0.

A change needs the administrators' signatures. To sign and apply it at once, give
--admin for each administrator. To collect the signatures later with "duobft change",
give --out.`,
		Example: "  duobft upgrade --dir cluster/client --admin cluster/admin",
		Args:    cli.Operands(0, 0),
	}
	app := cmd.Flags().String("app", "", "record `NAME` as the application's name, in place of any other (default: the recorded name, or else the one that f+1 members give)")
	return proposalCommand(cmd, func(ctx context.Context, party *admin.Party, _ []string) (*admin.Change, error) {
		if cmd.Flags().Changed("app") && *app == "" {
			return nil, usage.Errorf("--app is empty: give the application's name, or leave the flag out")
		}
		upgrade, err := party.Upgrade(ctx, *app)
		if err != nil {
			return nil, err
		}
		for _, member := range upgrade.Ahead {
			fmt.Fprintf(cmd.ErrOrStderr(), "Note: %s. That is newer still, but too few members have it.\n", member)
		}
		out, _ := cmd.Flags().GetString("out")
		if upgrade.Change == nil || out != "" { // otherwise Apply warns of them
			for _, problem := range upgrade.NotReady {
				showProgress(cmd).NotReady(problem)
			}
		}
		if upgrade.Change == nil {
			fmt.Fprintf(prose(cmd), "The newest rules that the members run are on already: %v. Nothing was sent.\n", upgrade.Rules)
			if out != "" {
				fmt.Fprintf(prose(cmd), "There is nothing to sign, so %s was not written.\n", out)
			}
		}
		return upgrade.Change, nil
	})
}

func rulesObject(r cluster.Rules) output.Object {
	return output.Object{"engine": r.Engine, "application": r.App, "version": r.Version}
}
