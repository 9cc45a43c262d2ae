package kvcmd

import (
	"log/slog"
	"time"

	"github.com/duobft/duobft/internal/ops/cli"
	"github.com/duobft/duobft/internal/ops/cli/clustercmd"
	"github.com/duobft/duobft/internal/ops/kvgateway"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/spf13/cobra"
)

// Gateway returns the command that serves etcd's API.
func Gateway() *cobra.Command {
	var options kvgateway.Options
	conn := &clustercmd.Connection{Timeout: time.Second} // the gateway sets its own timeouts
	cmd := &cobra.Command{
		Use:   "gateway",
		Short: "Serve etcd's v3 API to local programs",
		Long: `Serves etcd's v3 gRPC API. The gateway is itself a client of the cluster, and believes
only what f+1 replicas say. The application trusts the gateway, so run the two side
by side. Leases expire only while some gateway runs.

Whoever reaches the gateway acts with the client's key. So on any address other than
loopback it needs --cert, --key and --client-ca, and serves only clients that have
certificates.`,
		Example: `  duobft gateway --dir cluster/client &
  etcdctl put greeting hello`,
		Args: cli.Operands(0, 0),
	}
	flags := cmd.Flags()
	flags.StringVar(&conn.Dir, "dir", "", "the client's directory (default $DUOBFT_DIR)")
	flags.StringVar(&options.Listen, "listen", "127.0.0.1:2379", "the `HOST:PORT` to serve on")
	flags.StringVar(&conn.Commit, "commit", "", "the level to wait for: bft or hybrid (default: the cluster's strongest)")
	flags.StringVar(&options.Cert, "cert", "", "a PEM `FILE` with the gateway's TLS certificate")
	flags.StringVar(&options.Key, "key", "", "a PEM `FILE` with the key of that certificate")
	flags.StringVar(&options.ClientCA, "client-ca", "", "a PEM `FILE` with the authorities that sign clients' certificates")
	flags.StringVar(&options.Metrics, "metrics", "", "the `HOST:PORT` for /metrics, /healthz and /readyz (default: none)")
	logs := clustercmd.AddLogFlags(cmd, slog.LevelInfo)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if conn.Commit != "" && conn.Commit != clustercmd.CommitBFT && conn.Commit != clustercmd.CommitHybrid {
			return usage.Errorf("--commit is %q: use bft or hybrid", conn.Commit)
		}
		options.Log = logs.Logger()
		server, err := kvgateway.New(options)
		if err != nil {
			return err
		}
		if err := conn.Open(); err != nil {
			return err
		}
		defer func() { _ = conn.Client.Close() }()
		if name := otherApplication(conn); name != "" {
			options.Log.Warn("the cluster runs another application than the key-value store; if a command is refused, the error is that application's", "application", name)
		}
		ctx, stop := clustercmd.UntilSignal(cmd.Context())
		defer stop()
		return server.Run(ctx, conn.Client, conn.Identity.Config.ID, conn.Level())
	}
	return cmd
}
