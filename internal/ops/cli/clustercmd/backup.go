package clustercmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/admin"
	"github.com/duobft/duobft/internal/ops/backup"
	"github.com/duobft/duobft/internal/ops/cli"
	"github.com/duobft/duobft/internal/ops/cli/output"
	"github.com/duobft/duobft/internal/ops/setup"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/spf13/cobra"
)

// Backup returns the commands that save, check and restore backups.
func Backup(app App) *cobra.Command {
	return parentCommand("backup", "Save a cluster's state, check the file, or restore it into a new cluster",
		`A backup is a snapshot of a cluster's state, signed by f+1 replicas. Never restore
a replica's directory from a copy, because the replica could then contradict its
own votes.`,
		backupSaveCommand(), backupCheckCommand(), backupRestoreCommand(app), backupLoadCommand(app))
}

func backupSaveCommand() *cobra.Command {
	var adminDir string
	cmd := connectionCommand(&cobra.Command{
		Use:   "save FILE",
		Short: "Save a signed snapshot of a running cluster",
		Long: `Writes the cluster's state, with the signatures of f+1 replicas. The state includes
every command that was final when the save began. The cluster goes on committing
meanwhile. FILE is replaced only once the new backup is checked and on disk.

A backup reveals all state, so one administrator must sign the request.`,
		Example: "  duobft backup save monday.backup --dir cluster/client",
		Args:    cli.Operands(1, 1),
	}, func(ctx context.Context, conn *Connection, args []string) error {
		core, err := clientcore.Open(conn.Dir, clientcore.Options{})
		if err != nil {
			return err
		}
		defer func() { _ = core.Close() }()
		defer warnOfAlarm(conn.Stderr, core.Alarm)
		if info, err := os.Stat(args[0]); args[0] == "" || err == nil && !info.Mode().IsRegular() {
			return usage.Errorf("%q is not a regular file: name the file to write", args[0])
		}
		signer, err := backupAdmin(adminDir, conn.Dir)
		if err != nil {
			return err
		}
		ctx, stop := UntilSignal(ctx)
		defer stop()
		h, err := backup.Save(ctx, args[0], backup.Source{
			Client: core, ClientKey: conn.Identity.Key, AdminKey: signer.Key, Timeout: conn.Timeout, Progress: progressOf(conn.Stderr, "Saving"),
			Note: func(text string) { fmt.Fprintln(conn.Stderr, "Warning:", output.EscapeControls(text)) },
		})
		switch {
		case err == nil:
			return conn.Print(describeBackup(h, fmt.Sprintf("Saved %s.", args[0])))
		case errors.Is(err, backup.ErrNotAdmin):
			return usage.Errorf("--admin %s: %w", signer.Dir, err)
		case errors.Is(err, backup.ErrNoQuorum):
			return noQuorumError{fmt.Errorf("nothing was saved: %w", err)}
		}
		return fmt.Errorf("the backup failed: %w", err)
	})
	cmd.Flags().StringVar(&adminDir, "admin", "", "sign the request with the administrator's key in `DIR` (default: \"admin\" beside the client's directory)")
	cmd.Flags().Lookup("commit").Usage = "has no effect, because every backup is of final state"
	return cmd
}

func backupAdmin(dir, clientDir string) (*clusterdir.Admin, error) {
	if dir == "" {
		absolute, err := filepath.Abs(clientDir)
		if dir = clusterdir.AdminDir(filepath.Dir(absolute)); err != nil || clusterdir.RoleOf(dir) != clusterdir.RoleAdmin {
			return nil, usage.Errorf("--admin is missing, and there is no administrator's directory at %s: a backup shows all state, so name one", dir)
		}
	}
	return clusterdir.LoadAdmin(dir)
}

func backupCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check FILE",
		Short: "Check a backup, offline",
		Long: `Checks the signatures and the digest of the whole state, and describes the backup.
The exit code is 1 if the file is invalid.

It needs no key and no network, only cluster.toml, even if members have changed
since. Without cluster.toml it checks only that the file is undamaged.`,
		Example: "  duobft backup check monday.backup --dir cluster/client\n  duobft backup check monday.backup --dir cluster.toml",
		Args:    cli.Operands(1, 1),
	}
	dir := cmd.Flags().String("dir", "", "a cluster.toml, or a directory that has one (default $DUOBFT_DIR)")
	asJSON := cmd.Flags().Bool("json", false, "print the result as JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		printer, source := output.Printer{JSON: *asJSON, Out: cmd.OutOrStdout()}, cmp.Or(*dir, os.Getenv("DUOBFT_DIR"))
		h, err := checkBackup(cmd.Context(), args[0], source, cmd.ErrOrStderr())
		if errors.Is(err, backup.ErrInvalid) {
			return printer.Fail(output.Object{"valid": false, "error": err.Error()}, "%w", err)
		} else if err != nil {
			return err
		}
		verdict := "The backup is valid: it is whole, and f+1 replicas of this cluster signed it."
		if source == "" {
			verdict = "The backup is undamaged. Only its integrity was checked, not who made it: for that, name the cluster file with --dir."
		}
		fields, text := describeBackup(h, verdict)
		fields["valid"], fields["authenticated"] = true, source != ""
		return printer.Print(fields, text)
	}
	return cmd
}

// checkBackup checks a file against the cluster file at source or, if that is empty, for integrity alone.
func checkBackup(ctx context.Context, path, source string, stderr io.Writer) (h *backup.Header, err error) {
	var trusted *membership.History
	if source != "" {
		if trusted, err = clusterdir.LoadSource(source); err != nil {
			return nil, err
		}
	}
	h, err = setup.CheckBackup(ctx, path, trusted, progressOf(stderr, "Checking"))
	if err == nil && trusted != nil {
		warnOfFormerSigners(stderr, "backup", h.Config.Number, trusted)
	}
	return h, err
}

// warnOfFormerSigners warns if the replicas that signed a valid backup or receipt, in the configuration
// with the given number, have changed since.
func warnOfFormerSigners(stderr io.Writer, what string, number uint64, trusted *membership.History) {
	if in, changed := admin.SignersChanged(trusted, number); changed {
		fmt.Fprintf(stderr, "Warning: the signers of configuration %d are no longer the current ones: they changed in configuration %d. "+
			"Whoever has f+1 of their keys could have forged this %s since, so make sure of where it came from.\n", number, in, what)
	}
}

func describeBackup(h *backup.Header, verdict string) (output.Object, string) {
	config, c := h.Config, &h.Checkpoint
	var signers []int
	for _, share := range h.Shares {
		signers = append(signers, config.Replicas[share.Replica].ID)
	}
	fields := output.Object{
		"cluster": config.ID.String(), "configuration": config.Number, "height": c.Slot,
		"bytes": c.Bytes, "state_root": c.Root.String(), "signers": signers, "clients": setup.ClientNames(h), "rules": rulesObject(config.InForce()),
	}
	return fields, fmt.Sprintf("%s\ncluster:  %s\nrules:    %v\nsigned:   by replicas %v of configuration %d\nheight:   %d\nstate:    %d bytes, with the root %s\nclients:  %s\n",
		verdict, config.ID, config.InForce(), signers, config.Number, c.Slot, c.Bytes, c.Root, output.EscapeControls(strings.Join(setup.ClientNames(h), ", ")))
}

// progressOf returns a function that writes a line each second, and one at the end.
func progressOf(w io.Writer, doing string) backup.Progress {
	last := time.Now()
	return func(done, total uint64) {
		if total > 0 && (done == total || time.Since(last) >= time.Second) {
			last = time.Now()
			fmt.Fprintf(w, "%s: %.1f of %.1f MB (%d%%)\n", doing, float64(done)/1e6, float64(total)/1e6, 100*done/total)
		}
	}
}
