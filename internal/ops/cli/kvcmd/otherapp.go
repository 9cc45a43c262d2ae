package kvcmd

import (
	"context"
	"errors"
	"fmt"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/kvstore/kvcall"
	"github.com/duobft/duobft/internal/ops/cli/clustercmd"
	"github.com/duobft/duobft/kv"
	"github.com/spf13/cobra"
)

// storeCommand is [clustercmd.ClientCommand] for a command of the key-value store. It runs on a cluster
// of any application, because one may embed the store under its own name.
func storeCommand(cmd *cobra.Command, run func(context.Context, *clustercmd.Connection, []string) error) *cobra.Command {
	return clustercmd.ClientCommand(cmd, func(ctx context.Context, conn *clustercmd.Connection, args []string) error {
		if otherApplication(conn) != "" {
			ctx = kvcall.QueriesOnly(ctx) // to that application, a read's bytes may mean a write
		}
		return attribute(conn, run(ctx, conn, args))
	})
}

// attribute adds to another application's error whose it is, or it would read as this program's own.
func attribute(conn *clustercmd.Connection, err error) error {
	switch name := otherApplication(conn); {
	case name == "":
	case errors.As(err, new(*client.AppError)):
		return fmt.Errorf("%w (the cluster runs %q, and this error is that application's)", err, name)
	case errors.Is(err, kv.ErrMalformed):
		return fmt.Errorf("%w (the cluster runs %q, and its answer is not one of the key-value store)", err, name)
	}
	return err
}

// otherApplication returns the name that the cluster records, unless it is the store's.
func otherApplication(conn *clustercmd.Connection) string {
	if name := conn.Identity.Config.InForce().App; name != App.Application.Name {
		return name
	}
	return ""
}
