package clustercmd

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"strings"
	"time"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/admin"
	"github.com/duobft/duobft/internal/ops/cli"
	"github.com/duobft/duobft/internal/ops/cli/output"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/spf13/cobra"
)

func changeCommand() *cobra.Command {
	return parentCommand("change", "Show, sign and apply a change that is in a file",
		`Continues a change that another command wrote with --out. Showing and signing need
no network. If you name several files, they must be copies of one change that were
signed separately, and their signatures are merged.`,
		changeShowCommand(), changeSignCommand(), changeApplyCommand())
}

func changeShowCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "show FILE...", Short: "Say what a change does, and who has signed it", Args: cli.Operands(1, math.MaxInt)}
	dir := cmd.Flags().String("dir", "", "your own directory, in any role (default $DUOBFT_DIR)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		dir := cmp.Or(*dir, os.Getenv("DUOBFT_DIR"))
		if err := requireDir(dir, "your own directory, whose cluster file the change is checked against"); err != nil {
			return err
		}
		history, err := clusterdir.LoadHistory(dir)
		if err != nil {
			return err
		}
		change, err := admin.Open(history, args...)
		if err == nil {
			showChange(cmd.OutOrStdout(), change)
		}
		return err
	}
	return cmd
}

func changeSignCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sign FILE... --admin DIR",
		Short: "Add an administrator's signature to a change",
		Long: `Says what the change does, and asks for confirmation if standard input is a terminal.
It then rewrites the first FILE with the added signature.`,
		Args: cli.Operands(1, math.MaxInt),
	}
	dirs := cmd.Flags().StringArray("admin", nil, "sign with the administrator's key in `DIR`; may be repeated")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(*dirs) == 0 {
			return usage.Errorf("--admin is missing: name an administrator's directory")
		}
		signer, err := clusterdir.LoadAdmin((*dirs)[0])
		if err != nil {
			return err
		}
		change, err := admin.Open(signer.History, args...)
		if err != nil {
			return err
		}
		summary := output.EscapeControls(change.Summary(time.Now()))
		fmt.Fprint(cmd.OutOrStdout(), summary)
		if output.IsTerminal(os.Stdin) {
			if !output.IsTerminal(os.Stdout) {
				fmt.Fprint(cmd.ErrOrStderr(), summary)
			}
			fmt.Fprint(cmd.ErrOrStderr(), "Sign it? [y/N] ")
			line, _ := bufio.NewReader(os.Stdin).ReadString('\n') // a failed read counts as no
			if answer := strings.ToLower(strings.TrimSpace(line)); answer != "y" && answer != "yes" {
				return errors.New("nothing was signed")
			}
		}
		if err := change.SignWith(*dirs); err != nil {
			return err
		}
		if err := change.ReplaceFile(args[0]); err != nil {
			return err
		}
		fmt.Fprintln(cmd.OutOrStdout(), change.Signatures())
		return nil
	}
	return cmd
}

func changeApplyCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "apply FILE...", Short: "Send a signed change to the cluster, and wait until it is in force", Args: cli.Operands(1, math.MaxInt)}
	addJSONFlag(cmd)
	return partyCommand(cmd, func(ctx context.Context, party *admin.Party, args []string) error {
		change, err := admin.Open(party.History, args...)
		if err != nil {
			return err
		}
		showChange(prose(cmd), change)
		return apply(ctx, cmd, party, change)
	})
}

func recoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "recover DESCRIPTION...",
		Short: "Order new USIG keys, when too many are lost for the cluster to run",
		Long: `Drafts a recovery order, which gives the described replicas new USIG keys from a
later view on. The order goes straight to the replicas, so it works when the cluster
can commit nothing. While the cluster runs, use "member rotate" instead, which puts
no commit at risk.

Without --view, --dir must be a client's directory even if you only draft the order.`,
		Example: "  duobft recover replica-1.toml replica-2.toml --out order.toml",
		Args:    cli.Operands(1, math.MaxInt),
	}
	view := cmd.Flags().Uint64("view", 0, "the view to enter, which must be above every view that a replica has entered (default: chosen from their status)")
	discard := cmd.Flags().Bool("discard-last", false, "replace the last order, if too many replicas refused it")
	return proposalCommand(cmd, func(ctx context.Context, party *admin.Party, args []string) (*admin.Change, error) {
		draft := admin.NewDraft(party.History)
		err := admin.EachReplica(ctx, args, draft.Rotate)
		if err == nil && !cmd.Flags().Changed("view") {
			*view, err = party.RecoveryView(ctx)
		}
		if err != nil {
			return nil, err
		}
		return draft.Order(*view, *discard, time.Now())
	})
}
