package clustercmd

import (
	"context"
	"fmt"
	"math"
	"text/tabwriter"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/admin"
	"github.com/duobft/duobft/internal/ops/cli"
	"github.com/duobft/duobft/internal/ops/cli/output"
	"github.com/spf13/cobra"
)

func memberCommand() *cobra.Command {
	withFaultsFlag := func(cmd *cobra.Command) *cobra.Command {
		cmd.Flags().Int("faults", 0, "f after the change (default: the most that N allows, unless f was set lower)")
		return cmd
	}
	return parentCommand("member", "List, add, remove and replace replicas, and rotate their keys",
		"Changes the replicas of a running cluster. Start a new replica before you add it.\nIt waits until the change admits it."+changeHelp,
		memberListCommand(),
		withFaultsFlag(draftCommand(&cobra.Command{
			Use: "add DESCRIPTION...", Short: "Admit new replicas", Args: cli.Operands(1, math.MaxInt),
			Example: `  duobft keygen replica --dir replica-4 --id 4 --address 127.0.0.1:7404 > 4.toml
  duobft join --dir replica-4 cluster/client
  duobft serve --dir replica-4 &
  duobft member add 4.toml --dir cluster/client --admin cluster/admin`,
		}, func(ctx context.Context, draft *admin.Draft, args []string) error {
			return admin.EachReplica(ctx, args, draft.Add)
		})),
		withFaultsFlag(draftCommand(&cobra.Command{
			Use: "remove ID...", Short: "Remove replicas", Args: cli.Operands(1, math.MaxInt),
		}, func(_ context.Context, draft *admin.Draft, args []string) (err error) {
			for i := 0; i < len(args) && err == nil; i++ {
				err = withNumber(args[i], draft.Remove)
			}
			return err
		})),
		draftCommand(&cobra.Command{
			Use: "replace ID DESCRIPTION", Short: "Replace a member, such as one that lost its disk, with a new replica", Args: cli.Operands(2, 2),
		}, func(ctx context.Context, draft *admin.Draft, args []string) error {
			return withNumber(args[0], func(id int) error {
				return admin.EachReplica(ctx, args[1:], func(d clusterdir.Description) error { return draft.Replace(id, d) })
			})
		}),
		draftCommand(&cobra.Command{
			Use: "rotate DESCRIPTION...", Short: "Give members the identity and USIG keys in their descriptions", Args: cli.Operands(1, math.MaxInt),
			Example: `  duobft keygen usig --dir cluster/replica-2 > 2.toml
  duobft member rotate 2.toml --dir cluster/client --admin cluster/admin`,
		}, func(ctx context.Context, draft *admin.Draft, args []string) error {
			return admin.EachReplica(ctx, args, draft.Rotate)
		}),
		draftCommand(&cobra.Command{
			Use: "move ID HOST:PORT", Short: "Change a member's address", Args: cli.Operands(2, 2),
		}, func(_ context.Context, draft *admin.Draft, args []string) error {
			return withNumber(args[0], func(id int) error { return draft.Move(id, args[1]) })
		}),
		draftCommand(&cobra.Command{
			Use: "faults F", Short: "Change how many faulty replicas are tolerated", Args: cli.Operands(1, 1),
		}, func(_ context.Context, draft *admin.Draft, args []string) error {
			return withNumber(args[0], func(faults int) error {
				draft.SetFaults(faults)
				return nil
			})
		}),
	)
}

func memberListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the replicas of the configuration in force", Args: cli.Operands(0, 0)}
	asJSON := cmd.Flags().Bool("json", false, "print the result as JSON")
	return partyCommand(cmd, func(_ context.Context, party *admin.Party, _ []string) error {
		config, freeID := party.History.Current(), admin.NewDraft(party.History).FreeID()
		if *asJSON {
			var replicas []output.Object
			for i, r := range config.Replicas {
				replicas = append(replicas, output.Object{"id": r.ID, "address": r.Address, "identity_key": r.Identity.String(), "usig_key": config.USIG(i).String()})
			}
			return output.PrintJSON(cmd.OutOrStdout(), output.Object{
				"configuration": config.Number, "faults": config.Faults, "replicas": replicas, "next_id": freeID, "attestation": config.Attestation != nil,
				"rules": rulesObject(config.InForce()),
			})
		}
		table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "REPLICA\tADDRESS\tIDENTITY KEY\tUSIG KEY")
		for i, r := range config.Replicas {
			fmt.Fprintf(table, "%d\t%s\t%.16s\t%.16s\n", r.ID, r.Address, r.Identity, config.USIG(i))
		}
		fmt.Fprintf(table, "\nConfiguration %d: N = %d and f = %d. The next free id is %d.\n", config.Number, config.N(), config.Faults, freeID)
		showRules(table, config)
		if config.Attestation != nil {
			fmt.Fprintf(table, "Attestation is required: %s.\n", admin.PolicySummary(config.Attestation))
		}
		return table.Flush()
	})
}
