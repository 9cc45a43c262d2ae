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

// A configuration lists clients and administrators in the same way, as keys with names.
// So the two share their commands, which take the role as a parameter.

var plurals = map[clusterdir.Role]string{clusterdir.RoleClient: "clients", clusterdir.RoleAdmin: "administrators"}

func clientsCommand() *cobra.Command {
	const role = clusterdir.RoleClient
	return parentCommand("client", "List, admit and revoke clients, and say which may observe", `Changes which keys may submit commands, and which of them may run observers.
An observer copies the whole state and every command, and does not vote.`+changeHelp,
		listKeysCommand(role), addKeysCommand(role), removeKeysCommand(role, "revoke", "Revoke clients' keys"),
		observerCommand("allow-observer", "Allow clients to run observers", true),
		observerCommand("forbid-observer", "Forbid clients to run observers", false))
}

func observerCommand(verb, short string, allowed bool) *cobra.Command {
	return eachNameCommand(verb, short, func(draft *admin.Draft, name string) error { return draft.SetObserver(name, allowed) })
}

func adminsCommand() *cobra.Command {
	const role = clusterdir.RoleAdmin
	add, remove := addKeysCommand(role), removeKeysCommand(role, "remove", "Remove administrators")
	for _, cmd := range []*cobra.Command{add, remove} {
		cmd.Flags().Int("threshold", 0, "how many administrators must sign later changes (default: as many as now)")
	}
	threshold := draftCommand(&cobra.Command{
		Use: "threshold T", Short: "Change how many administrators must sign a change", Args: cli.Operands(1, 1),
	}, func(_ context.Context, draft *admin.Draft, args []string) error {
		return withNumber(args[0], func(threshold int) error {
			draft.Next.Threshold = threshold
			return nil
		})
	})
	return parentCommand("admin", "List, add and remove administrators, and set their threshold", "Changes the administrators, who are the parties that sign changes."+changeHelp,
		listKeysCommand(role), add, remove, threshold)
}

func listKeysCommand(role clusterdir.Role) *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the " + plurals[role] + " of the configuration in force", Args: cli.Operands(0, 0)}
	asJSON := cmd.Flags().Bool("json", false, "print the result as JSON")
	return partyCommand(cmd, func(_ context.Context, party *admin.Party, _ []string) error {
		config, entries := party.History.Current(), []output.Object{}
		table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
		text := "NAME\tKEY\n"
		for _, named := range *admin.NamedKeys(config, role) {
			entry, note := output.Object{"name": named.Name, "key": named.Key.String()}, ""
			if role == clusterdir.RoleClient {
				entry["observer"] = named.Observer
			}
			if named.Observer {
				note = "  may observe"
			}
			entries = append(entries, entry)
			text += fmt.Sprintf("%s\t%s%s\n", named.Name, named.Key, note)
		}
		fields := output.Object{"configuration": config.Number, plurals[role]: entries}
		if role == clusterdir.RoleAdmin {
			fields["threshold"] = config.Threshold
			text += fmt.Sprintf("\nA change needs the signatures of %d.\n", config.Threshold)
		}
		if *asJSON {
			return output.PrintJSON(cmd.OutOrStdout(), fields)
		}
		fmt.Fprint(table, text)
		return table.Flush()
	})
}

func addKeysCommand(role clusterdir.Role) *cobra.Command {
	cmd := &cobra.Command{Use: "add DESCRIPTION...", Short: "Admit new " + plurals[role], Args: cli.Operands(1, math.MaxInt)}
	var observer bool
	if role == clusterdir.RoleClient {
		cmd.Flags().BoolVar(&observer, "observer", false, "also allow them to run observers, which copy the whole state and every command")
	}
	return draftCommand(cmd, func(ctx context.Context, draft *admin.Draft, args []string) error {
		all, err := admin.ReadDescriptions(ctx, role, args)
		for _, d := range all {
			d.Holder.Observer = observer
			draft.AddKey(d)
		}
		return err
	})
}

func removeKeysCommand(role clusterdir.Role, verb, short string) *cobra.Command {
	return eachNameCommand(verb, short, func(draft *admin.Draft, name string) error { return draft.RemoveKey(role, name) })
}

// eachNameCommand drafts one change that edits each named key.
func eachNameCommand(verb, short string, edit func(draft *admin.Draft, name string) error) *cobra.Command {
	return draftCommand(&cobra.Command{
		Use: verb + " NAME...", Short: short, Args: cli.Operands(1, math.MaxInt),
	}, func(_ context.Context, draft *admin.Draft, args []string) error {
		for _, name := range args {
			if err := edit(draft, name); err != nil {
				return err
			}
		}
		return nil
	})
}
